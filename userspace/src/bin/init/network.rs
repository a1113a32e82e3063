//! Configures the interfaces through route netlink, and the name server without writing to the disk.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::libc::*;
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, socket};

use crate::Kernel;
use crate::mounts::Mounts;
use crate::settings::Settings;

const RESOLV_CONF: &str = "/etc/resolv.conf";
const OWN_RESOLV_CONF: &str = "/run/escrow/resolv.conf";
const HEADER_LEN: usize = 16;
const MAX_LINKS: usize = 8;
const QUIET: Duration = Duration::from_millis(100);
const MAX_DRAIN: Duration = Duration::from_secs(3);

pub fn configure(settings: &Settings, mounts: &Mounts) -> Result<()> {
    // Escrow's is up from the start.
    if mounts.kernel == Kernel::Linux {
        Netlink::open()?.bring_up("lo")?;
    }
    if !settings.addresses.is_empty() {
        let netlink = Netlink::open()?;
        let index = netlink.bring_up("eth0")?;
        for &(address, prefix_len) in &settings.addresses {
            let (family, bytes) = encode(address);
            let info = [[family, prefix_len, IFA_F_NODAD as u8, RT_SCOPE_UNIVERSE], index.to_ne_bytes()];
            netlink
                .add(RTM_NEWADDR, info.as_flattened(), IFA_LOCAL, &bytes)
                .with_context(|| format!("cannot add {address}"))?;
        }
        for &gateway in &settings.gateways {
            let (family, bytes) = encode(gateway);
            let info =
                [family, 0, 0, 0, RT_TABLE_MAIN, RTPROT_BOOT, RT_SCOPE_UNIVERSE, RTN_UNICAST, 0, 0, 0, 0];
            netlink
                .add(RTM_NEWROUTE, &info, RTA_GATEWAY, &bytes)
                .with_context(|| format!("cannot route through {gateway}"))?;
        }
    }
    settings.name_server.map_or(Ok(()), |server| set_name_server(server, mounts).context(RESOLV_CONF))
}

/// Lets closed sockets send what they still hold, by waiting for the counts of packets to stand still.
pub fn drain() {
    let (deadline, mut last) = (Instant::now() + MAX_DRAIN, None);
    while let Ok(counts) = fs::read("/proc/net/dev")
        && last.as_ref() != Some(&counts)
        && Instant::now() < deadline
    {
        last = Some(counts);
        std::thread::sleep(QUIET);
    }
}

/// An image may have the file, lack it, or link it to a place in `/run` that a service would fill.
fn set_name_server(server: IpAddr, mounts: &Mounts) -> Result<()> {
    fs::write(OWN_RESOLV_CONF, format!("nameserver {server}\n"))?;
    let mut target = PathBuf::from(RESOLV_CONF);
    for _ in 0..MAX_LINKS {
        let Ok(next) = fs::read_link(&target) else { break };
        target = target.parent().unwrap_or(&target).join(next);
    }
    let existing = target.ancestors().skip(1).find_map(|dir| dir.canonicalize().ok());
    if existing.is_some_and(|dir| dir.starts_with("/run")) {
        fs::create_dir_all(target.parent().unwrap_or(&target))?;
        return Ok(fs::copy(OWN_RESOLV_CONF, target).map(drop)?);
    }
    mounts.bind_file(Path::new(OWN_RESOLV_CONF), &target)
}

fn encode(address: IpAddr) -> (u8, Vec<u8>) {
    match address {
        IpAddr::V4(address) => (AF_INET as u8, address.octets().into()),
        IpAddr::V6(address) => (AF_INET6 as u8, address.octets().into()),
    }
}

struct Netlink(File);

impl Netlink {
    fn open() -> Result<Self> {
        let socket =
            socket(AddressFamily::Netlink, SockType::Raw, SockFlag::SOCK_CLOEXEC, SockProtocol::NetlinkRoute);
        Ok(Self(socket.context("cannot open a netlink socket")?.into()))
    }

    /// Gives the interface's index.
    fn bring_up(&self, name: &str) -> Result<u32> {
        let index = if_nametoindex(name).with_context(|| format!("cannot find {name}"))?;
        let info = [0, index, IFF_UP as u32, IFF_UP as u32].map(u32::to_ne_bytes);
        self.request(RTM_SETLINK, 0, info.as_flattened())
            .with_context(|| format!("cannot bring up {name}"))?;
        Ok(index)
    }

    /// With one attribute.
    fn add(&self, kind: u16, info: &[u8], attribute: u16, value: &[u8]) -> Result<()> {
        let header = [4 + value.len() as u16, attribute].map(u16::to_ne_bytes);
        self.request(kind, NLM_F_CREATE | NLM_F_REPLACE, &[info, header.as_flattened(), value].concat())
    }

    fn request(&self, kind: u16, flags: i32, body: &[u8]) -> Result<()> {
        let flags = (flags | NLM_F_REQUEST | NLM_F_ACK) as u32;
        let header =
            [(HEADER_LEN + body.len()) as u32, u32::from(kind) | flags << 16, 0, 0].map(u32::to_ne_bytes);
        (&self.0).write_all(&[header.as_flattened(), body].concat())?;
        let mut reply = [0; HEADER_LEN + 4];
        (&self.0).read_exact(&mut reply)?;
        let [.., a, b, c, d] = reply;
        match i32::from_ne_bytes([a, b, c, d]) {
            0 => Ok(()),
            code => Err(Errno::from_raw(-code).into()),
        }
    }
}
