//! Answers the clients of a guest that runs in the background, on a Unix socket.
//!
//! A client's first byte is a [`Request`]. Each client has threads of its own, so none holds up another.

use std::collections::{HashMap, VecDeque};
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use escrow_abi::launch::{self, CHUNK_LEN, HEADER_LEN, Kind};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;

use super::link::{Event, ToGuest};

/// How much of a command's output may be on its way to the client.
pub const SESSION_CREDIT: u32 = 256 << 10;
/// A guest that keeps to its credit never queues this much.
const MAX_QUEUED: usize = 4 * SESSION_CREDIT as usize;
const KEPT_LOG: usize = 1 << 20;
/// How long clients get to take their last output, once the guest has ended.
const LAST_CALL: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Request {
    /// From here on, the socket is a session's stream.
    Exec = b'x',
    /// The answer comes when the guest has ended: an exit status, and any complaint.
    Stop = b's',
    Cut = b'c',
    Logs = b'l',
    /// The answer is the state, the launcher's process, the seconds since the start and the root disk, between tabs.
    Describe = b'd',
}

struct Client {
    output: Sender<Vec<u8>>,
    queued: Arc<AtomicUsize>,
}

pub struct Server {
    listener: UnixListener,
    root_disk: String,
    launched: Instant,
    on_ready: Box<dyn Fn() + Send + Sync>,
    ready: OnceLock<()>,
    /// The frame that begins each boot.
    pub(super) greeting: Vec<u8>,
    /// False during a boot.
    is_up: Mutex<bool>,
    came_up: Condvar,
    next_session: AtomicU32,
    clients: Mutex<HashMap<u32, Client>>,
    writers: Mutex<Vec<JoinHandle<()>>>,
    /// Those who wait for the guest to end.
    stoppers: Mutex<Vec<UnixStream>>,
    log: Mutex<VecDeque<u8>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Server {
    /// `on_ready` is called once commands can run.
    pub fn new(
        listener: UnixListener,
        root_disk: String,
        on_ready: impl Fn() + Send + Sync + 'static,
    ) -> Arc<Self> {
        let mut greeting = Vec::new();
        launch::encode(Kind::Serve, &fastrand::u128(..).to_le_bytes(), &mut greeting);
        Arc::new(Self {
            listener,
            root_disk,
            launched: Instant::now(),
            on_ready: Box::new(on_ready),
            ready: OnceLock::new(),
            greeting,
            is_up: Mutex::new(false),
            came_up: Condvar::new(),
            next_session: AtomicU32::new(0),
            clients: Mutex::default(),
            writers: Mutex::default(),
            stoppers: Mutex::default(),
            log: Mutex::default(),
        })
    }

    pub fn was_ready(&self) -> bool {
        self.ready.get().is_some()
    }

    pub fn kept_log(&self) -> Vec<u8> {
        lock(&self.log).clone().into()
    }

    /// Tells those who asked for the end how it went, and lets the other clients take their last output.
    pub fn finish(&self, status: u8, complaint: &str) {
        for mut socket in lock(&self.stoppers).drain(..) {
            let _ = socket.write_all(&[&[status], complaint.as_bytes()].concat());
        }
        lock(&self.clients).clear();
        let since = Instant::now();
        while !lock(&self.writers).iter().all(JoinHandle::is_finished) && since.elapsed() < LAST_CALL {
            thread::sleep(Duration::from_millis(1));
        }
    }

    pub(super) fn listen(self: &Arc<Self>, guest: ToGuest, events: Sender<Event>) {
        let server = self.clone();
        thread::spawn(move || {
            for socket in server.listener.incoming() {
                let Ok(socket) = socket else {
                    // Descriptors have run out, and come back as commands end.
                    thread::sleep(Duration::from_millis(50));
                    continue;
                };
                let (server, guest, events) = (server.clone(), guest.clone(), events.clone());
                // Without a thread, the client finds its socket closed.
                let _ = thread::Builder::new().spawn(move || server.answer(socket, &guest, &events));
            }
        });
    }

    pub(super) fn find_greeting(&self, bytes: &[u8]) -> Option<usize> {
        launch::find(bytes, &self.greeting)
    }

    /// Ends the sessions of the boot before. New ones wait for [`Self::announce`].
    pub(super) fn begin_boot(&self, guest: &ToGuest) {
        let mut is_up = lock(&self.is_up);
        *is_up = false;
        lock(&self.clients).clear();
        guest.send(Kind::Serve, &self.greeting[HEADER_LEN..]);
    }

    pub(super) fn is_stopping(&self) -> bool {
        !lock(&self.stoppers).is_empty()
    }

    pub(super) fn announce(&self) {
        *lock(&self.is_up) = true;
        self.came_up.notify_all();
        self.ready.get_or_init(|| (self.on_ready)());
    }

    pub(super) fn log(&self, line: &str) {
        let mut log = lock(&self.log);
        log.extend(line.bytes().chain([b'\n']));
        while log.len() > KEPT_LOG {
            while log.pop_front().is_some_and(|byte| byte != b'\n') {}
        }
    }

    pub(super) fn deliver(&self, session: u32, bytes: &[u8]) {
        let mut clients = lock(&self.clients);
        let Some(client) = clients.get(&session).filter(|_| !bytes.is_empty()) else { return };
        let is_within_credit = client.queued.fetch_add(bytes.len(), Relaxed) < MAX_QUEUED;
        if !is_within_credit || client.output.send(bytes.into()).is_err() {
            clients.remove(&session);
        }
    }

    pub(super) fn close(&self, session: u32) {
        lock(&self.clients).remove(&session);
    }

    /// `None` if the client is a stranger, makes no sense, or has gone.
    fn answer(&self, mut socket: UnixStream, guest: &ToGuest, events: &Sender<Event>) -> Option<()> {
        getsockopt(&socket, sockopt::PeerCredentials).ok().filter(|peer| peer.uid() == geteuid().as_raw())?;
        let mut byte = [0];
        socket.read_exact(&mut byte).ok()?;
        let known = [Request::Exec, Request::Stop, Request::Cut, Request::Logs, Request::Describe];
        match known.into_iter().find(|&request| request as u8 == byte[0])? {
            Request::Exec => self.carry_session(socket, guest),
            Request::Stop => {
                lock(&self.stoppers).push(socket);
                // Otherwise the session sends it at the end of the boot.
                lock(&self.is_up).then(|| events.send(Event::Stop).ok())?
            }
            Request::Cut => {
                lock(&self.stoppers).push(socket);
                events.send(Event::Cut).ok()
            }
            Request::Logs => socket.write_all(&self.kept_log()).ok(),
            Request::Describe => {
                let state = match (self.is_stopping(), *lock(&self.is_up)) {
                    (true, _) => "stopping",
                    (false, false) => "booting",
                    (false, true) => "running",
                };
                let (process, seconds) = (std::process::id(), self.launched.elapsed().as_secs());
                write!(socket, "{state}\t{process}\t{seconds}\t{}", self.root_disk).ok()
            }
        }
    }

    fn carry_session(&self, socket: UnixStream, guest: &ToGuest) -> Option<()> {
        let (socket, queued) = (Arc::new(socket), Arc::new(AtomicUsize::new(0)));
        let (output, chunks) = mpsc::channel::<Vec<u8>>();
        let (client, to_client) = (Client { output, queued: queued.clone() }, socket.clone());
        let writer = thread::Builder::new().spawn(move || {
            let _ = chunks.iter().try_for_each(|chunk| {
                queued.fetch_sub(chunk.len(), Relaxed);
                (&*to_client).write_all(&chunk)
            });
            let _ = to_client.shutdown(Shutdown::Both);
        });
        {
            let mut writers = lock(&self.writers);
            writers.retain(|writer| !writer.is_finished());
            writers.push(writer.ok()?);
        }
        let session = self.next_session.fetch_add(1, Relaxed);
        let up = self.came_up.wait_while(lock(&self.is_up), |is_up| !*is_up).ok()?;
        lock(&self.clients).insert(session, client);
        guest.send_number(Kind::OpenSession, session);
        drop(up);
        let mut buffer = [0; CHUNK_LEN];
        while let Ok(len @ 1..) = (&*socket).read(&mut buffer) {
            guest.send(Kind::SessionData, &[&session.to_le_bytes(), &buffer[..len]].concat());
        }
        self.close(session);
        guest.send_number(Kind::CloseSession, session);
        Some(())
    }
}
