//! The layout of a core: an ELF header, a program header for the notes and for each VMA, the notes, the pages.

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::{PAGE_SIZE, cond_resched};
use escrow_vfs::Path;
use object::elf;
use zerocopy::{Immutable, IntoBytes};

use super::{Sink, notes};
use crate::Result;
use crate::mm::remote::Remote;
use crate::mm::{Backing, PAGE, Vma};
use crate::process::coredump::{CoreFilter, Remains};
use crate::process::signal::SigInfo;

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct FileHeader {
    identity: [u8; 16],
    kind: u16,
    machine: u16,
    version: u32,
    entry: u64,
    program_headers: u64,
    section_headers: u64,
    flags: u32,
    len: u16,
    program_header_len: u16,
    program_header_count: u16,
    sections: [u16; 3],
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct ProgramHeader {
    kind: u32,
    flags: u32,
    offset: u64,
    address: u64,
    physical_address: u64,
    file_len: u64,
    memory_len: u64,
    alignment: u64,
}

/// How much of a VMA the core has: all, nothing, or the header of an ELF file, by which a debugger knows that.
fn dumped_len(memory: &Remote<'_>, filter: CoreFilter, start: u64, vma: &Vma) -> u64 {
    let has_own_pages = || memory.space.next_own_page(start, vma, start).is_some();
    let is_whole = match &vma.backing {
        Backing::Vdso => true,
        Backing::SharedMemory(_) => filter.contains(CoreFilter::ANONYMOUS_SHARED),
        // System V and `memfd` memory is in files with no name.
        Backing::SharedFile(file) => match memory.context.stat(Path::of(file), false) {
            Ok(stat) if stat.attributes.links == 0 => filter.contains(CoreFilter::ANONYMOUS_SHARED),
            _ => filter.contains(CoreFilter::FILE_SHARED),
        },
        Backing::PrivateFile(_) if filter.contains(CoreFilter::FILE_PRIVATE) => true,
        _ => filter.contains(CoreFilter::ANONYMOUS_PRIVATE) && has_own_pages(),
    };
    let mut magic = [0; 4];
    let may_be_elf = filter.contains(CoreFilter::ELF_HEADERS)
        && vma.file().is_some()
        && vma.first_page == 0
        && vma.access.read;
    match () {
        _ if !vma.is_dumped => 0,
        _ if is_whole => vma.end - start,
        _ if may_be_elf && memory.read(start, &mut magic).is_ok() && magic == elf::ELFMAG => PAGE,
        _ => 0,
    }
}

pub(super) fn write(sink: &mut Sink<'_>, info: SigInfo, threads: &mut [Remains]) -> Result<()> {
    let caller = sink.caller;
    let memory = Remote {
        current: caller,
        space: caller.space.clone(),
        context: caller.context(),
        stack_limit: 0,
        is_forced: true,
    };
    let (vmas, filter) = (caller.space.vmas(), caller.process.attributes.glance(caller.tx()).core_filter);
    let _charge =
        caller.charge_for_call(vmas.len() * (size_of::<(u64, Vma)>() + size_of::<ProgramHeader>()))?;
    let (mut notes, _notes_charge) = notes::all(caller, info, threads, &vmas)?;
    let count =
        u16::try_from(vmas.len() + 1).ok().filter(|&count| count != elf::PN_XNUM).ok_or(Errno::E2BIG)?;

    let notes_at = (size_of::<FileHeader>() + usize::from(count) * size_of::<ProgramHeader>()) as u64;
    let mut headers = Vec::with_capacity(count.into());
    headers.push(ProgramHeader {
        kind: elf::PT_NOTE,
        offset: notes_at,
        file_len: notes.len() as u64,
        alignment: 4,
        ..Default::default()
    });
    let mut end = (notes_at + notes.len() as u64).next_multiple_of(PAGE);
    for &(address, ref vma) in &vmas {
        let rights =
            [(vma.access.read, elf::PF_R), (vma.access.write, elf::PF_W), (vma.access.execute, elf::PF_X)];
        let flags = rights.into_iter().map(|(has, flag)| if has { flag } else { 0 }).sum();
        let (file_len, memory_len) = (dumped_len(&memory, filter, address, vma), vma.end - address);
        headers.push(ProgramHeader {
            kind: elf::PT_LOAD,
            flags,
            offset: end,
            address,
            physical_address: 0,
            file_len,
            memory_len,
            alignment: PAGE,
        });
        end += file_len;
        cond_resched();
    }
    let header = FileHeader {
        identity: *b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0",
        kind: elf::ET_CORE,
        machine: elf::EM_X86_64,
        version: elf::EV_CURRENT.into(),
        program_headers: size_of::<FileHeader>() as u64,
        len: size_of::<FileHeader>() as u16,
        program_header_len: size_of::<ProgramHeader>() as u16,
        program_header_count: count,
        ..Default::default()
    };
    sink.write_at(0, &mut [header.as_bytes(), headers.as_bytes()].concat())?;
    sink.write_at(notes_at, &mut notes)?;

    let mut bytes = alloc::vec![0; PAGE_SIZE];
    for (&(start, ref vma), header) in vmas.iter().zip(&headers[1..]) {
        let next = |from| {
            if vma.file().is_some() { Some(from) } else { memory.space.next_own_page(start, vma, from) }
        };
        let addresses = core::iter::successors(next(start), |address| next(address + PAGE));
        for address in addresses.take_while(|address| address - start < header.file_len) {
            match memory.read(address, &mut bytes) {
                Ok(()) => sink.write_at(header.offset + (address - start), &mut bytes)?,
                // What lies past the end of a file is a hole too.
                Err(Errno::EFAULT) if !caller.must_attend() => {}
                failure => return failure,
            }
        }
    }
    if sink.position < end { sink.write_at(end - 1, &mut [0]) } else { Ok(()) }
}
