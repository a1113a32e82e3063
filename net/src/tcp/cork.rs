//! `TCP_CORK`: what does not fill a segment is kept from the state machine, which would send it.

use alloc::vec::Vec;
use core::time::Duration;

use smoltcp::socket::tcp::Socket;

/// As on Linux.
const MAX_DELAY: Duration = Duration::from_millis(200);
/// RFC 9293's size of a segment, for a peer that names none.
const DEFAULT_SEGMENT_LEN: u16 = 536;

#[derive(Default)]
pub(super) struct Cork {
    /// The socket keeps room for it.
    held: Vec<u8>,
    /// When that must go.
    pub deadline: Option<Duration>,
    /// From the peer's SYN.
    pub segment_len: Option<u16>,
}

impl Cork {
    /// How much more the socket takes.
    pub fn room(&self, socket: &Socket) -> usize {
        let free = socket.send_capacity() - socket.send_queue();
        if socket.may_send() { free.saturating_sub(self.held.len()) } else { 0 }
    }

    /// `data` must fit in the room.
    pub fn send(&mut self, socket: &mut Socket, data: &[u8], now: Duration) {
        let segment_len = self.segment_len.filter(|&len| len != 0).unwrap_or(DEFAULT_SEGMENT_LEN);
        let partial = (self.held.len() + data.len()) % usize::from(segment_len);
        let (whole, rest) = data.split_at(data.len().saturating_sub(partial));
        if !whole.is_empty() {
            self.release(socket);
            let _fits = socket.send_slice(whole);
        }
        if !rest.is_empty() {
            self.held.extend(rest);
            self.deadline.get_or_insert(now + MAX_DELAY);
        }
    }

    pub fn release(&mut self, socket: &mut Socket) {
        if self.deadline.take().is_some() {
            let _fits_unless_closed = socket.send_slice(&core::mem::take(&mut self.held));
        }
    }
}
