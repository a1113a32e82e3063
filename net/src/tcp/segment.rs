//! What passes between the wire and `smoltcp`'s state machine.
//!
//! That trusts its peer too far: it takes an acknowledgement of what was never sent, and panics on sequence numbers
//! half the circle away. So [`Sequence`] follows the connection's numbers, and admits only what fits them. Windows
//! are never scaled, since no buffer is over 64 KiB.

use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{IPV6_MIN_MTU, IpProtocol, TCP_HEADER_LEN, TcpControl, TcpPacket, TcpRepr, TcpSeqNumber};

use super::Tuple;
use crate::ip::{Header, IpLayer, Marks};

/// Numbers that differ by more than this cannot belong to the same window.
const MAX_DISTANCE: u32 = 1 << 20;

fn is_near(one: TcpSeqNumber, other: TcpSeqNumber) -> bool {
    one.0.wrapping_sub(other.0).unsigned_abs() <= MAX_DISTANCE
}

/// The names are those of RFC 9293.
#[derive(Default)]
pub(super) struct Sequence {
    pub snd_una: TcpSeqNumber,
    /// It does not go back for a retransmission. `None` until the SYN has left.
    snd_nxt: Option<TcpSeqNumber>,
    snd_wnd: u16,
    /// As last told to the peer.
    pub rcv_nxt: Option<TcpSeqNumber>,
    rcv_wnd: u16,
}

impl Sequence {
    pub fn admits(&self, segment: &TcpRepr) -> bool {
        let Some(snd_nxt) = self.snd_nxt else { return false };
        let is_known = |ack| is_near(ack, snd_nxt) && ack <= snd_nxt;
        self.rcv_nxt.is_none_or(|rcv_nxt| is_near(segment.seq_number, rcv_nxt))
            && (segment.control == TcpControl::Rst || segment.ack_number.is_none_or(is_known))
    }

    /// For a segment that was admitted. True if it acknowledges something new.
    pub fn note_received(&mut self, segment: &TcpRepr) -> bool {
        let ack = segment.ack_number.filter(|&ack| segment.control != TcpControl::Rst && ack >= self.snd_una);
        ack.is_some_and(|ack| {
            self.snd_wnd = segment.window_len;
            core::mem::replace(&mut self.snd_una, ack) != ack
        })
    }

    /// After a time-out `smoltcp` numbers its bare acknowledgements too low, and the peer would ignore them.
    pub fn note_sent(&mut self, segment: &mut TcpRepr) {
        if self.snd_nxt.is_none() {
            self.snd_una = segment.seq_number;
        }
        if segment.control == TcpControl::Rst {
            return;
        }
        if segment.segment_len() == 0 {
            segment.seq_number = self.acceptable();
        }
        let end = segment.seq_number + segment.segment_len();
        self.snd_nxt = Some(self.snd_nxt.map_or(end, |old| old.max(end)));
        (self.rcv_nxt, self.rcv_wnd) = (segment.ack_number, segment.window_len);
    }

    pub fn is_all_acknowledged(&self) -> bool {
        self.snd_nxt == Some(self.snd_una)
    }

    /// The highest number that is inside the peer's window.
    fn acceptable(&self) -> TcpSeqNumber {
        self.snd_nxt.unwrap_or(self.snd_una).min(self.snd_una + self.snd_wnd.into())
    }

    /// A segment with no data.
    pub fn bare(&self, control: TcpControl) -> TcpRepr<'static> {
        TcpRepr { window_len: self.rcv_wnd, ..bare(control, self.acceptable(), self.rcv_nxt) }
    }

    /// It is just below the peer's window, so the peer must answer.
    pub fn probe(&self) -> TcpRepr<'static> {
        TcpRepr { seq_number: self.snd_una - 1, ..self.bare(TcpControl::None) }
    }
}

pub(super) fn bare(
    control: TcpControl,
    seq_number: TcpSeqNumber,
    ack_number: Option<TcpSeqNumber>,
) -> TcpRepr<'static> {
    TcpRepr {
        src_port: 0,
        dst_port: 0,
        control,
        seq_number,
        ack_number,
        window_len: 0,
        window_scale: None,
        max_seg_size: None,
        sack_permitted: false,
        sack_ranges: [None; 3],
        timestamp: None,
        payload: &[],
    }
}

/// Leaves a SYN, in either direction, only the options that are in use.
pub(super) fn limit_options(ip: &IpLayer, tuple: Tuple, segment: &mut TcpRepr) {
    segment.window_scale = None;
    if let Some(size) = &mut segment.max_seg_size {
        // The path's MTU is not discovered. Routers split IPv4 packets, and every IPv6 link takes this much.
        let path = ip.route(tuple.remote, 0).ok().filter(|_| tuple.remote.is_ipv4());
        let headers = Header::new(tuple.local, tuple.remote, IpProtocol::Tcp).len() + TCP_HEADER_LEN;
        *size = usize::from(*size).min(path.map_or(IPV6_MIN_MTU, |(path, _)| path.mtu) - headers) as u16;
    }
}

/// A segment that cannot leave counts as lost.
pub(super) fn send(ip: &mut IpLayer, tuple: Tuple, marks: Marks, mut segment: TcpRepr) {
    (segment.src_port, segment.dst_port) = (tuple.local_port, tuple.remote_port);
    limit_options(ip, tuple, &mut segment);
    let header = Header { marks, ..Header::new(tuple.local, tuple.remote, IpProtocol::Tcp) };
    let _lost = ip.output(header, 0, segment.buffer_len(), |bytes| {
        let (source, destination) = (tuple.local.into(), tuple.remote.into());
        segment.emit(
            &mut TcpPacket::new_unchecked(&mut *bytes),
            &source,
            &destination,
            &ChecksumCapabilities::ignored(),
        );
        let checksum = header.checksum(bytes);
        TcpPacket::new_unchecked(bytes).set_checksum(checksum);
    });
}

/// The answer to a segment that belongs to no connection.
pub(super) fn reset_for(segment: &TcpRepr) -> Option<TcpRepr<'static>> {
    match segment.ack_number {
        _ if segment.control == TcpControl::Rst => None,
        Some(ack) => Some(bare(TcpControl::Rst, ack, None)),
        None => {
            Some(bare(TcpControl::Rst, TcpSeqNumber(0), Some(segment.seq_number + segment.segment_len())))
        }
    }
}
