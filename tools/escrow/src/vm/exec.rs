//! One command in a guest that runs in the background. The frames are those of a run, over a socket.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread;
use std::time::Instant;

use anyhow::Result;
use escrow_abi::launch::{self, Kind};

use super::background::SESSION_CREDIT;
use super::link::{FromGuest, ToGuest};
use super::session::{Session, watch_signals};
use super::{Ending, Job, Streams, boot, terminal};

/// `socket` has asked for [`super::Request::Exec`]. `None` if the guest stopped before the command ended.
pub fn exec(mut socket: UnixStream, job: &Job) -> Result<Option<Ending>> {
    let launched = Instant::now();
    let mut settings = [terminal::settings(), boot::job_settings(job)].concat();
    launch::encode(Kind::OutputCredit, &SESSION_CREDIT.to_le_bytes(), &mut settings);
    launch::encode(Kind::Run, &[], &mut settings);
    // If the session is refused, the reason is still there to read.
    let _ = socket.write_all(&settings);

    let ((reporter, events), (input_taken, taken)) = (mpsc::channel(), mpsc::channel());
    watch_signals(reporter.clone())?;
    let guest = ToGuest::new(socket.try_clone()?);
    let reader = FromGuest {
        streams: Streams::Attached,
        guest: guest.clone(),
        events: reporter,
        input_taken,
        server: None,
    };
    thread::spawn(move || reader.serve(socket));

    let mut session = Session::new(job, guest, Some(taken));
    session.follow(&events, launched)?;
    Ok(session.reported_ending())
}
