//! Mapping an ELF program's segments.

use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_hal::paging::Access;
use escrow_sync::Page;
use escrow_vfs::{Context, Handle};

use super::program_headers::{Headers, Loaded, Segment};
use crate::Result;
use crate::mm::{AddressSpace, Backing, PAGE, Placement, Vma, no_memory};
use crate::process::{Caller, Resource};

/// It holds the program headers and the interpreter's name of nearly every program.
const HEAD_LEN: usize = 1024;

pub struct Program {
    pub file: Arc<Handle>,
    pub headers: Headers,
}

pub fn read_head(context: &Context<'_>, file: &Handle) -> Result<Vec<u8>> {
    let mut head = vec![0; HEAD_LEN];
    let len = context.read_into(file, 0, &mut head)?;
    head.truncate(len);
    Ok(head)
}

impl Program {
    pub fn parse(context: &Context<'_>, file: Handle, head: &[u8]) -> Result<Self> {
        let read =
            |offset: u64, len: usize| match head.get(offset as usize..).and_then(|rest| rest.get(..len)) {
                Some(bytes) => Ok(bytes.to_vec()),
                None => {
                    let mut bytes = vec![0; len];
                    if context.read_into(&file, offset, &mut bytes)? == len {
                        Ok(bytes)
                    } else {
                        Err(Errno::ENOEXEC)
                    }
                }
            };
        Ok(Self { headers: Headers::parse(read)?, file: Arc::new(file) })
    }

    /// A program that can move goes near `base`, or with none wherever there is room.
    pub fn map(&self, caller: &Caller, space: &AddressSpace, base: Option<u64>) -> Result<Loaded> {
        let Headers { ref segments, is_movable, alignment, unmoved, .. } = self.headers;
        let first = segments[0].address;
        let span = unmoved.end.next_multiple_of(PAGE) - first;
        let placement = if is_movable {
            Placement::Near(base.unwrap_or(0) & !(alignment - 1))
        } else {
            Placement::Exactly(first)
        };
        let start = space.map(placement, span, Vma::new(Backing::Zeros, Access::default()), u64::MAX)?;
        space.unmap(start..start + span)?;
        let bias = start.wrapping_sub(first);
        for segment in segments {
            self.map_segment(caller, space, segment, segment.address.wrapping_add(bias))?;
        }
        let [entry, end, headers] =
            [unmoved.entry, unmoved.end, unmoved.headers].map(|address| address.wrapping_add(bias));
        Ok(Loaded { bias, entry, end, headers, ..unmoved })
    }

    fn map_segment(
        &self,
        caller: &Caller,
        space: &AddressSpace,
        segment: &Segment,
        start: u64,
    ) -> Result<()> {
        let (context, limit) = (caller.context(), caller.limit(Resource::AS));
        let &Segment { offset, file_len, memory_len, access, .. } = segment;
        let (of_file, whole) = (file_len.next_multiple_of(PAGE), memory_len.next_multiple_of(PAGE));
        if of_file != 0 {
            context.will_map(&self.file, offset..offset + of_file)?;
            let vma = Vma {
                first_page: offset / PAGE,
                ..Vma::new(Backing::PrivateFile(self.file.clone()), access)
            };
            space.map(Placement::Over(start), of_file, vma, limit)?;
        }
        if memory_len > file_len && of_file > file_len {
            // The file goes on past the segment's data, where the program must find zeros.
            let (last, page) = (of_file - PAGE, Page::zeroed().map_err(no_memory)?);
            let data = context.read(
                &self.file,
                escrow_vfs::At::Offset(offset + last),
                (file_len - last) as usize,
            )?;
            if let Some((Some(source), part)) = data.parts().next() {
                page.copy_from(0, source, part);
            }
            space.install(start + last, page)?;
        }
        if whole > of_file {
            space.map(
                Placement::Over(start + of_file),
                whole - of_file,
                Vma::new(Backing::Zeros, access),
                limit,
            )?;
        }
        Ok(())
    }
}
