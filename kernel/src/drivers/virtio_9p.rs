//! virtio-9p: carries 9P messages to a folder that the host shares. The protocol is in `fs-9p`.

use alloc::string::String;
use alloc::vec::Vec;
use core::mem;

use escrow_abi::Errno;
use escrow_fs_9p::Transport;
use escrow_hal::io::{DmaBuffer, DmaSlice};
use escrow_sync::{Mutex, PAGE_SIZE};

use super::virtio::{Chain, ProbeError, Request, RequestQueue, VirtioPci};

const QUEUE_SIZE: usize = 128;
const F_MOUNT_TAG: u64 = 1;
/// Two of these fill the longest chain.
const MAX_MESSAGE: usize = QUEUE_SIZE / 2 * PAGE_SIZE;
/// The size, the type and the tag.
const MESSAGE_HEADER: usize = 7;

pub struct Virtio9p {
    requests: RequestQueue<Exchange>,
    /// Kept for its pages.
    last: Mutex<Exchange>,
    tag: String,
}

#[derive(Default)]
struct Exchange {
    request: Message,
    reply: Message,
}

#[derive(Default)]
struct Message {
    pages: Vec<DmaBuffer>,
    len: usize,
}

impl Message {
    fn set_len(&mut self, len: usize) {
        self.pages.resize_with(self.pages.len().max(len.div_ceil(PAGE_SIZE)), || DmaBuffer::new(PAGE_SIZE));
        self.len = len;
    }

    fn slices(&self) -> impl Iterator<Item = DmaSlice<'_>> {
        let starts = (0..self.len).step_by(PAGE_SIZE);
        starts.zip(&self.pages).map(|(start, page)| page.slice(0..PAGE_SIZE.min(self.len - start)))
    }
}

impl Request for Exchange {
    fn lend<'a>(&'a self, chain: &mut Chain<'a>) {
        self.request.slices().for_each(|slice| chain.device_reads(slice));
        self.reply.slices().for_each(|slice| chain.device_writes(slice));
    }
}

impl Virtio9p {
    pub(super) fn probe(mut transport: VirtioPci) -> Result<Self, ProbeError> {
        if transport.negotiate(F_MOUNT_TAG)? == 0 {
            return Err(ProbeError("a mount tag"));
        }
        let len = usize::from(transport.config::<u16>(0)?);
        let tag = (0..len).map(|index| transport.config(2 + index)).collect::<Result<Vec<u8>, _>>()?;
        let requests = RequestQueue::new(transport.queue(0, QUEUE_SIZE)?, transport.start());
        Ok(Self { requests, last: Mutex::default(), tag: String::from_utf8_lossy(&tag).into_owned() })
    }

    pub fn tag(&self) -> &str {
        &self.tag
    }
}

impl Transport for &Virtio9p {
    /// Messages have up to 256 KiB. If a reply does not fit, QEMU stops the device for good.
    fn exchange(&self, request: &[u8], reply: &mut [u8]) -> Result<usize, Errno> {
        if [request.len(), reply.len()].iter().any(|len| !(MESSAGE_HEADER..=MAX_MESSAGE).contains(len)) {
            return Err(Errno::EMSGSIZE);
        }
        let written;
        let mut exchange = self.last.lock();
        exchange.request.set_len(request.len());
        exchange.reply.set_len(reply.len());
        exchange
            .request
            .pages
            .iter_mut()
            .zip(request.chunks(PAGE_SIZE))
            .for_each(|(to, from)| to.write(0, from));
        (*exchange, written) = self.requests.run_one(mem::take(&mut exchange));
        let reply = reply.get_mut(..written).filter(|_| written >= MESSAGE_HEADER).ok_or(Errno::EIO)?;
        exchange.reply.pages.iter().zip(reply.chunks_mut(PAGE_SIZE)).for_each(|(from, to)| from.read(0, to));
        Ok(written)
    }
}
