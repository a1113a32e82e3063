//! What is refused says why, and is left as it was.

use escrow_fs_api::{Kind, Timestamp};
use escrow_fs_pmem::{Pmem, format};

use crate::support::*;

#[track_caller]
fn refusal(image: &Image) -> String {
    let disk = Disk::recording(image);
    let error = Pmem::mount(disk.clone(), OPTIONS).err().expect("the device is accepted");
    assert_eq!(disk.now(), 0, "a refused device was written");
    error.to_string()
}

fn with(image: &Image, offset: u64, bytes: &[u8]) -> Image {
    let mut image = image.clone();
    image.bytes_mut(offset, bytes.len()).copy_from_slice(bytes);
    image
}

#[test]
fn a_device_that_holds_something_else_is_refused() {
    let image = formatted(2);
    assert_eq!(refusal(&Image::filled(1 << 20, 0)), "not a persistent-memory file system");
    assert_eq!(refusal(&Image::filled(0, 0)), "not a persistent-memory file system");
    assert_eq!(
        refusal(&with(&image, 8, &[2])),
        "the file system has format version 2, and this Escrow reads 1"
    );
    assert_eq!(
        refusal(&Image(image.0[..256].into())),
        "truncated image: the file system takes 2097152 bytes, and only 1048576 are there"
    );
    assert!(format(&*Disk::new(&Image::filled(1 << 19, 0)), [0; 16], Timestamp::default()).is_err());
}

#[test]
fn damage_is_named() {
    let mut session = Session::new(&formatted(1));
    session.node(ROOT).attributes.uid = 1;
    let image = session.finish();
    let log = 2 * PAGE;
    for (offset, bytes, message) in [
        (20, &[0xff][..], "wrong checksum in the superblock"),
        (64, &[0xff], "wrong checksum in the journal"),
        (PAGE + 8, &[0xff], "inode 1: wrong checksum in the inode table"),
        (log, &[0], "inode 1: wrong checksum in a log page"),
        (log + 64, &[0], "inode 1: wrong checksum in a commit mark"),
        (log + 90, &[0xff], "inode 1: wrong checksum in a log entry"),
        (log + 192, &[0; 8], "log entries have gone missing since it was unmounted"),
    ] {
        assert_eq!(refusal(&with(&image, offset, bytes)), format!("damaged file system: {message}"));
    }
}

/// Each checksum is right, since the file system itself wrote what it was given.
#[test]
fn a_tree_that_does_not_hold_together_is_refused() {
    type Change = fn(&mut Session);
    let cases: [(Change, &str); 3] = [
        (
            |session| session.node(session.find("file")).attributes.links = 2,
            "inode 2: its count of links is wrong",
        ),
        (
            |session| session.link(session.find("dir"), "up", ROOT),
            "inode 3: it names a directory that has another name",
        ),
        (|session| session.forget(session.find("file")), "inode 1: a name leads to no inode of its kind"),
    ];
    for (change, message) in cases {
        let mut session = Session::new(&formatted(1));
        session.create(ROOT, "file", Kind::File);
        session.create(ROOT, "dir", Kind::Directory);
        session.commit();
        change(&mut session);
        session.commit();
        assert_eq!(refusal(&session.disk.image()), format!("damaged file system: {message}"));
    }
}
