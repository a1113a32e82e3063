//! The guest's network: QEMU's user networking, which needs no root.
//!
//! Without `--net` QEMU passes nothing but the ports that were named. For each connection to a forwarded one it starts
//! [`relay`], since its own forwarding takes only one.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, SocketAddrV4, TcpListener, TcpStream};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::os::linux::net::TcpStreamExt;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use escrow_abi::launch::Kind;
use nix::errno::Errno;
use nix::libc::{SYS_pidfd_getfd, SYS_pidfd_open, c_long, linger, syscall};
use nix::sys::socket::{Backlog, getsockopt, listen, setsockopt, sockopt};

/// The host's loopback, as the guest sees it.
pub const HOST: &str = "10.0.2.2";
const GUEST: &str = "10.0.2.15";
const NAME_SERVER: &str = "10.0.2.3";
/// QEMU cannot forward ports of its own address, so without `--net` it takes this one, and leaves [`HOST`] free.
const CLOSED_GATEWAY: &str = "10.0.2.1";
const ORPHAN_CHECK: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
pub struct Published {
    pub host: SocketAddrV4,
    pub guest_port: u16,
}

#[derive(Clone)]
pub struct Network {
    /// The guest reaches all that the host does, its loopback included.
    pub is_open: bool,
    pub published: Vec<Published>,
    pub forwarded: BTreeSet<u16>,
}

impl Network {
    pub(super) fn qemu_arguments(&self) -> Result<[String; 4]> {
        let mut backend = String::from("user,id=net");
        for Published { host, guest_port } in &self.published {
            backend += &format!(",hostfwd=tcp:{host}-{GUEST}:{guest_port}");
        }
        if !self.is_open {
            backend += &format!(",restrict=on,ipv4=on,ipv6=off,host={CLOSED_GATEWAY}");
            let launcher = Path::new("/proc/self").canonicalize().context("cannot find /proc/self")?;
            for port in &self.forwarded {
                backend +=
                    &format!(",guestfwd=tcp:{HOST}:{port}-cmd:{0}/exe relay {port} {0}", launcher.display());
            }
        }
        // The boot ROM would only slow the start.
        Ok(["-netdev".into(), backend, "-device".into(), "virtio-net-pci,netdev=net,romfile=".into()])
    }

    /// QEMU listens on a published port with a backlog of one, so clients that come together would be reset. This
    /// borrows its sockets, as a debugger may, and listens again.
    pub(super) fn widen_backlogs(&self, qemu: u32) -> io::Result<()> {
        let new_fd = |number, [first, second]: [c_long; 2]| {
            // SAFETY: both calls take only numbers, and return a descriptor that nothing else owns.
            unsafe {
                Errno::result(syscall(number, first, second, 0)).map(|fd| OwnedFd::from_raw_fd(fd as i32))
            }
        };
        if self.published.is_empty() {
            return Ok(());
        }
        let process = new_fd(SYS_pidfd_open, [qemu.into(), 0])?;
        for entry in fs::read_dir(format!("/proc/{qemu}/fd"))? {
            let number = entry?.file_name().to_string_lossy().parse().map_err(io::Error::other)?;
            let Ok(socket) =
                new_fd(SYS_pidfd_getfd, [process.as_raw_fd().into(), number]).map(TcpListener::from)
            else {
                continue;
            };
            let is_published =
                |address| self.published.iter().any(|published| address == SocketAddr::V4(published.host));
            if socket.local_addr().is_ok_and(is_published) && getsockopt(&socket, sockopt::AcceptConn)? {
                listen(&socket, Backlog::MAXCONN)?;
            }
        }
        Ok(())
    }

    /// For `init`. With no default route, a connection to the outside fails at once.
    pub(super) fn settings(&self) -> Vec<(Kind, String)> {
        let mut settings = vec![(Kind::Address, format!("{GUEST}/24"))];
        if self.is_open {
            let more = [
                (Kind::Gateway, HOST),
                (Kind::Address, "fec0::15/64"),
                (Kind::Gateway, "fec0::2"),
                (Kind::NameServer, NAME_SERVER),
            ];
            settings.extend(more.map(|(kind, text)| (kind, text.into())));
        } else if self.published.iter().any(|published| !published.host.ip().is_loopback()) {
            // Clients from elsewhere keep their own addresses.
            settings.push((Kind::Gateway, CLOSED_GATEWAY.into()));
        }
        settings
    }
}

/// Joins the guest's connection, which is standard input, to the host's `port`. If either fails, the other is reset.
/// It ends at the latest when `launcher`, a folder of `/proc`, is gone.
pub fn relay(port: u16, launcher: &Path) -> io::Result<()> {
    let guest = TcpStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    reset_on_close(&guest, true)?;
    let server = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    reset_on_close(&server, true)?;
    let (report, ends) = mpsc::channel();
    for (from, to) in [(&guest, &server), (&server, &guest)] {
        let (from, to, report) = (from.try_clone()?, to.try_clone()?, report.clone());
        thread::spawn(move || report.send(copy(from, to)));
    }
    for _ in 0..2 {
        loop {
            match ends.recv_timeout(ORPHAN_CHECK) {
                Err(RecvTimeoutError::Timeout) if launcher.exists() => {}
                end => break end.map_err(io::Error::other)??,
            }
        }
    }
    reset_on_close(&guest, false).and(reset_on_close(&server, false))
}

fn copy(mut from: TcpStream, mut to: TcpStream) -> io::Result<()> {
    to.set_nodelay(true)?;
    let mut buffer = vec![0; 64 << 10];
    loop {
        // QEMU writes one segment at a time under Nagle's rule, so each delayed acknowledgement would cost 40 ms.
        from.set_quickack(true)?;
        match from.read(&mut buffer)? {
            0 => return to.shutdown(Shutdown::Write),
            len => to.write_all(&buffer[..len])?,
        }
    }
}

fn reset_on_close(stream: &TcpStream, resets: bool) -> io::Result<()> {
    Ok(setsockopt(stream, sockopt::Linger, &linger { l_onoff: resets.into(), l_linger: 0 })?)
}
