//! One atomic step of one thread, written once for use in a transaction or outside.
//!
//! A call has two phases, and the types keep them in order. As a [`Call`] it reads, claims what it will
//! write, and may sleep or fail. [`Call::seal`] then checks that all it saw still holds. As a [`Sealed`]
//! it writes, and may do neither. Until the seal it has changed nothing, so it can always start again.

use alloc::boxed::Box;
use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_sync::{OutOfMemory, Ref};
use smallvec::SmallVec;

use crate::contention::Contention;
use crate::platform::atomic::Ordering::SeqCst;
use crate::platform::{Held, PreemptGuard};
use crate::stripes::{Stripe, StripeId, StripeSet, Ticket};
use crate::versioned::Header;
use crate::{Conflict, Domain, Footprint, Has, Mode, Party, Payload, Shadows, Target, Transaction, Value};

/// After this many restarts a call reserves the stripes that it uses, so that it cannot starve.
const PATIENCE: u32 = 4;

/// Why an attempt at a call stopped. Only `Failed` ever reaches a program.
pub enum Error {
    Failed(Errno),
    Conflict(Box<Conflict>),
    /// Something that the call had read has changed.
    Stale,
}

pub type Result<T> = core::result::Result<T, Error>;

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self::Failed(errno)
    }
}

impl From<OutOfMemory> for Error {
    fn from(_: OutOfMemory) -> Self {
        Self::Failed(Errno::ENOMEM)
    }
}

/// Who makes a call, and on whose behalf.
#[derive(Clone, Copy, Default)]
pub struct Actor<'a> {
    pub party: Party,
    pub member_of: Option<&'a Arc<Transaction>>,
    /// A member acts outside its transaction: in place, and regardless of that transaction's marks.
    pub live: bool,
}

impl<'a> Actor<'a> {
    /// The transaction that its calls are part of.
    #[inline]
    pub fn transaction(&self) -> Option<&'a Arc<Transaction>> {
        self.member_of.filter(|_| !self.live)
    }

    /// The same, as queues and `peek` take it.
    #[inline]
    pub fn tx(&self) -> Option<&'a Transaction> {
        self.transaction().map(|own| &**own)
    }
}

struct Claim {
    stripe: StripeId,
    version: u64,
    /// Its count of marks, if the call will write in place.
    marks: Option<u64>,
}

pub struct Call<'a> {
    pub(crate) domain: &'a Domain,
    pub(crate) actor: Actor<'a>,
    transaction: Option<&'a Arc<Transaction>>,
    /// It gets one when it first has to wait, or has been restarted too often.
    pub(crate) ticket: Ticket,
    /// It no longer lets other waiters go first.
    pub(crate) jumps_queue: bool,
    reads: SmallVec<[(StripeId, u64); 24]>,
    claims: SmallVec<[Claim; 12]>,
    sealed: bool,
}

/// The writing phase of a call.
pub struct Sealed<'c, 'a> {
    call: &'c mut Call<'a>,
    _held: Held,
    _atomic: PreemptGuard,
}

pub(crate) type Use<T> = <<T as Payload>::Footprint as Footprint>::Use;

/// What a call remembers of its failed attempts.
#[derive(Default)]
struct Setbacks<'a> {
    restarts: u32,
    /// The stripes that those attempts used.
    used: StripeSet,
    contention: Option<Contention<'a>>,
}

