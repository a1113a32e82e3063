//! The options of a file system, which `mount` takes as text between commas. Each is honoured or refused.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_sync::{PAGE_SIZE, memory};

use crate::Result;
use crate::process::Caller;

#[derive(Clone, Copy)]
pub enum OptionSpec {
    /// The whole text of an option that asks for what the file system does in any case.
    Always(&'static str),
    /// One of these, by its word or its number.
    Choice(&'static str, &'static [(&'static str, u64)]),
    /// A word with no value, which counts as 1.
    Flag(&'static str),
    Decimal(&'static str),
    Mode(&'static str),
    /// A number that may end in `k`, `m`, `g` or `t`.
    Count(&'static str),
    /// Bytes, as a count or as a percentage of memory. It is rounded up to whole pages.
    Size(&'static str),
}

/// Linux takes these for every type.
const COMMON: [OptionSpec; 3] =
    [OptionSpec::Always("async"), OptionSpec::Always("nolazytime"), OptionSpec::Always("nomand")];

pub struct Options {
    pub read_only: bool,
    /// Those that have a value, each once.
    values: Vec<(OptionSpec, u64)>,
}

pub(super) fn count(text: &str) -> Option<u64> {
    let digits = text.trim_end_matches(|c: char| !c.is_ascii_digit());
    let power =
        ["", "k", "m", "g", "t"].iter().position(|unit| unit.eq_ignore_ascii_case(&text[digits.len()..]))?;
    digits.parse::<u64>().ok()?.checked_mul(1 << (10 * power))
}

impl OptionSpec {
    fn name(self) -> &'static str {
        let (Self::Always(name)
        | Self::Choice(name, _)
        | Self::Flag(name)
        | Self::Decimal(name)
        | Self::Mode(name)
        | Self::Count(name)
        | Self::Size(name)) = self;
        name
    }

    fn parse(self, text: &str) -> Option<u64> {
        match self {
            Self::Always(_) => None,
            Self::Flag(_) => text.is_empty().then_some(1),
            Self::Choice(_, choices) => choices
                .iter()
                .find(|&&(word, number)| word == text || text.parse() == Ok(number))
                .map(|it| it.1),
            Self::Decimal(_) => text.parse::<u32>().ok().filter(|&id| id != u32::MAX).map(u64::from),
            Self::Mode(_) => u32::from_str_radix(text, 8).ok().map(|mode| u64::from(mode & 0o7777)),
            Self::Count(_) => count(text),
            Self::Size(_) => match text.strip_suffix('%') {
                Some(percent) => percent.parse::<u64>().ok()?.checked_mul(memory::total() as u64 / 100),
                None => count(text),
            }?
            .checked_next_multiple_of(PAGE_SIZE as u64),
        }
    }

    fn show(self, value: u64) -> String {
        match self {
            Self::Choice(name, choices) => {
                format!("{name}={}", choices.iter().find(|it| it.1 == value).map_or("", |it| it.0))
            }
            Self::Flag(name) => name.into(),
            Self::Mode(name) => format!("{name}={value:03o}"),
            Self::Size(name) => format!("{name}={}k", value >> 10),
            other => format!("{}={value}", other.name()),
        }
    }
}

impl Options {
    /// `ro` and `rw` in `text` override `read_only`.
    pub fn parse(known: &[OptionSpec], text: &str, read_only: bool) -> Result<Self> {
        let mut options = Self { read_only, values: Vec::new() };
        for option in text.split(',').filter(|option| !option.is_empty()) {
            let is_it = |spec: &OptionSpec| matches!(spec, OptionSpec::Always(whole) if *whole == option);
            if let "ro" | "rw" = option {
                options.read_only = option == "ro";
            } else if !known.iter().chain(&COMMON).any(is_it) {
                let (name, value) = option.split_once('=').unwrap_or((option, ""));
                let spec = *known.iter().find(|spec| spec.name() == name).ok_or(Errno::EINVAL)?;
                options.values.retain(|(earlier, _)| earlier.name() != name);
                options.values.push((spec, spec.parse(value).ok_or(Errno::EINVAL)?));
            }
        }
        Ok(options)
    }

    /// With the kernel's ids for the user and the group that the caller has named.
    pub fn with_kernel_ids(mut self, caller: &Caller) -> Result<Self> {
        for (spec, value) in &mut self.values {
            match spec.name() {
                "uid" => *value = caller.uid_from_user(*value as u32)?.into(),
                "gid" => *value = caller.gid_from_user(*value as u32)?.into(),
                _ => {}
            }
        }
        Ok(self)
    }

    pub fn get(&self, name: &str) -> Option<u64> {
        self.values.iter().find(|(spec, _)| spec.name() == name).map(|&(_, value)| value)
    }

    /// As `/proc/mounts` shows them.
    pub fn to_text(&self) -> String {
        self.values.iter().map(|&(spec, value)| spec.show(value)).collect::<Vec<_>>().join(",")
    }

    /// Takes the values of those `names` that `other` has, and says whether that changed any.
    pub fn take_from(&mut self, other: &Self, names: &[&str]) -> bool {
        let mut has_changed = false;
        for &(spec, new) in other.values.iter().filter(|(spec, _)| names.contains(&spec.name())) {
            has_changed |= self.get(spec.name()) != Some(new);
            match self.values.iter_mut().find(|(known, _)| known.name() == spec.name()) {
                Some((_, value)) => *value = new,
                None => self.values.push((spec, new)),
            }
        }
        has_changed
    }

    /// Whether `other` has each of these values.
    pub fn are_among(&self, other: &Self) -> bool {
        self.values.iter().all(|&(spec, value)| other.get(spec.name()) == Some(value))
    }
}
