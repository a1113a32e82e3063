//! TCP's rules for sending, receiving and polling on a connection.

use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_sync::PAGE_SIZE;
use escrow_txn::Transaction;
use escrow_txn::queue::Side;

use crate::Result;
use crate::file::{Buffer, Ready};
use crate::mm::quota::Quota;
use crate::net::connection::{Endpoint, MAX_SEGMENT};
use crate::net::diag::SocketState;
use crate::net::message::{Header, Message};
use crate::net::receive_queue::Framing;
use crate::net::{RecvMsg, SocketCall};

/// What a connection may queue while its user is short of quota, as under Linux's memory pressure.
const CAPACITY_UNDER_PRESSURE: usize = 16 << 10;

/// Whether it has been reset, or both ends have finished. Linux's state is then `TCP_CLOSE`.
pub fn has_ended(tx: Option<&Transaction>, endpoint: &Endpoint) -> bool {
    endpoint.failure(tx).is_some()
        || endpoint.has_shut_down_output(tx) && !endpoint.input().view(tx).is_open(Side::Writing)
}

pub fn state(tx: Option<&Transaction>, endpoint: &Endpoint) -> SocketState {
    let is_peer_done = !endpoint.input().view(tx).is_open(Side::Writing);
    match () {
        _ if has_ended(tx, endpoint) => SocketState::Closed,
        _ if !endpoint.is_established() => SocketState::SynSent,
        _ if endpoint.has_shut_down_output(tx) => SocketState::FinWait2,
        _ if is_peer_done => SocketState::CloseWait,
        _ => SocketState::Established,
    }
}

fn peer_window(endpoint: &Endpoint) -> usize {
    endpoint.far().sock.options.peek(None, |options| options.receive_buffer) as usize
}

/// What the peer has had no room for, and what waits for a commit.
pub fn unsent(tx: Option<&Transaction>, endpoint: &Endpoint) -> usize {
    let [visible, delivered] = [tx, None].map(|viewer| endpoint.output().len(viewer, usize::MAX));
    visible.saturating_sub(delivered.min(peer_window(endpoint)))
}

/// How many more bytes may be queued, if any. The queue stands for the buffers of both ends.
fn room(tx: Option<&Transaction>, endpoint: &Endpoint) -> Option<usize> {
    let send_buffer = endpoint.near().sock.options.peek(tx, |options| options.send_buffer) as usize;
    let capacity = send_buffer + peer_window(endpoint);
    let mut room = MAX_SEGMENT;
    let has_room = endpoint.output().has_room(tx, |weight| {
        let is_pressed = endpoint.near().is_short_of_quota.load(Relaxed);
        let capacity = if is_pressed { capacity.min(CAPACITY_UNDER_PRESSURE) } else { capacity };
        room = capacity.saturating_sub(weight);
        if room == 0 {
            // As on Linux, a writer sleeps until a third of its buffer is free, and not for each segment.
            endpoint.output().low_water.store(capacity - send_buffer.min(capacity) / 3, Relaxed);
        }
        room != 0
    });
    has_room.then_some(room)
}

/// How many of `len` bytes to queue now, if any.
pub fn next_segment(
    tx: Option<&Transaction>,
    endpoint: &Endpoint,
    quota: &Quota,
    len: usize,
) -> Option<usize> {
    endpoint.near().is_short_of_quota.store(!quota.is_under_half(), Relaxed);
    room(tx, endpoint).map(|room| len.min(room.next_multiple_of(PAGE_SIZE)).min(MAX_SEGMENT))
}

fn is_writable(tx: Option<&Transaction>, endpoint: &Endpoint) -> bool {
    let is_peer_closed = || !endpoint.output().is_open(tx);
    endpoint.failure(tx).is_some()
        || endpoint.has_shut_down_output(tx)
        || endpoint.is_established() && (room(tx, endpoint).is_some() || is_peer_closed())
}

pub fn poll(tx: Option<&Transaction>, endpoint: &Endpoint) -> Ready {
    let mut ready = endpoint.poll_input(tx);
    let is_output_over = || endpoint.failure(tx).is_some() || endpoint.has_shut_down_output(tx);
    ready.set(Ready::OUT, is_writable(tx, endpoint));
    ready.set(Ready::HUNG_UP, ready.contains(Ready::PEER_DONE) && is_output_over());
    ready
}

pub fn send(call: &SocketCall<'_>, endpoint: &Endpoint, buffer: &mut Buffer<'_>) -> Result<()> {
    let (tx, output, quota) = (call.tx, endpoint.output(), Quota::of(call.caller));
    loop {
        match endpoint.failure(tx) {
            // The count is the call's result, so the error is left for the next.
            Some(_) if buffer.done() != 0 => {
                buffer.limit_remaining(0);
                return Ok(());
            }
            Some(_) => return Err(endpoint.take_error(call)?.unwrap_or(Errno::EPIPE)),
            None if endpoint.has_shut_down_output(tx) => return Err(Errno::EPIPE),
            None if buffer.remaining() == 0 => return Ok(()),
            None => {}
        }
        let before = buffer.done();
        let outcome = match next_segment(tx, endpoint, quota, buffer.remaining())
            .filter(|_| endpoint.is_established())
        {
            Some(len) => {
                call.caller.require_memory(Message::cost(len))?;
                Message::new(quota, buffer, len, Header::default()).and_then(|message| {
                    let _relay = endpoint.claim_relay();
                    output.push(tx, &message)
                })
            }
            None if endpoint.is_established() && !output.is_open(tx) => Err(Errno::EPIPE),
            None => call.wait(Ready::OUT, &endpoint.near().sock.events, || is_writable(tx, endpoint)),
        };
        match outcome {
            Ok(()) if buffer.remaining() == 0 => return Ok(()),
            Ok(()) => {}
            Err(Errno::EPIPE) if endpoint.failure(tx).is_some() => buffer.set_done(before),
            Err(Errno::EPIPE) => {
                buffer.set_done(before + MAX_SEGMENT);
                call.set(&endpoint.near().status, |status| status.wrote_after_close = true)?;
            }
            Err(errno) => {
                buffer.set_done(before);
                return Err(errno);
            }
        }
    }
}

pub fn receive(
    call: &SocketCall<'_>,
    endpoint: &Endpoint,
    buffer: &mut Buffer<'_>,
    msg: &mut RecvMsg,
) -> Result<()> {
    if msg.peeks && msg.waits_for_all && call.may_wait {
        let has_all = || {
            endpoint.is_input_over(call.tx) || endpoint.input().len(call.tx, usize::MAX) >= buffer.remaining()
        };
        match call.wait(Ready::IN, &endpoint.near().sock.events, has_all) {
            Err(errno) if endpoint.input().view(call.tx).is_empty() => return Err(errno),
            _ => {}
        }
    }
    endpoint.receive(call, buffer, msg, if msg.truncates { Framing::Discard } else { Framing::Stream })
}
