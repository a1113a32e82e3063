//! A socket's options, and those of level `SOL_SOCKET` that are the same in every family.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::{Capabilities, Errno};
use linux_raw_sys::net;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::filter::Filter;
use super::inet::InetOptions;
use super::{Sock, SocketCall};
use crate::Result;
use crate::time::clock::Timeval;

/// Linux's default for a buffer, and the most that a program may ask for.
const BUFFER_SIZE: u32 = 208 << 10;
/// TCP's defaults, which Linux reaches by tuning a connection.
const TCP_BUFFER_SIZES: [u32; 2] = [1 << 20, 128 << 10];
const SMALLEST_SEND_BUFFER: u32 = 4608;
const SMALLEST_RECEIVE_BUFFER: u32 = 2304;
/// Not even root may force more.
const LARGEST_BUFFER: u32 = 8 << 20;

bitflags::bitflags! {
    /// The options that are on or off. The bit of each is its number at `SOL_SOCKET`.
    #[derive(Clone, Copy, Default)]
    pub struct Switches: u64 {
        const REUSE_ADDRESS = 1 << net::SO_REUSEADDR;
        const DONT_ROUTE = 1 << net::SO_DONTROUTE;
        const BROADCAST = 1 << net::SO_BROADCAST;
        const KEEP_ALIVE = 1 << net::SO_KEEPALIVE;
        const OOB_INLINE = 1 << net::SO_OOBINLINE;
        const REUSE_PORT = 1 << net::SO_REUSEPORT;
        const PASS_CREDENTIALS = 1 << net::SO_PASSCRED;
        /// As on a Linux with no security module, there is never a label to pass.
        const PASS_SECURITY = 1 << net::SO_PASSSEC;
        const TIMESTAMP = 1 << net::SO_TIMESTAMP_OLD;
        const TIMESTAMP_NANOS = 1 << net::SO_TIMESTAMPNS_OLD;
        const TIMESTAMPS = Self::TIMESTAMP.bits() | Self::TIMESTAMP_NANOS.bits();
    }
}

#[derive(Clone, Default)]
pub struct Options {
    pub switches: Switches,
    pub send_buffer: u32,
    pub receive_buffer: u32,
    /// In nanoseconds. Zero is no limit.
    pub send_timeout: u64,
    pub receive_timeout: u64,
    /// In seconds.
    pub linger: Option<u32>,
    pub inet: InetOptions,
    pub filter: Option<Arc<Filter>>,
    /// `NETLINK_PKTINFO`, or `PACKET_AUXDATA`.
    pub describes_messages: bool,
}

impl Options {
    pub fn new(family: u32, kind: u32) -> Self {
        let is_tcp = [net::AF_INET, net::AF_INET6].contains(&family) && kind == net::SOCK_STREAM;
        let [send_buffer, receive_buffer] = if is_tcp { TCP_BUFFER_SIZES } else { [BUFFER_SIZE; 2] };
        Self { send_buffer, receive_buffer, ..Self::default() }
    }

    pub fn has(&self, switch: Switches) -> bool {
        self.switches.contains(switch)
    }
}

pub fn encode(value: impl IntoBytes + Immutable) -> Vec<u8> {
    value.as_bytes().into()
}

/// `EINVAL` if `value` is too short.
pub fn decode<T: FromBytes>(value: &[u8]) -> Result<T> {
    T::read_from_prefix(value).map(|(decoded, _)| decoded).map_err(|_| Errno::EINVAL)
}

