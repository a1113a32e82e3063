//! Calls on System V message queues.

use super::sysv::{IPC_INFO, control, info, int};
use crate::Result;
use crate::ipc::namespace::Limit;
use crate::ipc::sysv::msg::{self, MessageQueue};
use crate::mm::uaccess::Pointer;
use crate::process::Caller;

const MSG_STAT: u32 = 11;
const MSG_INFO: u32 = 12;

pub fn msgget(caller: &mut Caller, key: u32, flags: u32) -> Result<u32> {
    msg::get(caller, key, flags)
}

pub fn msgsnd(caller: &mut Caller, id: i32, from: Pointer<i64>, len: usize, flags: u32) -> Result<()> {
    msg::send(caller, id, from, len, flags)
}

pub fn msgrcv(
    caller: &mut Caller,
    id: i32,
    into: Pointer<i64>,
    room: usize,
    kind: i64,
    flags: u32,
) -> Result<usize> {
    msg::receive(caller, id, into, room, kind, flags)
}

pub fn msgctl(caller: &mut Caller, id: i32, command: u32, buffer: u64) -> Result<u32> {
    if ![IPC_INFO, MSG_INFO].contains(&command) {
        return control::<MessageQueue>(caller, id, command, buffer, MSG_STAT);
    }
    info::<MessageQueue, _>(caller, id, buffer, |all| {
        let [longest, capacity, most] =
            [Limit::Msgmax, Limit::Msgmnb, Limit::Msgmni].map(|limit| limit.get(caller));
        let statuses = all.iter().filter_map(|queue| queue.glance(caller));
        let [queues, messages, bytes] = match command {
            MSG_INFO => {
                statuses.fold([0; 3], |sum, own| [sum[0] + 1, sum[1] + own.count, sum[2] + own.bytes])
            }
            // Linux reports these, and the two about segments below, and uses none of them.
            _ => [512_000, 16_384, 16_384],
        };
        [queues, messages, longest, capacity, most, 16, bytes, 0xffff].map(int)
    })
}
