//! The type `tmpfs`.

use escrow_sync::{PAGE_SIZE, memory};
use escrow_vfs::{Capacity, Source, Tmpfs, TmpfsOptions};

use super::options::OptionSpec::{self, Always, Count, Decimal, Mode, Size};
use super::options::Options;
use super::types::{FileSystemType, Request};

pub static TYPE: FileSystemType = FileSystemType {
    name: "tmpfs",
    needs_device: false,
    options: OPTIONS,
    open: |request| request.new_superblock(source(request, 0o1777)),
};

pub const OPTIONS: &[OptionSpec] = &[
    Size("size"),
    Count("nr_inodes"),
    Mode("mode"),
    Decimal("uid"),
    Decimal("gid"),
    Always("huge=never"),
    Always("inode64"),
    Always("noswap"),
];

/// The options that a remount can change.
pub(super) const CAPACITY: [&str; 2] = ["size", "nr_inodes"];

/// As on Linux 0 means no limit, but for that on all of them together.
fn limit(count: u64) -> u64 {
    if count == 0 { memory::total() as u64 } else { count }
}

fn pages(options: &Options) -> u64 {
    options.get("size").map_or(memory::total() as u64 / 2, limit) / PAGE_SIZE as u64
}

/// Unless `options` say otherwise, it keeps its `inodes`.
pub(super) fn capacity(options: &Options, inodes: u64) -> Capacity {
    let inodes = options.get("nr_inodes").map_or(inodes, limit);
    Capacity { pages: pages(options), inodes, data: options.to_text().into() }
}

pub fn source(request: &Request<'_>, default_mode: u16) -> Source {
    let (options, own) = (&request.options, &request.caller.credentials);
    let pages = pages(options);
    Source::Memory(Tmpfs::in_pool(TmpfsOptions {
        pages,
        inodes: options.get("nr_inodes").map_or(pages, limit),
        mode: options.get("mode").map_or(default_mode, |mode| mode as u16),
        uid: options.get("uid").map_or(own.user.fs, |id| id as u32),
        gid: options.get("gid").map_or(own.group.fs, |id| id as u32),
    }))
}
