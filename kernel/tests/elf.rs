//! Feeds the loader's parser this test's own executable, damaged at random.

extern crate alloc;

#[expect(dead_code, reason = "only the loader reads some fields")]
#[path = "../src/process/exec/program_headers.rs"]
mod headers;

use escrow_abi::Errno;
use escrow_hal::user::USER_END;
use headers::Headers;

const ROUNDS: usize = 300_000;
/// The headers and the interpreter's name are in here.
const HEAD_LEN: usize = 1024;
const EDGES: [u64; 8] = [0, 1, 4095, 4096, USER_END, i64::MAX as u64, u64::MAX - 4095, u64::MAX];

fn parse(file: &[u8]) -> Result<Headers, Errno> {
    Headers::parse(|offset, len| {
        file.get(offset as usize..).and_then(|rest| rest.get(..len)).map(Vec::from).ok_or(Errno::ENOEXEC)
    })
}

fn own_head() -> Vec<u8> {
    std::fs::read(std::env::current_exe().unwrap()).unwrap()[..HEAD_LEN].to_vec()
}

#[test]
fn a_real_program_parses() {
    let headers = parse(&own_head()).unwrap();
    let holds_entry = |segment: &&headers::Segment| {
        (segment.address..segment.address + segment.memory_len).contains(&headers.unmoved.entry)
    };
    assert!(headers.segments.iter().find(holds_entry).unwrap().access.execute);
    assert!(headers.interpreter.unwrap().starts_with(b"/lib"));
}

#[test]
fn a_damaged_program_is_refused_or_safe_to_map() {
    let seed = std::env::var("ESCROW_SEED").map_or_else(|_| fastrand::u64(..), |seed| seed.parse().unwrap());
    println!("ESCROW_SEED={seed}");
    let (mut rng, original, mut accepted) = (fastrand::Rng::with_seed(seed), own_head(), 0);
    for _ in 0..ROUNDS {
        let mut file = original.clone();
        for _ in 0..rng.usize(1..6) {
            let at = rng.usize(..HEAD_LEN);
            match rng.u8(..3) {
                0 => file[at] = rng.u8(..),
                1 => file[at & !7..][..8].copy_from_slice(&rng.u64(..).to_le_bytes()),
                _ => file[at & !7..][..8].copy_from_slice(
                    &EDGES[rng.usize(..EDGES.len())].wrapping_sub(rng.u64(..2)).to_le_bytes(),
                ),
            }
        }
        file.truncate(rng.usize(..20 * HEAD_LEN));
        let Ok(headers) = parse(&file) else { continue };
        accepted += 1;
        assert!(headers.alignment.is_power_of_two() && headers.unmoved.end <= USER_END);
        for segment in &headers.segments {
            assert!(
                (segment.address | segment.offset).is_multiple_of(4096)
                    && segment.file_len <= segment.memory_len
            );
            assert!(
                headers.segments[0].address <= segment.address
                    && segment.address + segment.memory_len <= headers.unmoved.end
            );
            assert!(segment.offset + segment.file_len <= i64::MAX as u64);
        }
    }
    assert!((ROUNDS / 10..ROUNDS * 9 / 10).contains(&accepted), "{accepted} were accepted");
}
