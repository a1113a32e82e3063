//! Runs `smoltcp`'s TCP state machine for one connection at a time: segments in, segments out.
//!
//! Each connection is alone in a set of sockets, so nothing is searched.

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;
use core::time::Duration;

use escrow_abi::Errno;
use smoltcp::iface::{Config, Interface, PollResult, SocketHandle, SocketSet, SocketStorage};
use smoltcp::phy::{ChecksumCapabilities, Medium};
use smoltcp::socket::tcp::{CongestionControl, Socket, SocketBuffer};
use smoltcp::time::Instant;
use smoltcp::wire::{HardwareAddress, IpProtocol, TcpPacket, TcpRepr};

use super::Tuple;
use crate::Result;
use crate::ethernet::MAX_FRAME_LEN;
use crate::fragments::Fragment;
use crate::ip::{Header, Packet};
use crate::phy::{Phy, duration, instant};

/// `smoltcp` never retransmits in under a second. Its clock runs this much faster, which gives nearly Linux's 200 ms.
const CLOCK_RATE: u32 = 4;
/// As on Linux. With less, a busy server's requests would each get an acknowledgement before their reply.
const ACK_DELAY: Duration = Duration::from_millis(40);

pub(super) struct Engine {
    interface: Interface,
    input: Vec<u8>,
    output: Box<[u8; MAX_FRAME_LEN]>,
}

/// One connection's state machine and buffers.
pub(super) struct Machine {
    set: SocketSet<'static>,
    handle: SocketHandle,
}

impl Machine {
    pub fn new(buffer_len: u16) -> Self {
        let buffer = || SocketBuffer::new(vec![0; buffer_len.into()]);
        let mut socket = Socket::new(buffer(), buffer());
        socket.set_congestion_control(CongestionControl::Reno);
        let mut set = SocketSet::new(vec![SocketStorage::EMPTY]);
        Self { handle: set.add(socket), set }
    }

    /// For the data that comes next.
    pub fn delay_acks(&mut self, delays: bool) {
        self.socket_mut()
            .set_ack_delay(Some(if delays { ACK_DELAY * CLOCK_RATE } else { Duration::ZERO }.into()));
    }

    pub fn socket(&self) -> &Socket<'static> {
        self.set.get(self.handle)
    }

    pub fn socket_mut(&mut self) -> &mut Socket<'static> {
        self.set.get_mut(self.handle)
    }
}

fn clock(now: Duration) -> Instant {
    instant(now * CLOCK_RATE)
}

/// It does not check the checksum.
pub(super) fn parse<'a>(packet: &Packet<'a>) -> Option<TcpRepr<'a>> {
    let (source, destination) = (packet.header.source.into(), packet.header.destination.into());
    let segment = TcpPacket::new_checked(packet.payload).ok()?;
    TcpRepr::parse(&segment, &source, &destination, &ChecksumCapabilities::ignored()).ok()
}

fn phy<'a>(
    input: Option<&'a [u8]>,
    buffer: &'a mut [u8; MAX_FRAME_LEN],
    mut send: impl FnMut(TcpRepr),
) -> Phy<'a, impl FnMut(&[u8])> {
    let output = move |bytes: &[u8]| {
        Packet::parse_start(bytes).as_ref().and_then(parse).into_iter().for_each(&mut send)
    };
    Phy { medium: Medium::Ip, input, buffer, output }
}

impl Engine {
    pub fn new(seed: u64) -> Self {
        let (mut config, mut output) = (Config::new(HardwareAddress::Ip), Box::new([0; MAX_FRAME_LEN]));
        config.random_seed = seed;
        let mut interface = Interface::new(config, &mut phy(None, &mut output, |_| {}), Instant::ZERO);
        interface.set_any_ip(true);
        Self { interface, input: Vec::new(), output }
    }

    pub fn connect(&mut self, machine: &mut Machine, tuple: Tuple) -> Result<()> {
        let (remote, local) = ((tuple.remote, tuple.remote_port), (tuple.local, tuple.local_port));
        machine.socket_mut().connect(self.interface.context(), remote, local).map_err(|_| Errno::EINVAL)
    }

    /// `send` gets the answer, if one is due at once.
    pub fn receive(
        &mut self,
        machine: &mut Machine,
        now: Duration,
        tuple: Tuple,
        segment: &TcpRepr,
        send: impl FnMut(TcpRepr),
    ) {
        let header = Header::new(tuple.remote, tuple.local, IpProtocol::Tcp);
        self.input.resize(header.len() + segment.buffer_len(), 0);
        self.input[..header.len()].fill(0);
        header.emit(&mut self.input, Fragment::default());
        let mut packet = TcpPacket::new_unchecked(&mut self.input[header.len()..]);
        segment.emit(
            &mut packet,
            &tuple.remote.into(),
            &tuple.local.into(),
            &ChecksumCapabilities::ignored(),
        );
        self.interface.poll_ingress_single(
            clock(now),
            &mut phy(Some(&self.input), &mut self.output, send),
            &mut machine.set,
        );
    }

    /// Gives `send` the next segment. False if there is none.
    pub fn transmit(&mut self, machine: &mut Machine, now: Duration, send: impl FnMut(TcpRepr)) -> bool {
        self.interface.poll_egress(clock(now), &mut phy(None, &mut self.output, send), &mut machine.set)
            != PollResult::None
    }

    /// When it next has something to send, if nothing arrives.
    pub fn next_transmit(&mut self, machine: &Machine, now: Duration) -> Option<Duration> {
        self.interface.poll_at(clock(now), &machine.set).map(|at| duration(at) / CLOCK_RATE)
    }
}
