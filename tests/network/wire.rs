//! A guest whose virtio-net leads to the test itself, which runs the `net` crate as the other machine.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use escrow_net::ioctl::InterfaceRequest;
use escrow_net::*;
use escrow_tests::{Run, Running};
use fastrand::Rng;
use nix::libc::{AF_INET, IFF_UP, SIOCSIFADDR, SIOCSIFFLAGS};

const OWN: [u8; 4] = [10, 0, 0, 1];
const GUEST: [u8; 4] = [10, 0, 0, 2];
const PORT: u16 = 7;
const TIME_LIMIT: u32 = 900;
/// Perl that brings `eth0` up, and listens.
const PRELUDE: &str = r#"use IO::Socket::INET; $listener = IO::Socket::INET->new(LocalPort => 7, Listen => 4096) or die $!;
    ioctl $listener, 0x8916, $_ = pack("a16 S x2 C4 x16", "eth0", 2, 10, 0, 0, 2) or die $!;
    ioctl $listener, 0x8914, $_ = pack("a16 S x22", "eth0", 1) or die $!;"#;

/// It drops, repeats and holds back `per_mille` of the frames each.
struct Faults {
    per_mille: u32,
    rng: Rng,
    held: Option<Vec<u8>>,
}

impl Faults {
    fn pass(&mut self, frame: Vec<u8>) -> Vec<Vec<u8>> {
        match self.rng.u32(..1000).checked_div(self.per_mille) {
            Some(0) => Vec::new(),
            Some(1) => vec![frame.clone(), frame],
            Some(2) => self.held.replace(frame).into_iter().collect(),
            _ => [frame].into_iter().chain(self.held.take()).collect(),
        }
    }
}

/// QEMU puts each frame after its length.
struct Card {
    output: TcpStream,
    faults: Faults,
    input: Arc<Mutex<Vec<Vec<u8>>>>,
}

impl Device for Card {
    fn mac(&self) -> [u8; 6] {
        [2, 0, 0, 0, 0, 1]
    }

    fn receive(&mut self, frame: &mut [u8; MAX_FRAME_LEN]) -> Option<usize> {
        let next = self.input.lock().unwrap().pop()?;
        frame[..next.len()].copy_from_slice(&next);
        Some(next.len())
    }

    fn transmit(&mut self, frame: &[u8]) -> bool {
        for frame in self.faults.pass(frame.into()) {
            self.output.write_all(&[&(frame.len() as u32).to_be_bytes(), &frame[..]].concat()).unwrap();
        }
        true
    }

    fn flush(&mut self) {}
}

/// It has no sockets but its connections, which it polls, and no quota.
struct Client;

impl Ports for Client {
    fn listener(&self, _: SocketAddr, _: SocketAddr) -> Option<ListenerId> {
        None
    }

    fn deliver(&self, _: &Datagram) -> bool {
        true
    }

    fn capture(&self, _: &Frame) {}

    fn error(&self, _: Protocol, _: SocketAddr, _: SocketAddr, _: escrow_abi::Errno) {}
}

impl Owner for Client {
    fn wake(&self) {}

    fn charge(&self, _: usize) -> Option<Box<dyn Send>> {
        Some(Box::new(()))
    }
}

struct Wire {
    guest: Running,
    stack: Stack,
    from_guest: Receiver<Vec<u8>>,
    input: Arc<Mutex<Vec<Vec<u8>>>>,
    start: Instant,
}

impl Wire {
    /// `server` is Perl, which has `$listener`.
    fn start(server: &str, per_mille: u32) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let backend = format!("socket,id=net,connect={}", listener.local_addr().unwrap());
        let words = ["-netdev", &backend, "-device", "virtio-net-pci,netdev=net,romfile="];
        let run = words
            .iter()
            .fold(Run::snapshot().time_limit(TIME_LIMIT), |run, word| run.option("--qemu-arg", word));
        let guest = run.start_shell(&format!(
            "ulimit -n 20000; perl -e '{PRELUDE} syswrite STDOUT, qq(ready\n); {server}' && cat"
        ));

        let faults = |seed| Faults { per_mille, rng: Rng::with_seed(seed), held: None };
        let ((output, _), (sender, from_guest)) = (listener.accept().unwrap(), mpsc::channel());
        let (mut stream, mut inward) = (output.try_clone().unwrap(), faults(1));
        output.set_nodelay(true).unwrap();
        thread::spawn(move || {
            let mut len = [0; 4];
            while stream.read_exact(&mut len).is_ok() {
                let mut frame = vec![0; u32::from_be_bytes(len) as usize];
                stream.read_exact(&mut frame).ok()?;
                inward.pass(frame).into_iter().try_for_each(|frame| sender.send(frame)).ok()?;
            }
            Some(())
        });

