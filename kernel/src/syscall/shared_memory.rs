//! System V shared memory.
//!
//! A segment is a file in the tmpfs that is mounted nowhere, so a transaction covers it as it does any file.
//! Its id is its inode number. It has one name for that, and another for its key, if it has one.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;

use escrow_abi::{Capabilities, Errno};
use escrow_fs_api::Attributes;
use escrow_sync::Ref;
use escrow_vfs::{Context, Handle, OpenOptions, Path, Rights, XattrMode};
use linux_raw_sys::general as linux;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::mmap::{map, munmap};
use crate::file::{OpenFile, OpenFlags};
use crate::mm::user::Pointer;
use crate::mm::{PAGE, Vma, reclaim};
use crate::process::{Caller, Pid, Process, table};
use crate::{Result, system};

const PRIVATE: u32 = 0;
const CREATE: u32 = 0o1000;
const EXCLUSIVE: u32 = 0o2000;
const HUGE_PAGES: u32 = 0o4000;
const READ_ONLY: u32 = 0o10000;
const ROUND: u32 = 0o20000;
const REPLACE: u32 = 0o40000;
const EXECUTABLE: u32 = 0o100000;
const REMOVE: u32 = 0;
const SET: u32 = 1;
const STAT: u32 = 2;
/// The extended attribute that holds a segment's [`Origin`].
const ORIGIN: &[u8] = b"trusted.origin";

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Origin {
    key: u32,
    user_and_group: [u32; 2],
    pid: Pid,
}

/// `struct shmid64_ds`
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Description {
    key: u32,
    owner: [u32; 2],
    creator: [u32; 2],
    mode: u32,
    sequence: [u64; 3],
    size: u64,
    attached_detached_changed: [i64; 3],
    first_and_last_pid: [Pid; 2],
    attachments: u64,
    unused: [u64; 2],
}

struct Segment {
    file: Handle,
    attributes: Attributes,
    origin: Origin,
}

/// The rights on a segment are not those on a file, so the VFS checks none.
fn unchecked(caller: &Caller) -> Context<'_> {
    let mut context = caller.context();
    context.credentials.capabilities = Capabilities::all();
    context
}

fn name_of_key(key: u32) -> String {
    format!("key {key}")
}

fn path(name: &str) -> Path<'_> {
    Path::new(&system::get().anon_fs, name.as_bytes())
}

impl Segment {
    fn named(caller: &Caller, name: &str) -> Result<Self> {
        let context = unchecked(caller);
        let file = context.open(path(name), OpenOptions::default())?;
        let origin = context.get_xattr(Path::of(&file), false, ORIGIN)?;
        let attributes = context.stat(Path::of(&file), false)?.attributes;
        Ok(Self { file, attributes, origin: Origin::read_from_bytes(&origin).map_err(|_| Errno::EIO)? })
    }

    fn with_id(caller: &Caller, id: u32) -> Result<Self> {
        Self::named(caller, &format!("{id}"))
            .map_err(|errno| if errno == Errno::ENOENT { Errno::EINVAL } else { errno })
    }

    fn is_owned_by(&self, caller: &Caller) -> bool {
        [self.attributes.uid, self.origin.user_and_group[0]].contains(&caller.credentials.user.effective)
    }

    fn require(&self, caller: &Caller, wanted: Rights) -> Result<()> {
        let (own, Attributes { mode, gid, .. }) = (caller.credentials.for_files(), self.attributes);
        let granted = match () {
            _ if own.has(Capabilities::IPC_OWNER) => Rights::all().bits(),
            _ if self.is_owned_by(caller) => mode >> 6,
            _ if own.in_group(gid) || own.in_group(self.origin.user_and_group[1]) => mode >> 3,
            _ => mode,
        };
        if Rights::from_bits_truncate(granted).contains(wanted) { Ok(()) } else { Err(Errno::EACCES) }
    }

    fn describe(&self) -> Description {
        let is_attachment = |vma: &Vma| {
            vma.first_page == 0 && vma.file().is_some_and(|file| Ref::ptr_eq(&**file, &*self.file))
        };
        let attachments = |process: &Arc<Process>| {
            escrow_sync::cond_resched();
            process
                .space()
                .map_or(0, |space| space.vmas().iter().filter(|(_, vma)| is_attachment(vma)).count())
        };
        let Attributes { uid, gid, mode, size, changed, .. } = self.attributes;
        Description {
            key: self.origin.key,
            owner: [uid, gid],
            creator: self.origin.user_and_group,
            mode: mode.into(),
            size,
            attached_detached_changed: [0, 0, changed.seconds],
            first_and_last_pid: [self.origin.pid, 0],
            attachments: table::processes().iter().map(attachments).sum::<usize>() as u64,
            ..Description::new_zeroed()
        }
    }
}

