//! The rings of Linux's asynchronous I/O, from which a program takes the results of what it has submitted.
//!
//! A ring is private memory of the program, and the kernel keeps no other record of it. So it rolls back with memory,
//! and whatever is read from it is checked each time.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use escrow_abi::Errno;
use escrow_hal::user::USER_END;
use escrow_sync::{Mutex, WaitQueue, Woken};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::signal::ERESTARTNOHAND;
use super::{Caller, Resource};
use crate::Result;
use crate::mm::uaccess::Pointer;
use crate::mm::{Backing, PAGE, Placement, Vma};
use crate::system::Sysctl;

/// The most events in one ring.
pub static MAX_EVENTS: Sysctl = Sysctl::new(65536, 0..=MOST_EVENTS_EVER as u64);
const MOST_EVENTS_EVER: u32 = 1 << 23;
/// A library that finds it takes events from the ring by itself.
const MAGIC: u32 = 0xa10a_10a1;

/// What the threads of a process share.
pub struct Completions {
    /// Held while any of its rings is used. It counts the requests under way, each of which has been promised a place.
    under_way: Mutex<u32>,
    changes: AtomicU64,
    events: WaitQueue,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    id: u32,
    places: u32,
    head: u32,
    tail: u32,
    magic: u32,
    features: [u32; 2],
    len: u32,
}

/// `struct io_event`. It is as long as the header.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Event {
    pub data: u64,
    pub request: u64,
    pub results: [i64; 2],
}

/// Its address.
#[derive(Clone, Copy)]
pub struct Ring(pub u64);

impl Completions {
    pub(super) fn new() -> Self {
        Self { under_way: Mutex::new(0), changes: AtomicU64::new(0), events: WaitQueue::new() }
    }

    fn wake(&self) {
        self.changes.fetch_add(1, SeqCst);
        self.events.wake_all();
    }
}

impl Header {
    fn after(&self, place: u32) -> u32 {
        (place + 1) % self.places
    }

    fn events(&self) -> u32 {
        (self.tail + self.places - self.head) % self.places
    }
}

impl Ring {
    pub fn create(caller: &Caller, events: u32) -> Result<Self> {
        if !(1..=MOST_EVENTS_EVER).contains(&events) {
            return Err(Errno::EINVAL);
        } else if u64::from(events) > MAX_EVENTS.get(caller.tx()) {
            return Err(Errno::EAGAIN);
        }
        // One place is always empty.
        let len = Self::len(events + 1);
        let vma = Vma::new(Backing::Zeros, Vma::READ_WRITE);
        let ring = Self(caller.space.map(Placement::Near(0), len, vma, caller.limit(Resource::AS))?);
        let (places, len) = ((len / size_of::<Event>() as u64 - 1) as u32, size_of::<Header>() as u32);
        let header = Header { id: ring.id(), places, head: 0, tail: 0, magic: MAGIC, features: [1, 0], len };
        caller.write(Pointer::new(ring.0), &header).map(|()| ring)
    }

    fn len(places: u32) -> u64 {
        ((u64::from(places) + 1) * size_of::<Event>() as u64).next_multiple_of(PAGE)
    }

    fn id(self) -> u32 {
        (self.0 / PAGE) as u32
    }

    fn header(self, caller: &Caller) -> Result<Header> {
        let is_sound = |header: &Header| {
            (header.id, header.magic, self.0 % PAGE) == (self.id(), MAGIC, 0)
                && header.head.max(header.tail) < header.places
                && header.places < 2 * MOST_EVENTS_EVER
                && self.0 + Self::len(header.places) <= USER_END
        };
        match caller.read(Pointer::new(self.0)) {
            Ok(header) if is_sound(&header) => Ok(header),
            Ok(_) | Err(Errno::EFAULT) => Err(Errno::EINVAL),
            failure => failure,
        }
    }

    /// `EINVAL` unless it is a ring.
    pub fn check(self, caller: &Caller) -> Result<()> {
        self.header(caller).map(drop)
    }

    fn place(self, index: u32) -> Pointer<Event> {
        Pointer::new(self.0).at(index as usize + 1)
    }

    fn word(self, offset: usize) -> Pointer<u32> {
        Pointer::new(self.0 + offset as u64)
    }

    pub fn destroy(self, caller: &Caller) -> Result<()> {
        let _only_user = caller.process.aio.under_way.lock();
        caller.space.unmap(self.0..self.0 + Self::len(self.header(caller)?.places))?;
        caller.process.aio.wake();
        Ok(())
    }

    /// Adds the event that `request` gives. `EAGAIN`, before that runs, if there is no room.
    pub fn complete(self, caller: &Caller, request: impl FnOnce() -> Result<Event>) -> Result<()> {
        let shared = &caller.process.aio;
        let mut under_way = shared.under_way.lock();
        let header = self.header(caller)?;
        if header.events() + *under_way + 1 >= header.places {
            return Err(Errno::EAGAIN);
        }
        *under_way += 1;
        drop(under_way);

        let event = request();
        let mut under_way = shared.under_way.lock();
        *under_way -= 1;
        let (event, header) = (event?, self.header(caller)?);
        caller.write(self.place(header.tail), &event)?;
        caller.write(self.word(core::mem::offset_of!(Header, tail)), &header.after(header.tail))?;
        shared.wake();
        Ok(())
    }

    /// Moves events to `into`, and counts them in `taken`, until that is `most` or the ring is empty.
    fn take(self, caller: &Caller, into: Pointer<Event>, taken: &mut usize, most: usize) -> Result<()> {
        let _only_user = caller.process.aio.under_way.lock();
        let mut header = self.header(caller)?;
        while *taken < most && header.events() != 0 {
            escrow_sync::cond_resched();
            caller.write(into.at(*taken), &caller.read(self.place(header.head))?)?;
            (header.head, *taken) = (header.after(header.head), *taken + 1);
            caller.write(self.word(core::mem::offset_of!(Header, head)), &header.head)?;
        }
        Ok(())
    }

    /// Takes up to `most` events, waiting until it has `least` or `deadline` passes.
    pub fn collect(
        self,
        caller: &Caller,
        into: Pointer<Event>,
        [least, most]: [usize; 2],
        deadline: Option<u64>,
    ) -> Result<usize> {
        let (shared, mut taken) = (&caller.process.aio, 0);
        let outcome = loop {
            let seen = shared.changes.load(SeqCst);
            let outcome = self.take(caller, into, &mut taken, most);
            if outcome.is_err() || taken >= least {
                break outcome;
            }
            match caller
                .wait(&shared.events, deadline, || (shared.changes.load(SeqCst) != seen).then_some(()))
            {
                Ok(()) => {}
                Err(Woken::TimedOut) => break Ok(()),
                Err(Woken::Interrupted) => break Err(ERESTARTNOHAND),
            }
        };
        if taken == 0 { outcome.map(|()| 0) } else { Ok(taken) }
    }
}
