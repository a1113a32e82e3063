//! Making, opening and removing POSIX queues by name, within their limits.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;

use escrow_abi::{Capabilities, Errno};
use escrow_sync::{Once, SpinLock};
use escrow_vfs::{Handle, Path, Source, SuperblockOptions, Tmpfs};

use super::{Capacity, MAX_MESSAGE_LEN, MAX_MESSAGES, MessageQueue, open_file};
use crate::file::{self, Fd, OpenFile, OpenFlags, fd_table};
use crate::ipc::namespace::{IpcNamespace, Limit};
use crate::mm::quota::Charge;
use crate::process::namespace::Namespace;
use crate::process::{Caller, Resource};
use crate::{Result, system};

const MQUEUE_MAGIC: u64 = 0x1980_0202;
/// What an empty queue is taken to cost with its inode, and what the file system is.
const QUEUE_BYTES: usize = 2 << 10;
const SUPERBLOCK_BYTES: usize = 16 << 10;
/// What a message counts for beside its text, against `RLIMIT_MSGQUEUE`. It is Linux's figure, which programs fit.
const MESSAGE_OVERHEAD: u64 = 96;

/// What each user's queues could hold.
static RESERVED: SpinLock<BTreeMap<u32, u64>> = SpinLock::new(BTreeMap::new());

/// The queues of one namespace.
#[derive(Default)]
pub struct Directory {
    root: Once<(Handle, Charge)>,
    /// Each queue has a reference.
    count: Arc<()>,
}

/// A queue's part of the limits.
pub(super) struct Reservation {
    user: u32,
    bytes: u64,
    _counted: Arc<()>,
    _charge: Charge,
}

impl Reservation {
    pub fn new(caller: &Caller, wanted: Option<Capacity>) -> Result<(Capacity, Self)> {
        let limits = |[messages, len]: [Limit; 2]| [messages.get(caller), len.get(caller)];
        let ([most, longest], [messages, len]) =
            (limits([Limit::MsgMax, Limit::MsgsizeMax]), limits([Limit::MsgDefault, Limit::MsgsizeDefault]));
        let capacity =
            wanted.unwrap_or(Capacity { messages: messages.min(most), message_len: len.min(longest) });
        let is_exempt = caller.credentials.has(Capabilities::SYS_RESOURCE);
        let [most, longest] = if is_exempt { [MAX_MESSAGES, MAX_MESSAGE_LEN] } else { [most, longest] };
        let _counted = IpcNamespace::of(caller).posix_queues.count.clone();
        if !is_exempt && Arc::strong_count(&_counted) as u64 - 1 > Limit::QueuesMax.get(caller) {
            return Err(Errno::ENOSPC);
        } else if !(1..=most).contains(&capacity.messages) || !(1..=longest).contains(&capacity.message_len) {
            return Err(Errno::EINVAL);
        }
        let (user, bytes) =
            (caller.credentials.account(), capacity.messages * (capacity.message_len + MESSAGE_OVERHEAD));
        let new = Self { user, bytes, _counted, _charge: caller.charge(QUEUE_BYTES, Errno::ENOSPC)? };
        let total = *RESERVED.lock().entry(user).and_modify(|total| *total += bytes).or_insert(bytes);
        if total > caller.limit(Resource::MSGQUEUE) { Err(Errno::EMFILE) } else { Ok((capacity, new)) }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut reserved = RESERVED.lock();
        if let Some(left @ 1..) = reserved.remove(&self.user).map(|total| total - self.bytes) {
            reserved.insert(self.user, left);
        }
    }
}

/// That of the caller's namespace, which is made on first use.
pub fn root(caller: &Caller) -> Result<&Handle> {
    let root = &IpcNamespace::of(caller).posix_queues.root;
    if let Some((root, _)) = root.get() {
        return Ok(root);
    }
    let charge = caller.charge(SUPERBLOCK_BYTES, Errno::ENOMEM)?;
    let options = SuperblockOptions {
        source_name: "mqueue".into(),
        type_name: "mqueue".into(),
        owner: IpcNamespace::of(caller).common().owner().id(),
        ..Default::default()
    };
    let inodes = (escrow_sync::memory::total() / 8 / QUEUE_BYTES) as u64;
    let new = system::vfs()
        .new_superblock(Source::Objects(Tmpfs::of_objects(inodes, 0o1777, MQUEUE_MAGIC)), options)?;
    Ok(&root.call_once(|| (new, charge)).0)
}

fn path<'a>(caller: &'a Caller, name: &'a [u8]) -> Result<Path<'a>> {
    match name {
        b"" => Err(Errno::ENOENT),
        _ if name.contains(&b'/') || matches!(name, b"." | b"..") => Err(Errno::EACCES),
        _ => Ok(Path::new(root(caller)?, name)),
    }
}

/// `mq_open`
pub fn open(
    caller: &Caller,
    name: &[u8],
    flags: OpenFlags,
    mode: u16,
    wanted: Option<Capacity>,
) -> Result<Fd> {
    let (path, access) = (path(caller, name)?, OpenFlags::WRITE_ONLY | OpenFlags::READ_WRITE);
    let (has, kept) = (|flag| flags.contains(flag), flags & (access | OpenFlags::NON_BLOCKING));
    if has(access) {
        return Err(Errno::EINVAL);
    }
    loop {
        let exclusive = has(OpenFlags::CREATE | OpenFlags::EXCLUSIVE);
        match file::open(caller, path, if exclusive { OpenFlags::PATH } else { kept }, 0) {
            Ok(_) if exclusive => return Err(Errno::EEXIST),
            Err(Errno::ENOENT) if has(OpenFlags::CREATE) => match create(caller, path, kept, mode, wanted) {
                Err(Errno::EEXIST) => {}
                outcome => return outcome,
            },
            file => return fd_table::install(caller, file?, OpenFlags::CLOSE_ON_EXEC),
        }
    }
}

/// The file gets its name last, so nobody finds it without its queue.
fn create(
    caller: &Caller,
    path: Path<'_>,
    flags: OpenFlags,
    mode: u16,
    wanted: Option<Capacity>,
) -> Result<Fd> {
    let (context, queue) = (caller.context(), MessageQueue::new(caller, wanted, caller.tx_id())?);
    let handle =
        context.open_unnamed_masked(Path::of(root(caller)?), mode & 0o777, caller.fs.umask, false)?;
    handle.attach(|| queue);
    let file = OpenFile::new(caller, handle.clone(), flags, Some(open_file(caller, &handle)?));
    let fd = fd_table::install(caller, file, OpenFlags::CLOSE_ON_EXEC)?;
    context.link(Path::of(&handle), false, path).inspect_err(|_| _ = fd_table::close(caller, fd)).map(|()| fd)
}

/// `mq_unlink`
pub fn unlink(caller: &Caller, name: &[u8]) -> Result<()> {
    caller.context().unlink(path(caller, name)?)
}
