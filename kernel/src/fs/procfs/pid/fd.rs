//! A process's descriptors: `fd` and `fdinfo`.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::cond_resched;
use escrow_vfs::Context;

use super::{direct, inspect, viewer};
use crate::Result;
use crate::file::{Fd, FdTable, OpenFile, OpenFlags};
use crate::fs::kernfs::{Numbered, Row, Subject};
use crate::process::{Caller, table};

pub(super) const LINKS: Numbered = Numbered {
    each: &LINK,
    all: |caller, subject| {
        let open = descriptors(caller, subject)?.open_within(viewer(caller), 0..=u32::MAX);
        Ok(open.into_iter().map(|fd| fd as u32).collect())
    },
    find: |caller, subject, number| {
        let subject = Subject { number, ..subject };
        file(caller, subject).map(|_| subject)
    },
};

pub(super) const INFOS: Numbered = Numbered { each: &INFO, ..LINKS };

static LINK: Row = Row::link("", |caller, subject| Ok(direct(&file(caller, subject)?.handle)));
static INFO: Row = Row::file("", info);

fn descriptors(caller: &Context<'_>, subject: Subject) -> Result<Arc<FdTable>> {
    inspect(caller, subject)?.1.files().ok_or(Errno::ENOENT)
}

fn file(caller: &Context<'_>, subject: Subject) -> Result<Arc<OpenFile>> {
    descriptors(caller, subject)?.get(|| viewer(caller), subject.number as Fd).map_err(|_| Errno::ENOENT)
}

fn info(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
    let context = caller.context();
    let (table, file) = (descriptors(&context, subject)?, file(&context, subject)?);
    let mut flags = file.flags(caller);
    flags.set(OpenFlags::CLOSE_ON_EXEC, table.closes_on_exec(caller.tx(), subject.number as Fd) == Ok(true));
    let (position, own) = match &file.ops {
        Some(ops) => (0, ops.fdinfo(caller)),
        None => (file.position.glance(&context), Default::default()),
    };
    let (flags, mount, ino) = (flags.bits(), file.handle.mount().id, file.handle.ino);
    Ok(format!("pos:\t{position}\nflags:\t0{flags:o}\nmnt_id:\t{mount}\nino:\t{ino}\n{own}").into())
}

/// Visits once each file that some descriptor leads to, but not those of the members of other transactions.
pub fn each_open_file(caller: &Caller, mut visit: impl FnMut(&OpenFile) -> Result<()>) -> Result<()> {
    let (mut tables, mut files, mut charge) = (BTreeSet::new(), BTreeSet::new(), None);
    for thread in table::processes().iter().flat_map(|process| process.threads()) {
        let table = thread.files().filter(|_| !thread.is_in_other_than(caller.tx()));
        let Some(table) = table.filter(|table| tables.insert(Arc::as_ptr(table))) else { continue };
        for fd in table.open_within(caller.tx(), 0..=u32::MAX) {
            if let Some(file) =
                table.get(|| caller.tx(), fd).ok().filter(|file| files.insert(Arc::as_ptr(file)))
            {
                caller.extend_charge(&mut charge, files.len() * 2 * size_of::<usize>())?;
                visit(&file)?;
            }
            cond_resched();
        }
    }
    Ok(())
}
