//! The parties outside that a transaction has addressed.

use crate::Contact;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    pub contact: Contact,
    /// A protocol and an address, such as `tcp 10.0.2.2:80` or `unix /run/x`. Past 256 peers, `others`.
    pub name: String,
}

impl Peer {
    /// For a process that was signalled: the signal's number, and the process's id and name.
    pub fn signal(&self) -> Option<(i32, u32, &str)> {
        let mut fields = self.name.strip_prefix("signal ")?.splitn(3, ' ');
        Some((fields.next()?.parse().ok()?, fields.next()?.parse().ok()?, fields.next()?))
    }
}

pub(crate) fn parse(records: &[u8]) -> Option<Vec<Peer>> {
    let peer = |record: &[u8]| {
        let [letter, name @ .., 0] = record else { return None };
        let contact = Contact::ALL.into_iter().find(|&contact| contact as u8 == *letter)?;
        Some(Peer { contact, name: String::from_utf8_lossy(name).into() })
    };
    records.split_inclusive(|&byte| byte == 0).map(peer).collect()
}
