//! Two machines, and the link between them.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use escrow_abi::Errno;
use escrow_net::*;
use fastrand::Rng;
use linux_raw_sys::netlink::RTM_NEWADDR;

use crate::requests;

pub const SERVER: usize = 0;
pub const CLIENT: usize = 1;
pub const FAMILIES: [[&str; 2]; 2] = [["10.0.0.1", "10.0.0.2"], ["fd00::1", "fd00::2"]];
pub const PORT: u16 = 80;
/// The frames that a device takes between two steps.
const RING: usize = 32;
const LATENCY: Duration = Duration::from_micros(200);

pub fn number(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |text| text.parse().unwrap())
}

pub fn seed() -> u64 {
    let seed = number("ESCROW_SEED", 1);
    println!("ESCROW_SEED={seed}");
    seed
}

pub fn at(address: &str, port: u16) -> SocketAddr {
    (ip(address), port).into()
}

pub fn ip(address: &str) -> IpAddr {
    address.parse().unwrap()
}

type Frames = Arc<Mutex<VecDeque<Vec<u8>>>>;

struct Card {
    number: u8,
    input: Frames,
    output: Frames,
}

impl Device for Card {
    fn mac(&self) -> [u8; 6] {
        [2, 0, 0, 0, 0, self.number]
    }

    fn receive(&mut self, frame: &mut [u8; MAX_FRAME_LEN]) -> Option<usize> {
        let next = self.input.lock().unwrap().pop_front()?;
        let len = next.len().min(MAX_FRAME_LEN);
        frame[..len].copy_from_slice(&next[..len]);
        Some(len)
    }

    fn transmit(&mut self, frame: &[u8]) -> bool {
        assert!(frame.len() <= MAX_FRAME_LEN);
        let mut output = self.output.lock().unwrap();
        (output.len() < RING).then(|| output.push_back(frame.into())).is_some()
    }

    fn flush(&mut self) {}
}

/// Everything is bound to [`PORT`].
#[derive(Default)]
pub struct Sockets {
    pub listener: Mutex<Option<ListenerId>>,
    pub datagrams: Mutex<Vec<(SocketAddr, Vec<u8>)>>,
    pub errors: Mutex<Vec<(SocketAddr, Errno)>>,
}

impl Ports for Sockets {
    fn listener(&self, local: SocketAddr, _: SocketAddr) -> Option<ListenerId> {
        self.listener.lock().unwrap().filter(|_| local.port() == PORT)
    }

    fn deliver(&self, datagram: &Datagram) -> bool {
        let take = || self.datagrams.lock().unwrap().push((datagram.source, datagram.payload.into()));
        (datagram.destination.port() == PORT).then(take).is_some()
    }

    fn capture(&self, _: &Frame) {}

    fn error(&self, _: Protocol, _: SocketAddr, remote: SocketAddr, error: Errno) {
        self.errors.lock().unwrap().push((remote, error));
    }
}

#[derive(Default)]
pub struct User {
    pub wakes: AtomicUsize,
    pub used: Arc<AtomicUsize>,
    pub limit: Mutex<Option<usize>>,
}

struct Charge(Arc<AtomicUsize>, usize);

impl Drop for Charge {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

impl Owner for User {
    fn wake(&self) {
        self.wakes.fetch_add(1, Relaxed);
    }

