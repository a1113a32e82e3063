//! Programs that must run, and programs that must be refused.

use escrow_bpf::{Instruction, MAX_INSTRUCTIONS, Op, Program};

type Line = (u16, u8, u8, u32);

const RETURN_A: Line = (0x16, 0, 0, 0);

fn assemble(lines: &[Line]) -> Vec<Instruction> {
    lines.iter().map(|&(code, jt, jf, k)| Instruction { code, jt, jf, k }).collect()
}

fn run(lines: &[Line], packet: &[u8]) -> Option<u32> {
    Some(Program::new(&assemble(lines), |_, _| true)?.run(packet))
}

#[test]
fn a_filter_picks_udp_to_one_port() {
    let filter = [
        (0x30, 0, 0, 9),
        (0x15, 0, 4, 17),
        (0xb1, 0, 0, 0),
        (0x48, 0, 0, 2),
        (0x15, 0, 1, 0x0144),
        (0x06, 0, 0, 99),
        (0x06, 0, 0, 1),
    ];
    let mut packet = [0; 28];
    (packet[0], packet[9], packet[26], packet[27]) = (0x46, 17, 1, 0x44);
    assert_eq!(run(&filter, &packet), Some(99));
    assert_eq!(run(&filter, &packet[..27]), Some(0), "a load past the end gives 0");
    packet[9] = 6;
    assert_eq!(run(&filter, &packet), Some(1));
}

#[test]
fn arithmetic_wraps_and_a_division_by_zero_gives_zero() {
    let expected = [34, 26, 120, 7, 30, 4, 480, 1, 0, 2, 26];
    for (row, expected) in (0_u16..).zip(expected).filter(|&(row, _)| row != 8) {
        let with =
            |code: u16, k| run(&[(0, 0, 0, 30), (1, 0, 0, 4), (row << 4 | code, 0, 0, k), RETURN_A], &[]);
        assert_eq!([with(0x4, 4), with(0xc, 0)], [Some(expected); 2], "row {row}");
    }
    assert_eq!(run(&[(0, 0, 0, 1), (0x84, 0, 0, 0), RETURN_A], &[]), Some(u32::MAX));
    assert_eq!(run(&[(0, 0, 0, 1), (0x3c, 0, 0, 0), (0x06, 0, 0, 5)], &[]), Some(0));
}

#[test]
fn a_scratch_word_must_be_written_on_every_path() {
    let with_skip = |skip| {
        [(0x80, 0, 0, 0), (0x25, 0, skip, 1), (0x02, 0, 0, 3), (0x61, 0, 0, 3), (0x87, 0, 0, 0), RETURN_A]
    };
    assert_eq!(run(&with_skip(0), &[0; 7]), Some(7));
    assert_eq!(run(&with_skip(1), &[0; 7]), None);
}

#[test]
fn malformed_programs_are_refused() {
    let bad_lines = [
        (0x05, 0, 0, 1),
        (0x05, 0, 0, u32::MAX),
        (0x15, 0, 1, 0),
        (0x34, 0, 0, 0),
        (0x64, 0, 0, 32),
        (0x02, 0, 0, 16),
        (0x38, 0, 0, 0),
        (0x104, 0, 0, 0),
    ];
    for line in bad_lines {
        assert_eq!(run(&[line, RETURN_A], &[]), None, "{line:x?}");
    }
    assert_eq!(run(&[], &[]), None);
    assert_eq!(run(&[RETURN_A, (0, 0, 0, 0)], &[]), None);
    assert_eq!(run(&[RETURN_A; MAX_INSTRUCTIONS], &[]), Some(0));
    assert_eq!(run(&[RETURN_A; MAX_INSTRUCTIONS + 1], &[]), None);
    assert!(Program::new(&assemble(&[RETURN_A]), |op, _| op != Op::ReturnA).is_none());
}

#[test]
fn no_accepted_program_panics() {
    let seed = 1;
    println!("seed {seed}");
    let mut rng = fastrand::Rng::with_seed(seed);
    let accepted = (0..200_000).filter(|_| {
        let mut line = || (rng.u16(..0xb2), rng.u8(..3), rng.u8(..3), rng.u32(..) >> rng.u32(..32));
        run(&[line(), line(), line(), RETURN_A, RETURN_A], &[7; 9]).is_some()
    });
    assert!(accepted.count() > 1000);
}
