//! The DHCP client. A lease brings an address and a default route, and is renewed by broadcast.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::net::{IpAddr, Ipv4Addr};
use core::time::Duration;

use escrow_abi::Errno;
use linux_raw_sys::netlink::RTPROT_DHCP;
use smoltcp::iface::{Config, Interface, SocketHandle, SocketSet};
use smoltcp::phy::Medium;
use smoltcp::socket::dhcpv4::{Event, Socket};
use smoltcp::wire::{
    DHCP_CLIENT_PORT, DHCP_SERVER_PORT, EthernetAddress, EthernetProtocol, IpProtocol, UdpPacket,
};

use crate::ethernet::MAX_FRAME_LEN;
use crate::ip::{IpLayer, Packet};
use crate::phy::{Phy, duration, instant};
use crate::route::{Rival, Route};
use crate::{Cidr, Result, Stack};

/// However short a lease the server gives.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) struct Dhcp {
    client: Interface,
    sockets: SocketSet<'static>,
    socket: SocketHandle,
    address: Option<Cidr>,
    pub next_poll: Option<Duration>,
}

impl Stack {
    /// Brings the interface up, and keeps it configured by DHCP. `seed` is random.
    pub fn start_dhcp(&mut self, interface: u32, seed: u64) -> Result<()> {
        let mac =
            Some(self.ip.link(interface)?.mac).filter(EthernetAddress::is_unicast).ok_or(Errno::EINVAL)?;
        self.ip.set_up(interface, true)?;
        let mut config = Config::new(mac.into());
        config.random_seed = seed;
        let mut phy = Phy {
            medium: Medium::Ethernet,
            input: None,
            buffer: &mut [0; MAX_FRAME_LEN],
            output: |_: &[u8]| {},
        };
        let (client, mut sockets) =
            (Interface::new(config, &mut phy, instant(self.ip.now)), SocketSet::new(Vec::new()));
        let (socket, next_poll) = (sockets.add(Socket::new()), Some(self.ip.now));
        self.ip.link(interface)?.dhcp =
            Some(Box::new(Dhcp { client, sockets, socket, address: None, next_poll }));
        Ok(())
    }

    pub fn has_lease(&mut self, interface: u32) -> bool {
        self.ip
            .link(interface)
            .is_ok_and(|link| link.dhcp.as_ref().is_some_and(|dhcp| dhcp.address.is_some()))
    }
}

impl IpLayer {
    /// True if the packet was for the client.
    pub fn dhcp_input(&mut self, index: u32, packet: &Packet) -> bool {
        let has_ports =
            |udp: UdpPacket<_>| (udp.src_port(), udp.dst_port()) == (DHCP_SERVER_PORT, DHCP_CLIENT_PORT);
        let is_reply = packet.header.protocol == IpProtocol::Udp
            && packet.header.source.is_ipv4()
            && packet.fragment.is_none()
            && UdpPacket::new_checked(packet.payload).is_ok_and(has_ports);
        let header =
            [&EthernetAddress::BROADCAST.0[..], &[0; 6], &u16::from(EthernetProtocol::Ipv4).to_be_bytes()];
        is_reply && self.run_dhcp(index, Some(&[&header.concat(), packet.bytes].concat())).is_some()
    }

    pub fn poll_dhcp(&mut self, index: u32) {
        let next_poll = self.link(index).ok().and_then(|link| link.dhcp.as_ref()?.next_poll);
        if next_poll.is_some_and(|at| at <= self.now) {
            self.run_dhcp(index, None);
        }
    }

    fn run_dhcp(&mut self, index: u32, input: Option<&[u8]>) -> Option<()> {
        let (mut dhcp, now) = (self.link(index).ok()?.dhcp.take()?, instant(self.now));
        let output = |frame: &[u8]| {
            _ = self.transmit(index, EthernetAddress::BROADCAST, EthernetProtocol::Ipv4, frame.into())
        };
        let mut phy = Phy { medium: Medium::Ethernet, input, buffer: &mut [0; MAX_FRAME_LEN], output };
        dhcp.client.poll_ingress_single(now, &mut phy, &mut dhcp.sockets);
        dhcp.client.poll_egress(now, &mut phy, &mut dhcp.sockets);
        dhcp.next_poll =
            dhcp.client.poll_at(now, &dhcp.sockets).map(|at| duration(at).max(self.now + MIN_POLL_INTERVAL));
        if let Some(event) = dhcp.sockets.get_mut::<Socket>(dhcp.socket).poll() {
            // Root may have removed it already.
            dhcp.address.take().into_iter().for_each(|old| _ = self.remove_address(index, old));
            if let Event::Configured(lease) = event {
                let address =
                    Cidr { address: lease.address.address().into(), prefix_len: lease.address.prefix_len() };
                dhcp.address = self.add_address(index, address.into()).ok().map(|()| address);
                // A router that is not on the link is of no use, but the address still is.
                lease.router.into_iter().for_each(|router| {
                    _ = self.add_route(default_route(index, router.into()), Rival::Refuses)
                });
            }
        }
        self.link(index).ok()?.dhcp = Some(dhcp);
        Some(())
    }
}

fn default_route(interface: u32, gateway: IpAddr) -> Route {
    let destination = Cidr { address: Ipv4Addr::UNSPECIFIED.into(), prefix_len: 0 };
    Route::new(destination, Some(gateway), interface, RTPROT_DHCP)
}
