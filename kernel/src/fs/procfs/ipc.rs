//! `/proc/sysvipc`, and the sysctls of IPC. Both are about the reader's own IPC namespace.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use escrow_abi::Errno;

use super::{Row, line};
use crate::Result;
use crate::fs::kernfs::{self, concat};
use crate::ipc::namespace::{Limit, NO_ID};
use crate::ipc::sysv::msg::{MessageQueue, MsqidDs};
use crate::ipc::sysv::sem::{SemidDs, Set};
use crate::ipc::sysv::shm::{Segment, ShmidDs};
use crate::ipc::sysv::{IpcPerm, Kind, Object, ids};
use crate::mm::PAGE;
use crate::process::Caller;

/// A file with these limits on one line.
macro_rules! limits {
    ($name:literal: $($limit:ident),*) => {
        Row::setting(
            $name,
            |caller, _| show(caller, &[$(Limit::$limit),*]),
            |caller, _, new| store(caller, &[$(Limit::$limit),*], new),
        )
        .per_namespace()
    };
}

pub(super) const MSG_NEXT_ID: Row = limits!("msg_next_id": MsgNextId);
pub(super) const SEM_NEXT_ID: Row = limits!("sem_next_id": SemNextId);
pub(super) const SHM_NEXT_ID: Row = limits!("shm_next_id": ShmNextId);
pub(super) const MSGMAX: Row = limits!("msgmax": Msgmax);
pub(super) const MSGMNB: Row = limits!("msgmnb": Msgmnb);
pub(super) const MSGMNI: Row = limits!("msgmni": Msgmni);
pub(super) const SEM: Row = limits!("sem": Semmsl, Semmns, Semopm, Semmni);
pub(super) const SHMALL: Row = limits!("shmall": Shmall);
pub(super) const SHMMAX: Row = limits!("shmmax": Shmmax);
pub(super) const SHMMNI: Row = limits!("shmmni": Shmmni);

pub(super) static MQUEUE: &[Row] = &[
    limits!("msg_default": MsgDefault),
    limits!("msg_max": MsgMax),
    limits!("msgsize_default": MsgsizeDefault),
    limits!("msgsize_max": MsgsizeMax),
    limits!("queues_max": QueuesMax),
];

pub(super) static SYSVIPC: &[Row] = &[
    Row::file("msg", |caller, _| table(caller, MSG_HEADING, message_queue)),
    Row::file("sem", |caller, _| table(caller, SEM_HEADING, semaphore_set)),
    Row::file("shm", |caller, _| table(caller, SHM_HEADING, segment)),
];

const MSG_HEADING: &str =
    "msqid perms      cbytes       qnum lspid lrpid   uid   gid  cuid  cgid      stime      rtime      ctime";
const SEM_HEADING: &str = "semid perms      nsems   uid   gid  cuid  cgid      otime      ctime";
const SHM_HEADING: &str = "shmid perms                  size  cpid  lpid nattch   uid   gid  cuid  cgid      atime      \
    dtime      ctime                   rss                  swap";

fn show(caller: &Caller, limits: &[Limit]) -> Result<Vec<u8>> {
    let word = |limit: &Limit| match limit.get(caller) {
        NO_ID if limit.is_next_id() => "-1".into(),
        value => value.to_string(),
    };
    line(limits.iter().map(word).collect::<Vec<_>>().join("\t"))
}

fn store(caller: &Caller, limits: &[Limit], new: &[u8]) -> Result<()> {
    let words = new.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let new: Result<Vec<_>> = limits
        .iter()
        .zip(words)
        .map(|(&limit, word)| {
            Ok((limit, if word == b"-1" && limit.is_next_id() { NO_ID } else { kernfs::number(word)? }))
        })
        .collect();
    new.and_then(|new| if new.is_empty() { Err(Errno::EINVAL) } else { Limit::set(caller, &new) })
}

/// The permissions, what comes between the mode and the owners, and what comes after those.
type Columns = (IpcPerm, String, String);

fn table<K: Kind>(
    caller: &Caller,
    heading: &str,
    columns: fn(&Caller, &Object<K>, K::Status) -> Columns,
) -> Result<Vec<u8>> {
    let rows = ids::all::<K>(caller).into_iter().filter_map(|object| {
        let (perm, first, last) = columns(caller, &object, object.glance(caller)?);
        let IpcPerm { key, mode, owner: [uid, gid], creator: [cuid, cgid], .. } = perm;
        Some(line(format_args!(
            "{key:10} {:10}  {mode:4o} {first} {uid:5} {gid:5} {cuid:5} {cgid:5} {last}",
            object.id()
        )))
    });
    concat(caller, [line(format_args!("       key      {heading}"))].into_iter().chain(rows))
}

fn times(seconds: &[i64]) -> String {
    seconds.iter().map(|seconds| format!("{seconds:10}")).collect::<Vec<_>>().join(" ")
}

fn message_queue(_: &Caller, _: &Object<MessageQueue>, status: MsqidDs) -> Columns {
    let MsqidDs { perm, bytes, count, sender_and_receiver: [sender, receiver], .. } = status;
    (perm, format!(" {bytes:10} {count:10} {sender:5} {receiver:5}"), times(&status.times))
}

fn semaphore_set(_: &Caller, _: &Object<Set>, status: SemidDs) -> Columns {
    (status.perm, format!("{:10}", status.len), times(&[status.used_at[0], status.changed_at[0]]))
}

fn segment(caller: &Caller, object: &Object<Segment>, status: ShmidDs) -> Columns {
    let ShmidDs { perm, size, first_and_last_pid: [first, last], attachments, .. } = status;
    let rest = format!("{} {:21} {:21}", times(&status.times), object.resident_pages(caller) * PAGE, 0);
    (perm, format!("{size:21} {first:5} {last:5}  {attachments:5}"), rest)
}
