//! The client, against a mock server.

mod server;

use std::ops::ControlFlow;

use escrow_abi::Errno;
use escrow_fs_9p::V9fs;
use escrow_fs_api::{FileSystem, Kind, Result, Timestamp};
use escrow_sync::{PAGE_SIZE, Page};
use server::*;

const SMALL_MSIZE: usize = 8192;

fn names(fs: &dyn FileSystem, directory: u64) -> Result<Vec<(String, u64, Kind)>> {
    let mut names = Vec::new();
    fs.list(directory, &mut |name, ino, kind| {
        names.push((String::from_utf8_lossy(name).into_owned(), ino, kind));
        ControlFlow::Continue(())
    })?;
    Ok(names)
}

fn read(fs: &dyn FileSystem, first: u64, count: usize) -> Result<Vec<u8>> {
    let pages: Vec<_> = (0..count).map(|_| Page::zeroed().unwrap()).collect();
    pages.iter().for_each(|page| page.write(0, &[0xff; PAGE_SIZE]));
    fs.read_pages(FILE, first, &pages)?;
    let mut bytes = vec![0; count * PAGE_SIZE];
    pages.iter().zip(bytes.chunks_mut(PAGE_SIZE)).for_each(|(page, into)| page.read(0, into));
    Ok(bytes)
}

/// Uses every request that reads.
fn read_everything(server: &Server) -> Result<()> {
    let fs = V9fs::mount(server, true)?;
    names(&fs, fs.root())?;
    fs.read_link(LINK)?;
    read(&fs, 0, 3).map(drop)
}

/// What reading everything gives if each reply to `kind` has `body`.
fn outcome_with(kind: u8, body: Vec<u8>) -> Result<()> {
    let server = Server::new(SMALL_MSIZE);
    server.tamper(move |asked, reply| {
        if asked == kind {
            *reply = message(kind + 1, &reply[5..7], &body);
        }
    });
    read_everything(&server)
}

#[test]
fn names_attributes_and_links_are_the_servers() {
    let server = Server::new(SMALL_MSIZE);
    let fs = V9fs::mount(&server, true).unwrap();
    assert_eq!((fs.root(), fs.statistics().block_size, fs.statistics().available_blocks), (ROOT, 4096, 40));
    assert_eq!(fs.read_inode(FILE).err(), Some(Errno::ESTALE));
    assert_eq!(fs.lookup(ROOT, b"missing"), Ok(None));
    let expected =
        [("file", FILE, Kind::File), ("link", LINK, Kind::Symlink), ("crowded", CROWDED, Kind::Directory)];
    assert_eq!(names(&fs, ROOT).unwrap(), expected.map(|(name, ino, kind)| (name.to_owned(), ino, kind)));
    let file = fs.read_inode(FILE).unwrap().attributes;
    assert_eq!((file.mode, file.uid, file.gid, file.size), (0o640, 1000, 100, FILE_LEN as u64));
    assert_eq!(file.modified, Timestamp { seconds: 3, nanoseconds: 4 });
    assert_eq!(fs.read_link(LINK).unwrap(), b"file");
    assert_eq!(fs.reserve_ino(ROOT, Kind::File), Err(Errno::EROFS));
}

#[test]
fn long_files_and_directories_are_whole_with_any_size_of_message() {
    for msize in [4096, 5000, 1 << 20] {
        let server = Server::new(msize);
        let fs = V9fs::mount(&server, true).unwrap();
        names(&fs, ROOT).unwrap();
        let mut expected = contents(0..FILE_LEN);
        expected.resize(80 * PAGE_SIZE, 0);
        assert!(read(&fs, 2, 78).unwrap() == expected[2 * PAGE_SIZE..]);
        let crowd = names(&fs, CROWDED).unwrap().into_iter().map(|(name, ..)| name);
        assert!(crowd.eq((0..CROWD).map(|index| format!("name {index}"))));
        // The root, and the one that is open.
        assert_eq!(server.fids.lock().unwrap().len(), 2);
    }
}

#[test]
fn the_servers_errors_reach_the_caller_and_leak_no_fid() {
    let server = Server::new(SMALL_MSIZE);
    let fs = V9fs::mount(&server, true).unwrap();
    fs.lookup(ROOT, b"file").unwrap();
    let fail = |kind, code: u32| {
        server.tamper(move |asked, reply| {
            if asked == kind {
                *reply = message(RLERROR, &reply[5..7], &code.to_le_bytes());
            }
        });
    };
    // The last two are no errno, and one of them is the kernel's word for "start again".
    for (code, errno) in
        [(13, Errno::EACCES), (0, Errno::EIO), (0x1_000d, Errno::EIO), (Errno::RESTART.0.into(), Errno::EIO)]
    {
        fail(TGETATTR, code);
        assert_eq!(fs.lookup(ROOT, b"link"), Err(errno));
        fail(TLOPEN, code);
        assert_eq!(read(&fs, 0, 1), Err(errno));
        assert_eq!(server.fids.lock().unwrap().len(), 1);
    }
    server.tamper(|_, _| {});
    assert_eq!(read(&fs, 0, 1).unwrap(), contents(0..PAGE_SIZE));
}

