//! Stands in for systemd while the transaction is open.
//!
//! The manager runs outside, and cannot see the new files. Every way to ask it for something as root ends in
//! `systemctl`, on the manager's private socket. The kernel leads the members' connections to that socket here.

mod dbus;
mod requests;

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::Path;
use std::time::Duration;

use nix::sys::socket::{getsockopt, sockopt};

use self::dbus::Message;
use crate::queue::Queue;

const MANAGER: &str = "/run/systemd/private";
/// As long as a client of D-Bus waits.
const PATIENCE: Duration = Duration::from_secs(25);
const SERVER_ID: &str = "74787478747874787478747874787478";

pub struct StandIn {
    listener: UnixListener,
    clients: Vec<Client>,
    manager: Manager,
}

struct Client {
    stream: UnixStream,
    input: Vec<u8>,
    /// The lines of the authentication are over.
    has_begun: bool,
}

/// The real one, which is only asked questions.
#[derive(Default)]
struct Manager(Option<(UnixStream, Vec<u8>)>);

/// Only root can use the manager's socket. Ask before `xbegin`, or the manager could not replace it.
pub fn is_needed() -> bool {
    nix::unistd::geteuid().is_root() && Path::new(MANAGER).exists()
}

pub fn is_active(unit: &str) -> bool {
    requests::is_active(&mut Manager::default(), unit)
}

impl StandIn {
    pub fn start() -> io::Result<Self> {
        let name =
            format!("tx-services-{:x}", std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ()));
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
        listener.set_nonblocking(true)?;
        libtx::raw::intercept(MANAGER, name.as_bytes()).map_err(io::Error::other)?;
        Ok(Self { listener, clients: Vec::new(), manager: Manager::default() })
    }

    /// When one of these can be read, [`Self::serve`] has work.
    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.clients.iter().map(|client| client.stream.as_fd()).chain([self.listener.as_fd()])
    }

    pub fn serve(&mut self, queue: &Queue) {
        while let Ok((stream, _)) = self.listener.accept() {
            let is_root = getsockopt(&stream, sockopt::PeerCredentials).is_ok_and(|peer| peer.uid() == 0);
            if is_root && stream.set_write_timeout(Some(PATIENCE)).is_ok() {
                self.clients.push(Client { stream, input: Vec::new(), has_begun: false });
            }
        }
        self.clients.retain_mut(|client| client.serve(&mut self.manager, queue).is_ok());
        if self.clients.is_empty() {
            // The manager sends its signals to every connection, and nobody would read them.
            self.manager = Manager::default();
        }
    }
}

impl Client {
    fn serve(&mut self, manager: &mut Manager, queue: &Queue) -> io::Result<()> {
        self.stream.set_nonblocking(true)?;
        let read = read_more(&self.stream, &mut self.input);
        self.stream.set_nonblocking(false)?;
        while let Some(end) = self.input.iter().position(|&byte| byte == b'\n').filter(|_| !self.has_begun) {
            let line: Vec<_> = self.input.drain(..=end).filter(|&byte| byte != 0).collect();
            let reply = match String::from_utf8_lossy(&line).split_whitespace().collect::<Vec<_>>()[..] {
                ["AUTH", "EXTERNAL"] => "DATA\r\n".into(),
                ["AUTH", "EXTERNAL", _] | ["DATA", ..] => format!("OK {SERVER_ID}\r\n"),
                ["AUTH", ..] => "REJECTED EXTERNAL\r\n".into(),
                ["BEGIN"] => String::new(),
                _ => "ERROR\r\n".into(),
            };
            self.has_begun = reply.is_empty();
            self.stream.write_all(reply.as_bytes())?;
        }
        while self.has_begun
            && let Some(bytes) = take_message(&mut self.input)?
        {
            let message = Message::parse(&bytes).ok_or(ErrorKind::InvalidData)?;
            if message.is_call {
                self.stream.write_all(&requests::answer(&message, &bytes, manager, queue))?;
            }
        }
        read.or_else(|error| if error.kind() == ErrorKind::WouldBlock { Ok(()) } else { Err(error) })
    }
}

impl Manager {
    /// The reply to `call`.
    fn ask(&mut self, call: &[u8], serial: u32) -> io::Result<Vec<u8>> {
        let (mut stream, mut input) = self.0.take().map_or_else(Self::connect, Ok)?;
        stream.write_all(call)?;
        loop {
            match take_message(&mut input)? {
                None => read_more(&stream, &mut input)?,
                Some(reply) if Message::parse(&reply).is_some_and(|it| it.reply_serial == Some(serial)) => {
                    self.0 = Some((stream, input));
                    return Ok(reply);
                }
                Some(_) => {}
            }
        }
    }

    fn connect() -> io::Result<(UnixStream, Vec<u8>)> {
        let (mut stream, mut input) = (UnixStream::connect(MANAGER)?, Vec::new());
        stream.set_read_timeout(Some(PATIENCE))?;
        // The user's number, 0, in hexadecimal ASCII. systemd overlooks a call that comes along with `BEGIN`.
        stream.write_all(b"\0AUTH EXTERNAL 30\r\nBEGIN\r\n")?;
        let end = loop {
            match input.iter().position(|&byte| byte == b'\n') {
                Some(end) => break end,
                None => read_more(&stream, &mut input)?,
            }
        };
        if !input.starts_with(b"OK ") {
            return Err(ErrorKind::PermissionDenied.into());
        }
        Ok((stream, input.split_off(end + 1)))
    }
}

fn read_more(mut stream: &UnixStream, input: &mut Vec<u8>) -> io::Result<()> {
    let mut buffer = [0; 16 << 10];
    match stream.read(&mut buffer)? {
        0 => return Err(ErrorKind::UnexpectedEof.into()),
        len => input.extend(&buffer[..len]),
    }
    Ok(())
}

fn take_message(input: &mut Vec<u8>) -> io::Result<Option<Vec<u8>>> {
    let len = dbus::whole_len(input).map_err(|()| ErrorKind::InvalidData)?;
    Ok(len.map(|len| input.drain(..len).collect()))
}
