//! Block devices as files, and loop devices. `tests/disks` has the file systems on them.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

use escrow_guest_tests::loop_device::*;
use escrow_guest_tests::sys::{Errno, errno_of};
use escrow_guest_tests::{Test, eventually, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    the_root_disk_can_be_read_but_not_had_exclusively,
    any_bytes_of_a_device_can_be_read_and_written,
    a_device_ends,
    a_loop_device_shows_a_part_of_its_file_and_can_grow,
    a_read_only_device_refuses_writes,
    a_loop_device_clears_itself_at_its_last_close,
    partitions_come_and_go_with_the_table,
];

const BLKROSET: u32 = 0x125d;
const BLKRRPART: u32 = 0x125f;
const BLKZEROOUT: u32 = 0x127f;
const BLKGETSIZE64: u32 = 0x8008_1272;

fn image(len: usize) -> Vec<u8> {
    let bytes: Vec<_> = (0..len).map(|index| (index % 251) as u8).collect();
    fs::write("image", &bytes).unwrap();
    bytes
}

fn size_of(device: &File) -> u64 {
    let mut size = 0u64;
    sys!(SYS_ioctl, device, BLKGETSIZE64, &raw mut size);
    size
}

fn open_exclusively(path: &str) -> Result<File, Errno> {
    File::options().read(true).custom_flags(O_EXCL).open(path).map_err(errno_of)
}

fn status(device: &File) -> Result<[u64; 29], Errno> {
    let mut status = [0u64; 29];
    try_sys!(SYS_ioctl, device, LOOP_GET_STATUS64, &raw mut status).map(|_| status)
}

fn the_root_disk_can_be_read_but_not_had_exclusively() {
    let (mut disk, mut magic) = (File::open("/dev/vda").unwrap(), [0; 2]);
    disk.read_exact_at(&mut magic, 1080).unwrap();
    assert_eq!(magic, [0x53, 0xef]);
    assert_eq!(disk.seek(SeekFrom::End(0)).unwrap(), size_of(&disk));
    assert_eq!(open_exclusively("/dev/vda").err(), Some(Errno::EBUSY));
}

fn any_bytes_of_a_device_can_be_read_and_written() {
    let mut expected = image(1 << 20);
    let (mut device, _) = attach("image", 0);
    for (fill, (offset, len)) in (1..).zip([(0, 1), (511, 2), (4000, 5000), (8192, 4096), (12_345, 600_000)])
    {
        device.write_all_at(&vec![fill; len], offset as u64).unwrap();
        expected[offset..offset + len].fill(fill);
    }
    sys!(SYS_ioctl, &device, BLKZEROOUT, &[20_480u64 + 512, 8192]);
    expected[20_480 + 512..][..8192].fill(0);
    assert_eq!(try_sys!(SYS_ioctl, &device, BLKZEROOUT, &[1u64, 512]), Err(Errno::EINVAL));
    device.sync_all().unwrap();

    let mut shown = Vec::new();
    device.seek(SeekFrom::Start(7)).and_then(|_| device.read_to_end(&mut shown)).unwrap();
    assert!(shown == expected[7..] && fs::read("image").unwrap() == expected);
}

fn a_device_ends() {
    image(8192 + 100);
    let (mut device, _) = attach("image", 0);
    assert_eq!(device.seek(SeekFrom::End(-3)).unwrap(), 8189);
    assert_eq!(device.write(b"12345").unwrap(), 3);
    assert_eq!(device.write(b"45").map_err(errno_of), Err(Errno::ENOSPC));
    assert_eq!(device.read(&mut [0; 9]).unwrap(), 0);
    assert_eq!(device.seek(SeekFrom::End(1)).map_err(errno_of), Err(Errno::EINVAL));
}

fn a_loop_device_shows_a_part_of_its_file_and_can_grow() {
    let (bytes, path) = (image(20_000), free_loop());
    let (device, file) = (open_to_change(&path), open_to_change("image"));
    assert_eq!((status(&device), size_of(&device)), (Err(Errno::ENXIO), 0));
    configure(&device, &file, [1001, 30_720], AUTOCLEAR).unwrap();
    assert_eq!(configure(&device, &file, [0, 0], 0), Err(Errno::EBUSY));
    assert_ne!(free_loop(), path);
    let metadata = file.metadata().unwrap();
    assert_eq!(status(&device).unwrap()[..5], [metadata.dev(), metadata.ino(), 0, 1001, 30_720]);
    assert!(fs::read(&path).unwrap() == bytes[1001..][..18_944]);

    file.set_len(1 << 20).unwrap();
    assert_eq!(size_of(&device), 18_944);
    sys!(SYS_ioctl, &device, LOOP_SET_CAPACITY);
    assert_eq!(size_of(&device), 30_720);
}

fn a_read_only_device_refuses_writes() {
    let bytes = image(4096);
    let [(by_flag, _), (by_request, _)] = [READ_ONLY, 0].map(|flags| attach("image", flags));
    sys!(SYS_ioctl, &by_request, BLKROSET, &[1]);
    for device in [&by_flag, &by_request] {
        assert_eq!(device.write_at(b"x", 0).map_err(errno_of), Err(Errno::EPERM));
    }
    sys!(SYS_ioctl, &by_request, BLKROSET, &[0]);
    assert!(fs::read("image").unwrap() == bytes);
}

fn a_loop_device_clears_itself_at_its_last_close() {
    let (_, path) = (image(4096), free_loop());
    let device = open_to_change(&path);
    configure(&device, &open_to_change("image"), [0, 0], 0).unwrap();
    let holder = open_exclusively(&path).unwrap();
    assert_eq!(open_exclusively(&path).err(), Some(Errno::EBUSY));
    sys!(SYS_ioctl, &device, LOOP_CLR_FD);
    drop(device);
    assert_eq!(size_of(&holder), 4096);
    drop(holder);
    assert_eq!(status(&File::open(&path).unwrap()), Err(Errno::ENXIO));
}

fn partitions_come_and_go_with_the_table() {
    let bytes = image(1 << 20);
    let table = |first: u32| {
        let mut entries = [0; 66];
        entries[..16].copy_from_slice([0, 0x83, first, 64].map(u32::to_le_bytes).as_flattened());
        entries[64..].copy_from_slice(&[0x55, 0xaa]);
        entries
    };
    open_to_change("image").write_all_at(&table(8), 446).unwrap();
    let (device, path) = attach("image", PARTSCAN);
    let partition = format!("{path}p1");
    assert!(fs::read(&partition).unwrap() == bytes[8 * 512..][..64 * 512]);

    device.write_all_at(&table(100), 446).and_then(|()| device.sync_all()).unwrap();
    let user = File::open(&partition).unwrap();
    assert_eq!(try_sys!(SYS_ioctl, &device, BLKRRPART), Err(Errno::EBUSY));
    drop(user);
    sys!(SYS_ioctl, &device, BLKRRPART);
    assert!(fs::read(&partition).unwrap() == bytes[100 * 512..][..64 * 512]);
    sys!(SYS_ioctl, &device, LOOP_CLR_FD);
    drop(device);
    eventually("the partition's node is gone", || !fs::exists(&partition).unwrap());
}
