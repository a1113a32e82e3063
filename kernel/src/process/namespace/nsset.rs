//! Making and entering namespaces, for `clone`, `unshare` and `setns`.
//!
//! A call gathers all that it changes in an [`NsSet`], so it changes that at one instant, or fails whole.

use alloc::sync::Arc;

use escrow_abi::{Capabilities, Errno};

use super::{
    Namespace, NsCommon, NsKind, NsProxy, PidNamespace, UserNamespace, UserNs, downcast, mount, nsproxy,
};
use crate::process::{Caller, Credentials, FsContext, SharedFsContext, credentials};
use crate::{Result, system, tx};

pub struct NsSet {
    pub(in crate::process) credentials: Arc<Credentials>,
    pub(in crate::process) namespaces: NsProxy,
    /// If the mount namespace is another.
    pub(in crate::process) fs: Option<Arc<FsContext>>,
}

impl NsSet {
    /// The caller's own.
    #[inline]
    pub fn of(caller: &Caller) -> Self {
        Self { credentials: caller.credentials.clone(), namespaces: caller.namespaces.clone(), fs: None }
    }

    /// The caller's own, but with a new one of each kind that `flags` names.
    #[inline]
    pub fn with_new(caller: &Caller, flags: u32) -> Result<Self> {
        let mut set = Self::of(caller);
        if flags & super::ALL_FLAGS != 0 {
            NsKind::among(flags).try_for_each(|kind| set.create(caller, kind))?;
        }
        Ok(set)
    }

    #[cold]
    fn create(&mut self, caller: &Caller, kind: NsKind) -> Result<()> {
        if kind == NsKind::User {
            self.credentials = self.credentials.moved_to(UserNs::create(caller)?);
            return Ok(());
        }
        self.credentials.require_in_own(Capabilities::SYS_ADMIN)?;
        let common = NsCommon::new(caller, &self.credentials, kind)?;
        match kind {
            NsKind::Mount => self.fs = Some(mount::copy(caller, common)?),
            _ => self.namespaces.set(nsproxy::create(caller, common)?),
        }
        Ok(())
    }

    pub fn enter(&mut self, caller: &Caller, namespace: &Arc<dyn Namespace>) -> Result<()> {
        if let Some(users) = downcast(namespace) {
            return self.enter_user(caller, users);
        }
        self.credentials.require_in(namespace.common().owner(), Capabilities::SYS_ADMIN)?;
        self.credentials.require_in_own(Capabilities::SYS_ADMIN)?;
        if let Some(mounts) = downcast(namespace) {
            self.credentials.require_in_own(Capabilities::SYS_CHROOT)?;
            if SharedFsContext::has_other_users(&caller.shared_fs) {
                return Err(Errno::EINVAL);
            }
            self.fs = Some(mount::at_root_of(caller, mounts)?);
        } else if downcast::<PidNamespace>(namespace)
            .is_some_and(|it| !it.is_within(caller.process.pid_view()))
        {
            return Err(Errno::EINVAL);
        } else {
            self.namespaces.set(namespace.clone());
        }
        Ok(())
    }

    fn enter_user(&mut self, caller: &Caller, namespace: Arc<UserNamespace>) -> Result<()> {
        // To enter its own would give it back the capabilities that it has dropped.
        if namespace.is(&caller.credentials.user_ns)
            || caller.process.thread_count() > 1
            || SharedFsContext::has_other_users(&caller.shared_fs)
        {
            return Err(Errno::EINVAL);
        }
        self.credentials.require_in(&namespace, Capabilities::SYS_ADMIN)?;
        self.credentials = self.credentials.moved_to(namespace.into());
        Ok(())
    }

    /// Makes it the caller's. With `unshares_fs`, or another mount namespace, that then shares no directories.
    pub fn commit(self, caller: &mut Caller, unshares_fs: bool) -> Result<()> {
        credentials::guard_memory(caller, &self.credentials)?;
        let splits =
            (unshares_fs || self.fs.is_some()) && SharedFsContext::has_other_users(&caller.shared_fs);
        let (thread, in_place) = (&caller.thread, self.fs.as_ref().filter(|_| !splits));
        let _old_dropped_unsealed = system::domain().run(caller.actor(), |call| {
            let old = (
                thread.credentials.get_for_update(call)?,
                thread.namespaces.get_for_update(call)?,
                in_place.map(|_| caller.shared_fs.claim(call)).transpose()?,
            );
            let sealed = call.seal()?;
            thread.credentials.set(&sealed, self.credentials.clone());
            thread.namespaces.set(&sealed, self.namespaces.clone());
            in_place.inspect(|&fs| caller.shared_fs.set(&sealed, fs.clone()));
            Ok(old)
        })?;
        if splits {
            let context = self.fs.unwrap_or_else(|| caller.fs.clone());
            tx::unshare_fs(caller, SharedFsContext::new(context, caller.tx_id()));
        }
        caller.refresh_fs();
        caller.refresh_credentials();
        caller.refresh_namespaces();
        Ok(())
    }
}
