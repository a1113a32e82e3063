//! `/proc/net`.

use escrow_net::proc;

use super::Row;
use crate::net::stack;

pub(super) static ROWS: [Row; 3] = [
    Row::file("dev", |_, _| Ok(stack::with(|stack| proc::dev(stack)).into())),
    Row::file("if_inet6", |_, _| Ok(stack::with(|stack| proc::if_inet6(stack)).into())),
    Row::file("route", |_, _| Ok(stack::with(|stack| proc::route(stack)).into())),
];
