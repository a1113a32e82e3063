//! Sets the time of day. The machine's own clock knows only whole seconds, so it may be behind the last run's.

use std::time::Duration;

use anyhow::{Context, Result};
use escrow_abi::launch::Kind;
use nix::time::{ClockId, clock_settime};

use crate::channel::Channel;

/// It allows nothing for the answer's way, so the guest is never ahead of the host.
pub fn set_from_host(channel: &mut Channel) -> Result<()> {
    channel.send(Kind::Clock, &[])?;
    let mut nanos = None;
    loop {
        if let Some(now) = nanos.map(Duration::from_nanos) {
            return clock_settime(ClockId::CLOCK_REALTIME, now.into()).context("cannot set the clock");
        }
        channel.receive(|frame| {
            // Anything else is for the sessions of the boot before.
            if frame.kind == Kind::Clock {
                nanos = Some(u64::from_le_bytes(frame.payload.try_into()?));
            }
            Ok(())
        })?;
    }
}