    fn charge(&self, bytes: usize) -> Option<Box<dyn Send>> {
        let used = self.used.fetch_add(bytes, Relaxed) + bytes;
        let charge = Box::new(Charge(self.used.clone(), bytes));
        self.limit.lock().unwrap().is_none_or(|limit| used <= limit).then_some(charge)
    }
}

pub struct Machine {
    pub stack: Stack,
    pub sockets: Arc<Sockets>,
    pub user: Arc<User>,
    pub input: Frames,
    pub output: Frames,
}

impl Machine {
    /// Its interface is down.
    pub fn new(number: u8, seed: u64) -> Self {
        let sockets = Arc::<Sockets>::default();
        let (mut stack, input, output) =
            (Stack::new(seed + u64::from(number), sockets.clone()), Frames::default(), Frames::default());
        stack.add_device(Box::new(Card { number, input: input.clone(), output: output.clone() }));
        Self { stack, sockets, user: Arc::default(), input, output }
    }
}

/// Gives the copies of a frame that arrive, each with its extra delay.
pub type Fault = Box<dyn FnMut(&mut Rng, Vec<u8>) -> Vec<(Duration, Vec<u8>)>>;

pub fn perfect() -> Fault {
    Box::new(|_, frame| vec![(Duration::ZERO, frame)])
}

pub fn cut() -> Fault {
    Box::new(|_, _| Vec::new())
}

pub struct World {
    pub machines: [Machine; 2],
    pub now: Duration,
    pub fault: Fault,
    pub rng: Rng,
    /// By time of arrival, with the machine that each is for.
    in_flight: BTreeMap<(Duration, u64), (usize, Vec<u8>)>,
    frames: u64,
    last_port: u16,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let machines = [SERVER, CLIENT].map(|side| {
            let mut machine = Machine::new(side as u8 + 1, seed);
            requests::change(&mut machine.stack, &requests::link(true)).unwrap();
            for (family, prefix_len) in FAMILIES.iter().zip([24, 64]) {
                let request = requests::address(RTM_NEWADDR as u32, family[side], prefix_len);
                requests::change(&mut machine.stack, &request).unwrap();
            }
            machine
        });
        let (now, rng, in_flight) = (Duration::ZERO, Rng::with_seed(seed), BTreeMap::new());
        Self { machines, now, fault: perfect(), rng, in_flight, frames: 0, last_port: 1024 }
    }

    pub fn stack(&mut self, side: usize) -> &mut Stack {
        &mut self.machines[side].stack
    }

    /// Goes to the next event, or to `limit`. As in the kernel, a stack is polled only when it has a reason.
    pub fn step(&mut self, limit: Duration) {
        let mut interrupted = [false; 2];
        for (side, machine) in self.machines.iter().enumerate() {
            for frame in machine.output.lock().unwrap().drain(..) {
                interrupted[side] = true;
                for (delay, copy) in (self.fault)(&mut self.rng, frame) {
                    self.frames += 1;
                    self.in_flight.insert((self.now + LATENCY + delay, self.frames), (1 - side, copy));
                }
            }
        }
        if interrupted == [false; 2] {
            let timers = self.machines.iter().filter_map(|machine| machine.stack.next_poll());
            self.now = timers
                .chain(self.in_flight.keys().next().map(|key| key.0))
                .fold(limit, Ord::min)
                .max(self.now);
        }
        while let Some(entry) = self.in_flight.first_entry().filter(|entry| entry.key().0 <= self.now) {
            let (side, frame) = entry.remove();
            self.machines[side].input.lock().unwrap().push_back(frame);
            interrupted[side] = true;
        }
        for (Machine { stack, .. }, interrupted) in self.machines.iter_mut().zip(interrupted) {
            stack.set_time(self.now);
            if interrupted || stack.next_poll().is_some_and(|at| at <= self.now) {
                stack.poll();
            }
            stack.take_wakeups().iter().for_each(|owner| owner.wake());
        }
    }

    pub fn run(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        while self.now < end {
            self.step(end);
        }
    }

    pub fn listen(&mut self, backlog: usize) -> ListenerId {
        let Machine { stack, user, sockets, .. } = &mut self.machines[SERVER];
        *sockets.listener.lock().unwrap().insert(stack.listen(backlog, user.clone()))
    }

    pub fn connect(&mut self, remote: SocketAddr) -> Result<ConnectionId> {
        let Machine { stack, user, .. } = &mut self.machines[CLIENT];
        self.last_port += 1;
        let local = (stack.route(remote.ip())?.source, self.last_port).into();
        stack.connect(local, remote, TcpOptions::default(), user.clone())
    }

    /// The server's end and the client's.
    pub fn pair(&mut self, server: &str) -> [ConnectionId; 2] {
        let (listener, client) = (self.listen(1), self.connect(at(server, PORT)).unwrap());
        self.run(1.0);
        [self.stack(SERVER).accept(listener).unwrap(), client]
    }

    pub fn read(&mut self, side: usize, id: ConnectionId) -> Result<Vec<u8>> {
        let mut buffer = vec![0; 1 << 16];
        self.stack(side).recv(id, &mut buffer).map(|len| buffer[..len].into())
    }

    /// What the users of both machines are charged.
    pub fn used(&self) -> [usize; 2] {
        self.machines.each_ref().map(|machine| machine.user.used.load(Relaxed))
    }
}