impl Domain {
    /// Runs `body` as one atomic step, again and again until an attempt holds.
    ///
    /// `ECANCELED` means that the actor's transaction is aborted, and `Errno::RESTART` that a signal
    /// came while it waited for another.
    pub fn run<'a, R>(
        &'a self,
        actor: Actor<'a>,
        mut body: impl FnMut(&mut Call<'a>) -> Result<R>,
    ) -> core::result::Result<R, Errno> {
        let mut call = Call {
            domain: self,
            actor,
            transaction: actor.transaction(),
            ticket: Ticket::NONE,
            jumps_queue: false,
            reads: SmallVec::new(),
            claims: SmallVec::new(),
            sealed: false,
        };
        let mut setbacks = None::<Box<Setbacks<'a>>>;
        loop {
            let reserved =
                setbacks.as_ref().filter(|so_far| so_far.restarts >= PATIENCE).map(|so_far| &so_far.used);
            reserved.inspect(|set| self.stripes.reserve(set, call.ticket));
            let outcome = body(&mut call);
            let holds = call.sealed || call.reads_hold();
            reserved.inspect(|set| self.stripes.release(set, call.ticket));
            if call.transaction.is_some_and(|transaction| transaction.is_aborted()) {
                return Err(Errno::ECANCELED);
            }
            let conflict = match outcome {
                Ok(value) if holds => return Ok(value),
                Err(Error::Failed(errno)) if holds => return Err(errno),
                Err(Error::Conflict(conflict)) if holds => Some(conflict),
                _ => None,
            };
            call.recover(setbacks.get_or_insert_default(), conflict)?;
        }
    }
}

impl<'a> Call<'a> {
    /// Waits for whatever stopped the last attempt, and makes ready for the next.
    #[cold]
    fn recover(
        &mut self,
        setbacks: &mut Setbacks<'a>,
        conflict: Option<Box<Conflict>>,
    ) -> core::result::Result<(), Errno> {
        let (stripes, claimed) =
            (&self.domain.stripes, self.claims.drain(..).map(|claim| claim.stripe).collect());
        StripeSet::for_each(&claimed, |id| setbacks.used.insert(id));
        self.reads.drain(..).for_each(|(id, _)| setbacks.used.insert(id));
        self.sealed = false;
        setbacks.restarts += u32::from(conflict.is_none());
        let waits = conflict.is_some() || !stripes.all_admit(&claimed, self.ticket);
        if self.ticket == Ticket::NONE && (waits || setbacks.restarts >= PATIENCE) {
            self.ticket = stripes.take_ticket();
        }
        let Some(conflict) = conflict else {
            stripes.wait_for_elders(&claimed, self.ticket);
            escrow_sync::cond_resched();
            return Ok(());
        };
        let contention =
            setbacks.contention.get_or_insert_with(|| Contention::new(self.domain, self.actor, self.ticket));
        contention.resolve(*conflict).map(|()| self.jumps_queue = contention.has_yielded_enough)
    }

