//! Puts fragmented packets together again, in a bounded amount of memory.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use smoltcp::storage::Assembler;
use smoltcp::wire::IpProtocol;

use crate::ip::Packet;

/// Past this many unfinished packets, the oldest is dropped.
const MAX_UNFINISHED: usize = 16;
const LIFETIME: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Default)]
pub(crate) struct Fragment {
    pub id: u32,
    pub offset: usize,
    pub has_more: bool,
}

impl Fragment {
    pub fn is_partial(&self) -> bool {
        self.offset != 0 || self.has_more
    }
}

#[derive(Default)]
pub(crate) struct Reassembly(Vec<Unfinished>);

struct Unfinished {
    key: (IpAddr, IpAddr, IpProtocol, u32),
    began: Duration,
    payload: Vec<u8>,
    filled: Assembler,
    /// Known once the last fragment has come.
    len: Option<usize>,
}

impl Reassembly {
    /// Gives the payload when it is whole.
    pub fn add(&mut self, packet: &Packet, now: Duration) -> Option<Vec<u8>> {
        let (header, fragment) = (packet.header, packet.fragment?);
        let end = fragment.offset + packet.payload.len();
        if end > header.max_payload_len() || packet.payload.is_empty() {
            return None;
        }
        self.0.retain(|unfinished| now < unfinished.began + LIFETIME);
        let key = (header.source, header.destination, header.protocol, fragment.id);
        let at = self.0.iter().position(|unfinished| unfinished.key == key).unwrap_or_else(|| {
            self.0.drain(..self.0.len().saturating_sub(MAX_UNFINISHED - 1));
            self.0.push(Unfinished {
                key,
                began: now,
                payload: Vec::new(),
                filled: Assembler::new(),
                len: None,
            });
            self.0.len() - 1
        });
        let unfinished = &mut self.0[at];
        unfinished.filled.add(fragment.offset, packet.payload.len()).ok()?;
        unfinished.payload.resize(end.max(unfinished.payload.len()), 0);
        unfinished.payload[fragment.offset..end].copy_from_slice(packet.payload);
        if !fragment.has_more {
            unfinished.len = Some(end);
        }
        let len = unfinished.len.filter(|&len| unfinished.filled.peek_front() >= len)?;
        Some(self.0.remove(at).payload).filter(|payload| payload.len() == len)
    }
}
