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

use crate::platform::atomic::Ordering::SeqCst;
use crate::platform::machine;
use crate::stripes::StripeId;
use crate::versioned::{Header, Mark};
use crate::{Conflict, Domain, Footprint, Has, Mode, Party, Payload, Shadows, Target, Transaction, Value};

/// After this many restarts a call pauses all other writers, so that it cannot starve.
const PATIENCE: u32 = 8;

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
}

struct Claim {
    stripe: StripeId,
    version: u64,
    marks: u64,
}

pub struct Call<'a> {
    domain: &'a Domain,
    actor: Actor<'a>,
    transaction: Option<&'a Arc<Transaction>>,
    /// The gate as it must still be at the seal.
    gate: u64,
    reads: SmallVec<[(StripeId, u64); 24]>,
    claims: SmallVec<[Claim; 12]>,
    sealed: bool,
}

/// The writing phase of a call.
pub struct Sealed<'c, 'a>(&'c mut Call<'a>);

type Use<T> = <<T as Payload>::Footprint as Footprint>::Use;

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
            gate: 0,
            reads: SmallVec::new(),
            claims: SmallVec::new(),
            sealed: false,
        };
        let (mut restarts, mut first_conflict) = (0, None);
        loop {
            let frozen = (restarts >= PATIENCE).then(|| self.freeze());
            // Only the holder of a closed gate, which is odd, may seal under it.
            call.gate = self.stripes.gate() & if frozen.is_some() { !0 } else { !1 };
            let outcome = body(&mut call);
            let holds = call.sealed || call.reads_hold();
            drop(frozen);
            if call.transaction.is_some_and(|transaction| transaction.is_aborted()) {
                return Err(Errno::ECANCELED);
            }
            match outcome {
                Ok(value) if holds => return Ok(value),
                Err(Error::Failed(errno)) if holds => return Err(errno),
                Err(Error::Conflict(conflict)) if holds => {
                    let since = *first_conflict.get_or_insert_with(|| machine::get().now());
                    self.resolve(&actor, *conflict, since)?;
                }
                _ if call.claims.is_empty() => restarts += 1,
                _ => {
                    self.stripes.wait_until_open();
                    restarts += 1;
                }
            }
            call.reads.clear();
            call.claims.clear();
            call.sealed = false;
        }
    }
}

