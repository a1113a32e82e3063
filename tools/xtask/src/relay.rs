//! Ports on the host's loopback, for guests: a listener, a free address, and a relay that makes any server die on cue.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

/// Gives the port. Each client has a thread, until the process ends.
pub fn listen(serve: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static) -> io::Result<u16> {
    let (listener, serve) = (TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?, Arc::new(serve));
    let port = listener.local_addr()?.port();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let serve = serve.clone();
            thread::spawn(move || serve(client));
        }
    });
    Ok(port)
}

/// An address for `--publish`, which stays free while the listener lives. That has the same port at 127.0.0.1, so nobody
/// else can be given it.
pub fn free_address() -> io::Result<(SocketAddr, TcpListener)> {
    let holder = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    Ok((([127, 0, 0, 2], holder.local_addr()?.port()).into(), holder))
}

/// Stands in front of a server.
pub struct Relay {
    pub port: u16,
    sent: Arc<AtomicU64>,
}

impl Relay {
    /// Once the server has sent `lifetime` bytes in all, it hangs up on every client.
    pub fn start(server: u16, lifetime: u64) -> io::Result<Self> {
        let sent = Arc::new(AtomicU64::new(0));
        let count = sent.clone();
        let port = listen(move |client| {
            let server = TcpStream::connect((Ipv4Addr::LOCALHOST, server))?;
            thread::scope(|scope| {
                scope.spawn(|| io::copy(&mut &client, &mut &server).and(server.shutdown(Shutdown::Write)));
                pass_on(&server, &client, &count, lifetime).and(client.shutdown(Shutdown::Both))
            })
        })?;
        Ok(Self { port, sent })
    }

    /// What the server has sent, passed on or not.
    pub fn sent(&self) -> u64 {
        self.sent.load(SeqCst)
    }
}

fn pass_on(
    mut server: &TcpStream,
    mut client: &TcpStream,
    sent: &AtomicU64,
    lifetime: u64,
) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    while sent.load(SeqCst) < lifetime
        && let len @ 1.. = server.read(&mut buffer)? as u64
    {
        let left = lifetime.saturating_sub(sent.fetch_add(len, SeqCst));
        client.write_all(&buffer[..len.min(left) as usize])?;
    }
    Ok(())
}
