//! A disk in memory that records what is done to it, and can be made to fail. What it holds
//! does not count towards the memory of the file system.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use allocation_counter::opt_out;
use escrow_abi::Errno;
use escrow_fs_api::{BlockDevice, Result, SECTOR_SIZE, Transfer};
use fastrand::Rng;

const CHUNK: usize = 4096;
const BUFFER: usize = 16 * CHUNK;
const ZEROS: [u8; CHUNK] = [0; CHUNK];

/// The contents of a disk. Sparse, and cheap to clone.
#[derive(Clone, PartialEq)]
pub struct Image {
    pub size: u64,
    chunks: BTreeMap<u64, Arc<[u8; CHUNK]>>,
}

impl Image {
    pub fn blank(size: u64) -> Self {
        Self { size, chunks: BTreeMap::new() }
    }

    pub fn load(path: &Path) -> Self {
        let file = File::open(path).unwrap();
        let mut image = Self::blank(file.metadata().unwrap().len());
        let (mut offset, mut buffer) = (0, [0; BUFFER]);
        while let Ok(start) = rustix::fs::seek(&file, rustix::fs::SeekFrom::Data(offset)) {
            offset = rustix::fs::seek(&file, rustix::fs::SeekFrom::Hole(start)).unwrap();
            for at in (start..offset).step_by(buffer.len()) {
                let bytes = &mut buffer[..(offset - at).min(BUFFER as u64) as usize];
                file.read_exact_at(bytes, at).unwrap();
                image.write(at, bytes);
            }
        }
        image
    }

    pub fn save(&self, path: &Path) {
        let file = File::create(path).unwrap();
        self.chunks
            .iter()
            .for_each(|(index, chunk)| file.write_all_at(&chunk[..], index * CHUNK as u64).unwrap());
        file.set_len(self.size).unwrap();
    }

    pub fn read(&self, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            let at = offset + bytes.len() as u64;
            let rest =
                &self.chunks.get(&(at / CHUNK as u64)).map_or(&ZEROS, |chunk| chunk)[at as usize % CHUNK..];
            bytes.extend(&rest[..rest.len().min(len - bytes.len())]);
        }
        bytes
    }

    pub fn write(&mut self, mut offset: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (index, at) = (offset / CHUNK as u64, offset as usize % CHUNK);
            let part = bytes.split_off(..bytes.len().min(CHUNK - at)).unwrap();
            if part == ZEROS {
                self.chunks.remove(&index);
            } else {
                Arc::make_mut(self.chunks.entry(index).or_insert_with(|| Arc::new(ZEROS)))
                    [at..at + part.len()]
                    .copy_from_slice(part);
            }
            offset += part.len() as u64;
        }
    }

    pub fn flip(&mut self, offset: u64) {
        self.write(offset, &[!self.read(offset, 1)[0]]);
    }

    /// The disk after a power cut at the end of `events`: all that was flushed, and some sectors of the rest.
    pub fn after_cut(&self, events: &[Event], rng: &mut Rng) -> Self {
        let flushed = events.iter().rposition(|event| matches!(event, Event::Flush)).unwrap_or(0);
        let (mut image, survival) = (self.clone(), rng.choice([0.1, 0.5, 0.9, 0.99, 1.0]).unwrap());
        for (index, event) in events.iter().enumerate() {
            let Event::Write(offset, bytes) = event else { continue };
            if index < flushed {
                image.write(*offset, bytes);
                continue;
            }
            for (sector, bytes) in bytes.chunks(SECTOR_SIZE).enumerate() {
                if rng.f64() < survival {
                    image.write(offset + (sector * SECTOR_SIZE) as u64, bytes);
                }
            }
        }
        image
    }
}

#[derive(Clone)]
pub enum Event {
    Write(u64, Vec<u8>),
    Flush,
}

type Hook = Box<dyn Fn() + Send + Sync>;

pub struct Disk {
    image: Mutex<Image>,
    events: Mutex<Vec<Event>>,
    /// The offset of every transfer read.
    pub reads: Mutex<Vec<u64>>,
    pub requests: AtomicU64,
    /// The number of the one request that fails.
    pub failing_request: AtomicU64,
    pub on_flush: Mutex<Option<Hook>>,
}

impl Disk {
    pub fn new(image: &Image) -> Arc<Self> {
        Arc::new(Self {
            image: Mutex::new(image.clone()),
            events: Mutex::default(),
            reads: Mutex::default(),
            requests: AtomicU64::new(0),
            failing_request: AtomicU64::new(u64::MAX),
            on_flush: Mutex::default(),
        })
    }

    pub fn image(&self) -> Image {
        self.image.lock().unwrap().clone()
    }

    pub fn events(&self) -> Vec<Event> {
        self.events.lock().unwrap().clone()
    }

    pub fn event_count(&self) -> usize {
        self.events.lock().unwrap().len()
    }

    /// Holds a request to the contract of a block device.
    fn admit(&self, transfers: &[Transfer]) -> Result<()> {
        for Transfer { disk_offset, range, .. } in transfers {
            assert!((*disk_offset as usize | range.len()).is_multiple_of(SECTOR_SIZE));
            assert!(disk_offset + range.len() as u64 <= self.size());
        }
        if self.requests.fetch_add(1, SeqCst) == self.failing_request.load(SeqCst) {
            Err(Errno::EIO)
        } else {
            Ok(())
        }
    }
}

impl BlockDevice for Disk {
    fn size(&self) -> u64 {
        self.image.lock().unwrap().size
    }

    fn is_read_only(&self) -> bool {
        false
    }

    fn read(&self, transfers: &[Transfer]) -> Result<()> {
        self.admit(transfers)?;
        for Transfer { disk_offset, page, range } in transfers {
            opt_out(|| {
                page.write(range.start, &self.image.lock().unwrap().read(*disk_offset, range.len()));
                self.reads.lock().unwrap().push(*disk_offset);
            });
        }
        Ok(())
    }

    /// A request that fails has still written half of its transfers.
    fn write(&self, transfers: &[Transfer]) -> Result<()> {
        let outcome = self.admit(transfers);
        for Transfer { disk_offset, page, range } in
            transfers.iter().step_by(if outcome.is_ok() { 1 } else { 2 })
        {
            opt_out(|| {
                let mut bytes = vec![0; range.len()];
                page.read(range.start, &mut bytes);
                self.image.lock().unwrap().write(*disk_offset, &bytes);
                self.events.lock().unwrap().push(Event::Write(*disk_offset, bytes));
            });
        }
        outcome
    }

    fn flush(&self) -> Result<()> {
        self.admit(&[])?;
        self.on_flush.lock().unwrap().iter().for_each(|hook| hook());
        opt_out(|| self.events.lock().unwrap().push(Event::Flush));
        Ok(())
    }
}
