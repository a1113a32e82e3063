//! Unix sockets.
//!
//! Messages and connections wait in mailboxes, which hold what leaves a transaction and put back what it
//! took. A shutdown or a close counts for the members at once, and for anybody else from the commit. A
//! socket's own settings change in place, as the flags of an open file do.

mod connect;
mod file;
mod message;
mod names;
mod transfer;

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU64};

use escrow_abi::Errno;
use escrow_fs_api::Ino;
use escrow_sync::{SpinLock, WaitQueue};
pub use message::{Enclosures, Identity};
pub use names::Address;
pub use transfer::Reception;

use self::connect::Arrival;
use self::message::Message;
use self::names::Binding;
use crate::file::Ready;
use crate::file::undo::{Undo, Within, unless_maker};
use crate::ipc::mailbox::Mailbox;
use crate::mm::quota::{Charge, Quota};
use crate::process::Caller;
use crate::{Result, system};

/// The default and the most that a program may ask for, as on Linux.
pub const BUFFER_SIZE: usize = 208 << 10;
/// What a socket and its open file are taken to cost, so that `accept` needs no more.
const SOCKET_BYTES: usize = 2048;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Style {
    Stream = 1,
    Datagram = 2,
    Packets = 5,
}

bitflags::bitflags! {
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Directions: u8 {
        const IN = 1;
        const OUT = 2;
    }
}

pub struct Socket {
    pub style: Style,
    ino: Ino,
    born_in: u64,
    settings: SpinLock<Settings>,
    undo: Undo,
    inbox: Arc<Mailbox<Message>>,
    arrivals: Arc<Mailbox<Arrival>>,
    /// What has been shut down, each with the only transaction for which it counts, or 0.
    shutdowns: SpinLock<Vec<(u64, Directions)>>,
    is_closed: AtomicBool,
    /// The transaction whose members find it closed, or 0.
    closed_in: AtomicU64,
    /// It closed with input unread, and its peer has yet to hear of that.
    was_reset: AtomicBool,
    events: Arc<WaitQueue>,
    /// Woken when a sender or a connector may be able to go on.
    room: WaitQueue,
    /// The `events` of the sockets that are connected to it.
    senders: SpinLock<BTreeMap<Ino, Arc<WaitQueue>>>,
    quota: Quota,
    _charge: Charge,
}

#[derive(Clone)]
struct Settings {
    address: Address,
    binding: Option<Arc<Binding>>,
    link: Link,
    /// Who made the far end, or who called `listen`.
    peer_identity: Option<Identity>,
    options: Options,
}

#[derive(Clone)]
enum Link {
    None,
    Listening { capacity: usize },
    Peer(Arc<Socket>),
}

#[derive(Clone, Copy, Default)]
pub struct Options {
    pub send_buffer: usize,
    pub receive_buffer: usize,
    /// In nanoseconds. Zero is no limit.
    pub send_limit: u64,
    pub receive_limit: u64,
    pub passes_identity: bool,
    /// One bit, by its number, for each switch that means nothing to a Unix socket on Linux either.
    pub switches: u64,
    pub linger: [i32; 2],
}

/// Keeps a socket open. Peers only keep it in memory.
struct Opened(Arc<Socket>);

impl Settings {
    fn peer(&self) -> Option<&Arc<Socket>> {
        match &self.link {
            Link::Peer(peer) => Some(peer),
            _ => None,
        }
    }
}

impl Socket {
    fn open(caller: &Caller, style: Style, born_in: u64) -> Result<Arc<Opened>> {
        let (quota, events) = (Quota::of(caller).clone(), Arc::<WaitQueue>::default());
        let options = Options { send_buffer: BUFFER_SIZE, receive_buffer: BUFFER_SIZE, ..Options::default() };
        let settings = Settings {
            address: Address::default(),
            binding: None,
            link: Link::None,
            peer_identity: None,
            options,
        };
        Ok(Arc::new(Opened(Arc::new(Self {
            style,
            ino: system::nameless_ino(),
            born_in,
            settings: SpinLock::new(settings),
            undo: Undo::new(born_in),
            inbox: Mailbox::new(born_in, events.clone()),
            arrivals: Mailbox::new(born_in, events.clone()),
            shutdowns: SpinLock::default(),
            is_closed: AtomicBool::new(false),
            closed_in: AtomicU64::new(0),
            was_reset: AtomicBool::new(false),
            events,
            room: WaitQueue::new(),
            senders: SpinLock::default(),
            _charge: caller.charge(SOCKET_BYTES, Errno::ENOBUFS)?,
            quota,
        }))))
    }

    /// `change` runs under the lock.
    fn change<T>(
        self: &Arc<Self>,
        within: Within<'_>,
        change: impl FnOnce(&mut Settings) -> Result<T>,
    ) -> Result<T> {
        let (socket, old) = (self.clone(), self.settings.lock().clone());
        self.undo.save(within, move || {
            socket.update(|settings| {
                if !socket.is_closed.load(SeqCst) {
                    *settings = old;
                }
            });
            socket.events.wake_all();
        })?;
        self.update(change)
    }

    /// Keeps the socket among the senders of its peer, and of no other.
    fn update<T>(self: &Arc<Self>, change: impl FnOnce(&mut Settings) -> T) -> T {
        let mut settings = self.settings.lock();
        let (old, value) = (settings.clone(), change(&mut settings));
        let [before, after] = [&old, &*settings].map(Settings::peer);
        if before.map(Arc::as_ptr) != after.map(Arc::as_ptr) {
            before.inspect(|peer| _ = peer.senders.lock().remove(&self.ino));
            after.inspect(|peer| _ = peer.senders.lock().insert(self.ino, self.events.clone()));
        }
        drop(settings);
        value
    }

