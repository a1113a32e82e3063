//! A process's mappings.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use escrow_abi::Errno;

use super::inspect;
use crate::Result;
use crate::fs::kernfs::{Subject, concat};
use crate::mm::{AddressSpace, Backing, ExecLayout, PAGE, Resident, Vma};
use crate::process::Caller;

pub(super) fn maps(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
    list(caller, subject, |_, _, _| String::new())
}

pub(super) fn smaps(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
    list(caller, subject, |space, start, vma| {
        let mut resident = Resident::default();
        space.count_resident(start, vma, &mut resident);
        let flags = [
            (vma.access.read, "rd "),
            (vma.access.write, "wr "),
            (vma.access.execute, "ex "),
            (vma.is_shared(), "sh "),
            (vma.allowed.read, "mr "),
            (vma.allowed.write, "mw "),
            (vma.allowed.execute, "me "),
            (matches!(vma.backing, Backing::Stack), "gd "),
            (vma.is_locked, "lo "),
        ];
        let flags: String = flags.into_iter().filter_map(|(has, name)| has.then_some(name)).collect();
        let sizes = rows(&[("Size:", vma.end - start), ("KernelPageSize:", PAGE), ("MMUPageSize:", PAGE)]);
        format!("{sizes}{}VmFlags: {flags}\n", resident_rows(resident))
    })
}

pub(super) fn smaps_rollup(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
    let space = inspect(&caller.context(), subject)?.0.space().ok_or(Errno::ESRCH)?;
    let (vmas, mut resident) = (space.vmas(), Resident::default());
    let _charge = caller.charge_for_call(size_of_val(&vmas[..]))?;
    vmas.iter().for_each(|(start, vma)| space.count_resident(*start, vma, &mut resident));
    let (start, end) = (vmas.first().map_or(0, |first| first.0), vmas.last().map_or(0, |last| last.1.end));
    let heading = format!("{start:08x}-{end:08x} ---p 00000000 00:00 0");
    Ok(format!("{heading:<73}[rollup]\n{}", resident_rows(resident)).into())
}

fn rows(rows: &[(&str, u64)]) -> String {
    rows.iter().map(|(name, bytes)| format!("{name:<16}{:>8} kB\n", bytes >> 10)).collect()
}

fn resident_rows(Resident { all, anonymous, private, clean, locked }: Resident) -> String {
    rows(&[
        ("Rss:", all),
        ("Shared_Clean:", clean),
        ("Shared_Dirty:", all - clean - private),
        ("Private_Clean:", 0),
        ("Private_Dirty:", private),
        ("Anonymous:", anonymous),
        ("Swap:", 0),
        ("Locked:", locked),
    ])
}

/// A line for each VMA, and then its `details`.
fn list(
    caller: &Caller,
    subject: Subject,
    details: fn(&AddressSpace, u64, &Vma) -> String,
) -> Result<Vec<u8>> {
    let Some(space) = inspect(&caller.context(), subject)?.0.space() else { return Ok(Vec::new()) };
    let (ExecLayout { heap, mappings_top, .. }, vmas) = (space.exec_layout(), space.vmas());
    let _charge = caller.charge_for_call(size_of_val(&vmas[..]))?;
    let lines = vmas.into_iter().map(|(start, vma)| {
        let rights = [(vma.access.read, 'r'), (vma.access.write, 'w'), (vma.access.execute, 'x')];
        let rights: String = rights.into_iter().map(|(has, letter)| if has { letter } else { '-' }).collect();
        let (offset, device, ino) =
            vma.file().map(|file| (vma.first_page * PAGE, file.sb.device, file.ino)).unwrap_or_default();
        let name = match (vma.file(), &vma.backing) {
            (Some(file), _) => caller.context().display_name(file)?,
            (_, Backing::Vdso) => b"[vdso]".into(),
            (_, Backing::Stack) if vma.end > mappings_top => b"[stack]".into(),
            _ if start < heap.end && heap.start < vma.end => b"[heap]".into(),
            _ => Vec::new(),
        };
        let sharing = if vma.is_shared() { 's' } else { 'p' };
        let fields = format!(
            "{start:08x}-{:08x} {rights}{sharing} {offset:08x} {:02x}:{:02x} {ino} ",
            vma.end, device.major, device.minor
        );
        let mut text = format!("{fields:<width$}", width = if name.is_empty() { 0 } else { 73 }).into_bytes();
        text.extend(name.split(|&byte| byte == b'\n').collect::<Vec<_>>().join(&b"\\012"[..]));
        text.push(b'\n');
        text.extend(details(&space, start, &vma).bytes());
        Ok(text)
    });
    concat(caller, lines)
}