        let (mut stack, input) = (Stack::new(1, Arc::new(Client)), Arc::default());
        stack.add_device(Box::new(Card { output, faults: faults(2), input: Arc::clone(&input) }));
        let address = [[AF_INET as u8, 0, 0, 0], OWN].concat();
        for (request, value) in [(SIOCSIFADDR, &address[..]), (SIOCSIFFLAGS, &[IFF_UP as u8])] {
            let mut data = InterfaceRequest { name: *b"eth0\0           ", value: [0; 24] };
            data.value[..value.len()].copy_from_slice(value);
            stack.interface_ioctl(request as u32, &mut data).unwrap();
        }
        Self { guest, stack, from_guest, input, start: Instant::now() }
    }

    /// Waits a little for a frame, and gives that.
    fn step(&mut self) -> Option<Vec<u8>> {
        assert!(self.start.elapsed().as_secs() < TIME_LIMIT.into(), "the guest has stopped answering");
        let frame = match self.from_guest.recv_timeout(Duration::from_millis(5)) {
            Err(mpsc::RecvTimeoutError::Disconnected) => panic!("the guest has gone"),
            frame => frame.ok(),
        };
        self.input.lock().unwrap().extend(frame.clone());
        self.stack.set_time(self.start.elapsed());
        self.stack.poll();
        self.stack.take_wakeups();
        frame
    }

    fn connect(&mut self, port: u16) -> ConnectionId {
        self.stack
            .connect((OWN, port).into(), (GUEST, PORT).into(), TcpOptions::default(), Arc::new(Client))
            .unwrap()
    }

    /// Until the guest closes it.
    fn read_to_end(&mut self, id: ConnectionId) -> String {
        while !self.stack.status(id).peer_closed {
            self.step();
        }
        let mut buffer = [0; 64];
        let len = self.stack.recv(id, &mut buffer).unwrap();
        String::from_utf8_lossy(&buffer[..len]).into()
    }
}

/// `ESCROW_BYTES` is how much goes each way.
#[test]
fn a_stream_comes_back_unchanged_over_a_link_that_drops_repeats_and_reorders() {
    let total = std::env::var("ESCROW_BYTES").map_or(2 << 20, |text| text.parse().unwrap());
    let mut wire =
        Wire::start("$peer = $listener->accept; syswrite $peer, $_ while sysread $peer, $_, 65536", 10);
    let (id, [mut source, mut expected]) = (wire.connect(1024), [3, 3].map(Rng::with_seed));
    let (mut sent, mut received, mut buffer) = (0, 0, vec![0; 1 << 16]);
    while received < total {
        wire.step();
        let next: Vec<_> =
            (0..wire.stack.status(id).writable.min(total - sent)).map(|_| source.u8(..)).collect();
        sent += wire.stack.send(id, &next).unwrap_or(0);
        let len = wire.stack.recv(id, &mut buffer).unwrap_or(0);
        assert!(buffer[..len].iter().all(|&byte| byte == expected.u8(..)), "after {received} bytes");
        received += len;
    }
    wire.stack.shutdown(id);
    assert_eq!(wire.read_to_end(id), "");
    wire.guest.finish().succeeds();
}

#[test]
fn ten_thousand_connections_from_another_machine_can_be_idle() {
    const COUNT: usize = 10_000;
    /// Those that may be on their way to `accept` at once.
    const OPENING: usize = 200;
    let server = format!(
        "for (1..{COUNT}) {{ accept my $peer, $listener or die $!; push @all, $peer }}
        for (@all[0, -1]) {{ syswrite $_, scalar @all; close $_ }} <STDIN>"
    );
    let (mut wire, mut ids) = (Wire::start(&server, 0), Vec::new());
    for index in 0..COUNT {
        while index >= OPENING && wire.stack.status(ids[index - OPENING]).state == TcpState::SynSent {
            wire.step();
        }
        ids.push(wire.connect(1024 + index as u16));
    }
    // A SYN that meets a full backlog is sent again, so the guest may accept them in another order.
    let count = |wire: &Wire, state| ids.iter().filter(|&&id| wire.stack.status(id).state == state).count();
    while wire.step().is_some() || count(&wire, TcpState::CloseWait) < 2 {
        assert!(wire.stack.status(ids[COUNT - 1]).error.is_none());
    }
    assert_eq!(count(&wire, TcpState::Established), COUNT - 2);
    let closed = ids.iter().find(|&&id| wire.stack.status(id).peer_closed);
    assert_eq!(wire.read_to_end(*closed.unwrap()), COUNT.to_string());
    wire.guest.finish().succeeds();
}

/// The first connection, which sets neither, is the control.
#[test]
fn a_programs_type_of_service_and_its_cork_shape_the_packets() {
    let server = "for $is_set (0, 1) {
        $peer = $listener->accept; setsockopt $peer, 6, 1, 1; setsockopt $peer, 0, 1, 0x10 * $is_set; setsockopt $peer, 6, 3, $is_set;
        sysread $peer, $_, 1; syswrite $peer, q(x) x 1500; sysread $peer, $_, 1; close $peer }";
    let mut wire = Wire::start(server, 0);
    for (port, type_of_service, is_corked) in [(1024, 0, false), (1025, 0x10, true)] {
        let id = wire.connect(port);
        let mut asked = Instant::now();
        while wire.stack.send(id, b"?").is_err() {
            wire.step();
            asked = Instant::now();
        }
        while wire.stack.status(id).readable < 1500 {
            let data = wire.step().filter(|frame| frame.ends_with(b"xxxx"));
            assert!(data.is_none_or(|frame| frame[15] == type_of_service));
        }
        assert!(
            !is_corked || asked.elapsed() >= Duration::from_millis(190),
            "the last 40 bytes did not wait"
        );
        wire.stack.shutdown(id);
        wire.read_to_end(id);
    }
    wire.guest.finish().succeeds();
}
