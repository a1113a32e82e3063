//! A process's mappings.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;

use super::inspect;
use crate::Result;
use crate::fs::kernfs::{Subject, concat};
use crate::mm::{AddressSpace, Backing, ExecLayout, PAGE};
use crate::process::Caller;

pub(super) fn maps(caller: &Caller, subject: Subject) -> Result<Vec<u8>> {
    let space: Option<Arc<AddressSpace>> = inspect(&caller.context(), subject)?.0.space();
    let (ExecLayout { heap, mappings_top, .. }, vmas) =
        space.map(|space| (space.exec_layout(), space.vmas())).unwrap_or_default();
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
        Ok(text)
    });
    concat(caller, lines)
}
