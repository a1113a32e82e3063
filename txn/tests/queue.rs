//! The transactional queue, against a model that tags each byte with who may see it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use escrow_abi::Errno;
use escrow_abi::tx::Cause;
use escrow_sync::{PAGE_SIZE, Page};
use escrow_txn::queue::{Buffer, Bytes, Chunk, HasQueue, Message, Messages, Queue, Side};
use escrow_txn::{Abort, Budget, Contender, Domain, Party, Transaction, TxId};

struct Stream<B> {
    queue: Queue<B>,
    wakes: AtomicUsize,
}

impl<B: Buffer> HasQueue<B> for Stream<B> {
    fn queue(&self) -> &Queue<B> {
        &self.queue
    }

    fn wake(&self) {
        // This would spin for ever if the lock were still held.
        drop(self.queue.view(None));
        self.wakes.fetch_add(1, SeqCst);
    }
}

fn stream<B: Buffer>(creator: Option<&Transaction>) -> Arc<Stream<B>> {
    Arc::new(Stream { queue: Queue::new(creator.map(|own| own.id)), wakes: AtomicUsize::new(0) })
}

struct World(Domain, Arc<Budget>);

impl World {
    fn new(budget: usize) -> Self {
        Self(Domain::default(), Budget::new(budget))
    }

    fn begin(&self) -> Arc<Transaction> {
        self.0.begin(Contender { party: Party::default(), since: 0, losses: 0 }, self.1.clone())
    }

    fn commit_files(&self, transaction: &Transaction) {
        drop(self.0.commit(transaction, || true, || ()).unwrap());
    }

    fn end(&self, transaction: &Transaction, commits: bool) {
        if commits {
            self.commit_files(transaction);
            transaction.release_output(true);
        } else {
            transaction.abort(Abort::new(Cause::Requested, 0));
            self.0.roll_back(transaction);
        }
    }
}

type Pipe = Arc<Stream<Bytes>>;

fn write(pipe: &Pipe, transaction: Option<&Transaction>, bytes: &[u8]) -> Result<(), Errno> {
    let page = Page::zeroed().unwrap();
    page.write(0, bytes);
    Queue::lock(pipe, transaction).write(Chunk { page, range: 0..bytes.len() })
}

fn read(pipe: &Pipe, transaction: Option<&Transaction>, limit: usize) -> Result<Vec<u8>, Errno> {
    let taken = Queue::lock(pipe, transaction).read(|bytes| bytes.pop_front(limit))?;
    Ok(taken.map_or(Vec::new(), |taken| taken.item.to_vec()))
}

fn contents(pipe: &Pipe, transaction: Option<&Transaction>) -> Vec<u8> {
    let view = pipe.queue.view(transaction);
    let bytes: Vec<u8> = view.parts().flat_map(Bytes::chunks).flat_map(Chunk::to_vec).collect();
    assert_eq!(view.is_empty(), bytes.is_empty());
    bytes
}

#[derive(Clone, Copy, PartialEq)]
enum Tag {
    Shared,
    HeldBy(TxId),
    ReadBy(TxId),
}

#[derive(Default)]
struct Model(Vec<(u8, Tag)>);

impl Model {
    /// The indexes of what `viewer` would read, in order.
    fn visible(&self, viewer: Option<TxId>) -> Vec<usize> {
        let tagged = |tag| (0..self.0.len()).filter(move |&index| Some(self.0[index].1) == tag);
        tagged(Some(Tag::Shared)).chain(tagged(viewer.map(Tag::HeldBy))).collect()
    }

    fn contents(&self, viewer: Option<TxId>) -> Vec<u8> {
        self.visible(viewer).into_iter().map(|index| self.0[index].0).collect()
    }

    fn take_one(&mut self, viewer: Option<TxId>) -> Option<u8> {
        let index = *self.visible(viewer).first()?;
        let (byte, tag) = self.0[index];
        match viewer {
            Some(reader) if tag == Tag::Shared => self.0[index].1 = Tag::ReadBy(reader),
            _ => drop(self.0.remove(index)),
        }
        Some(byte)
    }

