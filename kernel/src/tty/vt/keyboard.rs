//! From scan codes to the bytes that Linux's console sends, for a US keyboard.

use alloc::vec::Vec;

use pc_keyboard::layouts::Us104Key;
use pc_keyboard::{DecodedKey, HandleControl, KeyCode, PS2Keyboard, ScancodeSet1};

use crate::process::reboot;

pub struct Keys(PS2Keyboard<Us104Key, ScancodeSet1>);

impl Keys {
    pub fn new() -> Self {
        Self(PS2Keyboard::new(ScancodeSet1::new(), Us104Key, HandleControl::Ignore))
    }

    pub fn decode(&mut self, scan_code: u8, typed: &mut Vec<u8>) {
        let Ok(Some(event)) = self.0.add_byte(scan_code) else { return };
        let code = event.code;
        let Some(key) = self.0.process_keyevent(event) else { return };
        let held = self.0.get_modifiers();
        let byte = match key {
            _ if code == KeyCode::Delete && held.is_ctrl() && held.is_alt() => return reboot::ctrl_alt_del(),
            DecodedKey::RawKey(code) => return typed.extend(sequence(code).bytes()),
            DecodedKey::Unicode('\x7f') => return typed.extend(sequence(KeyCode::Delete).bytes()),
            _ if code == KeyCode::Backspace => 0x7f,
            DecodedKey::Unicode('\n') => b'\r',
            DecodedKey::Unicode('/') if held.is_ctrl() => 0x1f,
            DecodedKey::Unicode(key @ (' ' | '@'..='~')) if held.is_ctrl() => key as u8 & 0x1f,
            DecodedKey::Unicode(key) => key as u8,
        };
        typed.extend(held.is_alt().then_some(0x1b).into_iter().chain([byte]));
    }
}

fn sequence(code: KeyCode) -> &'static str {
    match code {
        KeyCode::ArrowUp => "\x1b[A",
        KeyCode::ArrowDown => "\x1b[B",
        KeyCode::ArrowRight => "\x1b[C",
        KeyCode::ArrowLeft => "\x1b[D",
        KeyCode::Home => "\x1b[1~",
        KeyCode::Insert => "\x1b[2~",
        KeyCode::Delete => "\x1b[3~",
        KeyCode::End => "\x1b[4~",
        KeyCode::PageUp => "\x1b[5~",
        KeyCode::PageDown => "\x1b[6~",
        KeyCode::F1 => "\x1b[[A",
        KeyCode::F2 => "\x1b[[B",
        KeyCode::F3 => "\x1b[[C",
        KeyCode::F4 => "\x1b[[D",
        KeyCode::F5 => "\x1b[[E",
        KeyCode::F6 => "\x1b[17~",
        KeyCode::F7 => "\x1b[18~",
        KeyCode::F8 => "\x1b[19~",
        KeyCode::F9 => "\x1b[20~",
        KeyCode::F10 => "\x1b[21~",
        KeyCode::F11 => "\x1b[23~",
        KeyCode::F12 => "\x1b[24~",
        _ => "",
    }
}
