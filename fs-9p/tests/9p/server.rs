//! A 9P2000.L server of a fixed tree, whose replies a test can change on their way.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;

use escrow_abi::Errno;
use escrow_fs_9p::Transport;

pub const RLERROR: u8 = 7;
pub const TSTATFS: u8 = 8;
pub const TLOPEN: u8 = 12;
pub const TREADLINK: u8 = 22;
pub const TGETATTR: u8 = 24;
pub const TREADDIR: u8 = 40;
pub const TVERSION: u8 = 100;
pub const TATTACH: u8 = 104;
pub const TWALK: u8 = 110;
pub const TREAD: u8 = 116;
pub const TCLUNK: u8 = 120;

pub const QID_SYMLINK: u8 = 0x02;

pub const ROOT: u64 = 10;
pub const FILE: u64 = 11;
pub const LINK: u64 = 12;
pub const CROWDED: u64 = 13;
pub const FILE_LEN: usize = 300_000;
pub const CROWD: usize = 400;

pub fn contents(range: Range<usize>) -> Vec<u8> {
    (range.start..range.end.min(FILE_LEN)).map(|index| (index % 251) as u8).collect()
}

fn entries(directory: u64) -> Vec<(String, u64)> {
    let named = |&(name, ino): &(&str, u64)| (name.to_owned(), ino);
    let own = match directory {
        ROOT => [("file", FILE), ("link", LINK), ("crowded", CROWDED)].iter().map(named).collect(),
        CROWDED => (0..CROWD).map(|index| (format!("name {index}"), FILE)).collect(),
        _ => Vec::new(),
    };
    [(".", directory), ("..", ROOT)].iter().map(named).chain(own).collect()
}

pub fn string(text: &[u8]) -> Vec<u8> {
    [&(text.len() as u16).to_le_bytes(), text].concat()
}

pub fn counted(data: &[u8]) -> Vec<u8> {
    [&(data.len() as u32).to_le_bytes(), data].concat()
}

fn qid(ino: u64) -> Vec<u8> {
    let kind = match ino {
        ROOT | CROWDED => 0x80,
        LINK => QID_SYMLINK,
        _ => 0,
    };
    [&[kind, 0, 0, 0, 0][..], &ino.to_le_bytes()].concat()
}

pub fn dirent(name: &[u8], next_offset: u64) -> Vec<u8> {
    [qid(0), next_offset.to_le_bytes().into(), vec![0], string(name)].concat()
}

pub fn message(kind: u8, tag: &[u8], body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 7).to_le_bytes()[..], &[kind], tag, body].concat()
}

/// Gets the type of the request, and the whole reply.
type Tamper = Box<dyn FnMut(u8, &mut Vec<u8>) + Send>;

pub struct Server {
    /// The longest message that it agrees to.
    msize: usize,
    pub fids: Mutex<BTreeMap<u64, u64>>,
    tamper: Mutex<Tamper>,
}

impl Server {
    pub fn new(msize: usize) -> Self {
        Self { msize, fids: Mutex::default(), tamper: Mutex::new(Box::new(|_, _| {})) }
    }

    pub fn tamper(&self, change: impl FnMut(u8, &mut Vec<u8>) + Send + 'static) {
        *self.tamper.lock().unwrap() = Box::new(change);
    }

    fn answer(&self, kind: u8, body: &[u8]) -> Result<Vec<u8>, Errno> {
        let field =
            |at: usize, len| body[at..][..len].iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
        let (mut fids, fid) = (self.fids.lock().unwrap(), field(0, 4));
        match kind {
            TVERSION => return Ok([&(fid.min(self.msize as u64) as u32).to_le_bytes(), &body[4..]].concat()),
            TATTACH => _ = fids.insert(fid, ROOT),
            _ => {}
        }
        let ino = *fids.get(&fid).ok_or(Errno::EBADF)?;
        let words = |words: &[u64]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
        Ok(match kind {
            TATTACH => qid(ROOT),
            TSTATFS => words(&[4096 << 32, 100, 50, 40, 30, 20, 1]),
            TLOPEN => [qid(ino), vec![0; 4]].concat(),
            TREADLINK => string(b"file"),
            TCLUNK => fids.remove(&fid).map(|_| Vec::new()).unwrap(),
            TGETATTR => {
                let (mode, size) = match ino {
                    FILE => (0o100_640, FILE_LEN as u64),
                    LINK => (0o120_777, 4),
                    _ => (0o040_755, 4096),
                };
                let ids = [mode, 1000, 100].map(u32::to_le_bytes).concat();
                [words(&[0x7ff]), qid(ino), ids, words(&[1, 0, size, 4096, 8, 1, 2, 3, 4, 5, 6])].concat()
            }
            TWALK => {
                let (new, names) = (field(4, 4), field(8, 2) as usize);
                let (mut found, mut at, mut qids) = (ino, 10, Vec::new());
                for _ in 0..names {
                    let wanted = &body[at + 2..][..field(at, 2) as usize];
                    let entry = entries(found).into_iter().find(|(name, _)| name.as_bytes() == wanted);
                    (found, at) = (entry.ok_or(Errno::ENOENT)?.1, at + 2 + wanted.len());
                    qids.extend(qid(found));
                }
                if fids.contains_key(&new) {
                    return Err(Errno::EINVAL);
                }
                fids.insert(new, found);
                [vec![names as u8, 0], qids].concat()
            }
            TREAD => counted(&contents(field(4, 8) as usize..(field(4, 8) + field(12, 4)) as usize)),
            TREADDIR => {
                let (mut data, rest) = (Vec::new(), (1..).zip(entries(ino)).skip(field(4, 8) as usize));
                for entry in rest.map(|(next, (name, _))| dirent(name.as_bytes(), next)) {
                    if data.len() + entry.len() > field(12, 4) as usize {
                        break;
                    }
                    data.extend(entry);
                }
                counted(&data)
            }
            _ => panic!("a read-only client sent a request of type {kind}"),
        })
    }
}

impl Transport for &Server {
    fn exchange(&self, request: &[u8], into: &mut [u8]) -> Result<usize, Errno> {
        assert_eq!(request[..4], (request.len() as u32).to_le_bytes());
        let (kind, tag) = (request[4], &request[5..7]);
        let mut reply = match self.answer(kind, &request[7..]) {
            Ok(body) => message(kind + 1, tag, &body),
            Err(errno) => message(RLERROR, tag, &u32::from(errno.0).to_le_bytes()),
        };
        assert!(reply.len() <= into.len(), "the client asked for more than fits");
        self.tamper.lock().unwrap()(kind, &mut reply);
        into.iter_mut().zip(&reply).for_each(|(to, from)| *to = *from);
        Ok(reply.len())
    }
}