    fn end(&mut self, id: TxId, commits: bool) {
        let held: Vec<_> = self.0.extract_if(.., |(_, tag)| *tag == Tag::HeldBy(id)).collect();
        if commits {
            self.0.retain(|(_, tag)| *tag != Tag::ReadBy(id));
            self.0.extend(held.into_iter().map(|(byte, _)| (byte, Tag::Shared)));
        }
        self.0.iter_mut().filter(|(_, tag)| *tag == Tag::ReadBy(id)).for_each(|(_, tag)| *tag = Tag::Shared);
    }
}

/// Three transactions at a time and an outsider use one queue. The control hides the transactions from it.
fn matches_model(seed: u64, is_control: bool) -> bool {
    let (world, pipe, mut model) = (World::new(usize::MAX), stream(None), Model::default());
    let (mut random, mut open) = (fastrand::Rng::with_seed(seed), [(); 3].map(|()| world.begin()));
    for _ in 0..400 {
        let slot = random.usize(..=open.len());
        let id = open.get(slot).map(|own| own.id);
        let told = open.get(slot).map(|own| &**own).filter(|_| !is_control);
        match (random.u32(..10), id) {
            (..3, _) => {
                let bytes: Vec<u8> = (0..random.usize(1..9)).map(|_| random.u8(..)).collect();
                write(&pipe, told, &bytes).unwrap();
                model.0.extend(bytes.into_iter().map(|byte| (byte, id.map_or(Tag::Shared, Tag::HeldBy))));
            }
            (8.., Some(id)) => {
                let commits = random.bool();
                world.end(&open[slot], commits);
                open[slot] = world.begin();
                model.end(id, commits);
            }
            _ => {
                let bytes = read(&pipe, told, random.usize(1..5)).unwrap();
                if bytes.is_empty() != model.visible(id).is_empty()
                    || bytes.into_iter().any(|byte| model.take_one(id) != Some(byte))
                {
                    return false;
                }
            }
        }
        let mut viewers = open.iter().map(|own| Some(&**own)).chain([None]);
        if viewers.any(|viewer| contents(&pipe, viewer) != model.contents(viewer.map(|own| own.id))) {
            return false;
        }
    }
    open.iter().for_each(|own| world.end(own, false));
    world.1.used() == 0 && Arc::strong_count(&pipe) == 1
}

#[test]
fn random_histories_match_the_model_and_the_control_does_not() {
    let seed = std::env::var("ESCROW_SEED").map_or_else(|_| fastrand::u64(..), |seed| seed.parse().unwrap());
    println!("ESCROW_SEED={seed}");
    assert!((0..50).all(|round| matches_model(seed.wrapping_add(round), false)));
    assert!(!matches_model(seed, true));
}

#[test]
fn output_leaves_only_after_a_flush_that_succeeds() {
    for is_flushed in [true, false] {
        let (world, pipe) = (World::new(usize::MAX), stream(None));
        let own = world.begin();
        write(&pipe, None, b"request").unwrap();
        assert_eq!(read(&pipe, Some(&own), 100).unwrap(), b"request");
        assert!(!pipe.queue.view(Some(&own)).has_held_output());
        write(&pipe, Some(&own), b"reply").unwrap();
        assert!(pipe.queue.view(Some(&own)).has_held_output());
        world.commit_files(&own);
        assert_eq!(contents(&pipe, None), b"");
        let wakes = pipe.wakes.load(SeqCst);
        own.release_output(is_flushed);
        assert_eq!(contents(&pipe, None), if is_flushed { &b"reply"[..] } else { b"" });
        assert_eq!(pipe.wakes.load(SeqCst), wakes + 1);
        assert_eq!(write(&pipe, Some(&own), b"late"), Err(Errno::ECANCELED));
    }
}

