//! The nodes of `/sys`.

use alloc::borrow::Cow;
use alloc::boxed::Box;
use alloc::string::{String, ToString};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::any::Any;

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_vfs::{Context, Handle, Link, Listed, Node, Synthetic};

use super::device::Device;
use crate::Result;
use crate::file::{FileOps, OpenFlags};
use crate::fs::kernfs::{self, Attribute, Text};
use crate::net::NetNamespace;
use crate::process::Caller;

pub type Name = Cow<'static, str>;
/// The network namespace of whoever mounted the tree, whose interfaces it shows.
pub type Net = Arc<NetNamespace>;
pub type Entries = Vec<(Name, Content)>;

type Show = dyn Fn(&Caller) -> Result<Vec<u8>> + Send + Sync;

#[derive(Clone)]
pub enum Content {
    Directory(Arc<dyn Fn(&Net) -> Entries + Send + Sync>),
    File(Arc<Show>),
    Uevent(Device),
    /// To a path from the top of the tree, which starts with a slash.
    Link(String),
}

pub fn directory(
    name: impl Into<Name>,
    entries: impl Fn() -> Entries + Send + Sync + 'static,
) -> (Name, Content) {
    of_devices(name, move |_| entries())
}

/// A directory that leads to devices.
pub fn of_devices(
    name: impl Into<Name>,
    entries: impl Fn(&Net) -> Entries + Send + Sync + 'static,
) -> (Name, Content) {
    (name.into(), Content::Directory(Arc::new(entries)))
}

/// One line, which is worked out at each read.
pub fn file<T: ToString>(
    name: &'static str,
    value: impl Fn() -> T + Send + Sync + 'static,
) -> (Name, Content) {
    (name.into(), Content::File(Arc::new(move |_| kernfs::line(value()))))
}

/// One line that never changes.
pub fn fixed(name: &'static str, value: impl ToString + Send + Sync + 'static) -> (Name, Content) {
    file(name, move || value.to_string())
}

pub fn link(name: impl Into<Name>, path: String) -> (Name, Content) {
    (name.into(), Content::Link(path))
}

pub struct Kobject {
    content: Content,
    net: Net,
    /// A hash of its path, so each lookup gives the same.
    ino: u64,
    /// Of the top of the tree it is 0.
    depth: usize,
}

impl Content {
    fn kind_and_mode(&self) -> (Kind, u16) {
        match self {
            Self::Directory(_) => (Kind::Directory, 0o755),
            Self::File(_) => (Kind::File, 0o444),
            Self::Uevent(_) => (Kind::File, 0o644),
            Self::Link(_) => (Kind::Symlink, 0o777),
        }
    }
}

impl Attribute for Content {
    fn show(&self, caller: &Caller) -> Result<Vec<u8>> {
        match self {
            Self::File(show) => show(caller),
            Self::Uevent(device) => {
                Ok(device.variables().into_iter().flat_map(|it| (it + "\n").into_bytes()).collect())
            }
            _ => Err(Errno::EACCES),
        }
    }

    fn store(&self, caller: &Caller, line: &[u8]) -> Result<()> {
        if let Self::Uevent(device) = self { device.trigger(caller, line) } else { Err(Errno::EINVAL) }
    }
}

impl Kobject {
    pub(super) fn root(entries: fn(&Net) -> Entries, net: Net) -> Node {
        Self { content: Content::Directory(Arc::new(entries)), net, ino: 1, depth: 0 }.node()
    }

    pub fn of(handle: &Handle) -> Option<&Self> {
        (&**handle.synthetic()? as &dyn Any).downcast_ref()
    }

    pub fn open(&self, caller: &Caller, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
        match self.content {
            Content::File(_) if flags.writes() => Err(Errno::EACCES),
            _ => Text::open(caller, self.content.clone(), flags),
        }
    }

    fn entries(&self) -> Result<Entries> {
        if let Content::Directory(entries) = &self.content {
            Ok(entries(&self.net))
        } else {
            Err(Errno::ENOTDIR)
        }
    }

    /// FNV-1a, cut to 63 bits.
    fn ino_of(&self, name: &str) -> u64 {
        let step = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        name.bytes().fold(step(self.ino, b'/'), step) & i64::MAX as u64
    }

    fn node(self) -> Node {
        let (kind, mode) = self.content.kind_and_mode();
        Node { ino: self.ino, kind, mode, uid: 0, gid: 0, source: Arc::new(self) }
    }
}

impl Synthetic for Kobject {
    fn lookup(&self, _: &Context<'_>, wanted: &[u8]) -> Result<Node> {
        let found = self.entries()?.into_iter().find(|(name, _)| name.as_bytes() == wanted);
        let (name, content) = found.ok_or(Errno::ENOENT)?;
        Ok(Self { content, net: self.net.clone(), ino: self.ino_of(&name), depth: self.depth + 1 }.node())
    }

    fn list(&self, _: &Context<'_>) -> Result<Vec<Listed>> {
        let listed = |(position, (name, content)): (u64, (Name, Content))| Listed {
            position,
            name: name.as_bytes().into(),
            ino: self.ino_of(&name),
            kind: content.kind_and_mode().0,
        };
        Ok((2..).zip(self.entries()?).map(listed).collect())
    }

    /// It is relative, since the tree can be mounted anywhere.
    fn link(&self, _: &Context<'_>) -> Result<Link> {
        let Content::Link(path) = &self.content else { return Err(Errno::EINVAL) };
        Ok(Link::Path(("../".repeat(self.depth - 1) + &path[1..]).into()))
    }
}
