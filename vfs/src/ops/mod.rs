//! The operations on names and attributes. Each reads and claims, seals, then writes.

mod attributes;
mod create;
mod list;
mod open;
mod remove;
mod rename;
mod xattr;

pub use attributes::{SetTime, Stat};
pub use create::NewNode;
use escrow_sync::Ref;
use escrow_txn::{Call, Mode, Result};
pub use list::Listed;
pub use open::OpenOptions;
pub use rename::RenameMode;
pub use xattr::XattrMode;

use crate::Inode;
use crate::bill::Bill;
use crate::directory::{Binding, Entry};
use crate::inode::{Listing, claim_touch};

/// Claims one name for a change, along with what that does to its directory.
fn claim_name<'b>(
    call: &mut Call<'_>,
    bill: &mut Bill<'b>,
    dir: &'b Ref<Inode>,
    entry: &'b Ref<Entry>,
) -> Result<()> {
    call.claim(entry, |_: &Binding, _| Mode::Write, |_, _| ())?;
    call.claim(dir, |_: &Listing, _| Mode::Commute, |_, _| ())?;
    claim_touch(call, dir)?;
    bill.name(entry);
    bill.inode(dir);
    Ok(())
}
