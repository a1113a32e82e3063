//! One connection: its state machine, its time-outs, and how it ended.
//!
//! Once the machine is closed it is never run again, and only holds the data that has yet to be read.

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::time::Duration;

use escrow_abi::Errno;
use smoltcp::socket::tcp::State;
use smoltcp::wire::{TcpControl, TcpRepr};

use super::cork::Cork;
use super::engine::{Engine, Machine};
use super::segment::{self, Sequence};
use super::{ListenerId, TcpOptions, Tuple};
use crate::ip::IpLayer;
use crate::{Owner, Result};

// Linux's defaults.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(127);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(63);
const DATA_TIMEOUT: Duration = Duration::from_secs(924);
/// For a connection that its program has closed, since the peer last took anything.
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(60);
const STALL_PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// A buffer cannot grow, so its size depends on how many connections there are: up to this many, this size.
const BUFFER_LENS: [(usize, u16); 4] =
    [(64, u16::MAX), (256, 16 << 10), (1024, 4 << 10), (usize::MAX, 2 << 10)];
/// What a connection takes apart from its buffers.
const OVERHEAD: usize = 1536;

pub(super) enum Holder {
    /// It has yet to be accepted.
    Listener(ListenerId),
    Socket,
    /// It was closed, and only finishes sending.
    Nobody,
}

pub(super) struct Connection {
    pub tuple: Tuple,
    pub holder: Holder,
    pub owner: Option<Arc<dyn Owner>>,
    pub machine: Machine,
    pub options: TcpOptions,
    pub cork: Cork,
    /// Until it has been reported.
    pub error: Option<Errno>,
    pub peer_closed: bool,
    /// Since when the peer has been silent, or has had something to answer.
    pub quiet_since: Duration,
    /// It is in the queue of those that may have something to send.
    pub is_queued: bool,
    pub timer: Option<Duration>,
    pub sequence: Sequence,
    last_probe: Duration,
    _charge: Box<dyn Send>,
}

impl Connection {
    /// There are `others` already. An owner that cannot afford large buffers gets smaller ones.
    pub fn new(
        tuple: Tuple,
        holder: Holder,
        owner: Arc<dyn Owner>,
        others: usize,
        now: Duration,
    ) -> Result<Box<Self>> {
        let mut lens = BUFFER_LENS.iter().filter(|&&(limit, _)| others < limit);
        let charged = lens.find_map(|&(_, len)| Some((len, owner.charge(OVERHEAD + 2 * usize::from(len))?)));
        let (len, _charge) = charged.ok_or(Errno::ENOBUFS)?;
        Ok(Box::new(Self {
            tuple,
            holder,
            owner: Some(owner),
            machine: Machine::new(len),
            options: TcpOptions::default(),
            cork: Cork::default(),
            error: None,
            peer_closed: false,
            quiet_since: now,
            is_queued: false,
            timer: None,
            sequence: Sequence::default(),
            last_probe: now,
            _charge,
        }))
    }

    pub fn state(&self) -> State {
        self.machine.socket().state()
    }

    pub fn is_opening(&self) -> bool {
        matches!(self.state(), State::SynSent | State::SynReceived)
    }

    fn owes_fin(&self) -> bool {
        matches!(self.state(), State::FinWait1 | State::Closing | State::LastAck)
    }

    pub fn awaits_peer(&self) -> bool {
        self.is_opening() || self.owes_fin() || self.machine.socket().send_queue() > 0
    }

    pub fn set_options(&mut self, options: TcpOptions) {
        // As on Linux, turning Nagle's rule off also sends what a cork holds.
        if !options.is_corked || options.no_delay && !self.options.no_delay {
            self.cork.release(self.machine.socket_mut());
        }
        self.options = options;
        self.machine.socket_mut().set_nagle_enabled(!options.no_delay);
    }