#[test]
fn another_version_or_an_impossible_size_of_message_is_refused() {
    let agreeing =
        |msize: u32, version| outcome_with(TVERSION, [msize.to_le_bytes().into(), string(version)].concat());
    assert_eq!(agreeing(4096, b"9P2000.L"), Ok(()));
    for (msize, version) in [(4096, &b"9P2000.u"[..]), (10, b"9P2000.L"), (u32::MAX, b"9P2000.L")] {
        assert_eq!(agreeing(msize, version), Err(Errno::EPROTO));
    }
}

#[test]
fn a_reply_with_the_wrong_header_gives_eio() {
    let changes: [fn(&mut Vec<u8>); 5] = [
        |reply| reply.truncate(3),
        |reply| reply.resize(1 << 20, 0),
        |reply| reply[0] += 1,
        |reply| reply[4] += 2,
        |reply| reply[5] ^= 1,
    ];
    for change in changes {
        let server = Server::new(SMALL_MSIZE);
        server.tamper(move |_, reply| change(reply));
        assert_eq!(read_everything(&server), Err(Errno::EIO));
    }
}

#[test]
fn a_reply_with_an_impossible_body_gives_eio() {
    assert_eq!(outcome_with(TREAD, counted(&[1; PAGE_SIZE])), Ok(()));
    let too_long = [b'a'; PAGE_SIZE];
    let short = [TSTATFS, TGETATTR, TREADDIR, TREADLINK, TREAD].map(|kind| (kind, vec![9, 0, 0]));
    let wrong = [(TREAD, counted(&[1; 5000])), (TREADLINK, string(&too_long)), (TREADLINK, string(b"a\0b"))];
    for (kind, body) in short.into_iter().chain(wrong) {
        assert_eq!(outcome_with(kind, body), Err(Errno::EIO), "type {kind}");
    }
}

#[test]
fn a_listing_with_an_impossible_name_or_with_no_end_gives_eio() {
    let listing = |name: &[u8], has_end: bool| {
        let (server, mut entry) = (Server::new(SMALL_MSIZE), dirent(name, 1));
        server.tamper(move |asked, reply| {
            if asked == TREADDIR {
                *reply = message(TREADDIR + 1, &reply[5..7], &counted(&entry));
                entry.retain(|_| !has_end);
            }
        });
        names(&V9fs::mount(&server, true).unwrap(), ROOT).map(|names| names.len())
    };
    assert_eq!(listing(b"file", true), Ok(1));
    for name in [&b""[..], b"a/b", b"a\0b", &[b'a'; 256]] {
        assert_eq!(listing(name, true), Err(Errno::EIO));
    }
    assert_eq!([listing(b"file", false), listing(b".", false)], [Err(Errno::EIO); 2]);
}

#[test]
fn random_damage_causes_no_panic() {
    let succeeds = |&seed: &u64| {
        println!("seed {seed}");
        let (server, mut rng) = (Server::new(SMALL_MSIZE), fastrand::Rng::with_seed(seed));
        server.tamper(move |_, reply| {
            if rng.u8(..8) == 0 {
                let (at, byte) = (rng.usize(..reply.len().min(160)), rng.u8(..));
                reply[at] = rng.choice([0, 0xff, byte]).unwrap();
            }
        });
        read_everything(&server).is_ok()
    };
    assert!((1..1000).contains(&(0..1000).filter(succeeds).count()));
}

#[test]
fn a_link_that_took_the_number_of_a_directory_is_not_that_directory() {
    /// After the header, and the count of qids.
    const FIRST_QID: usize = 9;
    let server = Server::new(SMALL_MSIZE);
    let fs = V9fs::mount(&server, true).unwrap();
    fs.lookup(fs.root(), b"crowded").unwrap();
    assert_eq!(names(&fs, CROWDED).unwrap().len(), CROWD);
    server.tamper(|asked, reply| {
        if asked == TWALK && reply.len() > FIRST_QID {
            reply[FIRST_QID] = QID_SYMLINK;
        }
    });
    assert_eq!(names(&fs, CROWDED), Ok(Vec::new()));
}
