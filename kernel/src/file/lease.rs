//! Leases: an open file's owner hears of another's `open` or `truncate`, which waits until it gives way.
//!
//! An open file's lease is versioned. Like locks, leases are how programs meet, so an opener goes by the latest
//! version, committed or not. A break is in no transaction: it reaches every version, and no abort undoes it.

use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::{Capabilities, Errno};
use escrow_hal::time;
use escrow_sync::{SpinLock, WaitQueue, Woken, cond_resched};
use escrow_txn::{Observer, Transaction, Var};
use escrow_vfs::{Handle, Inode, OpenOptions, Path, Rights};
use linux_raw_sys::general as linux;

use super::{Fd, OpenFile, Ready, fasync};
use crate::mm::quota::Charge;
use crate::process::Caller;
use crate::process::signal::ERESTARTSYS;
use crate::system::Sysctl;
use crate::time::clock::NANOS_PER_SECOND;
use crate::{Result, system};

/// The seconds that a holder has to give way. Zero is for ever.
pub static BREAK_TIME: Sysctl = Sysctl::new(45, 0..=i32::MAX as u64);
pub static ENABLE: Sysctl = Sysctl::new(1, 0..=1);

const HOLDER_BYTES: usize = 512;

/// The open files that have had a lease.
static HOLDERS: AtomicUsize = AtomicUsize::new(0);
/// Breaks are rare, so all openers wait here.
static OPENERS: WaitQueue = WaitQueue::new();

/// Numbered as `F_SETLEASE` does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    None,
}

struct Lease {
    kind: Kind,
    /// The descriptor that took it, which the signal names.
    fd: Fd,
    /// When it ends as a lease for writing, and altogether, once it has been broken.
    ends: SpinLock<[Option<u64>; 2]>,
}

type Version = Option<Arc<Lease>>;

struct Holder {
    file: Weak<OpenFile>,
    lease: Var<Version, WakesOpeners>,
    /// The last transaction to change it.
    setter: SpinLock<Weak<Transaction>>,
    _charge: Charge,
}

/// What an inode has attached to it.
#[derive(Default)]
struct Holders(SpinLock<Vec<Arc<Holder>>>);

struct WakesOpeners;

impl<V> Observer<V> for WakesOpeners {
    fn changed(&self, _: &V) {
        OPENERS.wake_all();
    }
}

impl Lease {
    /// What is left of it at the time `now`.
    fn kind_at(&self, now: u64) -> Kind {
        match self.ends.lock().map(|end| end.is_some_and(|end| end <= now)) {
            [_, true] => Kind::None,
            [true, _] => Kind::Read,
            _ => self.kind,
        }
    }

    fn stops(&self, writer: bool) -> bool {
        matches!((self.kind_at(time::now()), writer), (Kind::Write, _) | (Kind::Read, true))
    }
}

impl Holder {
    /// The open transaction that last changed it, and the version that that sees.
    fn latest(&self) -> (Option<Arc<Transaction>>, Option<Arc<Lease>>) {
        let setter = self.setter.lock().upgrade().filter(|setter| !setter.has_ended());
        let lease = self.lease.glance(setter.as_deref());
        (setter, lease)
    }

    /// Starts to break what stops an opener, and gives the time until which that must wait for this holder.
    fn give_notice(&self, opener: Option<&Transaction>, writer: bool, deadline: u64) -> Option<u64> {
        let (file, (setter, latest)) =
            (self.file.upgrade().filter(|file| !file.is_closed_in(opener))?, self.latest());
        let notify = |lease: Option<Arc<Lease>>, tx: Option<&Transaction>| {
            let lease = lease.filter(|lease| lease.stops(writer))?;
            let mut ends = lease.ends.lock();
            let (is_news, end) =
                (ends[usize::from(writer)].is_none(), *ends[usize::from(writer)].get_or_insert(deadline));
            drop(ends);
            if is_news {
                let band = u32::from(Ready::IN.bits()) | linux::POLLMSG;
                file.glance_at_owner(tx).signal_owner(tx, lease.fd, linux::POLL_MSG, band);
            }
            Some(end)
        };
        let end = notify(latest, setter.as_deref());
        notify(self.lease.glance(None), None);
        end
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        HOLDERS.fetch_sub(1, SeqCst);
    }
}

fn holders_of(inode: &Inode) -> Vec<Arc<Holder>> {
    inode.existing_attachment::<Holders>().map(|holders| holders.0.lock().clone()).unwrap_or_default()
}

/// The caller has just opened `handle`. `EAGAIN` if it would have to wait and may not.
#[inline]
pub(super) fn break_for_open(caller: &Caller, handle: &Handle, writer: bool, may_wait: bool) -> Result<()> {
    if HOLDERS.load(SeqCst) == 0 { Ok(()) } else { break_all(caller, handle, writer, may_wait) }
}

/// The same before the file at `path` is cut. While the handle lasts nobody gets a new lease.
#[inline]
pub fn break_for_truncate(
    caller: &Caller,
    context: &escrow_vfs::Context<'_>,
    path: Path<'_>,
    follow: bool,
    may_wait: bool,
) -> Result<Option<Handle>> {
    let options = OpenOptions { rights: Rights::WRITE, follow, ..OpenOptions::default() };
    // The call itself finds any error again.
    let handle = (HOLDERS.load(SeqCst) != 0).then(|| context.open(path, options).ok()).flatten();
    handle.map(|handle| break_all(caller, &handle, true, may_wait).map(|()| handle)).transpose()
}

