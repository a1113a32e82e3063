//! Version counters that make each call atomic.
//!
//! Objects share a fixed table of stripes, mostly by address. A call remembers stripes, not objects, so
//! checking its reads needs no reference to them and writes no shared memory. A stripe is locked only
//! for the few instructions of an update or a commit, and never across a sleep.
//!
//! A call that keeps being restarted takes a [`Ticket`], and with it reserves the stripes that it uses. Writers
//! of those stripes, and of no others, wait for its attempt. The older ticket goes first, so all finish.

use alloc::boxed::Box;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

use escrow_sync::{CachePadded, PerCpu};

use crate::platform::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use crate::platform::{
    DEALT_STRIPES, HASHED_STRIPES, Held, LockClass, PreemptGuard, Rank, WaitQueue, machine, stripe_of,
};

const STRIPES: usize = HASHED_STRIPES + DEALT_STRIPES;
/// The private stripes that one CPU gives out, round robin.
const HAND: usize = 16;

/// To the lock-order check all stripes are one lock, since any two objects may share a stripe.
static CLASS: LockClass = LockClass::ranked(Rank::Stripes);

/// The read side of a seqcount, which is odd during an update: its value, once no update is under way.
#[inline]
pub fn read_seqcount(count: &AtomicU64) -> u64 {
    loop {
        let value = count.load(SeqCst);
        if value.is_multiple_of(2) {
            return value;
        }
        machine::relax();
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct StripeId(u16);

impl StripeId {
    #[inline]
    pub fn of<T>(object: &T) -> Self {
        Self::of_key(core::ptr::from_ref(object).addr())
    }

    #[inline]
    pub fn of_key(key: usize) -> Self {
        Self(stripe_of(key) as u16)
    }
}

/// A place in the order of those who have had to wait. The older is the greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

impl Ticket {
    pub const NONE: Self = Self(0);
}

#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Stripe {
    /// Odd while locked. It moves on with every change to an object's committed data or shadows.
    version: AtomicU64,
    /// Moves on with every new mark, so that a plain writer notices one made since it looked.
    pub marks: AtomicU64,
    /// The oldest ticket that has reserved it.
    reserved_by: AtomicU64,
    /// The calls that are queued for one of its objects.
    pub queued: AtomicUsize,
}

impl Stripe {
    /// The version, once no update is under way.
    #[inline]
    pub fn stable_version(&self) -> u64 {
        CLASS.might_wait::<Self>();
        read_seqcount(&self.version)
    }

    /// For a call that has locked its stripes with [`Stripe::try_lock_at`].
    #[inline]
    pub fn note_held() -> Held {
        CLASS.acquired_without_waiting::<Self>()
    }

    #[inline]
    pub fn is_at(&self, version: u64) -> bool {
        self.version.load(SeqCst) == version
    }

    /// A writer looks at this after it has locked the stripe, and a call reads the version after it has
    /// reserved the stripe, so one of them always sees the other.
    #[inline]
    pub fn admits(&self, ticket: Ticket) -> bool {
        self.reserved_by.load(SeqCst) <= ticket.0
    }

    #[inline]
    pub fn try_lock_at(&self, version: u64) -> bool {
        self.version.compare_exchange(version, version + 1, SeqCst, SeqCst).is_ok()
    }

    fn lock(&self) {
        while !self.try_lock_at(read_seqcount(&self.version)) {}
    }

    #[inline]
    pub fn unlock_changed(&self) {
        self.version.fetch_add(1, SeqCst);
    }

    pub fn unlock_unchanged(&self) {
        self.version.fetch_sub(1, SeqCst);
    }
}

#[derive(Clone, Default)]
pub(crate) struct StripeSet {
    words: [u64; STRIPES.div_ceil(64)],
    /// A bit for each word that is not zero.
    occupied: u64,
}

const _: () = assert!(STRIPES <= 64 * 64);

impl StripeSet {
    #[inline]
    pub fn insert(&mut self, id: StripeId) {
        let word = usize::from(id.0) % STRIPES / 64;
        self.words[word] |= 1 << (id.0 % 64);
        self.occupied |= 1 << word;
    }

    /// In ascending order, which is the order for locking.
    #[inline]
    pub fn for_each(&self, mut visit: impl FnMut(StripeId)) {
        for_each_bit(self.occupied, |word| {
            for_each_bit(self.words[usize::from(word)], |bit| visit(StripeId(word * 64 + bit)))
        });
    }
}

impl FromIterator<StripeId> for StripeSet {
    fn from_iter<I: IntoIterator<Item = StripeId>>(ids: I) -> Self {
        let mut set = Self::default();
        ids.into_iter().for_each(|id| set.insert(id));
        set
    }
}

#[inline]
fn for_each_bit(mut bits: u64, mut visit: impl FnMut(u16)) {
    while bits != 0 {
        visit(bits.trailing_zeros() as u16);
        bits &= bits - 1;
    }
}

pub(crate) struct Stripes {
    table: Box<[Stripe]>,
    dealt: PerCpu<AtomicU8>,
    tickets: CachePadded<AtomicU64>,
    /// Woken when a reservation ends.
    released: WaitQueue,
}

impl Stripes {
    pub fn new() -> Self {
        Self {
            table: (0..STRIPES).map(|_| Stripe::default()).collect(),
            dealt: PerCpu::default(),
            tickets: CachePadded(AtomicU64::new(u64::MAX)),
            released: WaitQueue::new(),
        }
    }

    #[inline]
    pub fn deal(&self) -> StripeId {
        let cpu = escrow_sync::machine::cpu();
        let turn = self.dealt.of(cpu).load(Relaxed);
        self.dealt.of(cpu).store(turn.wrapping_add(1), Relaxed);
        StripeId((HASHED_STRIPES + (cpu * HAND + usize::from(turn) % HAND) % DEALT_STRIPES) as u16)
    }

    #[inline]
    pub fn get(&self, id: StripeId) -> &Stripe {
        &self.table[usize::from(id.0)]
    }

    pub fn take_ticket(&self) -> Ticket {
        Ticket(self.tickets.fetch_sub(1, SeqCst))
    }

    pub fn reserve(&self, set: &StripeSet, ticket: Ticket) {
        set.for_each(|id| _ = self.get(id).reserved_by.fetch_max(ticket.0, SeqCst));
    }

    pub fn release(&self, set: &StripeSet, ticket: Ticket) {
        set.for_each(|id| _ = self.get(id).reserved_by.compare_exchange(ticket.0, 0, SeqCst, SeqCst));
        self.released.wake_all();
    }

    #[inline]
    pub fn all_admit(&self, set: &StripeSet, ticket: Ticket) -> bool {
        let mut admits = true;
        set.for_each(|id| admits &= self.get(id).admits(ticket));
        admits
    }

    /// Sleeps until no older ticket has reserved any of `set`.
    pub fn wait_for_elders(&self, set: &StripeSet, ticket: Ticket) {
        self.released.wait(|| self.all_admit(set, ticket).then_some(()));
    }

    /// Runs `change` with `set` locked, once the calls that have reserved any of it have had their attempt.
    /// Those that have read any of it start again.
    #[inline]
    pub fn change<R>(&self, set: &StripeSet, change: impl FnOnce() -> R) -> R {
        let mut ticket = Ticket::NONE;
        loop {
            let atomic = (CLASS.acquire::<Stripe>(), PreemptGuard::new());
            set.for_each(|id| self.get(id).lock());
            if self.all_admit(set, ticket) {
                let result = change();
                set.for_each(|id| self.get(id).unlock_changed());
                return result;
            }
            set.for_each(|id| self.get(id).unlock_unchanged());
            drop(atomic);
            if ticket == Ticket::NONE {
                ticket = self.take_ticket();
            }
            self.wait_for_elders(set, ticket);
        }
    }

    /// As `change`, but it waits for no reservation.
    pub fn change_now<R>(&self, id: StripeId, change: impl FnOnce() -> R) -> R {
        let _atomic = (CLASS.acquire::<Stripe>(), PreemptGuard::new());
        self.get(id).lock();
        let result = change();
        self.get(id).unlock_changed();
        result
    }

    /// Returns once every stripe that is locked now has been unlocked.
    pub fn wait_for_writers(&self) {
        self.table.iter().for_each(|stripe| _ = stripe.stable_version());
    }
}
