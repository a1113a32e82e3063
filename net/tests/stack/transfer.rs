//! Data arrives unchanged over a bad link. `ESCROW_BYTES` is how much goes each way, for each family.

use std::time::Duration;

use escrow_abi::Errno;
use escrow_net::ConnectionId;

use crate::world::*;

/// A prime, so that no shift of the data looks right.
const PERIOD: usize = 1_000_003;
const MAX_CALL: usize = 40_000;

/// It drops, repeats, delays and damages `percent` of the frames each.
pub fn unreliable(percent: u32) -> Fault {
    Box::new(move |rng, mut frame| match rng.u32(..100) / percent {
        0 => Vec::new(),
        1 => vec![(Duration::ZERO, frame.clone()), (Duration::from_micros(rng.u64(..5000)), frame)],
        2 => vec![(Duration::from_micros(rng.u64(..20_000)), frame)],
        // Beyond the headers that have no checksum.
        3 if frame.len() > 60 => {
            *frame.last_mut().unwrap() ^= rng.u8(1..);
            vec![(Duration::ZERO, frame)]
        }
        _ => vec![(Duration::ZERO, frame)],
    })
}

/// Each side sends `total` bytes and closes, and reads in fits and starts, so that windows shut.
fn exchange(world: &mut World, ids: [ConnectionId; 2], data: &[u8], total: usize) {
    let (mut sent, mut received, mut ended, mut reads_from) = ([0; 2], [0; 2], [false; 2], [world.now; 2]);
    let (mut buffer, mut last_progress) = (vec![0; MAX_CALL], world.now);
    while ended != [true; 2] {
        for (side, id) in ids.into_iter().enumerate() {
            let len = world.rng.usize(1..MAX_CALL);
            if sent[side] < total {
                match world.stack(side).send(id, &data[sent[side] % PERIOD..][..len.min(total - sent[side])])
                {
                    Err(Errno::EAGAIN) => {}
                    outcome => sent[side] += outcome.unwrap(),
                }
            } else {
                world.stack(side).shutdown(id);
            }
            if world.rng.u32(..500) == 0 {
                reads_from[side] = world.now + Duration::from_millis(world.rng.u64(..3000));
            }
            if world.now < reads_from[side] {
                continue;
            }
            match world.stack(side).recv(id, &mut buffer[..len]) {
                Err(Errno::EAGAIN) => {}
                Ok(0) => ended[side] = true,
                outcome => {
                    let got = &buffer[..outcome.unwrap()];
                    assert!(got == &data[received[side] % PERIOD..][..got.len()], "after {received:?}");
                    (received[side], last_progress) = (received[side] + got.len(), world.now);
                }
            }
        }
        assert!(world.now < last_progress + Duration::from_secs(600), "stalled at {received:?}");
        world.step(world.now + Duration::from_millis(100));
    }
    assert_eq!(received, [total; 2]);
    [SERVER, CLIENT].into_iter().for_each(|side| world.stack(side).close(ids[side]));
}

fn random_data(world: &mut World) -> Vec<u8> {
    let mut data = vec![0; PERIOD];
    world.rng.fill(&mut data);
    data.extend_from_within(..MAX_CALL);
    data
}

#[test]
fn a_long_stream_arrives_unchanged() {
    for family in FAMILIES {
        let mut world = World::new(seed());
        let (ids, data) = (world.pair(family[SERVER]), random_data(&mut world));
        world.fault = unreliable(2);
        exchange(&mut world, ids, &data, number("ESCROW_BYTES", 4 << 20) as usize);
    }
}

#[test]
fn short_streams_end_cleanly_on_a_worse_link() {
    let mut world = World::new(seed());
    let data = random_data(&mut world);
    for _ in 0..number("ESCROW_ROUNDS", 100) {
        world.fault = perfect();
        let (ids, len) = (world.pair(FAMILIES[0][SERVER]), world.rng.usize(..150_000));
        world.fault = unreliable(8);
        exchange(&mut world, ids, &data, len);
    }
    world.run(100.0);
    assert_eq!(world.used(), [0, 0]);
}
