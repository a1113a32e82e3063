//! The drivers, against QEMU's devices.

use alloc::vec::Vec;
use alloc::{format, vec};

use escrow_abi::Errno;
use escrow_fs_9p::Transport;
use escrow_fs_api::Transfer;
use escrow_hal::time;
use escrow_sync::{PAGE_SIZE, Page};

use crate::drivers::{Virtio9p, devices};
use crate::paging::page_of;
use crate::scheduler::{in_parallel, spawn};
use crate::{Outcome, Tests, pattern};

pub const DISK_TESTS: Tests = tests![
    disks_come_in_slot_order,
    concurrent_scattered_writes_read_back_merged,
    part_of_a_page_reaches_its_sector,
    bad_transfers_give_eio,
];
pub const CHANNEL_TESTS: Tests = tests![channel_echoes_every_byte_under_back_pressure];
pub const SHARE_TESTS: Tests = tests![shares_carry_the_largest_messages];
pub const ENTROPY_TESTS: Tests = tests![entropy_fills_the_seed];

fn whole(number: usize, page: Page) -> Transfer {
    Transfer { disk_offset: (number * PAGE_SIZE) as u64, page, range: 0..PAGE_SIZE }
}

fn bytes_of(page: &Page) -> [u8; PAGE_SIZE] {
    let mut bytes = [0; PAGE_SIZE];
    page.read(0, &mut bytes);
    bytes
}

fn disks_come_in_slot_order() -> Outcome {
    let found: Vec<_> = devices().disks.iter().map(|disk| (disk.size(), disk.is_read_only())).collect();
    check!(found == [(8 << 20, false), (1 << 20, true)]);
    Ok(())
}

fn concurrent_scattered_writes_read_back_merged() -> Outcome {
    const PAGES: usize = 300;
    check!(!devices().disks.is_empty());
    in_parallel(3, |task| {
        let (disk, numbers) = (&devices().disks[0], task * PAGES..(task + 1) * PAGES);
        let salt = time::now() as usize;
        let contents = |number: usize| (number + salt).to_le_bytes().repeat(PAGE_SIZE / 8);
        // Backwards, nothing merges, so there are more requests than the ring holds.
        let writes: Vec<_> = numbers.clone().rev().map(|at| whole(at, page_of(&contents(at)))).collect();
        check!(disk.write(&writes).is_ok() && disk.flush().is_ok());
        drop(writes);
        let reads: Vec<_> = numbers.clone().map(|at| whole(at, page_of(&[]))).collect();
        check!(disk.read(&reads).is_ok());
        check!(numbers.zip(&reads).all(|(at, read)| bytes_of(&read.page)[..] == contents(at)));
        Ok(())
    })
}

fn part_of_a_page_reaches_its_sector() -> Outcome {
    let disk = devices().disks.first().ok_or("no disk")?;
    check!(disk.write(&[whole(0, page_of(&[]))]).is_ok());
    let bytes: Vec<u8> = (0..PAGE_SIZE).map(pattern).collect();
    check!(disk.write(&[Transfer { disk_offset: 512, page: page_of(&bytes), range: 2048..3072 }]).is_ok());
    let read = [whole(0, page_of(&bytes))];
    check!(disk.read(&read).is_ok());
    check!(bytes_of(&read[0].page)[..] == [&[0; 512], &bytes[2048..3072], &[0; 2560]].concat());
    Ok(())
}

fn bad_transfers_give_eio() -> Outcome {
    let [scratch, read_only] = &devices().disks[..] else { return Err("not two disks".into()) };
    let first = whole(0, page_of(&[]));
    check!(scratch.read(&[whole(2047, page_of(&[]))]).is_ok());
    check!(scratch.read(&[whole(2048, page_of(&[]))]) == Err(Errno::EIO));
    check!(scratch.read(&[Transfer { range: 0..100, ..first.clone() }]) == Err(Errno::EIO));
    let first = [first];
    check!(read_only.read(&first).is_ok() && read_only.write(&first) == Err(Errno::EIO));
    Ok(())
}

