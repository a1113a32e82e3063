//! Ring 3: traps, preemption, per-task state, and what a hostile program can try.

use alloc::format;
use alloc::sync::Arc;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use escrow_hal::paging::{Access, PageTable};
use escrow_hal::task::{self, FpuState};
use escrow_hal::user::{self, PageFaultError, Registers, Trap};
use escrow_hal::{cpu, time};

use crate::paging::{DATA, PAGE, READ_ONLY, page_of, table_with};
use crate::scheduler::{in_parallel, spawn, yield_now};
use crate::{Outcome, Tests};

const CODE: u64 = 0x40_0000;
const TRAP_FLAG: u64 = 1 << 8;

const SYSCALL: &[u8] = &[0x0f, 0x05];
const INT3: &[u8] = &[0xcc];
const SPIN: &[u8] = &[0xeb, 0xfe];
/// `mov [rdi], al`
const STORE: &[u8] = &[0x88, 0x07];
/// `jmp rdi`
const JUMP: &[u8] = &[0xff, 0xe7];

pub const TESTS: Tests = tests![
    registers_survive_both_ways_in_and_out,
    page_faults_name_their_address_and_kind,
    bad_instructions_trap_in_the_program,
    hostile_registers_give_no_privilege,
    hostile_flags_and_selectors_do_not_reach_the_kernel,
    trap_flag_steps_one_instruction,
    timer_preempts_a_spinning_program,
    fpu_and_segment_bases_follow_their_task,
    a_state_that_would_fault_is_refused,
];

pub const SMP_TESTS: Tests = tests![shootdown_stops_a_program_on_another_cpu];

/// An active table with the program at `CODE` and a page at `DATA`, and registers to start it.
fn load(instructions: &[&[u8]]) -> (PageTable, Registers) {
    let mut table = table_with(1);
    let code = page_of(&instructions.concat());
    table.map(CODE, code, Access { execute: true, ..READ_ONLY }).expect("there is memory");
    (table, Registers { rip: CODE, rsp: DATA + PAGE, ..Registers::default() })
}

fn next_trap(registers: &mut Registers) -> Trap {
    loop {
        match user::run(registers) {
            Trap::Interrupt => {}
            trap => return trap,
        }
    }
}

fn exception(vector: u8) -> Trap {
    Trap::Exception { vector, error_code: 0 }
}

fn registers_survive_both_ways_in_and_out() -> Outcome {
    let (_table, _) = load(&[INT3, SYSCALL, SYSCALL, INT3]);
    let [rax, rbx, rcx, rdx, rsi, rdi, rbp, rsp, r8, r9, r10, r11, r12, r13, r14, r15] =
        core::array::from_fn(|index| 0x0101_0101_0101_0101 * (index as u64 + 1));
    let (rip, rflags) = (CODE, 0x243);
    let first = Registers {
        rax,
        rbx,
        rcx,
        rdx,
        rsi,
        rdi,
        rbp,
        rsp,
        r8,
        r9,
        r10,
        r11,
        r12,
        r13,
        r14,
        r15,
        rip,
        rflags,
    };
    let mut registers = first;
    check!(next_trap(&mut registers) == exception(3) && registers == Registers { rip: CODE + 1, ..first });
    for rip in [CODE + 3, CODE + 5] {
        check!(next_trap(&mut registers) == Trap::Syscall);
        check!(registers == Registers { rip, rcx: rip, r11: rflags, ..first });
    }
    check!(next_trap(&mut registers) == exception(3) && registers.rip == CODE + 6);
    Ok(())
}

fn is_page_fault(trap: Trap, at: u64, kind: PageFaultError) -> bool {
    let kinds = PageFaultError::CAUSED_BY_WRITE | PageFaultError::INSTRUCTION_FETCH;
    matches!(trap, Trap::PageFault { address, error } if address == at && error & kinds == kind)
}

fn page_faults_name_their_address_and_kind() -> Outcome {
    let kernel = load as *const () as u64;
    for (code, address) in [(STORE, 0x1234), (STORE, CODE), (STORE, kernel), (JUMP, DATA), (JUMP, kernel)] {
        let (_table, start) = load(&[code]);
        let kind =
            if code == STORE { PageFaultError::CAUSED_BY_WRITE } else { PageFaultError::INSTRUCTION_FETCH };
        check!(is_page_fault(next_trap(&mut Registers { rdi: address, ..start }), address, kind));
    }
    Ok(())
}

