//! Reading an ELF program's headers, and mapping its segments.

use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_hal::paging::Access;
use escrow_hal::user::USER_END;
use escrow_sync::Page;
use escrow_vfs::{Context, Handle};
use object::LittleEndian as Little;
use object::elf::{self, FileHeader64, ProgramHeader64};
use object::read::elf::FileHeader;

use crate::Result;
use crate::mm::{AddressSpace, Backing, PAGE, Placement, Region, no_memory};
use crate::process::{Caller, Resource};

pub const HEADER_LEN: usize = size_of::<ProgramHeader64<Little>>();
/// It holds the program headers and the interpreter's name of nearly every program.
const HEAD_LEN: usize = 1024;
const MAX_HEADERS_LEN: usize = 64 << 10;
const MAX_INTERPRETER_LEN: u64 = 4096;

pub struct Program {
    pub file: Arc<Handle>,
    pub interpreter: Option<Vec<u8>>,
    /// In ascending order, and not empty.
    segments: Vec<Segment>,
    is_movable: bool,
    alignment: u64,
    unmoved: Loaded,
}

#[derive(Clone, Copy, Default)]
pub struct Loaded {
    /// What has been added to every address.
    pub bias: u64,
    pub entry: u64,
    pub end: u64,
    pub headers: u64,
    pub header_count: u64,
    pub executes_stack: bool,
}

/// It starts on a page boundary, in memory and in the file.
struct Segment {
    address: u64,
    offset: u64,
    file_len: u64,
    memory_len: u64,
    access: Access,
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
        let header = FileHeader64::<Little>::parse(head).map_err(|_| Errno::ENOEXEC)?;
        let (kind, count, table) =
            (header.e_type(Little), usize::from(header.e_phnum(Little)), header.e_phoff(Little));
        let is_ours = header.is_little_endian() && header.e_machine(Little) == elf::EM_X86_64;
        let has_table =
            usize::from(header.e_phentsize(Little)) == HEADER_LEN && count * HEADER_LEN <= MAX_HEADERS_LEN;
        if !is_ours || !has_table || ![elf::ET_EXEC, elf::ET_DYN].contains(&kind) {
            return Err(Errno::ENOEXEC);
        }
        let bytes = read(table, count * HEADER_LEN)?;
        let headers: &[ProgramHeader64<Little>] =
            object::pod::slice_from_all_bytes(&bytes).map_err(|()| Errno::ENOEXEC)?;

        let mut unmoved =
            Loaded { entry: header.e_entry(Little), header_count: count as u64, ..Loaded::default() };
        let (mut segments, mut interpreter, mut alignment) = (Vec::new(), None, PAGE);
        for header in headers {
            let (offset, len) = (header.p_offset.get(Little), header.p_filesz.get(Little));
            match header.p_type.get(Little) {
                elf::PT_LOAD if header.p_memsz.get(Little) != 0 => {
                    let segment = Segment::new(header).ok_or(Errno::ENOEXEC)?;
                    if (segment.offset..segment.offset + segment.file_len).contains(&table) {
                        unmoved.headers = segment.address + (table - segment.offset);
                    }
                    unmoved.end = unmoved.end.max(segment.address + segment.memory_len);
                    alignment = alignment.max(
                        Some(header.p_align.get(Little))
                            .filter(|align| align.is_power_of_two() && *align <= 1 << 30)
                            .unwrap_or(0),
                    );
                    segments.push(segment);
                }
                elf::PT_INTERP if !(2..=MAX_INTERPRETER_LEN).contains(&len) => return Err(Errno::ENOEXEC),
                elf::PT_INTERP => {
                    interpreter =
                        Some(read(offset, len as usize)?.strip_suffix(b"\0").ok_or(Errno::ENOEXEC)?.to_vec())
                }
                elf::PT_GNU_STACK => unmoved.executes_stack = header.p_flags.get(Little) & elf::PF_X != 0,
                _ => {}
            }
        }
        if segments.is_empty() || !segments.is_sorted_by_key(|segment| segment.address) {
            return Err(Errno::ENOEXEC);
        }
        Ok(Self {
            file: Arc::new(file),
            interpreter,
            segments,
            is_movable: kind == elf::ET_DYN,
            alignment,
            unmoved,
        })
    }

    /// A program that can move goes near `base`, or with none wherever there is room.
    pub fn map(&self, caller: &Caller, space: &AddressSpace, base: Option<u64>) -> Result<Loaded> {
        let (first, unmoved) = (self.segments[0].address, self.unmoved);
        let span = unmoved.end.next_multiple_of(PAGE) - first;
        let placement = if self.is_movable {
            Placement::Near(base.unwrap_or(0) & !(self.alignment - 1))
        } else {
            Placement::Exactly(first)
        };
        let start = space.map(placement, span, Region::new(Backing::Zeros, Access::default()), u64::MAX)?;
        space.unmap(start..start + span)?;
        let bias = start.wrapping_sub(first);
        for segment in &self.segments {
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
        let (context, limit) = (caller.context(), caller.process.limits.current(Resource::ADDRESS_SPACE));
        let &Segment { offset, file_len, memory_len, access, .. } = segment;
        let (of_file, whole) = (file_len.next_multiple_of(PAGE), memory_len.next_multiple_of(PAGE));
        if of_file != 0 {
            context.will_map(&self.file, offset..offset + of_file)?;
            let region = Region {
                first_page: offset / PAGE,
                ..Region::new(Backing::PrivateFile(self.file.clone()), access)
            };
            space.map(Placement::Over(start), of_file, region, limit)?;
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
                Region::new(Backing::Zeros, access),
                limit,
            )?;
        }
        Ok(())
    }
}

impl Segment {
    fn new(header: &ProgramHeader64<Little>) -> Option<Self> {
        let [address, offset, file_len, memory_len] =
            [header.p_vaddr, header.p_offset, header.p_filesz, header.p_memsz].map(|field| field.get(Little));
        let (skew, flags) = (address % PAGE, header.p_flags.get(Little));
        let is_sound = file_len <= memory_len
            && address.checked_add(memory_len)? <= USER_END
            && offset.checked_add(file_len)? <= i64::MAX as u64
            && (offset % PAGE == skew || file_len == 0);
        is_sound.then(|| Self {
            address: address - skew,
            offset: offset - offset % PAGE,
            file_len: if file_len == 0 { 0 } else { file_len + skew },
            memory_len: memory_len + skew,
            access: Access {
                read: flags & elf::PF_R != 0,
                write: flags & elf::PF_W != 0,
                execute: flags & elf::PF_X != 0,
            },
        })
    }
}
