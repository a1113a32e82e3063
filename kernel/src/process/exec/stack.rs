//! A new program's stack: from the top down, its strings, then the auxiliary vector and the pointers.

use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_hal::paging::Access;
use escrow_sync::{PAGE_SIZE, Page};
use linux_raw_sys::auxvec as aux;
use zerocopy::IntoBytes;

use super::Request;
use super::program_headers::{HEADER_LEN, Loaded};
use crate::mm::quota::Charge;
use crate::mm::uaccess::Pointer;
use crate::mm::{AddressSpace, Backing, PAGE, Placement, Vma, no_memory, reclaim};
use crate::process::namespace::IdKind;
use crate::process::{Caller, Credentials, Resource, signal};
use crate::time::clock;
use crate::{Result, random};

const MAX_STRING_LEN: usize = 128 << 10;
/// The arguments and the environment may take a quarter of the stack's limit, within these bounds.
const TOTAL_LEN: (u64, u64) = (128 << 10, 6 << 20);
const INITIAL_STACK_LEN: u64 = 128 << 10;
const PLATFORM: &[u8] = b"x86_64\0";
const RANDOM_LEN: usize = 16;

/// Strings that each end in a NUL.
#[derive(Default)]
pub struct Strings(Vec<u8>, Option<Charge>);

pub struct AuxValues<'a> {
    pub program: &'a Loaded,
    pub interpreter: Option<&'a Loaded>,
    pub credentials: &'a Credentials,
    pub vdso: u64,
}

impl Strings {
    /// Reads a program's arguments and environment. `E2BIG` if they would crowd its stack.
    pub fn read_both(caller: &Caller, arrays: [Pointer<u64>; 2]) -> Result<[Self; 2]> {
        let mut room = (caller.limit(Resource::STACK) / 4)
            .min(TOTAL_LEN.1)
            .min(reclaim::most_for_one_call() as u64)
            .max(TOTAL_LEN.0) as usize;
        let mut both = [Self::default(), Self::default()];
        for (array, Self(bytes, charge)) in
            arrays.into_iter().zip(&mut both).filter(|(array, _)| !array.is_null())
        {
            for index in 0.. {
                let (address @ 1.., before) = (caller.read(array.at(index))?, bytes.len()) else { break };
                let too_long = |errno| if errno == Errno::ENAMETOOLONG { Errno::E2BIG } else { errno };
                caller.append_string(address, MAX_STRING_LEN, bytes).map_err(too_long)?;
                bytes.push(0);
                room = room.checked_sub(bytes.len() - before + size_of::<u64>()).ok_or(Errno::E2BIG)?;
                // The strings and their pointers are each held twice while the stack is built.
                caller.extend_charge(charge, 2 * (bytes.len() + index * size_of::<u64>()))?;
                escrow_sync::cond_resched();
            }
        }
        // Programs take it for granted that they have a name, and some were unsafe without.
        if both[0].0.is_empty() {
            both[0].prepend(b"");
        }
        Ok(both)
    }

    pub fn prepend(&mut self, string: &[u8]) {
        self.0.splice(..0, string.iter().copied().chain([0]));
    }

    pub fn remove_first(&mut self) {
        self.0.drain(..self.0.iter().position(|&byte| byte == 0).map_or(0, |end| end + 1));
    }

    /// Where each is if the first is at `start`, and then a null.
    fn pointers(&self, start: u64) -> impl Iterator<Item = u64> {
        let lengths = self.0.split_inclusive(|&byte| byte == 0).map(|string| string.len() as u64);
        let lengths = lengths.inspect(|_| escrow_sync::cond_resched());
        lengths.scan(start, |next, len| Some(core::mem::replace(next, *next + len))).chain([0])
    }
}

/// Maps the stack, and gives the stack pointer.
pub fn build(space: &AddressSpace, top: u64, request: &Request<'_>, values: &AuxValues<'_>) -> Result<u64> {
    let mut seed = [0; RANDOM_LEN];
    random::fill(&mut seed);
    let parts = [&seed, PLATFORM, &request.arguments.0, &request.environment.0, request.name, &[0; 9]];
    let strings_start = top - parts.iter().map(|part| part.len() as u64).sum::<u64>();
    let mut next = strings_start;
    let [seed, platform, arguments, environment, name, _] = parts.map(|part| {
        next += part.len() as u64;
        next - part.len() as u64
    });

    let AuxValues { program, interpreter, credentials, vdso } = *values;
    let id = |kind, id| u64::from(credentials.user_ns.id_to_user(kind, id));
    let vector = [
        (aux::AT_SYSINFO_EHDR, vdso),
        (aux::AT_MINSIGSTKSZ, signal::MAX_FRAME_LEN),
        (aux::AT_HWCAP, escrow_hal::cpu::hardware_capabilities().into()),
        (aux::AT_PAGESZ, PAGE),
        (aux::AT_CLKTCK, clock::NANOS_PER_SECOND / clock::NANOS_PER_TICK),
        (aux::AT_PHDR, program.headers),
        (aux::AT_PHENT, HEADER_LEN as u64),
        (aux::AT_PHNUM, program.header_count),
        (aux::AT_BASE, interpreter.map_or(0, |interpreter| interpreter.bias)),
        (aux::AT_FLAGS, 0),
        (aux::AT_ENTRY, program.entry),
        (aux::AT_UID, id(IdKind::User, credentials.user.real)),
        (aux::AT_EUID, id(IdKind::User, credentials.user.effective)),
        (aux::AT_GID, id(IdKind::Group, credentials.group.real)),
        (aux::AT_EGID, id(IdKind::Group, credentials.group.effective)),
        (aux::AT_SECURE, super::is_secure(credentials).into()),
        (aux::AT_RANDOM, seed),
        // Programs may use neither MWAIT nor the instructions that set the FS and GS bases.
        (aux::AT_HWCAP2, 0),
        (aux::AT_EXECFN, name),
        (aux::AT_PLATFORM, platform),
        (aux::AT_NULL, 0),
    ];
    let mut words: Vec<u64> = [0].into_iter().chain(request.arguments.pointers(arguments)).collect();
    words[0] = words.len() as u64 - 2;
    words.extend(request.environment.pointers(environment));
    let vector = vector.map(|(key, value)| [key.into(), value]);
    words.extend(vector.as_flattened());

    let pointer = (strings_start - words.as_bytes().len() as u64) & !15;
    let bottom = pointer & !(PAGE - 1);
    let mut image = Vec::with_capacity((top - bottom) as usize);
    image.resize((pointer - bottom) as usize, 0);
    image.extend_from_slice(words.as_bytes());
    image.resize((strings_start - bottom) as usize, 0);
    parts.iter().for_each(|part| image.extend_from_slice(part));

    let vma = Vma::new(Backing::Stack, Access { execute: program.executes_stack, ..Vma::READ_WRITE });
    space.map(
        Placement::Exactly(bottom - INITIAL_STACK_LEN),
        top - bottom + INITIAL_STACK_LEN,
        vma,
        u64::MAX,
    )?;
    for (address, bytes) in (bottom..).step_by(PAGE_SIZE).zip(image.chunks(PAGE_SIZE)) {
        let page = Page::unfilled().map_err(no_memory)?;
        page.write(0, bytes);
        space.install(address, page)?;
        escrow_sync::cond_resched();
    }
    space.update_exec_layout(|exec_layout| {
        exec_layout.auxv = Some(vector.as_flattened().into());
        (exec_layout.arguments, exec_layout.environment) = (arguments..environment, environment..name)
    });
    Ok(pointer)
}