fn bad_instructions_trap_in_the_program() -> Outcome {
    let cases: [(&str, &[u8], &[u8]); 11] = [
        ("div ecx", &[0xf7, 0xf1], &[0]),
        ("ud2", &[0x0f, 0x0b], &[6]),
        ("xsetbv", &[0x0f, 0x01, 0xd1], &[6, 13]),
        ("hlt", &[0xf4], &[13]),
        ("cli", &[0xfa], &[13]),
        ("out 0x80, al", &[0xe6, 0x80], &[13]),
        ("swapgs", &[0x0f, 0x01, 0xf8], &[13]),
        ("int 0x80", &[0xcd, 0x80], &[13]),
        ("int 8", &[0xcd, 0x08], &[13]),
        ("sysenter", &[0x0f, 0x34], &[6, 13]),
        ("push 0x23; push 0; retfq", &[0x6a, 0x23, 0x6a, 0x00, 0x48, 0xcb], &[11, 13]),
    ];
    for (name, code, vectors) in cases {
        let (_table, mut registers) = load(&[code, SYSCALL]);
        match next_trap(&mut registers) {
            Trap::Exception { vector, .. } if vectors.contains(&vector) => {}
            trap => return Err(format!("{name} gave {trap:?}")),
        }
    }
    Ok(())
}

fn hostile_registers_give_no_privilege() -> Outcome {
    let (_table, start) = load(&[SYSCALL, &[0xfa]]);
    let rip = 1 << 47;
    check!(next_trap(&mut Registers { rip, rcx: rip, rflags: 0x202, r11: 0x202, ..start }) == exception(13));
    let mut registers = Registers { rflags: !TRAP_FLAG, rsp: 1 << 60, ..start };
    check!(next_trap(&mut registers) == Trap::Syscall && registers.rflags & 0x2_3200 == 0x200);
    check!(next_trap(&mut registers) == exception(13));
    Ok(())
}

fn hostile_flags_and_selectors_do_not_reach_the_kernel() -> Outcome {
    // push 0x44602 (AC, NT and DF); popfq
    let set_flags: &[u8] = &[0x68, 0x02, 0x46, 0x04, 0x00, 0x9d];
    // mov ds, esi; mov es, esi; mov fs, esi; mov gs, esi
    let set_selectors: &[u8] = &[0x8e, 0xde, 0x8e, 0xc6, 0x8e, 0xe6, 0x8e, 0xee];
    // mov eax, gs
    let get_selector: &[u8] = &[0x8c, 0xe8];
    let (table, start) = load(&[set_flags, set_selectors, SYSCALL, get_selector, INT3]);
    let mut registers = Registers { rsi: 0x2b, ..start };
    check!(next_trap(&mut registers) == Trap::Syscall);
    let other = spawn(move || {
        let (_table, mut registers) = load(&[get_selector, SYSCALL]);
        (next_trap(&mut registers), registers.rax)
    });
    check!(other() == (Trap::Syscall, 0));
    table.handle().activate();
    check!(next_trap(&mut registers) == exception(3));
    check!(registers.rax == 0x2b && registers.rflags & 0x4_4400 == 0x4_4400);
    Ok(())
}

fn trap_flag_steps_one_instruction() -> Outcome {
    // nop; mov ss, esi, which puts off the step until after the next instruction
    let (_table, start) = load(&[&[0x90], SYSCALL, &[0x8e, 0xd6], SYSCALL]);
    let mut registers = Registers { rflags: TRAP_FLAG, rsi: 0x2b, ..start };
    let is_step = |trap| matches!(trap, Trap::Debug(status) if status.is_single_step());
    check!(is_step(next_trap(&mut registers)) && registers.rip == CODE + 1);
    check!(next_trap(&mut registers) == Trap::Syscall && registers.rflags & TRAP_FLAG != 0);
    let mut trap = next_trap(&mut registers);
    if is_step(trap) {
        trap = next_trap(&mut registers);
    }
    check!(trap == Trap::Syscall && registers.rip == CODE + 7);
    Ok(())
}

