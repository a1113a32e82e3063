//! System V shared memory.
//!
//! A segment is a file with no name in the tmpfs that is mounted nowhere, so a transaction covers its data as it does
//! any file's. Its attachments are not counted as they come and go, but looked for when somebody asks.

use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::ops::Range;

use escrow_abi::{Capabilities, Errno};
use escrow_vfs::{Handle, Path, Rights};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::ids::{self, Ids, New};
use super::uses::Direction;
use super::{IpcPerm, Kind, Object, Perm};
use crate::file::{OpenFile, OpenFlags};
use crate::ipc::namespace::{IpcNamespace, Limit, is_capable};
use crate::mm::{PAGE, Vma, reclaim};
use crate::process::{Caller, Pid, Process, Resource, table};
use crate::{Result, system};

const SHM_HUGETLB: u32 = 0o4000;
/// In a mode.
const SHM_LOCKED: u32 = 0o2000;

pub struct Segment {
    /// Its attachments hold the file, and so does its setting until it is removed.
    file: Weak<Handle>,
    size: u64,
    creator: Pid,
}

/// What a segment's inode has attached to it.
struct FileOf(Weak<Object<Segment>>);

/// `struct shmid64_ds`
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ShmidDs {
    pub perm: IpcPerm,
    pub size: u64,
    /// Of the last attach, detach and change.
    pub times: [i64; 3],
    pub first_and_last_pid: [Pid; 2],
    pub attachments: u64,
    unused: [u64; 2],
}

impl Kind for Segment {
    type Setting = Option<Arc<Handle>>;
    type Status = ShmidDs;

    const MAX_COUNT: Limit = Limit::Shmmni;
    const MAX_SIZE: Option<Limit> = Some(Limit::Shmall);
    const NEXT_ID: Limit = Limit::ShmNextId;

    /// In pages.
    fn size(&self) -> u64 {
        self.size.div_ceil(PAGE)
    }

    fn ids(namespace: &IpcNamespace) -> &Arc<Ids<Self>> {
        &namespace.segments
    }

    fn status(caller: &Caller, object: &Object<Self>, perm: &Perm<Self>) -> ShmidDs {
        let (uses, segment) = (object.uses(caller), &object.body);
        ShmidDs {
            perm: object.describe(caller, perm),
            size: segment.size,
            times: [uses.seconds[0], uses.seconds[1], perm.changed_at],
            first_and_last_pid: [caller.pid_to_user(segment.creator), uses.last_pid],
            attachments: segment.count_in_all(|vma| vma.first_page == 0) as u64,
            unused: [0; 2],
        }
    }

    fn set(_: &Caller, _: &mut Self::Setting, new: &ShmidDs) -> Result<IpcPerm> {
        Ok(new.perm)
    }

    fn setting_once_removed() -> Option<Self::Setting> {
        Some(None)
    }

    fn may_be_attached(&self) -> bool {
        self.file.strong_count() != 0
    }

    fn is_attached(&self) -> bool {
        self.may_be_attached() && self.count_in_all(|_| true) != 0
    }
}

impl Segment {
    /// Its VMAs in all processes that are `wanted`.
    fn count_in_all(&self, is_wanted: fn(&Vma) -> bool) -> usize {
        let is_own = |vma: &Vma| vma.file().is_some_and(|file| Arc::as_ptr(file) == self.file.as_ptr());
        let count = |process: &Arc<Process>| {
            escrow_sync::cond_resched();
            let vmas = process.space().map(|space| space.vmas()).unwrap_or_default();
            vmas.iter().filter(|(_, vma)| is_own(vma) && is_wanted(vma)).count()
        };
        table::processes().iter().map(count).sum()
    }
}

impl Object<Segment> {
    pub fn pages(&self) -> u64 {
        self.body.size()
    }

    /// The committed pages that are in memory.
    pub fn resident_pages(&self, caller: &Caller) -> u64 {
        let stat = |file: Arc<Handle>| caller.context().outside().stat(Path::of(&file), false).ok();
        self.body.file.upgrade().and_then(stat).map_or(0, |stat| stat.sectors * 512 / PAGE)
    }

    /// `SHM_LOCK` or `SHM_UNLOCK`. With no swap, a segment's pages stay in memory either way.
    pub fn set_locked(&self, caller: &Caller, is_locked: bool) -> Result<()> {
        let limit = if is_capable(caller, Capabilities::IPC_LOCK) {
            u64::MAX
        } else {
            caller.limit(Resource::MEMLOCK)
        };
        self.control(caller, Capabilities::IPC_LOCK, |perm| {
            perm.mode = perm.mode & !SHM_LOCKED | if is_locked { SHM_LOCKED } else { 0 };
            match limit {
                0 if is_locked => Err(Errno::EPERM),
                _ if is_locked && self.pages() > limit / PAGE => Err(Errno::ENOMEM),
                _ => Ok(()),
            }
        })
    }
}

fn make(caller: &Caller, size: u64, flags: u32) -> Result<New<Segment>> {
    if size == 0 || size > Limit::Shmmax.get(caller).min(i64::MAX as u64) {
        return Err(Errno::EINVAL);
    } else if flags & SHM_HUGETLB != 0 || !reclaim::could_ever_supply(size) {
        return Err(Errno::ENOMEM);
    }
    let file = Arc::new(caller.context().open_unnamed(Path::of(&system::get().anon_fs), 0)?);
    caller.context().set_size(&file, size)?;
    Ok(New {
        body: Segment { file: Arc::downgrade(&file), size, creator: caller.process.pid },
        setting: Some(file),
    })
}

/// `shmget`
pub fn get(caller: &Caller, key: u32, size: u64, flags: u32) -> Result<u32> {
    ids::get(caller, (key, flags), 0, |found: &Segment| size <= found.size, |_| make(caller, size, flags))
        .map(|segment| segment.id())
}

/// `shmat`. It has `map` map the segment, as an open file of that size.
pub fn attach(
    caller: &Caller,
    id: i32,
    rights: Rights,
    map: impl FnOnce(Arc<OpenFile>, u64) -> Result<u64>,
) -> Result<u64> {
    let segment = ids::find::<Segment>(caller, id)?;
    segment.require(caller, &segment.peek(caller)?, rights)?;
    let handle = segment.body.file.upgrade().ok_or(Errno::EIDRM)?;
    handle.attach(|| Arc::new(FileOf(Arc::downgrade(&segment))));
    let access = if rights.contains(Rights::WRITE) { OpenFlags::READ_WRITE } else { OpenFlags::empty() };
    let mut file = OpenFile::new(caller, Handle::clone(&handle), access, None);
    file.handle = handle;
    map(file.into(), segment.body.size).inspect(|_| segment.note_use(caller, Direction::In))
}

/// `shmdt`. It has `unmap` remove every piece that `munmap` and `mprotect` have left of the attachment at `address`.
pub fn detach(caller: &Caller, address: u64, unmap: impl Fn(Range<u64>) -> Result<()>) -> Result<()> {
    let piece = |(start, vma): (u64, Vma)| {
        let file = vma.file().filter(|_| start.checked_sub(vma.first_page * PAGE) == Some(address))?;
        Some((start..vma.end, file.existing_attachment::<FileOf>()?))
    };
    let pieces: Vec<_> = caller.space.vmas().into_iter().filter_map(piece).collect();
    let segment = pieces.first().ok_or(Errno::EINVAL)?.1.0.upgrade();
    pieces.into_iter().try_for_each(|(range, _)| unmap(range))?;
    segment.inspect(|segment| segment.note_use(caller, Direction::Out));
    Ok(())
}
