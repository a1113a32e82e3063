//! The launcher's orders for this run, read from the initrd.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use escrow_abi::launch::{Frame, Kind, Malformed, SETTINGS_FILE};

pub struct Disk {
    pub target: PathBuf,
    pub read_only: bool,
}

pub struct Terminal {
    pub takes_stderr: bool,
}

#[derive(Default)]
pub struct Settings {
    pub command: Vec<OsString>,
    pub variables: Vec<(OsString, OsString)>,
    pub user: Option<String>,
    /// In device order. The first is the root.
    pub disks: Vec<Disk>,
    /// The mount points of persistent memory, in device order.
    pub pmems: Vec<PathBuf>,
    /// Tag and mount point.
    pub shares: Vec<(OsString, OsString)>,
    pub terminal: Option<Terminal>,
    pub on_screen: bool,
    pub window_size: u32,
    pub output_credit: usize,
}

impl Settings {
    pub fn read() -> Result<Self> {
        let bytes = fs::read(SETTINGS_FILE).context("cannot read the settings in the initrd")?;
        let mut settings = Self::default();
        let mut rest = &bytes[..];
        while let Some(frame) = Frame::parse(rest)? {
            rest = &rest[frame.encoded_len()..];
            let text = OsStr::from_bytes(frame.payload);
            match frame.kind {
                Kind::Argument => settings.command.push(text.into()),
                Kind::Variable => settings.variables.push(split(frame.payload, b'=')?),
                Kind::User => settings.user = Some(text.to_string_lossy().into()),
                Kind::Disk => settings.disks.push(Disk { target: text.into(), read_only: false }),
                Kind::ReadOnlyDisk => settings.disks.push(Disk { target: text.into(), read_only: true }),
                Kind::Pmem => settings.pmems.push(text.into()),
                Kind::Share => settings.shares.push(split(frame.payload, 0)?),
                Kind::Terminal => settings.terminal = Some(Terminal { takes_stderr: frame.number()? != 0 }),
                Kind::Screen => settings.on_screen = true,
                Kind::WindowSize => settings.window_size = frame.number()?,
                Kind::OutputCredit => settings.output_credit = frame.number()? as usize,
                _ => bail!(Malformed),
            }
        }
        Ok(settings)
    }
}

fn split(bytes: &[u8], separator: u8) -> Result<(OsString, OsString), Malformed> {
    let at = bytes.iter().position(|&byte| byte == separator).ok_or(Malformed)?;
    Ok((OsStr::from_bytes(&bytes[..at]).into(), OsStr::from_bytes(&bytes[at + 1..]).into()))
}