fn timer_preempts_a_spinning_program() -> Outcome {
    let (_table, mut registers) = load(&[SPIN]);
    let deadline = time::now() + 2_000_000;
    cpu::set_timer(deadline);
    while time::now() < deadline {
        check!(user::run(&mut registers) == Trap::Interrupt && registers.rip == CODE);
    }
    Ok(())
}

fn fpu_and_segment_bases_follow_their_task() -> Outcome {
    in_parallel(6, |index| {
        let program: [&[u8]; 6] = [
            &[0x66, 0x48, 0x0f, 0x6e, 0xc7], // movq xmm0, rdi
            SYSCALL,                         // again:
            &[0x66, 0x48, 0x0f, 0x7e, 0xc0], // movq rax, xmm0
            &[0x64, 0x8a, 0x1e],             // mov bl, fs:[rsi]
            &[0x65, 0x8a, 0x16],             // mov dl, gs:[rsi]
            &[0xeb, 0xf1],                   // jmp again
        ];
        let (table, start) = load(&program);
        let own = index as u64 + 1;
        check!(user::write(DATA, &core::array::from_fn::<u8, 32, _>(|at| at as u8)).is_ok());
        task::set_fs_base(DATA + own);
        task::set_gs_base(DATA + 2 * own);
        let mut registers = Registers { rdi: own, ..start };
        check!(next_trap(&mut registers) == Trap::Syscall);
        for _ in 0..100 {
            yield_now();
            table.handle().activate();
            check!(next_trap(&mut registers) == Trap::Syscall);
            check!((registers.rax, registers.rbx, registers.rdx) == (own, own, 2 * own));
        }
        check!(task::fs_base() == DATA + own && task::gs_base() == DATA + 2 * own);
        let saved = FpuState::save();
        FpuState::initial().load();
        check!(next_trap(&mut registers) == Trap::Syscall && registers.rax == 0);
        saved.load();
        check!(next_trap(&mut registers) == Trap::Syscall && registers.rax == own);
        Ok(())
    })
}

fn a_state_that_would_fault_is_refused() -> Outcome {
    let (_table, mut registers) = load(&[SYSCALL]);
    let mut bytes = [0xff; FpuState::MIN_EXTENDED_LEN];
    check!(FpuState::from_bytes(&bytes[..FpuState::LEGACY_LEN], !0).is_none());
    bytes[24..28].fill(0);
    check!(FpuState::from_bytes(&bytes, !0).is_none());
    let state = FpuState::from_bytes(&bytes[..FpuState::LEGACY_LEN], !0).ok_or("a valid state is refused")?;
    state.load();
    check!(next_trap(&mut registers) == Trap::Syscall);
    FpuState::initial().load();
    Ok(())
}

fn shootdown_stops_a_program_on_another_cpu() -> Outcome {
    for _ in 0..10 {
        // again: inc dword ptr [rdi]; jmp again
        let (mut table, start) = load(&[&[0xff, 0x07, 0xeb, 0xfc]]);
        let (handle, stop) = (table.handle(), Arc::new(AtomicBool::new(false)));
        let stopped = stop.clone();
        let join = spawn(move || {
            handle.activate();
            let mut registers = Registers { rdi: DATA, ..start };
            while !stopped.load(SeqCst) {
                // The timer only gets the task out if the shootdown is lost.
                cpu::set_timer(time::now() + 5_000_000);
                if let fault @ Trap::PageFault { .. } = user::run(&mut registers) {
                    return Some(fault);
                }
            }
            None
        });
        while user::load_u32(DATA) == Ok(1) {
            cpu::relax();
        }
        table.protect(DATA..DATA + PAGE, |_| READ_ONLY);
        let frozen = user::load_u32(DATA);
        let until = time::now() + 2_000_000;
        while time::now() < until {
            cpu::relax();
        }
        stop.store(true, SeqCst);
        let trap = join();
        table.handle().activate();
        check!(user::load_u32(DATA) == frozen);
        check!(trap.is_none_or(|trap| is_page_fault(trap, DATA, PageFaultError::CAUSED_BY_WRITE)));
    }
    Ok(())
}
