//! Generic netlink. Its only family is the controller, which programs ask which others there are.

use alloc::vec;
use alloc::vec::Vec;

use escrow_abi::Errno;

use super::{Message, Request, multipart, reply};
use crate::Result;

const CONTROLLER: u16 = 16;
const NAME: &str = "nlctrl";
const VERSION: u8 = 2;
// Its commands.
const NEW_FAMILY: u8 = 1;
const GET_FAMILY: u8 = 3;
// Its attributes.
const FAMILY_ID: u32 = 1;
const FAMILY_NAME: u32 = 2;
const FAMILY_VERSION: u32 = 3;
const HEADER_SIZE: u32 = 4;
const MAX_ATTRIBUTE: u32 = 5;

/// Gives the datagrams of the reply.
pub fn answer_generic(request: &Request, port: u32) -> Vec<Vec<u8>> {
    match look_up(request) {
        Ok(Some(family)) if request.asks_for_all() => multipart(vec![family], request, port),
        outcome => reply(outcome, request, port),
    }
}

fn look_up(request: &Request) -> Result<Option<Message>> {
    if request.is_ignored() {
        return Ok(None);
    } else if request.kind != CONTROLLER {
        return Err(Errno::ENOENT);
    }
    let ([command, ..], attributes) = request.parse::<[u8; 4]>()?;
    let is_controller = attributes.iter().find_map(|attribute| match attribute.kind {
        FAMILY_ID => Some(attribute.value == CONTROLLER.to_le_bytes()),
        FAMILY_NAME => Some(attribute.value.strip_suffix(b"\0") == Some(NAME.as_bytes())),
        _ => None,
    });
    if command != GET_FAMILY {
        return Err(Errno::EOPNOTSUPP);
    } else if !request.asks_for_all() && !is_controller.ok_or(Errno::EINVAL)? {
        return Err(Errno::ENOENT);
    }
    let mut message = Message::new(CONTROLLER, &[NEW_FAMILY, VERSION, 0, 0]);
    message.put_text(FAMILY_NAME, NAME);
    message.put(FAMILY_ID, &CONTROLLER);
    message.put(FAMILY_VERSION, &u32::from(VERSION));
    message.put(HEADER_SIZE, &0_u32);
    message.put(MAX_ATTRIBUTE, &0_u32);
    Ok(Some(message))
}