    /// Takes as much as fits.
    pub fn send(&mut self, data: &[u8], now: Duration) -> Result<usize> {
        let (is_opening, socket) = (self.is_opening(), self.machine.socket_mut());
        match data.len().min(self.cork.room(socket)) {
            _ if is_opening => Err(Errno::EAGAIN),
            _ if !socket.may_send() => Err(self.error.take().unwrap_or(Errno::EPIPE)),
            0 if !data.is_empty() => Err(Errno::EAGAIN),
            len if self.options.is_corked => {
                self.cork.send(socket, &data[..len], now);
                Ok(len)
            }
            _ => socket.send_slice(data).map_err(|_| Errno::EPIPE),
        }
    }

    pub fn end_output(&mut self) {
        self.cork.release(self.machine.socket_mut());
        self.machine.socket_mut().close();
    }

    pub fn fail(&mut self, error: Errno) {
        self.machine.socket_mut().abort();
        self.error = Some(error);
    }

    /// As [`Self::fail`], and the peer is told.
    pub fn reset(&mut self, ip: &mut IpLayer, error: Errno) {
        if self.state() != State::Closed {
            if self.state() != State::SynSent {
                segment::send(ip, self.tuple, self.options.marks, self.sequence.bare(TcpControl::Rst));
            }
            self.fail(error);
        }
    }

    pub fn input(&mut self, engine: &mut Engine, ip: &mut IpLayer, mut segment: TcpRepr) {
        let before = self.state();
        if before != State::Listen && !self.sequence.admits(&segment) {
            return self.refuse(ip, &segment);
        }
        let makes_progress = before != State::Listen && self.sequence.note_received(&segment);
        if makes_progress || !(matches!(self.holder, Holder::Nobody) || self.is_opening()) {
            self.quiet_since = ip.now;
        }
        let end = segment.seq_number + segment.payload.len();
        let is_new = !segment.payload.is_empty() && self.sequence.rcv_nxt.is_some_and(|next| end > next);
        if is_new && matches!(self.holder, Holder::Nobody) && !self.peer_closed {
            return self.reset(ip, Errno::ECONNRESET);
        }
        // Repeated acknowledgements make `smoltcp` forget to send a lone FIN again.
        let is_repeat = segment.segment_len() == 0 && segment.control != TcpControl::Rst && !makes_progress;
        let has_lone_fin = self.owes_fin() && self.machine.socket().send_queue() == 0;
        let is_due =
            segment.ack_number == Some(self.sequence.snd_una) && !self.sequence.is_all_acknowledged();
        if is_repeat && has_lone_fin && is_due {
            return;
        }
        // It would take a FIN even if the window cut off the data before it.
        let is_fin = segment.control == TcpControl::Fin;
        segment::limit_options(ip, self.tuple, &mut segment);
        if matches!(before, State::Listen | State::SynSent) {
            self.cork.segment_len = segment.max_seg_size;
        }
        // No reply can carry the acknowledgement before the peer has pushed, and it may be waiting for that to go on.
        self.machine.delay_acks(segment.control == TcpControl::Psh && !self.options.acks_at_once);
        if is_fin && !segment.payload.is_empty() {
            self.feed(engine, ip, &TcpRepr { control: TcpControl::None, ..segment });
            (segment.seq_number, segment.payload) = (end, &[]);
        }
        self.feed(engine, ip, &segment);

        let after = self.state();
        if is_fin && !self.peer_closed && matches!(after, State::CloseWait | State::Closing | State::TimeWait)
        {
            (self.peer_closed, self.sequence.rcv_nxt) = (true, Some(end + 1));
        }
        if segment.control == TcpControl::Rst && matches!(after, State::Closed | State::Listen) {
            self.fail(match before {
                State::SynSent => Errno::ECONNREFUSED,
                State::CloseWait => Errno::EPIPE,
                _ => Errno::ECONNRESET,
            });
        }
    }