    #[inline]
    pub fn transaction(&self) -> Option<&'a Arc<Transaction>> {
        self.transaction
    }

    /// The transaction that marks and shadows `object`.
    #[inline]
    pub(crate) fn transaction_for<T: Payload, O: Has<T>>(&self, object: &O) -> Option<&'a Arc<Transaction>> {
        self.transaction.filter(|own| !object.creator().is_some_and(|creator| own.owns(creator)))
    }

    /// Shows `visit` the committed data, and the caller's shadow if it has one. In a transaction, nobody
    /// else can change what `choose` says was used, until it ends. Outside, it never conflicts.
    /// `committed` is writable only for the sake of what it caches.
    #[inline]
    pub fn read<T: Payload, O: Has<T>, R>(
        &mut self,
        object: &Ref<O>,
        choose: impl FnOnce(&T, Option<&T::Shadow>) -> Use<T>,
        visit: impl FnOnce(&mut T, Option<&T::Shadow>) -> R,
    ) -> Result<R> {
        let stripe = self.observe(object.stripe());
        let header = &mut *object.versioned().lock();
        match self.transaction_for(&**object) {
            Some(transaction) => {
                self.mark::<false, _, _, _>(object, header, stripe, transaction, choose, visit)
            }
            None => Ok(visit(&mut header.committed, None)),
        }
    }

    /// Like `read`, but only to look. Plain calls do that together, and write no shared memory.
    #[inline]
    pub fn view<T: Payload, O: Has<T>, R>(
        &mut self,
        object: &Ref<O>,
        choose: impl FnOnce(&T, Option<&T::Shadow>) -> Use<T>,
        visit: impl FnOnce(&T, Option<&T::Shadow>) -> R,
    ) -> Result<R> {
        match self.transaction_for(&**object) {
            Some(_) => self.read(object, choose, |committed, shadow| visit(committed, shadow)),
            None => Ok(self.peek(object, visit)),
        }
    }

    /// Like `view`, but leaves no mark: for data that is not serializable, or is guarded by another mark.
    #[inline]
    pub fn peek<T: Payload, O: Has<T>, R>(
        &mut self,
        object: &Ref<O>,
        visit: impl FnOnce(&T, Option<&T::Shadow>) -> R,
    ) -> R {
        self.observe(object.stripe());
        object.versioned().view(self.transaction.map(|transaction| &**transaction), visit)
    }

    /// Like `read`, for a payload that the call is going to update.
    pub fn claim<T: Payload, O: Has<T>, R>(
        &mut self,
        object: &Ref<O>,
        choose: impl FnOnce(&T, Option<&T::Shadow>) -> Use<T>,
        visit: impl FnOnce(&mut T, Option<&T::Shadow>) -> R,
    ) -> Result<R> {
        let transaction = self.transaction_for(&**object);
        let stripe = self.claim_stripe(object.stripe(), transaction.is_none());
        let header = &mut *object.versioned().lock();
        if let Some(transaction) = transaction {
            return self.mark::<true, _, _, _>(object, header, stripe, transaction, choose, visit);
        }
        if !header.marks.is_empty() {
            self.check_marks(object, header, &choose(&header.committed, None))?;
        }
        Ok(visit(&mut header.committed, None))
    }

    /// The caller's version of a value.
    #[inline]
    pub fn get<T: Value, O: Has<T>>(&mut self, object: &Ref<O>) -> Result<T> {
        self.view(object, |_: &T, _| Mode::Read, |committed, shadow| shadow.unwrap_or(committed).clone())
    }

    /// The caller's version of a value that the call is going to `set`.
    #[inline]
    pub fn get_for_update<T: Value, O: Has<T>>(&mut self, object: &Ref<O>) -> Result<T> {
        self.claim(object, |_: &T, _| Mode::Write, |committed, shadow| shadow.unwrap_or(committed).clone())
    }

    /// Makes the call depend on `data`, which no transaction versions. Read it after this.
    #[inline]
    pub fn depend_on<D>(&mut self, data: &D) {
        self.observe(StripeId::of(data));
    }

    /// Makes the call depend on a payload that it will reach by other means. Read that after this.
    #[inline]
    pub fn depend_on_stripe(&mut self, stripe: StripeId) {
        self.observe(stripe);
    }

    /// Lets the call change the committed data of a payload, once it is sealed. Read it after this.
    #[inline]
    pub fn will_change(&mut self, stripe: StripeId) {
        self.claim_stripe(stripe, self.transaction.is_none());
    }

    #[inline(always)]
    fn observe(&mut self, stripe: StripeId) -> StripeId {
        let version = self.domain.stripes.get(stripe).stable_version();
        if self.reads.spilled() {
            self.observe_again(stripe, version);
        } else {
            self.reads.push((stripe, version));
        }
        stripe
    }

    /// A long loop over objects that share a stripe takes no memory. The earlier version is the one to check.
    #[cold]
    fn observe_again(&mut self, stripe: StripeId, version: u64) {
        if self.reads.last().is_none_or(|last| last.0 != stripe) {
            self.reads.push((stripe, version));
        }
    }

    fn claim_stripe(&mut self, id: StripeId, in_place: bool) -> StripeId {
        let stripe = self.domain.stripes.get(id);
        let marks = || in_place.then(|| stripe.marks.load(SeqCst));
        match self.claims.iter_mut().find(|claim| claim.stripe == id) {
            Some(claim) => claim.marks = claim.marks.or_else(marks),
            None => self.claims.push(Claim { stripe: id, version: stripe.stable_version(), marks: marks() }),
        }
        id
    }

    /// Whether all that the call has seen is still so. A call checks this before it caches what it has
    /// worked out from that, since a restart does not take the cached thing back.
    pub fn reads_hold(&self) -> bool {
        let claimed = self.claims.iter().map(|claim| (claim.stripe, claim.version));
        self.reads
            .iter()
            .copied()
            .chain(claimed)
            .all(|(id, version)| self.domain.stripes.get(id).is_at(version))
    }

    /// As `reads_hold`, for what it has read on one stripe.
    pub fn stripe_holds(&self, stripe: StripeId) -> bool {
        let first = self.reads.iter().find(|read| read.0 == stripe);
        first.is_none_or(|&(id, version)| self.domain.stripes.get(id).is_at(version))
    }

    /// Locks what was claimed, if all that the call has seen still holds. Seal at most once.
    pub fn seal(&mut self) -> Result<Sealed<'_, 'a>> {
        let (stripes, atomic) = (&self.domain.stripes, PreemptGuard::new());
        let locked = self
            .claims
            .iter()
            .take_while(|claim| stripes.get(claim.stripe).try_lock_at(claim.version))
            .count();
        let locked_at =
            |id, version| self.claims.iter().any(|claim| claim.stripe == id && claim.version == version);
        let may_write = |claim: &Claim| {
            let stripe = stripes.get(claim.stripe);
            stripe.admits(self.ticket) && claim.marks.is_none_or(|marks| stripe.marks.load(SeqCst) == marks)
        };
        let holds = locked == self.claims.len()
            && self.claims.iter().all(may_write)
            && self
                .reads
                .iter()
                .all(|&(id, version)| stripes.get(id).is_at(version) || locked_at(id, version));
        if !holds {
            self.claims[..locked].iter().for_each(|claim| stripes.get(claim.stripe).unlock_unchanged());
            return Err(Error::Stale);
        }
        if let Some(transaction) = self.transaction {
            let mut workset = transaction.workset.lock();
            self.claims.iter().for_each(|claim| workset.written.insert(claim.stripe));
        }
        self.sealed = true;
        Ok(Sealed { call: self, _held: Stripe::note_held(), _atomic: atomic })
    }
}