fn channel_echoes_every_byte_under_back_pressure() -> Outcome {
    const TOTAL: usize = 16 << 20;
    const CHUNK: usize = 40_000;
    let channel = devices().console.as_ref().ok_or("no channel")?;
    // Every byte value, with a period that is no power of two.
    let stream = |len: usize| (0..len).map(|index| (index % 257) as u8).collect::<Vec<_>>();
    let bytes = stream(CHUNK + 257);
    let began = time::now();
    let mut sent = 0;
    let send = move |sent: &mut usize| {
        let written = channel.try_write(&bytes[*sent % 257..][..CHUNK.min(TOTAL - *sent)]);
        *sent += written;
        written > 0
    };
    // With nobody reading, the echo backs up until writes are refused.
    while send(&mut sent) {}
    check!(sent < TOTAL);
    let writer = spawn(move || {
        while sent < TOTAL {
            channel.events().wait(|| channel.can_write().then_some(()));
            send(&mut sent);
        }
        channel.drain();
    });
    let (expected, mut buffer, mut received) = (stream(CHUNK + 257), vec![0; CHUNK], 0);
    while received < TOTAL {
        channel.events().wait(|| channel.can_read().then_some(()));
        let len = channel.try_read(&mut buffer);
        check!(len > 0 && buffer[..len] == expected[received % 257..][..len]);
        received += len;
    }
    writer();
    log::info!("echoed {} MB/s", TOTAL as u64 * 1000 / (time::now() - began));
    check!(!channel.can_read());
    Ok(())
}

const MESSAGE_SIZE: usize = 256 << 10;

/// One 9P2000.L call. Returns the reply's body.
fn call(share: &Virtio9p, kind: u8, fields: &[&[u8]]) -> Result<Vec<u8>, alloc::string::String> {
    let body = fields.concat();
    let request = [&(body.len() as u32 + 7).to_le_bytes()[..], &[kind, 0, 0], &body].concat();
    let mut reply = vec![0; MESSAGE_SIZE];
    let len = share.exchange(&request, &mut reply).map_err(|errno| format!("call {kind}: {errno}"))?;
    check!(reply[4] == kind + 1 && reply[..4] == (len as u32).to_le_bytes());
    Ok(reply[7..len].to_vec())
}

fn shares_carry_the_largest_messages() -> Outcome {
    const CREATE: u8 = 14;
    const VERSION: u8 = 100;
    const ATTACH: u8 = 104;
    const READ: u8 = 116;
    const WRITE: u8 = 118;
    const REMOVE: u8 = 122;
    const READ_WRITE: usize = 2;
    let word = |value: usize| (value as u32).to_le_bytes();
    check!(devices().shares.iter().map(|share| share.tag()).eq(["first", "second"]));
    let data: Vec<u8> = (0..MESSAGE_SIZE - 24).map(pattern).collect();
    let (file, start, len) = (word(1), [0; 8], word(data.len()));
    for share in &devices().shares {
        call(share, VERSION, &[&word(MESSAGE_SIZE), b"\x08\09P2000.L"])?;
        call(share, ATTACH, &[&file, &[0xff; 4], b"\0\0\0\0", &word(0)])?;
        call(share, CREATE, &[&file, b"\x04\0test", &word(READ_WRITE), &word(0o600), &word(0)])?;
        check!(call(share, WRITE, &[&file, &start, &len, &data])? == len);
        check!(call(share, READ, &[&file, &start, &len])?[4..] == data);
        call(share, REMOVE, &[&file])?;
    }
    Ok(())
}

fn entropy_fills_the_seed() -> Outcome {
    check!(devices().entropy.is_some_and(|seed| seed.chunks(8).all(|word| word != [0; 8])));
    Ok(())
}
