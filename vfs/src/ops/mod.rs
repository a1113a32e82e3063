//! The operations on names and attributes. Each reads and claims, seals, then writes.

mod access_time;
mod attributes;
mod create;
mod file_flags;
mod list;
mod open;
mod remove;
mod rename;
mod synthetic;
mod xattr;

pub use attributes::{SetTime, Stat};
pub use create::NewNode;
use escrow_sync::Ref;
use escrow_txn::{Call, Mode, Result};
pub(crate) use file_flags::FileSystemFlags;
pub use list::Listed;
pub use open::OpenOptions;
pub use rename::RenameMode;
pub use xattr::XattrMode;

use crate::Inode;
use crate::directory::{Binding, Dentry};
use crate::inode::{Listing, claim_touch};
use crate::reservation::MetadataReservation;

/// Claims one name for a change, along with what that does to its directory.
fn claim_name<'b>(
    call: &mut Call<'_>,
    reservation: &mut MetadataReservation<'b>,
    dir: &'b Ref<Inode>,
    dentry: &'b Ref<Dentry>,
) -> Result<()> {
    call.claim(dentry, |_: &Binding, _| Mode::Write, |_, _| ())?;
    call.claim(dir, |_: &Listing, _| Mode::Commute, |_, _| ())?;
    claim_touch(call, dir)?;
    reservation.name(dentry);
    reservation.inode(dir);
    Ok(())
}