#[test]
fn input_that_was_given_back_is_there_once_after_either_end() {
    for (commits, left) in [(true, &b"cdef"[..]), (false, b"abcdef")] {
        let (world, pipe) = (World::new(usize::MAX), stream(None));
        let own = world.begin();
        write(&pipe, None, b"abcdef").unwrap();
        let mut guard = Queue::lock(&pipe, Some(&own));
        let mut taken = guard.read(|bytes| bytes.pop_front(4)).unwrap().unwrap();
        taken.item.range.start += 1;
        guard.unread(taken);
        drop(guard);
        assert_eq!(read(&pipe, Some(&own), 1).unwrap(), b"b");
        assert_eq!(contents(&pipe, Some(&own)), b"cdef");
        world.end(&own, commits);
        assert_eq!(contents(&pipe, None), left);
    }
}

#[test]
fn two_readers_that_take_turns_for_long_lose_nothing() {
    let (world, pipe, all) = (World::new(usize::MAX), stream(None), Vec::from_iter(0..200));
    let readers = [world.begin(), world.begin()];
    write(&pipe, None, &all).unwrap();
    readers.iter().cycle().take(all.len()).for_each(|own| drop(read(&pipe, Some(own), 1).unwrap()));
    world.end(&readers[0], false);
    world.end(&readers[1], true);
    assert_eq!(contents(&pipe, None), Vec::from_iter((0..200).step_by(2)));
}

#[test]
fn the_budget_bounds_what_is_held_but_not_what_the_creator_writes() {
    let world = World::new(4 * PAGE_SIZE);
    let own = world.begin();
    let (older, created, page) = (stream(None), stream(Some(&own)), [7; PAGE_SIZE]);
    (0..10).for_each(|_| write(&created, Some(&own), &page).unwrap());
    assert_eq!(world.1.used(), 0);
    assert_eq!((0..10).take_while(|_| write(&older, Some(&own), &page).is_ok()).count(), 3);
    write(&older, None, b"input").unwrap();
    assert_eq!(read(&older, Some(&own), 2), Err(Errno::ENOMEM));
    assert_eq!(contents(&older, None), b"input");
}

#[test]
fn an_end_closes_for_members_first_and_never_ahead_of_held_output() {
    let (world, pipe) = (World::new(usize::MAX), stream(None));
    let (own, is_open) = (world.begin(), |viewer| pipe.queue.view(viewer).is_open(Side::Writing));
    let end = Queue::lock(&pipe, None).open(Side::Writing);
    write(&pipe, Some(&own), b"last").unwrap();
    Queue::lock(&pipe, None).set_closed_in(&end, Some(own.id));
    assert_eq!((is_open(Some(&*own)), is_open(None)), (false, true));
    Queue::lock(&pipe, None).close(&end);
    assert!(is_open(None));
    world.end(&own, true);
    assert_eq!((is_open(None), contents(&pipe, None)), (false, b"last".to_vec()));
}

#[derive(Clone, Debug, PartialEq)]
struct Datagram(usize);

impl Message for Datagram {
    fn weight(&self) -> usize {
        self.0
    }
}

#[test]
fn a_shutdown_waits_for_the_commit_and_released_output_does_not() {
    for commits in [true, false] {
        let (world, socket) = (World::new(usize::MAX), stream::<Messages<Datagram>>(None));
        let own = world.begin();
        let mut guard = Queue::lock(&socket, Some(&own));
        guard.write(Datagram(10)).unwrap();
        guard.release_held();
        guard.write(Datagram(5)).unwrap();
        guard.shut_down(Side::Writing).unwrap();
        assert!(guard.is_shut_down(Side::Writing));
        drop(guard);
        let outside = || {
            let view = socket.queue.view(None);
            (view.shared().map(Messages::weight).sum(), view.is_shut_down(Side::Writing))
        };
        assert_eq!(outside(), (10, false));
        world.end(&own, commits);
        assert_eq!(outside(), if commits { (15, true) } else { (10, false) });
        assert_eq!(Queue::lock(&socket, None).clear().len(), 1);
        assert_eq!(outside().0, 0);
    }
}
