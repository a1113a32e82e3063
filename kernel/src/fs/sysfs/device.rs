//! What every device has in `/sys`, and its uevents.
//!
//! No bus is modelled, so each device of a class is under `/devices/virtual`, as Linux has those with no parent.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use escrow_abi::Errno;
use escrow_sync::Mutex;
use escrow_txn::Transaction;

use super::number_text;
use super::tree::{Content, Entries, Net, fixed, link, of_devices};
use crate::net::NetNamespace;
use crate::process::Caller;
use crate::process::namespace::Proxied;
use crate::{Result, net};

const ACTIONS: [&str; 8] = ["add", "remove", "change", "move", "online", "offline", "bind", "unbind"];

static LAST_SEQUENCE: AtomicU64 = AtomicU64::new(0);

/// A class or a bus.
pub struct Subsystem {
    pub name: &'static str,
    pub is_bus: bool,
    pub devices: fn(&Net) -> Vec<Device>,
    /// What lies beside its devices.
    pub attributes: fn() -> Entries,
}

#[derive(Clone)]
pub struct Device {
    pub subsystem: &'static Subsystem,
    pub name: String,
    /// The name of the device that it lies in, as a partition does.
    pub parent: Option<String>,
    /// Of its node in `/dev`, which has its name.
    pub number: Option<escrow_fs_api::Device>,
    pub details: Arc<dyn Details>,
}

/// What one kind of device adds.
pub trait Details: Send + Sync {
    /// As `NAME=VALUE`.
    fn variables(&self) -> Vec<String> {
        Vec::new()
    }

    fn attributes(&self) -> Entries;

    /// Whose sockets hear its uevents.
    fn namespace(&self) -> &NetNamespace {
        NetNamespace::initial()
    }
}

pub fn last_sequence() -> u64 {
    LAST_SEQUENCE.load(Relaxed)
}

impl Subsystem {
    pub const fn class(name: &'static str, devices: fn(&Net) -> Vec<Device>) -> Self {
        Self { name, is_bus: false, devices, attributes: Vec::new }
    }

    pub fn top_devices(&self, net: &Net) -> Vec<Device> {
        self.devices_in(net, None)
    }

    fn devices_in(&self, net: &Net, parent: Option<&str>) -> Vec<Device> {
        (self.devices)(net).into_iter().filter(|device| device.parent.as_deref() == parent).collect()
    }

    /// Its directory under `/devices`.
    pub fn home(&'static self, net: &Net) -> Entries {
        (self.attributes)().into_iter().chain(directories(self.top_devices(net))).collect()
    }
}

fn directories(devices: Vec<Device>) -> Entries {
    devices
        .into_iter()
        .map(|device| of_devices(device.name.clone(), move |net| device.entries(net)))
        .collect()
}

impl Device {
    pub fn new(subsystem: &'static Subsystem, name: String, details: impl Details + 'static) -> Self {
        Self { subsystem, name, parent: None, number: None, details: Arc::new(details) }
    }

    pub fn path(&self) -> String {
        let (home, subsystem) =
            (if self.subsystem.is_bus { "system" } else { "virtual" }, self.subsystem.name);
        match &self.parent {
            Some(parent) => format!("/devices/{home}/{subsystem}/{parent}/{}", self.name),
            None => format!("/devices/{home}/{subsystem}/{}", self.name),
        }
    }

    fn entries(&self, net: &Net) -> Entries {
        let Subsystem { name, is_bus, .. } = *self.subsystem;
        let mut entries = self.details.attributes();
        entries.extend(self.number.map(|number| fixed("dev", number_text(number))));
        entries.push(link("subsystem", format!("/{}/{name}", if is_bus { "bus" } else { "class" })));
        entries.push(("uevent".into(), Content::Uevent(self.clone())));
        entries.extend(directories(self.subsystem.devices_in(net, Some(&self.name))));
        entries
    }

    pub fn variables(&self) -> Vec<String> {
        let of_node = self.number.into_iter().flat_map(|number| {
            [
                format!("MAJOR={}", number.major),
                format!("MINOR={}", number.minor),
                format!("DEVNAME={}", self.name),
            ]
        });
        of_node.chain(self.details.variables()).collect()
    }

    /// A write to its `uevent`: an action, perhaps with a UUID and then `NAME=VALUE` words.
    pub fn trigger(&self, caller: &Caller, request: &[u8]) -> Result<()> {
        let mut words = str::from_utf8(request).map_err(|_| Errno::EINVAL)?.split(' ');
        let action = words.next().filter(|action| ACTIONS.contains(action)).ok_or(Errno::EINVAL)?;
        let uuid =
            words.next().map_or(Some("0"), |word| is_uuid(word).then_some(word)).ok_or(Errno::EINVAL)?;
        let arguments = words.map(|word| is_argument(word).then(|| format!("SYNTH_ARG_{word}")));
        let own = [Some(format!("SYNTH_UUID={uuid}"))].into_iter().chain(arguments).collect::<Option<_>>();
        self.announce(caller.tx(), action, own.ok_or(Errno::EINVAL)?);
        Ok(())
    }

    /// Sends a uevent. That of a transaction waits in each socket's queue for the commit.
    pub fn announce(&self, tx: Option<&Transaction>, action: &str, own: Vec<String>) {
        static IN_ORDER: Mutex<()> = Mutex::new(());
        let (path, subsystem) = (self.path(), self.subsystem.name);
        let start = format!("{action}@{path}\0ACTION={action}\0DEVPATH={path}\0SUBSYSTEM={subsystem}\0");
        let text =
            own.into_iter().chain(self.variables()).fold(start, |text, variable| text + &variable + "\0");
        let _in_order = IN_ORDER.lock();
        let sequence = LAST_SEQUENCE.fetch_add(1, Relaxed) + 1;
        net::broadcast_uevent(self.details.namespace(), tx, format!("{text}SEQNUM={sequence}\0").as_bytes());
    }
}

fn is_uuid(word: &str) -> bool {
    word.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && word.bytes().all(|it| it == b'-' || it.is_ascii_hexdigit())
}

fn is_argument(word: &str) -> bool {
    let is_plain = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_alphanumeric());
    word.split_once('=').is_some_and(|(name, value)| is_plain(name) && is_plain(value))
}