    /// Tells a peer that has other numbers what ours are, so that it can reset its old connection or ours.
    fn refuse(&mut self, ip: &mut IpLayer, segment: &TcpRepr) {
        let answer = match segment.control {
            _ if self.is_opening() && segment.ack_number.is_some() => segment::reset_for(segment),
            TcpControl::Syn if !self.is_opening() => Some(self.sequence.bare(TcpControl::None)),
            _ => None,
        };
        answer.into_iter().for_each(|answer| segment::send(ip, self.tuple, self.options.marks, answer));
    }

    fn feed(&mut self, engine: &mut Engine, ip: &mut IpLayer, segment: &TcpRepr) {
        if self.state() != State::Closed {
            let (now, send) = (ip.now, sender(ip, self.tuple, self.options, &mut self.sequence));
            engine.receive(&mut self.machine, now, self.tuple, segment, send);
        }
    }

    /// Sends what is due, while the device has room. Gives the time at which it must be called again.
    pub fn output(&mut self, engine: &mut Engine, ip: &mut IpLayer) -> Option<Duration> {
        let now = ip.now;
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            self.reset(ip, Errno::ETIMEDOUT);
        }
        if self.state() == State::Closed {
            return None;
        }
        if self.cork.deadline.is_some_and(|deadline| deadline <= now) {
            if !self.awaits_peer() {
                self.quiet_since = now;
            }
            self.cork.release(self.machine.socket_mut());
        }
        let mut next = engine.next_transmit(&self.machine, now);
        if next.is_some_and(|at| at <= now) {
            while !ip.is_congested()
                && engine.transmit(
                    &mut self.machine,
                    now,
                    sender(ip, self.tuple, self.options, &mut self.sequence),
                )
            {}
            next = engine.next_transmit(&self.machine, now);
        }
        if self.next_probe(next).is_some_and(|at| at <= now) {
            self.last_probe = now;
            segment::send(ip, self.tuple, self.options.marks, self.sequence.probe());
        }
        [next, self.next_probe(next), self.deadline(), self.cork.deadline].into_iter().flatten().min()
    }

    /// Besides keep-alive, probes cure a stall: `smoltcp` can lose its timer while the peer's window is shut.
    fn next_probe(&self, next_transmit: Option<Duration>) -> Option<Duration> {
        let (first, interval) = match self.options.keep_alive {
            _ if self.awaits_peer() => {
                next_transmit.is_none().then_some((STALL_PROBE_INTERVAL, STALL_PROBE_INTERVAL))?
            }
            keep_alive => keep_alive.map(|keep_alive| (keep_alive.idle, keep_alive.interval))?,
        };
        let has_probed = self.last_probe > self.quiet_since;
        Some(if has_probed {
            self.last_probe.saturating_add(interval)
        } else {
            self.quiet_since.saturating_add(first)
        })
    }

    fn deadline(&self) -> Option<Duration> {
        let limit = match (self.state(), &self.holder) {
            (State::Closed, _) => return None,
            (_, Holder::Nobody) => ORPHAN_TIMEOUT,
            (State::SynSent, _) => self.options.user_timeout.unwrap_or(CONNECT_TIMEOUT),
            (State::SynReceived, _) => HANDSHAKE_TIMEOUT,
            _ if self.awaits_peer() => self.options.user_timeout.unwrap_or(DATA_TIMEOUT),
            _ => {
                let keep_alive = self.options.keep_alive?;
                keep_alive.idle.saturating_add(keep_alive.interval.saturating_mul(keep_alive.probes))
            }
        };
        Some(self.quiet_since.saturating_add(limit))
    }
}

fn sender(
    ip: &mut IpLayer,
    tuple: Tuple,
    options: TcpOptions,
    sequence: &mut Sequence,
) -> impl FnMut(TcpRepr) {
    move |mut segment| {
        sequence.note_sent(&mut segment);
        segment::send(ip, tuple, options.marks, segment);
    }
}
