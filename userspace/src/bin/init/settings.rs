//! The launcher's orders for this run, read from the initrd.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use escrow_abi::launch::{self, Frame, Kind, Malformed, SETTINGS_FILE};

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
    pub writable_shares: Vec<(OsString, OsString)>,
    /// Each with the length of its prefix.
    pub addresses: Vec<(IpAddr, u8)>,
    pub gateways: Vec<IpAddr>,
    pub name_server: Option<IpAddr>,
    pub terminal: Option<Terminal>,
    pub on_screen: bool,
    pub window_size: u32,
    pub output_credit: usize,
    /// The commands come in sessions, whose settings add to these. This is the frame that begins each boot.
    pub greeting: Option<Vec<u8>>,
    /// The root disk's own `/sbin/init` becomes process 1.
    pub boots: bool,
    pub asks_time: bool,
}

impl Settings {
    pub fn read() -> Result<Self> {
        let bytes = fs::read(SETTINGS_FILE).context("cannot read the settings in the initrd")?;
        let mut settings = Self::default();
        let mut rest = &bytes[..];
        while let Some(frame) = Frame::parse(rest)? {
            rest = &rest[frame.encoded_len()..];
            settings.apply(frame)?;
        }
        Ok(settings)
    }

    pub fn apply(&mut self, frame: Frame) -> Result<()> {
        let text = OsStr::from_bytes(frame.payload);
        match frame.kind {
            Kind::Argument => self.command.push(text.into()),
            Kind::Variable => self.variables.push(split(frame.payload, b'=')?),
            Kind::User => self.user = Some(text.to_string_lossy().into()),
            Kind::Disk => self.disks.push(Disk { target: text.into(), read_only: false }),
            Kind::ReadOnlyDisk => self.disks.push(Disk { target: text.into(), read_only: true }),
            Kind::Pmem => self.pmems.push(text.into()),
            Kind::Share => self.shares.push(split(frame.payload, 0)?),
            Kind::Address => {
                let (address, prefix_len) =
                    str::from_utf8(frame.payload)?.split_once('/').ok_or(Malformed)?;
                self.addresses.push((address.parse()?, prefix_len.parse()?));
            }
            Kind::Gateway => self.gateways.push(text.to_string_lossy().parse()?),
            Kind::NameServer => self.name_server = Some(text.to_string_lossy().parse()?),
            Kind::Terminal => self.terminal = Some(Terminal { takes_stderr: frame.number()? != 0 }),
            Kind::Screen => self.on_screen = true,
            Kind::WindowSize => self.window_size = frame.number()?,
            Kind::OutputCredit => self.output_credit = frame.number()? as usize,
            Kind::Serve => launch::encode(frame.kind, frame.payload, self.greeting.insert(Vec::new())),
            Kind::Boot => self.boots = true,
            Kind::WritableShare => self.writable_shares.push(split(frame.payload, 0)?),
            Kind::Clock => self.asks_time = true,
            _ => bail!(Malformed),
        }
        Ok(())
    }
}

fn split(bytes: &[u8], separator: u8) -> Result<(OsString, OsString), Malformed> {
    let at = bytes.iter().position(|&byte| byte == separator).ok_or(Malformed)?;
    Ok((OsStr::from_bytes(&bytes[..at]).into(), OsStr::from_bytes(&bytes[at + 1..]).into()))
}