#[cold]
fn break_all(caller: &Caller, inode: &Inode, writer: bool, may_wait: bool) -> Result<()> {
    loop {
        let seconds = Some(BREAK_TIME.get(caller.tx())).filter(|&seconds| seconds != 0);
        let deadline = seconds.map_or(u64::MAX, |seconds| time::now() + seconds * NANOS_PER_SECOND);
        let first_end = || {
            let holders = holders_of(inode).into_iter().inspect(|_| cond_resched());
            holders.filter_map(|holder| holder.give_notice(caller.tx(), writer, deadline)).min()
        };
        let Some(end) = first_end() else { return Ok(()) };
        if !may_wait {
            return Err(Errno::EAGAIN);
        } else if caller.wait(&OPENERS, Some(end), || (first_end() != Some(end)).then_some(()))
            == Err(Woken::Interrupted)
        {
            return Err(ERESTARTSYS);
        }
    }
}

/// The file is closing.
#[inline]
pub(super) fn release(file: &OpenFile) {
    if let Some(holders) = file.handle.existing_attachment::<Holders>() {
        let _dropped_unlocked = holders.0.lock().extract_if(.., |holder| holder.file.as_ptr() == file).next();
        OPENERS.wake_all();
    }
}

fn holder_of(file: &OpenFile) -> Option<Arc<Holder>> {
    holders_of(&file.handle).into_iter().find(|holder| holder.file.as_ptr() == file)
}

/// `F_GETLEASE`. During a break it gives what the lease must become.
pub fn get(caller: &Caller, file: &OpenFile) -> Result<Kind> {
    let lease =
        holder_of(file).map(|holder| holder.lease.read(system::domain(), caller.actor())).transpose()?;
    Ok(lease.flatten().map_or(Kind::None, |lease| lease.kind_at(u64::MAX)))
}

/// `F_SETLEASE`. `EAGAIN` if the file is open in a way that the lease would not allow.
pub fn set(caller: &Caller, file: &Arc<OpenFile>, fd: Fd, kind: Kind) -> Result<()> {
    let owner = caller.context().stat(Path::of(&file.handle), false)?.attributes.uid;
    if owner != caller.credentials.user.fs && !caller.credentials.has(Capabilities::LEASE) {
        return Err(Errno::EACCES);
    } else if !file.is_regular()
        || file.handle.sb.is_remote()
        || ENABLE.get(caller.tx()) == 0 && kind != Kind::None
    {
        return Err(Errno::EINVAL);
    }
    let holder = enlist(caller, file)?;
    let is_allowed = || match kind {
        Kind::Read => !file.handle.may_have_writers(),
        Kind::Write => file.handle.is_only_handle(),
        Kind::None => true,
    };
    let replace = |new: &dyn Fn(&Version) -> Result<Version>| {
        let old = holder.lease.update(system::domain(), caller.actor(), |lease| {
            new(lease).map(|new| core::mem::replace(lease, new))
        })?;
        *holder.setter.lock() = caller.actor().transaction().map(Arc::downgrade).unwrap_or_default();
        OPENERS.wake_all();
        Ok(old)
    };
    if kind != Kind::None {
        is_allowed()
            .then_some(())
            .ok_or(Errno::EAGAIN)
            .and_then(|()| fasync::own_unless_owned(caller, file))?;
    }
    let old = replace(&|old| match old.as_ref().filter(|old| old.kind_at(time::now()) != Kind::None) {
        None if kind == Kind::None => Err(Errno::EAGAIN),
        _ if kind == Kind::None => Ok(None),
        old => {
            let end = old.and_then(|old| old.ends.lock()[1]);
            Ok(Some(Arc::new(Lease { kind, fd, ends: SpinLock::new([None, end]) })))
        }
    })?;
    // An opener makes its handle and then looks for leases, so one of the two sees the other. One that has seen this
    // lease will give notice. One that comes during a downgrade is stopped by the old lease and by the new.
    let is_downgrade =
        kind == Kind::Read && old.as_ref().is_some_and(|old| old.kind_at(time::now()) == Kind::Write);
    if is_downgrade || is_allowed() || get(caller, file)? != kind {
        Ok(())
    } else {
        replace(&|_| Ok(old.clone())).and(Err(Errno::EAGAIN))
    }
}

fn enlist(caller: &Caller, file: &Arc<OpenFile>) -> Result<Arc<Holder>> {
    let (_charge, holders) =
        (caller.charge(HOLDER_BYTES, Errno::ENOLCK)?, file.handle.attachment::<Holders>());
    let mut holders = holders.0.lock();
    if let Some(holder) = holders.iter().find(|holder| holder.file.as_ptr() == Arc::as_ptr(file)) {
        return Ok(holder.clone());
    }
    HOLDERS.fetch_add(1, SeqCst);
    let lease = Var::observed("a lease", file.creator(), None, WakesOpeners);
    let holder = Arc::new(Holder { file: Arc::downgrade(file), lease, setter: SpinLock::default(), _charge });
    holders.push(holder.clone());
    Ok(holder)
}
