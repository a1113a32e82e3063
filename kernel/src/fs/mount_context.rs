//! What a descriptor from `fsopen` or `fspick` leads to, Linux's `fs_context`: options that are gathered one at a time,
//! to open a superblock with or to change one.

use alloc::format;
use alloc::sync::Arc;

use escrow_abi::Errno;
use escrow_txn::Var;
use escrow_vfs::{DetachedTree, Handle, MountFlags, Superblock};

use super::mount;
use super::options::Options;
use super::types::{self, FileSystemType};
use crate::file::{FileOps, Io};
use crate::mm::quota::Charge;
use crate::process::Caller;
use crate::{Result, system};

/// The most text of options, as for `mount`.
const MAX_DATA: usize = 4096;

pub struct MountContext {
    kind: &'static FileSystemType,
    state: Var<State>,
    _charge: Charge,
}

#[derive(Clone, Default)]
struct State {
    phase: Phase,
    source: Option<Arc<str>>,
    /// Between commas. Each is one that the type takes.
    data: Arc<str>,
}

/// The handles keep the superblock open, and no mount busy.
#[derive(Clone, Default)]
enum Phase {
    #[default]
    New,
    Created(Arc<Handle>),
    /// It has been mounted or picked, and options are for a change.
    InUse(Arc<Handle>),
}

/// The operations of the `O_PATH` file that keeps a detached tree together.
pub struct TreeFile {
    pub _tree: DetachedTree,
}

impl MountContext {
    pub fn open(caller: &Caller, type_name: &str) -> Result<Self> {
        Self::new(caller, type_name, Phase::New)
    }

    /// For the superblock of the mount whose root is `root`.
    pub fn pick(caller: &Caller, root: &Handle) -> Result<Self> {
        Self::new(caller, &root.sb.options.type_name, Phase::InUse(root.apart_from_its_mount()?.into()))
    }

    fn new(caller: &Caller, type_name: &str, phase: Phase) -> Result<Self> {
        Ok(Self {
            kind: types::find(type_name)?,
            state: Var::new("the options of a mount", caller.tx_id(), State { phase, ..State::default() }),
            _charge: caller.charge(MAX_DATA, Errno::ENOMEM)?,
        })
    }

    fn update<R>(&self, caller: &Caller, change: impl FnMut(&mut State) -> Result<R>) -> Result<R> {
        self.state.update(system::domain(), caller.actor(), change)
    }

    fn state(&self, caller: &Caller) -> Result<State> {
        self.state.read(system::domain(), caller.actor())
    }

    /// An option that is not honoured is refused here, and leaves the others.
    pub fn set(&self, caller: &Caller, key: &str, value: Option<&str>) -> Result<()> {
        let option = value.map_or_else(|| key.into(), |value| format!("{key}={value}"));
        self.update(caller, |state| {
            if let Phase::Created(_) = state.phase {
                return Err(Errno::EBUSY);
            } else if key == "source" && state.source.is_none() {
                state.source = Some(value.ok_or(Errno::EINVAL)?.into());
                return Ok(());
            } else if key.is_empty() || key.contains('=') || option.contains(',') {
                return Err(Errno::EINVAL);
            }
            Options::parse(self.kind.options, &option, false)?;
            state.data = format!("{},{option}", state.data).into();
            if state.data.len() < MAX_DATA { Ok(()) } else { Err(Errno::EINVAL) }
        })
    }

    pub fn create(&self, caller: &Caller) -> Result<()> {
        let State { phase: Phase::New, source, data } = self.state(caller)? else { return Err(Errno::EBUSY) };
        let options = Options::parse(self.kind.options, &data, false)?;
        let root = Arc::new(mount::open(caller, self.kind, source.as_deref(), options)?);
        self.update(caller, |state| match state.phase {
            // Another thread may have come between.
            Phase::New if state.source == source && state.data == data => {
                *state = State { phase: Phase::Created(root.clone()), ..State::default() };
                Ok(())
            }
            _ => Err(Errno::EBUSY),
        })
    }

    /// It can be mounted once.
    pub fn mount(&self, caller: &Caller, flags: MountFlags) -> Result<(DetachedTree, Handle)> {
        let created = |phase: &Phase| match phase {
            Phase::New => Err(Errno::EINVAL),
            Phase::Created(root) => Ok(root.clone()),
            Phase::InUse(_) => Err(Errno::EBUSY),
        };
        let flags = mount::with_locked(caller, self.kind, flags)?;
        let mounted = caller.context().mount_detached(&*created(&self.state(caller)?.phase)?, flags)?;
        self.update(caller, |state| created(&state.phase).map(|root| state.phase = Phase::InUse(root)))?;
        Ok(mounted)
    }

    /// It uses up the options, whether it succeeds or not.
    pub fn reconfigure(&self, caller: &Caller) -> Result<()> {
        let (root, data) = self.update(caller, |state| match &state.phase {
            Phase::InUse(root) => {
                state.source = None;
                Ok((root.clone(), core::mem::take(&mut state.data)))
            }
            _ => Err(Errno::EBUSY),
        })?;
        let choose = |sb: &Superblock, now: &str| mount::reconfiguration(caller, sb, now, &data, None);
        caller.context().reconfigure(&root.sb, &choose)
    }
}

impl FileOps for MountContext {
    /// It would give the file system's messages, which go to the kernel log.
    fn read(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::ENODATA)
    }

    fn write(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EINVAL)
    }
}

impl FileOps for TreeFile {
    fn read(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EBADF)
    }

    fn write(&self, _: &mut Io<'_, '_>) -> Result<()> {
        Err(Errno::EBADF)
    }
}
