//! A process's descriptors: `fd` and `fdinfo`.

use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_vfs::Context;

use super::{direct, inspect, viewer};
use crate::Result;
use crate::file::{Fd, FdTable, OpenFile, OpenFlags};
use crate::fs::kernfs::{Numbered, Row, Subject};
use crate::process::Caller;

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
