//! System V shared memory.
//!
//! A segment is a file in the tmpfs that is mounted nowhere, so a transaction covers it as it does any file.
//! Its id is its inode number. It has one name for that, and another for its key, if it has one.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::{Capabilities, Errno};
use escrow_fs_api::Attributes;
use escrow_sync::Ref;
use escrow_vfs::{Context, Handle, OpenOptions, Path, Rights, XattrMode};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::file::{OpenFile, OpenFlags};
use crate::mm::{PAGE, Vma, reclaim};
use crate::process::{Caller, Credentials, Pid, Process, table};
use crate::{Result, system};

const IPC_PRIVATE: u32 = 0;
const IPC_CREAT: u32 = 0o1000;
const IPC_EXCL: u32 = 0o2000;
const SHM_HUGETLB: u32 = 0o4000;
/// The extended attribute that holds a segment's [`Creator`].
const CREATOR: &[u8] = b"trusted.creator";

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Creator {
    key: u32,
    user_and_group: [u32; 2],
    pid: Pid,
}

/// `struct shmid64_ds`
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ShmidDs {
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
    creator: Creator,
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
        let creator = context.get_xattr(Path::of(&file), false, CREATOR)?;
        let attributes = context.stat(Path::of(&file), false)?.attributes;
        Ok(Self { file, attributes, creator: Creator::read_from_bytes(&creator).map_err(|_| Errno::EIO)? })
    }

    fn with_id(caller: &Caller, id: u32) -> Result<Self> {
        Self::named(caller, &format!("{id}"))
            .map_err(|errno| if errno == Errno::ENOENT { Errno::EINVAL } else { errno })
    }

    /// As `with_id`, for what only its owner may do.
    fn to_control(caller: &Caller, id: u32) -> Result<Self> {
        let (segment, own) = (Self::with_id(caller, id)?, &caller.credentials);
        if segment.is_owned_by(own) {
            Ok(segment)
        } else {
            own.require(Capabilities::SYS_ADMIN).map(|()| segment)
        }
    }

    fn is_owned_by(&self, credentials: &Credentials) -> bool {
        [self.attributes.uid, self.creator.user_and_group[0]].contains(&credentials.user.effective)
    }

    fn require(&self, credentials: &Credentials, wanted: Rights) -> Result<()> {
        let (own, Attributes { mode, gid, .. }) = (credentials.for_files(), self.attributes);
        let granted = match () {
            _ if own.has(Capabilities::IPC_OWNER) => Rights::all().bits(),
            _ if self.is_owned_by(credentials) => mode >> 6,
            _ if own.in_group(gid) || own.in_group(self.creator.user_and_group[1]) => mode >> 3,
            _ => mode,
        };
        if Rights::from_bits_truncate(granted).contains(wanted) { Ok(()) } else { Err(Errno::EACCES) }
    }

    fn describe(&self) -> ShmidDs {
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
        ShmidDs {
            key: self.creator.key,
            owner: [uid, gid],
            creator: self.creator.user_and_group,
            mode: mode.into(),
            size,
            attached_detached_changed: [0, 0, changed.seconds],
            first_and_last_pid: [self.creator.pid, 0],
            attachments: table::processes().iter().map(attachments).sum::<usize>() as u64,
            ..ShmidDs::new_zeroed()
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
    let creator =
        Creator { key, user_and_group: [own.user.effective, own.group.effective], pid: caller.process.pid };
    context.set_size(&file, size)?;
    context.set_xattr(Path::of(&file), false, CREATOR, Some(creator.as_bytes()), XattrMode::Set)?;
    let id = format!("{}", file.ino);
    context.link(Path::of(&file), false, path(&id))?;
    if key != IPC_PRIVATE
        && let Err(errno) = context.link(Path::of(&file), false, path(&name_of_key(key)))
    {
        return context.unlink(path(&id)).and(Err(errno));
    }
    Ok(file.ino)
}

/// `shmget`
pub fn get(caller: &Caller, key: u32, size: u64, flags: u32) -> Result<u64> {
    let mode = flags as u16 & 0o777;
    loop {
        match Segment::named(caller, &name_of_key(key)) {
            Ok(_) if flags & (IPC_CREAT | IPC_EXCL) == IPC_CREAT | IPC_EXCL => return Err(Errno::EEXIST),
            Ok(found) if size > found.attributes.size => return Err(Errno::EINVAL),
            Ok(found) => {
                found
                    .require(&caller.credentials, Rights::from_bits_truncate(mode >> 6 | mode >> 3 | mode))?;
                return Ok(found.file.ino);
            }
            Err(Errno::ENOENT) if flags & SHM_HUGETLB != 0 => return Err(Errno::ENOMEM),
            Err(Errno::ENOENT) if key == IPC_PRIVATE || flags & IPC_CREAT != 0 => {}
            Err(errno) => return Err(errno),
        }
        match create(caller, key, size, mode) {
            Err(Errno::EEXIST) if key != IPC_PRIVATE => {}
            outcome => return outcome,
        }
    }
}

/// For `shmat`: the segment as an open file to map, and its size.
pub fn open(caller: &Caller, id: u32, rights: Rights) -> Result<(Arc<OpenFile>, u64)> {
    let segment = Segment::with_id(caller, id)?;
    segment.require(&caller.credentials, rights)?;
    let access = if rights.contains(Rights::WRITE) { OpenFlags::READ_WRITE } else { OpenFlags::empty() };
    Ok((OpenFile::new(caller, segment.file, access, None).into(), segment.attributes.size))
}

/// Every piece that `munmap` and `mprotect` have left of the attachment at `address`. `EINVAL` if there is none.
pub fn attachment_at(caller: &Caller, address: u64) -> Result<Vec<Range<u64>>> {
    let is_segment = |file: &Arc<Handle>| {
        Arc::ptr_eq(&file.sb, &system::get().anon_fs.sb)
            && unchecked(caller).get_xattr(Path::of(file), false, CREATOR).is_ok()
    };
    let pieces = caller.space.vmas().into_iter().filter(|(start, vma)| {
        start.checked_sub(vma.first_page * PAGE) == Some(address) && vma.file().is_some_and(is_segment)
    });
    let pieces: Vec<_> = pieces.map(|(start, vma)| start..vma.end).collect();
    if pieces.is_empty() { Err(Errno::EINVAL) } else { Ok(pieces) }
}

/// `IPC_STAT`
pub fn stat(caller: &Caller, id: u32) -> Result<ShmidDs> {
    let segment = Segment::with_id(caller, id)?;
    segment.require(&caller.credentials, Rights::READ).map(|()| segment.describe())
}

/// `IPC_SET`
pub fn set(caller: &Caller, id: u32, ShmidDs { owner: [user, group], mode, .. }: ShmidDs) -> Result<()> {
    let (segment, context) = (Segment::to_control(caller, id)?, unchecked(caller));
    context.set_owner(Path::of(&segment.file), false, Some(user), Some(group))?;
    context.set_mode(Path::of(&segment.file), false, mode as u16 & 0o777)
}

/// `IPC_RMID`. Of two that remove it at once, only the one that takes the id goes on to the key.
pub fn remove(caller: &Caller, id: u32) -> Result<()> {
    let (key, context) = (Segment::to_control(caller, id)?.creator.key, unchecked(caller));
    match context.unlink(path(&format!("{id}"))) {
        Err(Errno::ENOENT) => Err(Errno::EINVAL),
        Ok(()) if key != IPC_PRIVATE => context.unlink(path(&name_of_key(key))),
        outcome => outcome,
    }
}
