//! Character devices, and the nodes of a new `/dev`.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec;

use escrow_abi::Errno;
use escrow_fs_api::{Device, Kind};
use escrow_sync::{PAGE_SIZE, WaitQueue, cond_resched};
use escrow_vfs::{Context, Handle, NewNode, Path, Whence};

use super::tmpfs;
use super::types::FileSystemType;
use crate::drivers::{VirtioConsole, devices};
use crate::file::fd_table;
use crate::file::{FileOps, Io, OpenFile, OpenFlags, Ready};
use crate::process::Caller;
use crate::tx;
use crate::{Result, block, random, system, tty};

const CONSOLE: Device = Device { major: 5, minor: 1 };

type Open = fn(&Caller, OpenFlags) -> Result<Box<dyn FileOps>>;

/// Name, number, mode.
static DEVICES: &[(&str, Device, u16, Open)] = &[
    ("null", Device { major: 1, minor: 3 }, 0o666, |_, _| Ok(Box::new(Memory::Null))),
    ("zero", Device { major: 1, minor: 5 }, 0o666, |_, _| Ok(Box::new(Memory::Zero))),
    ("full", Device { major: 1, minor: 7 }, 0o666, |_, _| Ok(Box::new(Memory::Full))),
    ("random", Device { major: 1, minor: 8 }, 0o666, |_, _| Ok(Box::new(Memory::Random))),
    ("urandom", Device { major: 1, minor: 9 }, 0o666, |_, _| Ok(Box::new(Memory::Random))),
    ("tty", Device { major: 5, minor: 0 }, 0o666, tty::job_control::open_own),
    ("tty1", tty::vt::DEVICE, 0o600, tty::vt::open),
    ("ptmx", Device { major: 5, minor: 2 }, 0o666, tty::pty::open_master),
    ("console", CONSOLE, 0o600, |_, _| Ok(tty::console::open())),
    ("hvc0", Device { major: 229, minor: 0 }, 0o600, |_, _| {
        Ok(Box::new(Host(devices().console.clone().ok_or(Errno::ENXIO)?)))
    }),
];

pub fn open(caller: &Caller, node: &Handle, flags: OpenFlags) -> Result<Box<dyn FileOps>> {
    if node.device.major == tty::devpts::SLAVE_MAJOR {
        return tty::devpts::open_slave(caller, node, flags);
    }
    let (.., open) = DEVICES.iter().find(|known| known.1 == node.device).ok_or(Errno::ENXIO)?;
    open(caller, flags)
}

pub(super) static TYPE: FileSystemType = FileSystemType {
    name: "devtmpfs",
    needs_device: false,
    options: tmpfs::OPTIONS,
    open: |request| {
        let root = request.new_superblock(tmpfs::source(&request.options, 0o755))?;
        // Nobody else can reach it yet, so its first nodes need be in no transaction.
        populate(&request.caller.context().outside(), &root).map(|()| root)
    },
};

/// Makes a node for every device in `directory`.
fn populate(context: &Context<'_>, directory: &Handle) -> Result<()> {
    let make = |name: &str, kind, device, mode| {
        context.create(Path::new(directory, name.as_bytes()), NewNode::Special(kind, device), mode)
    };
    for &(name, device, mode, _) in DEVICES {
        make(name, Kind::CharDevice, device, mode)?;
    }
    for device in block::all() {
        make(&device.name, Kind::BlockDevice, device.number, 0o660)?;
    }
    Ok(())
}

pub fn open_console_as_stdio(caller: &Caller) -> Result<()> {
    let path = Path::new(&system::get().anon_fs, b"console");
    let handle = caller.context().create(path, NewNode::Special(Kind::CharDevice, CONSOLE), 0o600)?;
    let console = Arc::new(OpenFile::new(caller, handle, OpenFlags::READ_WRITE, Some(tty::console::open())));
    (0..3).try_for_each(|fd| fd_table::install_at(caller, fd, console.clone(), false))
}

/// Whether mapping it gives fresh memory.
pub fn is_zero(file: &OpenFile) -> bool {
    matches!(
        file.ops.as_deref().and_then(|stream| (stream as &dyn core::any::Any).downcast_ref()),
        Some(Memory::Zero)
    )
}

enum Memory {
    Null,
    Zero,
    Full,
    Random,
}

/// Fills the buffer with random bytes, or as much of it as comes before a signal.
pub fn read_random(caller: &Caller, buffer: &mut crate::file::Buffer<'_>) -> Result<()> {
    let mut bytes = [0; 256];
    while buffer.remaining() != 0 && (buffer.done() < PAGE_SIZE || !caller.thread.runner.needs_attention()) {
        let bytes = &mut bytes[..buffer.remaining().min(256)];
        random::fill(bytes);
        buffer.put(bytes)?;
        cond_resched();
    }
    Ok(())
}

impl FileOps for Memory {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        match self {
            Self::Null => Ok(()),
            Self::Zero | Self::Full => (0..io.buffer.remaining().div_ceil(PAGE_SIZE))
                .try_for_each(|_| io.buffer.put_page(None, 0..PAGE_SIZE).inspect(|()| cond_resched())),
            Self::Random => read_random(io.caller, io.buffer),
        }
    }

    fn write(&self, io: &mut Io<'_, '_>) -> Result<()> {
        match self {
            Self::Null | Self::Zero => io.buffer.set_done(usize::MAX),
            Self::Full => return Err(Errno::ENOSPC),
            Self::Random => {
                let mut bytes = [0; 256];
                io.buffer.take(&mut bytes)?;
                random::add_entropy(&bytes);
                cond_resched();
            }
        }
        Ok(())
    }

    fn seek(&self, _: escrow_txn::Actor<'_>, _: Whence, _: i64) -> Result<u64> {
        Ok(0)
    }
}

/// Raw bytes to and from the launcher.
struct Host(Arc<VirtioConsole>);

impl Host {
    fn scratch(io: &Io<'_, '_>) -> Result<alloc::vec::Vec<u8>> {
        if io.tx().is_some() {
            tx::permit_unsupported(io.caller, "I/O on /dev/hvc0")?;
        }
        Ok(vec![0; io.buffer.remaining().min(16 * PAGE_SIZE)])
    }
}

impl FileOps for Host {
    fn read(&self, io: &mut Io<'_, '_>) -> Result<()> {
        let mut bytes = Self::scratch(io)?;
        match self.0.try_read(&mut bytes) {
            0 if !bytes.is_empty() => Err(Errno::EAGAIN),
            len => io.buffer.put(&bytes[..len]),
        }
    }

    fn write(&self, io: &mut Io<'_, '_>) -> Result<()> {
        let (before, mut bytes) = (io.buffer.done(), Self::scratch(io)?);
        let sent = io.buffer.take(&mut bytes).map(|()| self.0.try_write(&bytes));
        io.buffer.set_done(before + sent.unwrap_or(0));
        if sent? < bytes.len() { Err(Errno::EAGAIN) } else { Ok(()) }
    }

    fn poll(&self, _: &Caller, _: Option<&escrow_txn::Transaction>) -> Ready {
        let mut ready = Ready::empty();
        ready.set(Ready::IN, self.0.can_read());
        ready.set(Ready::OUT, self.0.can_write());
        ready
    }

    fn events(&self) -> Option<&WaitQueue> {
        Some(self.0.events())
    }
}
