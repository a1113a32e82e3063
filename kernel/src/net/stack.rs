//! The initial namespace's stack, its lock, and the thread that serves its devices, its timers and the work queue.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::task::Wake;
use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use escrow_abi::Errno;
use escrow_hal::time;
use escrow_net::{Ports, Stack};
use escrow_sync::{SpinLock, cond_resched};
use spin::Once;

use super::NetNamespace;
use super::workqueue::{self, THREAD};
use crate::drivers::Doorbells;
use crate::process::namespace::Proxied;
use crate::time::clock::NANOS_PER_SECOND;
use crate::{Result, drivers, random, sched, system};

/// How long the boot waits for a DHCP server. The client goes on asking afterwards.
const DHCP_PATIENCE: u64 = 5 * NANOS_PER_SECOND;
const NEVER: u64 = u64::MAX;

static STACK: Once<SpinLock<Stack>> = Once::new();
static DOORBELLS: Once<Vec<Arc<Doorbells>>> = Once::new();
/// When the thread must next poll. It is woken when this becomes earlier.
static NEXT_POLL: AtomicU64 = AtomicU64::new(NEVER);

struct Interrupt;

impl Wake for Interrupt {
    fn wake(self: Arc<Self>) {
        poll_by(0);
    }
}

/// Call it once, after the devices are probed.
pub fn start(ports: Arc<dyn Ports>) -> Result<()> {
    let (mut stack, mut interfaces) = (Stack::new(random::number(), ports), Vec::new());
    let devices = core::mem::take(&mut *drivers::devices().networks.lock());
    DOORBELLS.call_once(|| devices.iter().map(|device| device.doorbells.clone()).collect());
    for device in devices {
        device.events.subscribe(Arc::new(Interrupt).into());
        interfaces.push(stack.add_device(Box::new(device)));
    }
    STACK.call_once(|| SpinLock::new(stack));
    sched::spawn(serve).map_err(|_| Errno::ENOMEM)?;
    match interfaces.first() {
        Some(&first) if system::get().options.dhcp => await_lease(first),
        _ => Ok(()),
    }
}

/// Runs `work` under the stack's spin lock. Then it tells the devices, and wakes the sockets that have news.
pub fn with<T>(work: impl FnOnce(&mut Stack) -> T) -> T {
    let mut stack = STACK.get().expect("the stack starts before any program").lock();
    stack.set_time(Duration::from_nanos(time::now()));
    let result = work(&mut stack);
    stack.flush();
    let (next_poll, wakeups) = (stack.next_poll(), stack.take_wakeups());
    drop(stack);
    DOORBELLS.get().into_iter().flatten().for_each(|doorbells| doorbells.ring_due());
    poll_by(next_poll.and_then(|at| at.as_nanos().try_into().ok()).unwrap_or(NEVER));
    wakeups.iter().for_each(|owner| owner.wake());
    result
}

fn poll_by(deadline: u64) {
    if NEXT_POLL.fetch_min(deadline, SeqCst) > deadline {
        THREAD.wake_all();
    }
}

fn serve() {
    loop {
        // If this is all that there is to do, the program that it wakes can take over this CPU.
        let _kicks = sched::defer_kicks();
        if NEXT_POLL.load(SeqCst) <= time::now() {
            poll();
        }
        workqueue::run_due();
        let due = NEXT_POLL.load(SeqCst);
        if time::now() < due && !workqueue::has_due() {
            let has_work = || (NEXT_POLL.load(SeqCst) < due || workqueue::has_due()).then_some(());
            let _timed_out = THREAD.wait_interruptible(Some(due).filter(|&due| due != NEVER), has_work);
        }
        cond_resched();
    }
}

fn poll() {
    NEXT_POLL.store(NEVER, SeqCst);
    let has_news = with(|stack| {
        stack.poll();
        stack.has_netlink_news()
    });
    // A lease or a lifetime has begun or ended.
    if has_news {
        NetNamespace::initial().announce();
    }
}

fn await_lease(interface: u32) -> Result<()> {
    let (seed, deadline) = (random::number(), time::now() + DHCP_PATIENCE);
    with(|stack| stack.start_dhcp(interface, seed))?;
    while !with(|stack| stack.has_lease(interface)) {
        if time::now() > deadline {
            log::warn!("no DHCP server has answered yet");
            break;
        }
        sched::sleep_until(time::now() + NANOS_PER_SECOND / 100);
    }
    Ok(())
}
