//! What the tests share.

pub mod bulk;
#[path = "../../../../fs-api/testing/counts.rs"]
mod counts;
mod device;
mod e2fsprogs;
mod history;
#[path = "../../../../fs-api/testing/model.rs"]
mod model;
mod mounting;
#[path = "../../../../fs-api/testing/random.rs"]
pub mod random;
#[path = "../../../../fs-api/testing/scratch.rs"]
mod scratch;
#[path = "../../../../fs-api/testing/session.rs"]
mod session;
mod source;

pub use counts::counts_of;
pub use device::{Disk, Event, Image};
pub use e2fsprogs::mke2fs;
pub use history::{History, recovered};
pub use model::{Tree, assert_shows, read_node, read_page, read_tree, visible};
pub use mounting::{mount, refusal};
pub use random::{rounds, seeded};
pub use scratch::Scratch;
pub use session::{PAGE, Session, Way};
pub use source::Source;

/// Gives this thread 64 MiB, with which a pending commit keeps 32 blocks in memory.
pub fn use_small_machine() {
    escrow_sync::set_total_pages(1 << 14);
}

type Tested = escrow_fs_ext::Ext;
pub const ROOT: u64 = 2;

/// What `mke2fs` makes on a disk of ordinary size.
pub const DEFAULT: &str = "-t ext4 -T default";
/// Small blocks, groups and journal, so that little work reaches deep trees and many checkpoints.
pub const CRAMPED: &str = "-t ext4 -b 1024 -g 1024 -J size=1";
/// Bytes can be changed with no checksum to mend.
pub const UNCHECKED: &str = "-t ext4 -b 1024 -O ^metadata_csum";
