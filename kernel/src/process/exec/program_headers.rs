//! An ELF program's headers, checked so that no sum that the loader makes of them can overflow.

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_hal::paging::Access;
use escrow_hal::user::USER_END;
use object::LittleEndian as Little;
use object::elf::{self, FileHeader64, ProgramHeader64};
use object::read::elf::FileHeader;

pub const HEADER_LEN: usize = size_of::<ProgramHeader64<Little>>();
const PAGE: u64 = escrow_sync::PAGE_SIZE as u64;
const MAX_HEADERS_LEN: usize = 64 << 10;
const MAX_INTERPRETER_LEN: u64 = 4096;
const MAX_ALIGNMENT: u64 = 1 << 30;

pub struct Headers {
    pub interpreter: Option<Vec<u8>>,
    /// In ascending order, and not empty.
    pub segments: Vec<Segment>,
    pub is_movable: bool,
    /// A power of two.
    pub alignment: u64,
    pub unmoved: Loaded,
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

/// It starts on a page boundary, in memory and in the file, and lies within a program's addresses.
pub struct Segment {
    pub address: u64,
    pub offset: u64,
    pub file_len: u64,
    pub memory_len: u64,
    pub access: Access,
}

impl Headers {
    /// `read` gives exactly so many bytes of the file from an offset, or fails.
    pub fn parse(read: impl Fn(u64, usize) -> Result<Vec<u8>, Errno>) -> Result<Self, Errno> {
        let start = read(0, size_of::<FileHeader64<Little>>())?;
        let header = FileHeader64::<Little>::parse(&start[..]).map_err(|_| Errno::ENOEXEC)?;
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
            let (offset, len, align) =
                (header.p_offset.get(Little), header.p_filesz.get(Little), header.p_align.get(Little));
            match header.p_type.get(Little) {
                elf::PT_LOAD if header.p_memsz.get(Little) != 0 => {
                    let segment = Segment::new(header).ok_or(Errno::ENOEXEC)?;
                    if (segment.offset..segment.offset + segment.file_len).contains(&table) {
                        unmoved.headers = segment.address + (table - segment.offset);
                    }
                    if align.is_power_of_two() && align <= MAX_ALIGNMENT {
                        alignment = alignment.max(align);
                    }
                    unmoved.end = unmoved.end.max(segment.address + segment.memory_len);
                    segments.push(segment);
                }
                elf::PT_INTERP if interpreter.is_some() => {}
                elf::PT_INTERP if !(2..=MAX_INTERPRETER_LEN).contains(&len) => return Err(Errno::ENOEXEC),
                elf::PT_INTERP => {
                    let name = read(offset, len as usize)?;
                    interpreter = Some(
                        core::ffi::CStr::from_bytes_until_nul(&name)
                            .map_err(|_| Errno::ENOEXEC)?
                            .to_bytes()
                            .to_vec(),
                    );
                }
                elf::PT_GNU_STACK => unmoved.executes_stack = header.p_flags.get(Little) & elf::PF_X != 0,
                _ => {}
            }
        }
        if segments.is_empty() || !segments.is_sorted_by_key(|segment| segment.address) {
            return Err(Errno::ENOEXEC);
        }
        Ok(Self { interpreter, segments, is_movable: kind == elf::ET_DYN, alignment, unmoved })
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