/// `EEXIST` if somebody takes the key first.
fn create(caller: &Caller, key: u32, size: u64, mode: u16) -> Result<u64> {
    if size == 0 || size > i64::MAX as u64 {
        return Err(Errno::EINVAL);
    } else if !reclaim::could_ever_supply(size) {
        return Err(Errno::ENOMEM);
    }
    let (context, own) = (unchecked(caller), &caller.credentials);
    let file = context.open_unnamed(Path::of(&system::get().anon_fs), mode)?;
    let origin =
        Origin { key, user_and_group: [own.user.effective, own.group.effective], pid: caller.process.pid };
    context.set_size(&file, size)?;
    context.set_xattr(Path::of(&file), false, ORIGIN, Some(origin.as_bytes()), XattrMode::Set)?;
    let id = format!("{}", file.ino);
    context.link(Path::of(&file), false, path(&id))?;
    if key != PRIVATE
        && let Err(errno) = context.link(Path::of(&file), false, path(&name_of_key(key)))
    {
        return context.unlink(path(&id)).and(Err(errno));
    }
    Ok(file.ino)
}

pub fn shmget(caller: &mut Caller, key: u32, size: u64, flags: u32) -> Result<u64> {
    let mode = flags as u16 & 0o777;
    loop {
        match Segment::named(caller, &name_of_key(key)) {
            Ok(_) if flags & (CREATE | EXCLUSIVE) == CREATE | EXCLUSIVE => return Err(Errno::EEXIST),
            Ok(found) if size > found.attributes.size => return Err(Errno::EINVAL),
            Ok(found) => {
                found.require(caller, Rights::from_bits_truncate(mode >> 6 | mode >> 3 | mode))?;
                return Ok(found.file.ino);
            }
            Err(Errno::ENOENT) if flags & HUGE_PAGES != 0 => return Err(Errno::ENOMEM),
            Err(Errno::ENOENT) if key == PRIVATE || flags & CREATE != 0 => {}
            Err(errno) => return Err(errno),
        }
        match create(caller, key, size, mode) {
            Err(Errno::EEXIST) if key != PRIVATE => {}
            outcome => return outcome,
        }
    }
}

pub fn shmat(caller: &mut Caller, id: u32, address: u64, flags: u32) -> Result<u64> {
    let has = |flag| flags & flag != 0;
    let address = if has(ROUND) { address & !(PAGE - 1) } else { address };
    let placement = match address {
        0 if has(REPLACE) => return Err(Errno::EINVAL),
        0 => 0,
        _ if has(REPLACE) => linux::MAP_FIXED,
        _ => linux::MAP_FIXED_NOREPLACE,
    };
    let (mut rights, mut protection, mut access) = (Rights::READ, linux::PROT_READ, OpenFlags::empty());
    if !has(READ_ONLY) {
        (rights, protection, access) =
            (rights | Rights::WRITE, protection | linux::PROT_WRITE, OpenFlags::READ_WRITE);
    }
    if has(EXECUTABLE) {
        (rights, protection) = (rights | Rights::EXECUTE, protection | linux::PROT_EXEC);
    }
    let segment = Segment::with_id(caller, id)?;
    segment.require(caller, rights)?;
    let file = OpenFile::new(caller, segment.file, access, None).into();
    map(caller, address, segment.attributes.size, protection, linux::MAP_SHARED | placement, Some(file), 0)
        .map_err(|errno| if errno == Errno::EEXIST { Errno::EINVAL } else { errno })
}

/// It takes away every piece that `munmap` and `mprotect` have left of the attachment.
pub fn shmdt(caller: &mut Caller, address: u64) -> Result<()> {
    let mut pieces = caller.space.vmas();
    pieces.retain(|(start, vma)| {
        let is_segment = |file: &Arc<Handle>| {
            Arc::ptr_eq(&file.sb, &system::get().anon_fs.sb)
                && unchecked(caller).get_xattr(Path::of(file), false, ORIGIN).is_ok()
        };
        start.checked_sub(vma.first_page * PAGE) == Some(address) && vma.file().is_some_and(is_segment)
    });
    pieces.first().ok_or(Errno::EINVAL)?;
    pieces.iter().try_for_each(|(start, vma)| munmap(caller, *start, vma.end - start))
}

pub fn shmctl(caller: &mut Caller, id: u32, command: u32, description: Pointer<Description>) -> Result<()> {
    let (segment, context) = (Segment::with_id(caller, id)?, unchecked(caller));
    match command {
        STAT => segment
            .require(caller, Rights::READ)
            .and_then(|()| caller.write(description, &segment.describe())),
        REMOVE | SET if !segment.is_owned_by(caller) && !caller.credentials.has(Capabilities::SYS_ADMIN) => {
            Err(Errno::EPERM)
        }
        // Of two that remove it at once, only the one that takes the id goes on to the key.
        REMOVE => match context.unlink(path(&format!("{id}"))) {
            Err(Errno::ENOENT) => Err(Errno::EINVAL),
            Ok(()) if segment.origin.key != PRIVATE => context.unlink(path(&name_of_key(segment.origin.key))),
            outcome => outcome,
        },
        SET => {
            let Description { owner: [user, group], mode, .. } = caller.read(description)?;
            context.set_owner(Path::of(&segment.file), false, Some(user), Some(group))?;
            context.set_mode(Path::of(&segment.file), false, mode as u16 & 0o777)
        }
        _ => Err(Errno::EINVAL),
    }
}
