//! The notes of a core: the process, its mapped files, and each thread's registers.

use alloc::vec::Vec;

use escrow_sync::cond_resched;
use object::elf;
use zerocopy::{Immutable, IntoBytes};

use crate::Result;
use crate::mm::quota::Charge;
use crate::mm::{PAGE, Vma};
use crate::process::Caller;
use crate::process::coredump::Remains;
use crate::process::regset::{Regset, WORDS};
use crate::process::signal::SigInfo;

/// `struct elf_prstatus`
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct ThreadStatus {
    /// The number, code and error of `elf_siginfo`, and the number again.
    signal: [u32; 4],
    pending: u64,
    blocked: u64,
    ids: [u32; 4],
    /// User and system time, its own and its children's, as `timeval`s.
    times: [[u64; 2]; 4],
    registers: [u64; WORDS],
    has_fpu: u64,
}

/// `struct elf_prpsinfo`
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct ProcessStatus {
    /// Its state, as a number and a letter, whether it is a zombie, and its niceness.
    state: [u8; 8],
    flags: u64,
    user: u32,
    group: u32,
    ids: [u32; 4],
    name: [u8; 16],
    arguments: [u8; 80],
}

struct Notes<'a>(&'a Caller, Vec<u8>, Option<Charge>);

impl Notes<'_> {
    fn add(&mut self, kind: u32, contents: &[u8]) -> Result<()> {
        let Self(caller, bytes, charge) = self;
        let owner: &[u8] = if kind == Regset::Extended as u32 { b"LINUX\0" } else { b"CORE\0" };
        caller.extend_charge(charge, bytes.len() + contents.len())?;
        for part in [[owner.len() as u32, contents.len() as u32, kind].as_bytes(), owner, contents] {
            bytes.extend(part);
            bytes.resize(bytes.len().next_multiple_of(4), 0);
        }
        Ok(())
    }
}

pub(super) fn all(
    caller: &Caller,
    info: SigInfo,
    threads: &mut [Remains],
    vmas: &[(u64, Vma)],
) -> Result<(Vec<u8>, Option<Charge>)> {
    let (process, tx, mut notes) = (&caller.process, caller.tx(), Notes(caller, Vec::new(), None));
    let ids =
        |id| [id, process.parent(), process.group(tx), process.session(tx)].map(|id| caller.pid_to_user(id));
    for (index, Remains { thread, state }) in threads.iter_mut().enumerate() {
        let (own, children) = (thread.runner.usage(), process.children_usage());
        let times = [own.user, own.system, children.user, children.system]
            .map(|nanos| [nanos / 1_000_000_000, nanos / 1000 % 1_000_000]);
        let status = ThreadStatus {
            signal: [info.signal.number(), 0, 0, info.signal.number()],
            pending: process.signals.pending(tx, thread).0,
            blocked: thread.mask().0,
            ids: ids(thread.id()),
            times,
            registers: state.general(),
            has_fpu: 1,
        };
        notes.add(elf::NT_PRSTATUS, status.as_bytes())?;
        if index == 0 {
            notes.add(elf::NT_PRPSINFO, process_status(caller, ids(process.pid)).as_bytes())?;
            notes.add(elf::NT_SIGINFO, info.to_raw().as_bytes())?;
            notes.add(
                elf::NT_AUXV,
                caller.space.exec_layout().auxv.as_deref().unwrap_or_default().as_bytes(),
            )?;
            add_files(&mut notes, vmas)?;
        }
        for set in [Regset::Floating, Regset::Extended].into_iter().flat_map(|set| Regset::new(set as u64)) {
            notes.add(set as u32, &state.get(set))?;
        }
        cond_resched();
    }
    Ok((notes.1, notes.2))
}

fn process_status(caller: &Caller, ids: [u32; 4]) -> ProcessStatus {
    let (range, mut arguments) = (caller.space.exec_layout().arguments, [0; 80]);
    let line = &mut arguments[..(range.end.saturating_sub(range.start) as usize).saturating_sub(1).min(79)];
    if caller.read_bytes(range.start, line).is_ok() {
        line.iter_mut().filter(|byte| **byte == 0).for_each(|byte| *byte = b' ');
    }
    ProcessStatus {
        state: [0, b'R', 0, caller.party().nice as u8, 0, 0, 0, 0],
        flags: 0,
        user: caller.uid_to_user(caller.credentials.user.real),
        group: caller.gid_to_user(caller.credentials.group.real),
        ids,
        name: caller.process.leader().comm.glance(caller.tx()).0,
        arguments,
    }
}

/// A count and the size of a page, then the start, end and first page of each mapping, and then their names.
fn add_files(notes: &mut Notes<'_>, vmas: &[(u64, Vma)]) -> Result<()> {
    let (caller, mut words, mut names, mut charge) = (notes.0, alloc::vec![0, PAGE], Vec::new(), None);
    for (start, vma) in vmas {
        if let Some(name) = vma.file().and_then(|file| caller.context().display_name(file).ok()) {
            caller.extend_charge(&mut charge, 2 * (names.len() + name.len() + size_of_val(&words[..])))?;
            words[0] += 1;
            words.extend([*start, vma.end, vma.first_page]);
            names.extend(name.into_iter().chain([0]));
        }
        cond_resched();
    }
    notes.add(elf::NT_FILE, &[words.as_bytes(), &names].concat())
}
