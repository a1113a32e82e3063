//! The whole stack, and the way of a packet up through it.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use smoltcp::wire::IpProtocol;

use crate::ethernet::{Device, MAX_FRAME_LEN};
use crate::fragments::Reassembly;
use crate::interface::LOOPBACK;
use crate::ip::{IpLayer, Packet};
use crate::tcp::Tcp;
use crate::{Owner, Path, Ports, Result};

/// The most packets, timers or connections that one step of a poll serves, since it runs under a lock.
pub(crate) const BATCH: usize = 64;

pub struct Stack {
    pub(crate) ip: IpLayer,
    pub(crate) tcp: Tcp,
    reassembly: Reassembly,
    /// The last poll left frames in a device.
    has_input: bool,
}

impl Stack {
    /// It has only `lo`, which is up. `seed` must be random: sequence numbers come from it.
    pub fn new(seed: u64, ports: Arc<dyn Ports>) -> Self {
        let mut stack = Self::unconfigured(seed, ports);
        _ = stack.ip.set_up(LOOPBACK, true);
        stack.ip.changes.clear();
        stack
    }

    /// The same, but `lo` is down and has no address.
    pub fn unconfigured(seed: u64, ports: Arc<dyn Ports>) -> Self {
        let (ip, tcp) = (IpLayer::new(ports), Tcp::new(seed));
        Self { ip, tcp, reassembly: Reassembly::default(), has_input: false }
    }

    /// Adds `eth0`, `eth1` and so on, down and with no address. Gives the interface's index.
    pub fn add_device(&mut self, device: Box<dyn Device>) -> u32 {
        self.ip.add_device(device)
    }

    /// Call it before each use, with a clock that never goes back.
    pub fn set_time(&mut self, now: Duration) {
        self.ip.now = now;
    }

    pub fn route(&self, destination: IpAddr) -> Result<Path> {
        self.route_by(0, destination)
    }

    /// An `interface` other than 0 is the only one to consider.
    pub fn route_by(&self, interface: u32, destination: IpAddr) -> Result<Path> {
        self.ip.route(destination, interface).map(|(path, _)| path)
    }

    /// `name` ends at its first NUL.
    pub fn interface_index(&self, name: &[u8]) -> Result<u32> {
        self.ip.index_of(name)
    }

    pub fn interface_name(&self, index: u32) -> Result<&str> {
        self.ip.interface(index).map(|interface| &*interface.name)
    }

    /// Whether the address is one of this machine's.
    pub fn is_local(&self, address: IpAddr) -> bool {
        self.ip.is_local(address)
    }

    /// Does a bounded share of the work. Call it when a device interrupts, and at [`Self::next_poll`].
    pub fn poll(&mut self) {
        self.has_input = false;
        self.ip.expire();
        let mut buffer = [0; MAX_FRAME_LEN];
        for index in self.ip.indices() {
            let mut frames = 0;
            while frames < BATCH
                && let Some(len) = self.ip.receive_frame(index, &mut buffer)
            {
                frames += 1;
                if let Some(packet) = self.ip.ethernet_input(index, &buffer[..len]) {
                    self.input(index, packet);
                }
            }
            self.has_input |= frames == BATCH;
            for frame in self.ip.poll_link(index) {
                self.report_unresolved(&frame);
            }
            self.ip.poll_dhcp(index);
        }
        for _ in 0..BATCH {
            let Some(packet) = self.ip.looped.pop_front() else { break };
            self.input(LOOPBACK, &packet);
        }
        self.tcp.poll(&mut self.ip);
    }

    /// When the next poll is due, if no device interrupts. It may be in the past.
    pub fn next_poll(&self) -> Option<Duration> {
        if self.has_input || !self.ip.looped.is_empty() {
            return Some(Duration::ZERO);
        }
        self.ip.next_timer().into_iter().chain(self.tcp.next_poll(&self.ip)).min()
    }

    /// Tells the devices of the frames that they were given. Call it after each use.
    pub fn flush(&mut self) {
        self.ip.links().for_each(|link| link.flush());
    }

    /// The sockets to wake.
    pub fn take_wakeups(&mut self) -> Vec<Arc<dyn Owner>> {
        core::mem::take(&mut self.tcp.wakeups)
    }

    fn input(&mut self, interface: u32, bytes: &[u8]) {
        let Some(packet) = Packet::parse(bytes) else { return };
        if !self.ip.is_valid_source(interface, packet.header.source)
            || self.ip.dhcp_input(interface, &packet)
            || !self.ip.is_for_us(interface, packet.header.destination)
        {
            return;
        }
        if packet.fragment.is_none() {
            self.dispatch(interface, &packet);
        } else if let Some(payload) = self.reassembly.add(&packet, self.ip.now) {
            let whole = packet.header.packet(&payload);
            self.dispatch(interface, &Packet { bytes: &whole, payload: &payload, fragment: None, ..packet });
        }
    }

    fn dispatch(&mut self, interface: u32, packet: &Packet) {
        match packet.header.protocol {
            IpProtocol::Tcp => self.tcp.input(&mut self.ip, packet),
            IpProtocol::Udp => self.udp_input(interface, packet),
            IpProtocol::Icmp | IpProtocol::Icmpv6 => self.icmp_input(interface, packet),
            _ => {}
        }
    }
}
