//! `/dev/null`, `zero`, `full`, `random` and `urandom`.

use escrow_abi::Errno;
use escrow_sync::{PAGE_SIZE, cond_resched};
use escrow_vfs::Whence;
use linux_raw_sys::ioctl::RNDGETENTCNT;

use crate::file::{FileOps, Io, OpenFile};
use crate::mm::uaccess::Pointer;
use crate::process::Caller;
use crate::{Result, random};

/// Whether mapping it gives fresh memory.
pub fn is_zero(file: &OpenFile) -> bool {
    matches!(
        file.ops.as_deref().and_then(|stream| (stream as &dyn core::any::Any).downcast_ref()),
        Some(Memory::Zero)
    )
}

pub(super) enum Memory {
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

    fn ioctl(&self, caller: &Caller, _: escrow_txn::Actor<'_>, request: u32, argument: u64) -> Result<u64> {
        match (self, request) {
            (Self::Random, RNDGETENTCNT) => {
                caller.write(Pointer::new(argument), &random::KEY_BITS).map(|()| 0)
            }
            _ => Err(Errno::ENOTTY),
        }
    }

    fn seek(&self, _: escrow_txn::Actor<'_>, _: Whence, _: i64) -> Result<u64> {
        Ok(0)
    }
}
