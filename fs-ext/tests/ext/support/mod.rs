//! What the tests share.

mod device;
mod e2fsprogs;
mod model;
pub mod random;
mod session;

pub use device::{Disk, Event, Image};
pub use e2fsprogs::mke2fs;
pub use model::{Tree, assert_shows, read_node, read_page, read_tree, visible};
pub use random::seeded;
pub use session::{PAGE, ROOT, Session, Way, mount};

/// What `mke2fs` makes on a disk of ordinary size.
pub const DEFAULT: &str = "-t ext4 -T default";
/// Small blocks, groups and journal, so that little work reaches deep trees and many checkpoints.
pub const CRAMPED: &str = "-t ext4 -b 1024 -g 1024 -J size=1";
