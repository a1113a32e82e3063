//! The memory that a read fills or a write drains, and how far that has got.

use core::ops::Range;

use escrow_abi::Errno;
use escrow_hal::user::{self, USER_END};
use escrow_sync::{PAGE_SIZE, Page, cond_resched};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Result;
use crate::mm::FaultKind;
use crate::process::Caller;

/// As on Linux, no call moves more.
const MAX_TRANSFER: usize = 0x7fff_f000;

static ZEROS: [u8; PAGE_SIZE] = [0; PAGE_SIZE];

/// `struct iovec`
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Segment {
    pub address: u64,
    pub len: u64,
}

pub struct Buffer<'a> {
    memory: Memory<'a>,
    len: usize,
    done: usize,
}

enum Memory<'a> {
    /// With the index of the segment last used, and the bytes before it.
    Program(&'a Caller, &'a [Segment], (usize, usize)),
    Kernel(&'a mut [u8]),
}

enum Piece<'a> {
    Program(&'a Caller, u64),
    Kernel(&'a mut [u8]),
}

/// Each copy is of at most `remaining` bytes. One that fails counts what came before the bad segment.
impl<'a> Buffer<'a> {
    #[inline]
    pub fn of_program(caller: &'a Caller, segments: &'a [Segment]) -> Result<Self> {
        let mut len = 0usize;
        for segment in segments {
            if segment.len > isize::MAX as u64 {
                return Err(Errno::EINVAL);
            } else if segment.address.saturating_add(segment.len) > USER_END && segment.len != 0 {
                return Err(Errno::EFAULT);
            }
            len = len.saturating_add(segment.len as usize);
        }
        Ok(Self { memory: Memory::Program(caller, segments, (0, 0)), len: len.min(MAX_TRANSFER), done: 0 })
    }

    pub fn of_kernel(bytes: &'a mut [u8]) -> Self {
        Self { len: bytes.len(), memory: Memory::Kernel(bytes), done: 0 }
    }

    pub fn done(&self) -> usize {
        self.done
    }

    /// A failure after some bytes have moved only cuts the count short.
    pub fn count(&self, outcome: Result<()>) -> Result<usize> {
        if self.done == 0 { outcome.map(|()| 0) } else { Ok(self.done) }
    }

    pub fn remaining(&self) -> usize {
        self.len - self.done
    }

    pub fn limit_remaining(&mut self, limit: usize) {
        self.len = self.done + self.remaining().min(limit);
    }

    /// Counts exactly `done` bytes as moved, of those that it has.
    pub fn set_done(&mut self, done: usize) {
        self.done = done.min(self.len);
    }

    /// Hands `copy` each stretch of the next `len` bytes, with its range among them.
    #[inline]
    fn advance(
        &mut self,
        len: usize,
        mut copy: impl FnMut(Piece<'_>, Range<usize>) -> Result<()>,
    ) -> Result<()> {
        let (start, end) = (self.done, self.done + len.min(self.remaining()));
        while self.done < end {
            let (piece, len) = match &mut self.memory {
                Memory::Kernel(bytes) => (Piece::Kernel(&mut bytes[self.done..end]), end - self.done),
                Memory::Program(caller, segments, (index, before)) => {
                    if self.done < *before {
                        (*index, *before) = (0, 0);
                    }
                    while self.done - *before >= segments[*index].len as usize {
                        (*index, *before) = (*index + 1, *before + segments[*index].len as usize);
                    }
                    let (segment, skip) = (segments[*index], self.done - *before);
                    let len = (segment.len as usize - skip).min(end - self.done);
                    (Piece::Program(caller, segment.address + skip as u64), len)
                }
            };
            copy(piece, self.done - start..self.done - start + len)?;
            self.done += len;
            if self.done > PAGE_SIZE {
                cond_resched();
            }
        }
        Ok(())
    }

    pub fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.advance(bytes.len(), |piece, part| match piece {
            Piece::Program(caller, address) => caller.write_bytes(address, &bytes[part]),
            Piece::Kernel(into) => {
                into.copy_from_slice(&bytes[part]);
                Ok(())
            }
        })
    }

    pub fn take(&mut self, bytes: &mut [u8]) -> Result<()> {
        self.advance(bytes.len(), |piece, part| match piece {
            Piece::Program(caller, address) => caller.read_bytes(address, &mut bytes[part]),
            Piece::Kernel(from) => {
                bytes[part].copy_from_slice(from);
                Ok(())
            }
        })
    }

    #[inline]
    pub fn put_data(&mut self, data: &escrow_vfs::Outgoing) -> Result<()> {
        data.parts().enumerate().try_for_each(|(count, (page, range))| {
            if count % 64 == 63 {
                escrow_sync::cond_resched();
            }
            self.put_page(page, range)
        })
    }

    /// Where there is no page it puts zeros.
    #[inline]
    pub fn put_page(&mut self, page: Option<&Page>, range: Range<usize>) -> Result<()> {
        let Some(page) = page else { return self.put(&ZEROS[range]) };
        self.advance(range.len(), |piece, part| {
            let part = range.start + part.start..range.start + part.end;
            match piece {
                Piece::Program(caller, at) => {
                    caller.with_faults(FaultKind::Write, || user::write_from_page(at, page, part.clone()))
                }
                Piece::Kernel(into) => {
                    page.read(part.start, into);
                    Ok(())
                }
            }
        })
    }

    #[inline]
    pub fn take_to_page(&mut self, page: &Page, range: Range<usize>) -> Result<()> {
        self.advance(range.len(), |piece, part| {
            let part = range.start + part.start..range.start + part.end;
            match piece {
                Piece::Program(caller, at) => {
                    caller.with_faults(FaultKind::Read, || user::read_to_page(at, page, part.clone()))
                }
                Piece::Kernel(from) => {
                    page.write(part.start, from);
                    Ok(())
                }
            }
        })
    }
}