impl<'a> Call<'a> {
    #[inline]
    pub fn transaction(&self) -> Option<&'a Arc<Transaction>> {
        self.transaction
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
        let header = &mut *object.versioned().header.lock();
        let Some(transaction) = self.transaction else { return Ok(visit(&mut header.committed, None)) };
        let own = self.mark(object, header, stripe, transaction, choose)?;
        Ok(visit(&mut header.committed, header.marks[own].shadow.as_deref()))
    }

    /// Like `read`, but only to look. Plain calls do that together, and write no shared memory.
    #[inline]
    pub fn view<T: Payload, O: Has<T>, R>(
        &mut self,
        object: &Ref<O>,
        choose: impl FnOnce(&T, Option<&T::Shadow>) -> Use<T>,
        visit: impl FnOnce(&T, Option<&T::Shadow>) -> R,
    ) -> Result<R> {
        match self.transaction {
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
        let stripe = self.claim_stripe(object.stripe());
        let header = &mut *object.versioned().header.lock();
        if let Some(transaction) = self.transaction {
            let own = self.mark(object, header, stripe, transaction, choose)?;
            return Ok(visit(&mut header.committed, header.marks[own].shadow.as_deref()));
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
        self.claim_stripe(stripe);
    }

    #[inline]
    fn observe(&mut self, stripe: StripeId) -> StripeId {
        self.reads.push((stripe, self.domain.stripes.get(stripe).stable_version()));
        stripe
    }

    fn claim_stripe(&mut self, id: StripeId) -> StripeId {
        if self.claims.iter().all(|claim| claim.stripe != id) {
            let stripe = self.domain.stripes.get(id);
            self.claims.push(Claim {
                stripe: id,
                version: stripe.stable_version(),
                marks: stripe.marks.load(SeqCst),
            });
        }
        id
    }

    /// Widens the transaction's mark to the chosen use, and gives its index.
    fn mark<T: Payload, O: Has<T>>(
        &self,
        object: &Ref<O>,
        header: &mut Header<T>,
        stripe: StripeId,
        transaction: &Arc<Transaction>,
        choose: impl FnOnce(&T, Option<&T::Shadow>) -> Use<T>,
    ) -> Result<usize> {
        let own = header.marks.iter().position(|mark| mark.is_of(transaction));
        let wanted = choose(&header.committed, own.and_then(|own| header.marks[own].shadow.as_deref()));
        if let Some(own) = own
            && header.marks[own].footprint.covers(&wanted)
        {
            return Ok(own);
        }
        // One that may take nothing more must not get as far as aborting the holder.
        transaction.require_active()?;
        self.check_marks(object, header, &wanted)?;
        transaction.enlist::<T, O>(own.is_none().then_some(object))?;
        let own = own.unwrap_or_else(|| {
            let mark = Mark { holder: transaction.clone(), footprint: Default::default(), shadow: None };
            match header.marks.capacity() {
                0 => header.marks = alloc::vec![mark],
                _ => header.marks.push(mark),
            }
            header.marks.len() - 1
        });
        header.marks[own].footprint.add(wanted);
        // A plain writer that has checked the marks already sees this at its seal, or else has sealed
        // first, which this call sees when it checks its own reads.
        self.domain.stripes.get(stripe).marks.fetch_add(1, SeqCst);
        Ok(own)
    }

    fn check_marks<T: Payload, O: Has<T>>(
        &self,
        object: &Ref<O>,
        header: &Header<T>,
        wanted: &Use<T>,
    ) -> Result<()> {
        #[cfg(feature = "sabotage")]
        if self.domain.ignores_conflicts {
            return Ok(());
        }
        let is_own = |mark: &Mark<T>| self.actor.member_of.is_some_and(|own| mark.is_of(own));
        let in_the_way = |mark: &&Mark<T>| {
            mark.footprint.conflicts_with(wanted) && !is_own(mark) && !mark.holder.is_aborted()
        };
        match header.marks.iter().find(in_the_way) {
            Some(mark) => Err(Error::Conflict(Box::new(Conflict {
                holder: mark.holder.clone(),
                object: Box::new(object.clone()),
            }))),
            None => Ok(()),
        }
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

    /// Locks what was claimed, if all that the call has seen still holds. Seal at most once.
    pub fn seal(&mut self) -> Result<Sealed<'_, 'a>> {
        let stripes = &self.domain.stripes;
        let locked = self
            .claims
            .iter()
            .take_while(|claim| stripes.get(claim.stripe).try_lock_at(claim.version))
            .count();
        let locked_at =
            |id, version| self.claims.iter().any(|claim| claim.stripe == id && claim.version == version);
        let unmarked = |claim: &Claim| stripes.get(claim.stripe).marks.load(SeqCst) == claim.marks;
        let holds = locked == self.claims.len()
            && stripes.gate() == self.gate
            && (self.transaction.is_some() || self.claims.iter().all(unmarked))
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
        Ok(Sealed(self))
    }
}

impl<'a> Sealed<'_, 'a> {
    #[inline]
    pub fn transaction(&self) -> Option<&'a Arc<Transaction>> {
        self.0.transaction
    }

    /// Changes a claimed payload: in place, or in a shadow made on first use. Gives `None`, having done
    /// nothing, if the transaction has been rolled back meanwhile.
    #[inline]
    pub fn update<T: Payload, O: Has<T>, R>(
        &self,
        object: &Ref<O>,
        change: impl FnOnce(Target<'_, T>) -> R,
    ) -> Option<R> {
        let mut header = object.versioned().header.lock();
        let Header { committed, marks } = &mut *header;
        let Some(transaction) = self.0.transaction else {
            let result = change(Target::InPlace { committed, others: Shadows(marks) });
            drop(header);
            O::changed(object);
            return Some(result);
        };
        let mark = marks.iter_mut().find(|mark| mark.is_of(transaction))?;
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
        for claim in &self.0.claims {
            self.0.domain.stripes.get(claim.stripe).unlock_changed();
        }
    }
}
