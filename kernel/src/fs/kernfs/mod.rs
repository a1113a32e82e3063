//! The base of the file systems that the kernel makes up, such as `/proc`.
//!
//! A tree is a static table of rows. A file's text is made when it is opened, and again when it is read from the
//! start. Any directory or file can be mounted on.

pub mod bitmap;
mod text;

use alloc::boxed::Box;
use alloc::string::{String, ToString};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::any::Any;
use core::str::FromStr;

use escrow_abi::Errno;
use escrow_fs_api::Kind;
use escrow_txn::Transaction;
use escrow_vfs::{Context, Handle, Link, Listed, Node, Source, Synthetic};

pub use self::text::{Attribute, Text};
use crate::file::{FileOps, OpenFlags};
use crate::process::namespace::PidView;
use crate::process::{Caller, Pid};
use crate::system::Sysctl;
use crate::{Result, system, tx};

/// An entry of a listing, with a number for a name.
const LISTED_BYTES: usize = size_of::<Listed>() + 32;
/// In a row's mode: see [`Row::per_namespace`].
const PER_NAMESPACE: u16 = 1 << 15;

/// What a node is about: a thread, or for a process its leader, and one of its descriptors.
#[derive(Clone, Copy, Default)]
pub struct Subject {
    pub pid: Pid,
    pub number: u32,
    /// The numbering of processes that its mount shows.
    pub pid_ns: PidView,
}

