//! A disk with a volatile write cache. To kill QEMU is not enough for a power cut, since the host keeps all that was written.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::mpsc::Sender;

use escrow_host::nbd::{self, Request};
use fastrand::Rng;

/// Serves `image` to one QEMU. After `flushes` flushes it stalls at one of the requests up to the next, and says so on
/// `stalled`. When QEMU has gone, the image has what was flushed, and a random part of the rest.
pub fn serve(listener: &UnixListener, image: &Path, mut flushes: u32, mut rng: Rng, stalled: Sender<()>) {
    let (qemu, mut view) = (listener.accept().unwrap().0, fs::read(image).unwrap());
    let (platter, mut cache) =
        (File::options().write(true).open(image).unwrap(), Vec::<(u64, Vec<u8>)>::new());
    let store = |(offset, bytes): (u64, Vec<u8>)| platter.write_all_at(&bytes, offset);
    let served = nbd::serve(&qemu, view.len() as u64, |request| {
        if flushes == 0 && (matches!(request, Request::Flush) || rng.u8(..4) == 0) {
            stalled.send(()).unwrap();
            (&qemu).read_to_end(&mut Vec::new())?;
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        match request {
            Request::Read { offset, into } => into.copy_from_slice(&view[offset as usize..][..into.len()]),
            Request::Write { offset, bytes } => {
                view[offset as usize..][..bytes.len()].copy_from_slice(bytes);
                cache.push((offset, bytes.into()));
            }
            Request::Flush => {
                flushes -= 1;
                cache.drain(..).try_for_each(store)?;
            }
        }
        Ok(())
    });
    served.and_then(|()| cache.into_iter().filter(|_| rng.bool()).try_for_each(store)).unwrap();
}