impl<'a> Sealed<'_, 'a> {
    #[inline]
    pub fn transaction(&self) -> Option<&'a Arc<Transaction>> {
        self.call.transaction
    }

    /// Changes a claimed payload: in place, or in a shadow made on first use. Gives `None`, having done
    /// nothing, if the transaction has been rolled back meanwhile.
    #[inline]
    pub fn update<T: Payload, O: Has<T>, R>(
        &self,
        object: &Ref<O>,
        change: impl FnOnce(Target<'_, T>) -> R,
    ) -> Option<R> {
        // The claim merged any committed shadow, and a commit since then would have failed the seal.
        let mut header = object.versioned().header.lock();
        let Header { committed, marks } = &mut *header;
        let Some(transaction) = self.call.transaction_for(&**object) else {
            let result = change(Target::InPlace { committed, others: Shadows(marks) });
            drop(header);
            O::changed(object);
            return Some(result);
        };
        let mark = marks.of_mut(transaction)?;
        let shadow = mark.shadow.get_or_insert_with(|| Box::new(committed.shadow()));
        Some(change(Target::Shadow { committed, shadow }))
    }

    #[inline]
    pub fn set<T: Value, O: Has<T>>(&self, object: &Ref<O>, value: T) {
        // The old value is dropped here, outside the object's lock.
        self.update(object, |target: Target<'_, T>| match target {
            Target::InPlace { committed: version, .. } | Target::Shadow { shadow: version, .. } => {
                core::mem::replace(version, value)
            }
        });
    }
}

impl Drop for Sealed<'_, '_> {
    fn drop(&mut self) {
        for claim in &self.call.claims {
            self.call.domain.stripes.get(claim.stripe).unlock_changed();
        }
    }
}