pub struct Tree {
    pub root: &'static Row,
    /// For `statfs`.
    pub magic: u64,
    /// The user and group that the files about a subject belong to, as a transaction sees that.
    pub owner: fn(Option<&Transaction>, Subject) -> (u32, u32),
    /// Whether a directory, the first row, has the second for this caller and subject.
    pub shows: fn(&Context<'_>, &Row, &Row, Subject) -> bool,
}

pub struct Row {
    pub name: &'static str,
    mode: u16,
    content: Content,
}

pub type Read = fn(&Caller, Subject) -> Result<Vec<u8>>;
pub type Write = fn(&Caller, Subject, &[u8]) -> Result<()>;
pub type Open = fn(&Caller, Subject, OpenFlags) -> Result<Box<dyn FileOps>>;

enum Content {
    File(Read),
    Setting(Read, Write),
    Action(Read, Write),
    Sysctl(&'static Sysctl),
    Stream(Open),
    Link(fn(&Context<'_>, Subject) -> Result<Link>),
    Directory(&'static [Row], Option<Numbered>),
}

/// The part of a directory whose names are numbers.
pub struct Numbered {
    pub each: &'static Row,
    pub all: fn(&Context<'_>, Subject) -> Result<Vec<u32>>,
    pub find: fn(&Context<'_>, Subject, u32) -> Result<Subject>,
}

#[derive(Clone, Copy)]
struct Item {
    tree: &'static Tree,
    row: &'static Row,
    subject: Subject,
}

impl Row {
    pub const fn file(name: &'static str, read: Read) -> Self {
        Self { name, mode: 0o444, content: Content::File(read) }
    }

    /// A file that takes a line. `write` acts in the caller's transaction.
    pub const fn setting(name: &'static str, read: Read, write: Write) -> Self {
        Self { name, mode: 0o644, content: Content::Setting(read, write) }
    }

    /// As `setting`, for a write that cannot roll back.
    pub const fn action(name: &'static str, read: Read, write: Write) -> Self {
        Self { name, mode: 0o644, content: Content::Action(read, write) }
    }

    pub const fn sysctl(name: &'static str, value: &'static Sysctl) -> Self {
        Self { name, mode: 0o644, content: Content::Sysctl(value) }
    }

    /// A file with operations of its own.
    pub const fn stream(name: &'static str, open: Open) -> Self {
        Self { name, mode: 0o444, content: Content::Stream(open) }
    }

    pub const fn with_mode(self, mode: u16) -> Self {
        Self { mode, ..self }
    }

    /// Anybody in a user namespace may open it for writing, so its `write` must check their capabilities.
    pub const fn per_namespace(self) -> Self {
        Self { mode: self.mode | PER_NAMESPACE, ..self }
    }

    pub const fn link(name: &'static str, target: fn(&Context<'_>, Subject) -> Result<Link>) -> Self {
        Self { name, mode: 0o777, content: Content::Link(target) }
    }

    pub const fn directory(name: &'static str, rows: &'static [Row], numbered: Option<Numbered>) -> Self {
        Self { name, mode: 0o555, content: Content::Directory(rows, numbered) }
    }
}

pub fn line(value: impl ToString) -> Result<Vec<u8>> {
    Ok((value.to_string() + "\n").into())
}

/// The decimal number that was written.
pub fn number<T: FromStr>(line: &[u8]) -> Result<T> {
    str::from_utf8(line.trim_ascii()).ok().and_then(|text| text.parse().ok()).ok_or(Errno::EINVAL)
}

/// As on Linux, no capability stands in for being root, and a descriptor that root opened is not enough.
pub fn require_root(caller: &Caller) -> Result<()> {
    let own = &caller.credentials;
    if own.user.effective == 0 && own.user_ns.is_initial() { Ok(()) } else { Err(Errno::EPERM) }
}

/// Joins parts whose number or length a program controls, and pays for them as it goes.
pub fn concat(caller: &Caller, parts: impl Iterator<Item = Result<Vec<u8>>>) -> Result<Vec<u8>> {
    let (mut text, mut charge) = (Vec::new(), None);
    for part in parts {
        let part = part?;
        caller.extend_charge(&mut charge, text.len() + part.len())?;
        if text.len() + part.len() > text.capacity() {
            // Growing holds the old block and the new one at once.
            caller.require_memory(2 * (text.len() + part.len()))?;
        }
        text.extend(part);
        escrow_sync::cond_resched();
    }
    Ok(text)
}

/// Leaves visible ASCII but for the backslash as it is, and has `escape` spell the rest.
pub fn escaped(bytes: &[u8], escape: fn(u8) -> String) -> Vec<u8> {
    let is_plain = |byte: u8| byte > b' ' && byte != b'\\' && byte != 0x7f;
    bytes
        .iter()
        .flat_map(|&byte| if is_plain(byte) { [byte].into() } else { escape(byte).into_bytes() })
        .collect()
}

impl Tree {
    pub fn source(&'static self, pid_ns: PidView) -> Source {
        Source::Synthetic(
            Item { tree: self, row: self.root, subject: Subject { pid_ns, ..Subject::default() } }.node(None),
            self.magic,
        )
    }
}

/// What the file is about, if it is of that row.
pub fn subject_of(handle: &Handle, row: &Row) -> Option<Subject> {
    let item: &Item = (&**handle.synthetic()? as &dyn Any).downcast_ref()?;
    core::ptr::eq(item.row, row).then_some(item.subject)
}

pub fn open(caller: &Caller, handle: &Handle, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
    let item: &Item =
        handle.synthetic().and_then(|source| (&**source as &dyn Any).downcast_ref()).ok_or(Errno::ENXIO)?;
    match item.row.content {
        _ if flags.writes() && item.row.mode & 0o200 == 0 => Err(Errno::EACCES),
        Content::Stream(open) => open(caller, item.subject, flags),
        _ => Text::open(caller, *item, flags),
    }
}

impl Attribute for Item {
    fn show(&self, caller: &Caller) -> Result<Vec<u8>> {
        match self.row.content {
            Content::File(read) | Content::Setting(read, _) | Content::Action(read, _) => {
                read(caller, self.subject)
            }
            Content::Sysctl(value) => line(value.get(caller.tx())),
            _ => Err(Errno::EACCES),
        }
    }

    fn store(&self, caller: &Caller, line: &[u8]) -> Result<()> {
        match self.row.content {
            Content::Setting(_, write) => write(caller, self.subject, line),
            Content::Action(_, write) => {
                if self.subject.pid == 0 && !caller.credentials.user_ns.is_initial() {
                    return Err(Errno::EPERM);
                }
                tx::permit_unsupported(caller, "a write to /proc")?;
                write(caller, self.subject, line)
            }
            Content::Sysctl(value) => {
                require_root(caller)?;
                value.set(system::domain(), caller.actor(), number(line)?)
            }
            _ => Err(Errno::EINVAL),
        }
    }
}

impl Item {
    fn kind(&self) -> Kind {
        match self.row.content {
            Content::Link(_) => Kind::Symlink,
            Content::Directory(..) => Kind::Directory,
            _ => Kind::File,
        }
    }

    /// A row's place in memory tells it from the others, and its distance from the root's gives nothing away.
    fn ino(&self) -> u64 {
        let row =
            core::ptr::from_ref(self.row).addr().wrapping_sub(core::ptr::from_ref(self.tree.root).addr());
        (u64::from(self.subject.pid) << 40 | u64::from(self.subject.number) << 22 | row as u64 & 0x3f_ffff)
            + 1
    }

    /// What this directory has as `row` about `subject`, unless it is hidden from the caller.
    fn child(&self, caller: &Context<'_>, row: &'static Row, subject: Subject) -> Option<Self> {
        (self.tree.shows)(caller, self.row, row, subject).then_some(Self { row, subject, ..*self })
    }

    fn node(self, tx: Option<&Transaction>) -> Node {
        let (uid, gid) = (self.tree.owner)(tx, self.subject);
        Node {
            ino: self.ino(),
            kind: self.kind(),
            mode: self.row.mode & !PER_NAMESPACE,
            uid,
            gid,
            source: Arc::new(self),
        }
    }
}

impl Synthetic for Item {
    fn lookup(&self, caller: &Context<'_>, name: &[u8]) -> Result<Node> {
        let Content::Directory(rows, numbered) = &self.row.content else { return Err(Errno::ENOTDIR) };
        if let Some(row) = rows.iter().find(|row| row.name.as_bytes() == name) {
            let (node, own) = (
                self.child(caller, row, self.subject).ok_or(Errno::ENOENT)?.node(caller.view()),
                &caller.credentials,
            );
            let is_callers = row.mode & PER_NAMESPACE != 0 && own.user_ns.is_some();
            return Ok(if is_callers { Node { uid: own.uid, gid: own.gid, ..node } } else { node });
        }
        let number = str::from_utf8(name)
            .ok()
            .and_then(|name| name.parse().ok().filter(|number: &u32| number.to_string() == name));
        let (numbered, number) = numbered.as_ref().zip(number).ok_or(Errno::ENOENT)?;
        let subject = (numbered.find)(caller, self.subject, number)?;
        self.child(caller, numbered.each, subject).map(|item| item.node(caller.view())).ok_or(Errno::ENOENT)
    }

    fn list(&self, caller: &Context<'_>) -> Result<Vec<Listed>> {
        let Content::Directory(rows, numbered) = &self.row.content else { return Err(Errno::ENOTDIR) };
        let listed = |position: u64, name: &str, item: Item| Listed {
            position: position + 2,
            name: name.as_bytes().into(),
            ino: item.ino(),
            kind: item.kind(),
        };
        let mut all: Vec<_> = (0..)
            .zip(*rows)
            .filter_map(|(index, row)| Some(listed(index, row.name, self.child(caller, row, self.subject)?)))
            .collect();
        if let Some(Numbered { each: row, all: numbers, find }) = *numbered {
            let numbers = numbers(caller, self.subject)?;
            escrow_sync::memory::require(numbers.len() * LISTED_BYTES).map_err(crate::mm::no_memory)?;
            all.reserve_exact(numbers.len());
            for number in numbers {
                escrow_sync::cond_resched();
                if let Some(item) =
                    find(caller, self.subject, number).ok().and_then(|it| self.child(caller, row, it))
                {
                    all.push(listed(rows.len() as u64 + u64::from(number), &number.to_string(), item));
                }
            }
        }
        Ok(all)
    }

    fn link(&self, caller: &Context<'_>) -> Result<Link> {
        match self.row.content {
            Content::Link(target) => target(caller, self.subject),
            _ => Err(Errno::EINVAL),
        }
    }
}
