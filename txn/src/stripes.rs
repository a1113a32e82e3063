//! Version counters that make each call atomic, and the gate that pauses all writers.
//!
//! Objects share a fixed table of stripes, mostly by address. A call remembers stripes, not objects, so
//! checking its reads needs no reference to them and writes no shared memory. A stripe is locked only
//! for the few instructions of an update or a publish, and never across a sleep.

use alloc::boxed::Box;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

use escrow_sync::PerCpu;

use crate::platform::atomic::{AtomicU64, Ordering::SeqCst};
use crate::platform::{DEALT_STRIPES, HASHED_STRIPES, Mutex, MutexGuard, machine, stripe_of};

const STRIPES: usize = HASHED_STRIPES + DEALT_STRIPES;
/// The stripes that a CPU deals out in turn.
const HAND: usize = 16;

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

#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Stripe {
    /// Odd while locked. It moves on with every change to an object's committed data or shadows.
    version: AtomicU64,
    /// Moves on with every new mark, so that a plain writer notices one made since it looked.
    pub marks: AtomicU64,
}

impl Stripe {
    /// The version, once no update is under way.
    #[inline]
    pub fn stable_version(&self) -> u64 {
        loop {
            let version = self.version.load(SeqCst);
            if version.is_multiple_of(2) {
                return version;
            }
            machine::relax();
        }
    }

    #[inline]
    pub fn is_at(&self, version: u64) -> bool {
        self.version.load(SeqCst) == version
    }

    #[inline]
    pub fn try_lock_at(&self, version: u64) -> bool {
        self.version.compare_exchange(version, version + 1, SeqCst, SeqCst).is_ok()
    }

    pub fn lock(&self) {
        while !self.try_lock_at(self.stable_version()) {}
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
    pub fn for_each(&self, mut visit: impl FnMut(StripeId)) {
        for_each_bit(self.occupied, |word| {
            for_each_bit(self.words[usize::from(word)], |bit| visit(StripeId(word * 64 + bit)))
        });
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
    /// Odd while the gate is closed.
    gate: AtomicU64,
    gatekeeper: Mutex<()>,
    dealt: PerCpu<AtomicU8>,
}

/// Proof that no call or commit is changing anything, and that none can until this is dropped.
/// Readers carry on.
pub struct Frozen<'a> {
    gate: &'a AtomicU64,
    _keeper: MutexGuard<'a, ()>,
}

impl Stripes {
    pub fn new() -> Self {
        let table = (0..STRIPES).map(|_| Stripe::default()).collect();
        Self { table, gate: AtomicU64::new(0), gatekeeper: Mutex::new(()), dealt: PerCpu::default() }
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

    /// A writer looks at this after it has locked its stripes, and `freeze` at the stripes after it has
    /// changed this, so one of them always sees the other.
    #[inline]
    pub fn gate(&self) -> u64 {
        self.gate.load(SeqCst)
    }

    pub fn is_open(&self) -> bool {
        self.gate().is_multiple_of(2)
    }

    pub fn wait_until_open(&self) {
        if !self.is_open() {
            drop(self.gatekeeper.lock());
        }
    }

    pub fn freeze(&self) -> Frozen<'_> {
        let keeper = self.gatekeeper.lock();
        self.gate.fetch_add(1, SeqCst);
        for stripe in &self.table {
            stripe.stable_version();
        }
        Frozen { gate: &self.gate, _keeper: keeper }
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.gate.fetch_add(1, SeqCst);
    }
}
