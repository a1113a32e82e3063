//! The little of the D-Bus wire format that it takes to answer `systemctl`. Only little-endian messages are read.

const FIXED_LEN: usize = 16;
/// The specification's limit.
const MAX_LEN: usize = 128 << 20;
const SENDER: &str = "org.freedesktop.systemd1";

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Call = 1,
    Return,
    Error,
    Signal,
}

/// The codes of the header's fields.
pub mod field {
    pub const PATH: u8 = 1;
    pub const INTERFACE: u8 = 2;
    pub const MEMBER: u8 = 3;
    pub const ERROR_NAME: u8 = 4;
    pub const REPLY_SERIAL: u8 = 5;
    pub const SENDER: u8 = 7;
    pub const SIGNATURE: u8 = 8;
}

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Bool(bool),
    Number(u32),
    Text(&'a str),
    Path(&'a str),
    Signature(&'a str),
    /// An empty `a(sss)`.
    NoChanges,
}

#[derive(Default)]
pub struct Message<'a> {
    pub is_call: bool,
    pub serial: u32,
    pub reply_serial: Option<u32>,
    pub interface: &'a str,
    pub member: &'a str,
    pub signature: &'a str,
    pub body: Reader<'a>,
}

/// Values are aligned from the start of `bytes`.
#[derive(Clone, Copy, Default)]
pub struct Reader<'a> {
    bytes: &'a [u8],
    at: usize,
}

/// The length of the message that `bytes` starts with, if all of it is there.
pub fn whole_len(bytes: &[u8]) -> Result<Option<usize>, ()> {
    let number = |at| Reader { bytes, at }.number().map(|number| number as usize);
    let Some((body, fields)) = number(4).zip(number(12)) else { return Ok(None) };
    let len = FIXED_LEN + fields.next_multiple_of(8) + body;
    if bytes[0] != b'l' || len > MAX_LEN { Err(()) } else { Ok((len <= bytes.len()).then_some(len)) }
}

impl<'a> Message<'a> {
    /// `bytes` is one whole message.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = Reader { bytes, at: 8 };
        let mut message =
            Self { is_call: *bytes.get(1)? == Kind::Call as u8, serial: reader.number()?, ..Self::default() };
        let end = FIXED_LEN + reader.number()? as usize;
        while reader.at < end {
            match (reader.take(8, 1)?[0], reader.signature()?) {
                (field::INTERFACE, "s") => message.interface = reader.text()?,
                (field::MEMBER, "s") => message.member = reader.text()?,
                (field::REPLY_SERIAL, "u") => message.reply_serial = reader.number(),
                (field::SIGNATURE, "g") => message.signature = reader.signature()?,
                (_, "s" | "o") => _ = reader.text()?,
                (_, "u") => _ = reader.number()?,
                _ => return None,
            }
        }
        Some(Self { body: Reader { bytes, at: end.next_multiple_of(8) }, ..message })
    }
}

impl<'a> Reader<'a> {
    fn take(&mut self, alignment: usize, len: usize) -> Option<&'a [u8]> {
        let start = self.at.next_multiple_of(alignment);
        self.at = start + len;
        self.bytes.get(start..self.at)
    }

    /// A boolean too.
    pub fn number(&mut self) -> Option<u32> {
        Some(u32::from_le_bytes(self.take(4, 4)?.try_into().ok()?))
    }

    pub fn long_number(&mut self) -> Option<u64> {
        Some(u64::from_le_bytes(self.take(8, 8)?.try_into().ok()?))
    }

    pub fn text(&mut self) -> Option<&'a str> {
        let len = self.number()? as usize;
        str::from_utf8(&self.take(1, len + 1)?[..len]).ok()
    }

    pub fn signature(&mut self) -> Option<&'a str> {
        let len = usize::from(self.take(1, 1)?[0]);
        str::from_utf8(&self.take(1, len + 1)?[..len]).ok()
    }

    pub fn texts(&mut self) -> Option<Vec<&'a str>> {
        let (len, mut texts) = (self.number()? as usize, Vec::new());
        let end = self.at + len;
        while self.at < end {
            texts.push(self.text()?);
        }
        Some(texts)
    }
}

impl Value<'_> {
    fn signature(&self) -> &'static str {
        match self {
            Self::Bool(_) => "b",
            Self::Number(_) => "u",
            Self::Text(_) => "s",
            Self::Path(_) => "o",
            Self::Signature(_) => "g",
            Self::NoChanges => "a(sss)",
        }
    }

    fn append_to(self, out: &mut Vec<u8>) {
        match self {
            Self::Bool(value) => Self::Number(value.into()).append_to(out),
            Self::Number(number) => {
                align(out, 4);
                out.extend(number.to_le_bytes());
            }
            Self::Text(text) | Self::Path(text) => {
                Self::Number(text.len() as u32).append_to(out);
                out.extend(text.bytes().chain([0]));
            }
            Self::Signature(text) => {
                out.extend([text.len() as u8].into_iter().chain(text.bytes()).chain([0]))
            }
            Self::NoChanges => {
                Self::Number(0).append_to(out);
                align(out, 8);
            }
        }
    }
}

fn align(out: &mut Vec<u8>, alignment: usize) {
    out.resize(out.len().next_multiple_of(alignment), 0);
}

pub fn encode(kind: Kind, serial: u32, fields: &[(u8, Value)], body: &[Value]) -> Vec<u8> {
    let signature: String = body.iter().map(Value::signature).collect();
    let mut out = vec![b'l', kind as u8, 0, 1];
    [0, serial, 0].into_iter().for_each(|number| Value::Number(number).append_to(&mut out));
    let sender = (kind != Kind::Call).then_some((field::SENDER, Value::Text(SENDER)));
    for (code, value) in
        fields.iter().copied().chain(sender).chain([(field::SIGNATURE, Value::Signature(&signature))])
    {
        align(&mut out, 8);
        out.push(code);
        Value::Signature(value.signature()).append_to(&mut out);
        value.append_to(&mut out);
    }
    let fields_len = out.len() - FIXED_LEN;
    align(&mut out, 8);
    let body_start = out.len();
    body.iter().for_each(|value| value.append_to(&mut out));
    for (at, len) in [(4, out.len() - body_start), (12, fields_len)] {
        out[at..][..4].copy_from_slice(&(len as u32).to_le_bytes());
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_read_only_once_it_is_whole_and_no_damage_panics() {
        let bytes = encode(
            Kind::Call,
            7,
            &[(field::MEMBER, Value::Text("StopUnit"))],
            &[Value::Text("a"), Value::Number(9)],
        );
        assert!((0..bytes.len()).all(|len| whole_len(&bytes[..len]) == Ok(None)));
        assert_eq!(whole_len(&bytes), Ok(Some(bytes.len())));
        let Message { serial, member, signature, mut body, .. } = Message::parse(&bytes).unwrap();
        assert_eq!(
            (serial, member, signature, body.text(), body.number()),
            (7, "StopUnit", "su", Some("a"), Some(9))
        );
        for (at, byte) in (0..bytes.len()).flat_map(|at| [0, 1, b's', 0xff].map(|byte| (at, byte))) {
            let mut damaged = bytes.clone();
            damaged[at] = byte;
            let _ = (whole_len(&damaged), Message::parse(&damaged).map(|mut it| it.body.texts()));
        }
    }
}
