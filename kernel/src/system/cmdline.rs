//! The kernel's command line: `NAME=VALUE` words, and `ro`, `rw` and `quiet`.

use core::num::{NonZeroU32, NonZeroU64};

use escrow_hal::cpu::irqsoff;
use escrow_hal::paging::Replication;
use escrow_hal::profile::RATES;

use super::printk;

pub struct Options {
    pub command_line: &'static str,
    /// The device to mount as `/`, in place of the initrd.
    pub root: Option<&'static str>,
    pub is_root_read_only: bool,
    pub init: Option<&'static str>,
    /// `/dev/console` is `/dev/ttyS0`.
    pub has_serial_console: bool,
    /// Log every call.
    pub trace: bool,
    /// Sample every CPU this many times a second.
    pub profile: Option<u32>,
    /// Put stacks, libraries and programs at random addresses.
    pub random_addresses: bool,
    /// One lock around the whole kernel.
    pub big_lock: bool,
    /// Which CPUs share a page table, in a process with several threads.
    pub page_tables: Replication,
    /// Without them a file has one lock, as the baseline.
    pub range_locks: bool,
    /// Breaks the journal on purpose, as the control for power-off trials.
    pub omit_commit_flush: bool,
    /// Configure the first network device by DHCP.
    pub dhcp: bool,
    /// A seed, and one in how many allocations fails.
    pub fail_alloc: Option<(u64, NonZeroU64)>,
}

impl Options {
    /// Also starts the log and the `irqsoff` tracer.
    pub fn parse(command_line: &'static str) -> Self {
        let mut options = Self {
            command_line,
            root: None,
            is_root_read_only: false,
            init: None,
            has_serial_console: false,
            trace: false,
            profile: None,
            random_addresses: true,
            big_lock: false,
            page_tables: Replication::Core,
            range_locks: true,
            omit_commit_flush: false,
            dhcp: false,
            fail_alloc: None,
        };
        printk::start();
        for word in command_line.split_ascii_whitespace() {
            if options.apply(word).is_none() {
                log::error!("unknown kernel argument `{word}`");
            }
        }
        options
    }

    fn apply(&mut self, word: &'static str) -> Option<()> {
        // As on Linux, a name with a dot is for somebody else, such as systemd. The kernel is quiet anyway.
        if word.split('=').next()?.contains('.') || word == "quiet" {
            return Some(());
        } else if ["ro", "rw"].contains(&word) {
            self.is_root_read_only = word == "ro";
            return Some(());
        }
        let (name, value) = word.split_once('=')?;
        let switch = || ["0", "1"].iter().position(|&known| known == value).map(|index| index == 1);
        match name {
            "log" => printk::show_up_to(value.parse().ok()?),
            "root" => (self.root, self.has_serial_console) = (Some(value), true),
            "init" => self.init = Some(value),
            "console" if value.split(',').next() == Some("ttyS0") => self.has_serial_console = true,
            "trace" => self.trace = switch()?,
            "profile" => self.profile = Some(value.parse().ok().filter(|rate| RATES.contains(rate))?),
            "irqsoff" => irqsoff::start(u64::from(value.parse::<NonZeroU32>().ok()?.get()) * 1000),
            "aslr" => self.random_addresses = switch()?,
            "locking" if ["fine", "big"].contains(&value) => self.big_lock = value == "big",
            "pagetables" => {
                self.page_tables = match value {
                    "core" => Replication::Core,
                    "node" => Replication::Node,
                    "shared" => Replication::Shared,
                    _ => return None,
                }
            }
            "fail_alloc" => {
                let (seed, one_in) = value.split_once(':')?;
                self.fail_alloc = Some((seed.parse().ok()?, one_in.parse().ok()?));
            }
            "ip" if value == "dhcp" => self.dhcp = true,
            "range_locks" => self.range_locks = switch()?,
            "omit_commit_flush" => self.omit_commit_flush = switch()?,
            _ => return None,
        }
        Some(())
    }
}
