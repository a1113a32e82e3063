//! System V message queues.

use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::{Capabilities, Errno};
use escrow_txn::queue::{HasQueue, Queue};
use escrow_vfs::Rights;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::ids::{self, Ids, New};
use super::uses::Direction;
use super::{IPC_NOWAIT, IpcPerm, Kind, Object, Perm};
use crate::Result;
use crate::ipc::mailbox::{self, Fill, Mailbox, Message};
use crate::ipc::namespace::{IpcNamespace, Limit};
use crate::mm::uaccess::Pointer;
use crate::process::{Caller, Pid};

const MSG_NOERROR: u32 = 0o10000;
const MSG_EXCEPT: u32 = 0o20000;
const MSG_COPY: u32 = 0o40000;

pub struct MessageQueue(Queue<Mailbox>);

/// `struct msqid64_ds`
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct MsqidDs {
    pub perm: IpcPerm,
    /// Of the last send, receive and change.
    pub times: [i64; 3],
    pub bytes: u64,
    pub count: u64,
    capacity: u64,
    pub sender_and_receiver: [Pid; 2],
    unused: [u64; 2],
}

impl Kind for MessageQueue {
    /// The most bytes that it holds, and the most messages.
    type Setting = u64;
    type Status = MsqidDs;

    const MAX_COUNT: Limit = Limit::Msgmni;
    const NEXT_ID: Limit = Limit::MsgNextId;

    fn ids(namespace: &IpcNamespace) -> &Arc<Ids<Self>> {
        &namespace.message_queues
    }

    fn status(caller: &Caller, object: &Object<Self>, perm: &Perm<Self>) -> MsqidDs {
        let uses = object.uses(caller);
        let Fill { count, bytes } = Fill::of(&object.body.0.view(caller.tx()));
        MsqidDs {
            perm: object.describe(caller, perm),
            times: [uses.seconds[0], uses.seconds[1], perm.changed_at],
            bytes: bytes as u64,
            count: count as u64,
            capacity: perm.setting,
            sender_and_receiver: uses.pids,
            unused: [0; 2],
        }
    }

    fn set(caller: &Caller, capacity: &mut u64, new: &MsqidDs) -> Result<IpcPerm> {
        if new.capacity > Limit::Msgmnb.get(caller) {
            caller.credentials.require(Capabilities::SYS_RESOURCE)?;
        }
        *capacity = new.capacity;
        Ok(new.perm)
    }
}

impl HasQueue<Mailbox> for Object<MessageQueue> {
    fn queue(&self) -> &Queue<Mailbox> {
        &self.body.0
    }

    fn wake(&self) {
        self.events.wake_all();
    }
}

/// `msgget`
pub fn get(caller: &Caller, key: u32, flags: u32) -> Result<u32> {
    let make = |_: &_| {
        Ok(New { body: MessageQueue(Queue::new(caller.tx_id())), setting: Limit::Msgmnb.get(caller) })
    };
    ids::get(caller, (key, flags), 0, |_| true, make).map(|queue| queue.id())
}

/// `msgsnd`. The text comes after the type.
pub fn send(caller: &Caller, id: i32, from: Pointer<i64>, len: usize, flags: u32) -> Result<()> {
    let (kind, may_wait) = (caller.read(from)?, flags & IPC_NOWAIT == 0);
    if kind < 1 || len as u64 > Limit::Msgmax.get(caller) {
        return Err(Errno::EINVAL);
    }
    let (queue, message) =
        (ids::find::<MessageQueue>(caller, id)?, Message::from_user(caller, kind, from.at(1).0, len)?);
    queue.retry(caller, Rights::WRITE, may_wait, |perm| {
        let fits = |fill: Fill| (fill.bytes + len).max(fill.count + 1) as u64 <= perm.setting;
        mailbox::send(&mut Queue::<Mailbox>::lock(&queue, caller.tx()), (0, &message), may_wait, fits)
    })?;
    queue.note_use(caller, Direction::In);
    Ok(())
}

/// `msgrcv`. A negative `kind` asks for the lowest type up to its size.
pub fn receive(
    caller: &Caller,
    id: i32,
    into: Pointer<i64>,
    room: usize,
    kind: i64,
    flags: u32,
) -> Result<usize> {
    let has = |flag| flags & flag != 0;
    if isize::try_from(room).is_err() || has(MSG_COPY) && (has(MSG_EXCEPT) || !has(IPC_NOWAIT)) {
        return Err(Errno::EINVAL);
    }
    let queue = ids::find::<MessageQueue>(caller, id)?;
    let lock = || Queue::<Mailbox>::lock(&queue, caller.tx());
    let require_room = |message: &Message| {
        if message.text.len() <= room || has(MSG_NOERROR) { Ok(()) } else { Err(Errno::E2BIG) }
    };
    let deliver = |message: &Message| {
        let text = &message.text[..room.min(message.text.len())];
        caller
            .write(into, &message.label)
            .and_then(|()| caller.write_bytes(into.at(1).0, text))
            .map(|()| text.len())
    };
    if has(MSG_COPY) {
        queue.require(caller, &queue.peek(caller)?, Rights::READ)?;
        let message = nth(caller, &queue, kind)?;
        return require_room(&message).and_then(|()| deliver(&message));
    }
    let choose = |part: &Mailbox| match kind {
        ..0 => {
            part.iter().map(|(place, it)| (it.label, place)).filter(|it| it.0 <= kind.saturating_neg()).min()
        }
        _ => part
            .iter()
            .find(|(_, it)| kind == 0 || (it.label == kind) != has(MSG_EXCEPT))
            .map(|(place, _)| (0, place)),
    };
    let taken = queue.retry(caller, Rights::READ, !has(IPC_NOWAIT), |_| {
        let mut messages = lock();
        let (part, place, message) = mailbox::find(&messages, choose).ok_or(Errno::EAGAIN)?;
        require_room(message)?;
        mailbox::take(&mut messages, part, place)
    });
    let taken = taken.map_err(|errno| if errno == Errno::EAGAIN { Errno::ENOMSG } else { errno })?;
    let len = deliver(&taken.item.1).inspect_err(|_| lock().unread(taken))?;
    queue.note_use(caller, Direction::Out);
    Ok(len)
}

fn nth(caller: &Caller, queue: &Object<MessageQueue>, index: i64) -> Result<Arc<Message>> {
    let count = Fill::of(&queue.body.0.view(caller.tx())).count;
    let _charge = caller.charge_for_call(count * 2 * size_of::<[u64; 3]>())?;
    let view = queue.body.0.view(caller.tx());
    let mut all: Vec<_> = view.parts().flat_map(Mailbox::iter).collect();
    all.sort_by_key(|(place, _)| *place);
    all.get(index as usize).map(|(_, message)| Arc::clone(message)).ok_or(Errno::ENOMSG)
}
