//! Guests with a network. They talk only to servers that the tests start, on loopback or in a namespace of their own.

mod cached_disk;
mod downloads;
mod open;
mod peers;
mod ports;
mod replies;
mod wire;

use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use escrow_tests::Run;

/// A server that sends back what it gets.
struct Echo {
    port: u16,
    connections: Arc<AtomicUsize>,
}

impl Echo {
    fn start() -> Self {
        Self::on(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap())
    }

    fn on(listener: TcpListener) -> Self {
        let (port, connections) = (listener.local_addr().unwrap().port(), Arc::new(AtomicUsize::new(0)));
        let count = connections.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                count.fetch_add(1, SeqCst);
                thread::spawn(move || io::copy(&mut &client, &mut &client));
            }
        });
        Self { port, connections }
    }

    fn connections(&self) -> usize {
        self.connections.load(SeqCst)
    }

    /// A guest in which `$ECHO` is this server, as a path for bash.
    fn guest(&self) -> Run {
        let path = format!("ECHO=/dev/tcp/10.0.2.2/{}", self.port);
        Run::snapshot().option("--forward", self.port.to_string()).option("--env", path)
    }
}

fn free_address() -> (String, TcpListener) {
    xtask::relay::free_address().map(|(address, holder)| (address.to_string(), holder)).unwrap()
}