    pub fn options(&self) -> Options {
        self.settings.lock().options
    }

    pub fn set_options(
        self: &Arc<Self>,
        within: Within<'_>,
        change: impl FnOnce(&mut Options),
    ) -> Result<()> {
        self.change(within, |settings| {
            change(&mut settings.options);
            Ok(())
        })?;
        self.wake_both_ends();
        Ok(())
    }

    pub fn address(&self) -> Address {
        self.settings.lock().address.clone()
    }

    pub fn peer_identity(&self) -> Option<Identity> {
        self.settings.lock().peer_identity
    }

    pub fn is_listening(&self) -> bool {
        matches!(self.settings.lock().link, Link::Listening { .. })
    }

    pub fn peer(&self) -> Option<Arc<Self>> {
        self.settings.lock().peer().cloned()
    }

    /// The peer whose shutdown or close ends the conversation.
    fn partner(&self) -> Option<Arc<Self>> {
        self.peer().filter(|_| self.style != Style::Datagram)
    }

    fn is_closed(&self, view: u64) -> bool {
        self.is_closed.load(SeqCst) || view != 0 && self.closed_in.load(SeqCst) == view
    }

    fn has_shut(&self, direction: Directions, view: u64) -> bool {
        let counts =
            |&(only, shut): &(u64, Directions)| [0, view].contains(&only) && shut.contains(direction);
        self.is_closed(view) || self.shutdowns.lock().iter().any(counts)
    }

    /// Whether nothing will come but what is in the inbox. Output that is held for a commit still may.
    fn is_input_over(&self, view: u64) -> bool {
        self.has_shut(Directions::IN, view)
            || self.partner().is_some_and(|peer| peer.has_shut(Directions::OUT, view))
                && !self.inbox.expects_more(view)
    }

    fn is_output_over(&self, target: &Self, view: u64) -> bool {
        self.has_shut(Directions::OUT, view) || target.has_shut(Directions::IN, view)
    }

    pub fn shut_down(self: &Arc<Self>, within: Within<'_>, directions: Directions) -> Result<()> {
        let holder = unless_maker(within, self.born_in);
        if let Some(own) = holder {
            let (socket, id) = (self.clone(), own.id());
            own.at_end(move |committed| {
                if committed {
                    socket.note_shutdown(0, directions);
                }
                socket.shutdowns.lock().retain(|&(only, _)| only != id);
            })?;
        }
        self.note_shutdown(holder.map_or(0, |own| own.id()), directions);
        Ok(())
    }

    fn note_shutdown(&self, only_for: u64, directions: Directions) {
        let mut shutdowns = self.shutdowns.lock();
        if !shutdowns.contains(&(only_for, directions)) {
            shutdowns.push((only_for, directions));
        }
        drop(shutdowns);
        self.wake_both_ends();
    }

    /// `ECONNRESET`, once, if the peer has closed without reading everything.
    pub fn take_error(&self, within: Within<'_>) -> Result<Option<Errno>> {
        let Some(peer) = self.partner().filter(|peer| peer.was_reset.load(SeqCst)) else { return Ok(None) };
        let restored = peer.clone();
        Undo::new(self.born_in).save(within, move || restored.was_reset.store(true, SeqCst))?;
        Ok(peer.was_reset.swap(false, SeqCst).then_some(Errno::ECONNRESET))
    }

    fn ready(&self, view: u64) -> Ready {
        let (peer, is_input_over, mut ready) = (self.peer(), self.is_input_over(view), Ready::empty());
        let is_idle = peer.is_none() && self.style != Style::Datagram && !self.is_listening();
        let is_output_over = self
            .partner()
            .map_or(self.has_shut(Directions::OUT, view), |peer| self.is_output_over(&peer, view));
        let can_send = |peer: &Arc<Self>| self.need_not_wait_for(peer, view);
        ready
            .set(Ready::IN, is_input_over || self.inbox.has_letters(view) || self.arrivals.has_letters(view));
        ready.set(Ready::OUT, peer.as_ref().map_or(!self.is_listening(), can_send));
        ready.set(Ready::PEER_DONE, is_input_over);
        ready.set(Ready::HUNG_UP, is_idle || is_input_over && is_output_over);
        ready.set(Ready::ERROR, self.partner().is_some_and(|peer| peer.was_reset.load(SeqCst)));
        ready
    }

    fn need_not_wait_for(&self, target: &Self, view: u64) -> bool {
        target.inbox.has_room(view, self.options().send_buffer) || self.is_output_over(target, view)
    }

    fn wake_senders(&self) {
        self.senders.lock().values().for_each(|events| events.wake_all());
        self.room.wake_all();
    }

    fn wake_both_ends(&self) {
        self.events.wake_all();
        self.wake_senders();
        self.peer().inspect(|peer| peer.room.wake_all());
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        let socket = &self.0;
        socket.was_reset.store(socket.inbox.close(), SeqCst);
        socket.is_closed.store(true, SeqCst);
        socket.arrivals.close();
        socket.wake_both_ends();
        socket.update(|settings| (settings.binding, settings.link) = (None, Link::None));
    }
}