impl SocketCall<'_> {
    pub fn get_option(&self, level: u32, name: u32) -> Result<Vec<u8>> {
        let (sock, options) = (self.ops.sock(), || self.read(&self.ops.sock().options));
        let timeout = |nanos| Ok(encode(Timeval::from_nanos(nanos)));
        let number = match name {
            _ if level != net::SOL_SOCKET => return self.ops.get_option(self, level, name),
            net::SO_TYPE => sock.kind,
            net::SO_DOMAIN => sock.family,
            net::SO_PROTOCOL => self.ops.protocol(),
            net::SO_ERROR => self.ops.take_error(self)?.map_or(0, |errno| errno.0.into()),
            net::SO_ACCEPTCONN => self.ops.is_listening(self)?.into(),
            net::SO_SNDBUF => options()?.send_buffer,
            net::SO_RCVBUF => options()?.receive_buffer,
            net::SO_SNDLOWAT | net::SO_RCVLOWAT => 1,
            net::SO_LINGER => return Ok(encode(options()?.linger.map_or([0, 0], |seconds| [1, seconds]))),
            net::SO_SNDTIMEO_OLD | net::SO_SNDTIMEO_NEW => return timeout(options()?.send_timeout),
            net::SO_RCVTIMEO_OLD | net::SO_RCVTIMEO_NEW => return timeout(options()?.receive_timeout),
            _ => match self.switch(name) {
                Some(switch) => options()?.has(switch).into(),
                None => return self.ops.get_option(self, level, name),
            },
        };
        Ok(encode(number))
    }

    pub fn set_option(&self, level: u32, name: u32, value: &[u8]) -> Result<()> {
        let Sock { family, options, .. } = self.ops.sock();
        let takes_filters = [net::AF_NETLINK, net::AF_PACKET].contains(family);
        match (level, name) {
            (net::SOL_SOCKET, net::SO_ATTACH_FILTER) if takes_filters => {
                let filter = Some(Filter::read(self.caller, value)?);
                self.set(options, |options| options.filter.clone_from(&filter))?
            }
            (net::SOL_SOCKET, net::SO_BINDTODEVICE | net::SO_BINDTOIFINDEX) => {
                self.ops.set_option(self, level, name, value)?
            }
            (net::SOL_SOCKET, _) => self.update(options, |options| self.apply(options, name, value))?,
            _ => self.ops.set_option(self, level, name, value)?,
        }
        self.ops.options_changed(self.tx);
        self.ops.sock().events.wake_all();
        Ok(())
    }

    fn apply(&self, options: &mut Options, name: u32, value: &[u8]) -> Result<()> {
        let number: u32 = decode(value)?;
        let nanos = || decode::<Timeval>(value)?.to_nanos().map_err(|_| Errno::EDOM);
        // Linux doubles what is asked for, to allow for its own overhead, and programs expect to read that back.
        let size = |smallest: u32| match name {
            net::SO_SNDBUF | net::SO_RCVBUF => Ok((number.min(BUFFER_SIZE) * 2).max(smallest)),
            _ => (self.caller.credentials.require(Capabilities::NET_ADMIN))
                .map(|()| number.saturating_mul(2).clamp(smallest, LARGEST_BUFFER)),
        };
        match name {
            net::SO_SNDBUF | net::SO_SNDBUFFORCE => options.send_buffer = size(SMALLEST_SEND_BUFFER)?,
            net::SO_RCVBUF | net::SO_RCVBUFFORCE => options.receive_buffer = size(SMALLEST_RECEIVE_BUFFER)?,
            net::SO_LINGER => options.linger = Some(decode::<[u32; 2]>(value)?[1]).filter(|_| number != 0),
            net::SO_SNDTIMEO_OLD | net::SO_SNDTIMEO_NEW => options.send_timeout = nanos()?,
            net::SO_RCVTIMEO_OLD | net::SO_RCVTIMEO_NEW => options.receive_timeout = nanos()?,
            net::SO_DETACH_FILTER => _ = options.filter.take().ok_or(Errno::ENOENT)?,
            _ => {
                let switch = self.switch(name).ok_or(Errno::ENOPROTOOPT)?;
                if Switches::TIMESTAMPS.contains(switch) {
                    options.switches.remove(Switches::TIMESTAMPS);
                }
                options.switches.set(switch, number != 0);
            }
        }
        Ok(())
    }

    /// A switch that means nothing to this socket on Linux is kept too. One that would, and is not built, is not.
    fn switch(&self, name: u32) -> Option<Switches> {
        let (sock, switch) = (self.ops.sock(), Switches::from_bits(1u64.checked_shl(name)?)?);
        let missing = match sock.family {
            net::AF_INET | net::AF_INET6 if sock.kind != net::SOCK_STREAM => Switches::DONT_ROUTE,
            net::AF_INET | net::AF_INET6 => Switches::DONT_ROUTE | Switches::TIMESTAMPS,
            net::AF_UNIX | net::AF_PACKET => Switches::empty(),
            _ => Switches::TIMESTAMPS,
        };
        (!missing.contains(switch)).then_some(switch)
    }
}
