//! Reading a file.

use alloc::sync::Arc;

use escrow_txn::RangeUse;

use super::cache::Miss;
use super::content::{Draft, END, Located};
use super::{At, Content, MAX_ATOMIC_IO, Outgoing, PAGE, SIZE, pages_of, size_of};
use crate::{Context, Inode, Result};

impl Context<'_> {
    /// Reads up to `len` bytes, and at most [`MAX_ATOMIC_IO`], as they were at one instant.
    pub fn read(&self, inode: &Arc<Inode>, at: At<'_>, len: usize) -> Result<Outgoing> {
        let context = self.for_data_of(inode);
        let marks = context.changes().is_some();
        context.run_on_data(inode, |call| {
            let start = at.claim(&context, call)?;
            let end = start.saturating_add(len.min(MAX_ATOMIC_IO) as u64);
            // A read that meets the end of the file depends on where that is.
            let used = |content: &Content, draft: Option<&Draft>| {
                RangeUse::Read(if end > size_of(content, draft) {
                    start.min(SIZE.start)..END
                } else {
                    start..end
                })
            };
            let data = call.read(inode, used, |content, draft| {
                let bytes = start..end.min(size_of(content, draft)).max(start);
                if marks {
                    content.revoke_stores(pages_of(&bytes));
                }
                content.recently_used = true;
                let len = (bytes.end - start) as usize;
                let mut data = Outgoing { skew: (start % PAGE) as usize, len, ..Outgoing::default() };
                for index in pages_of(&bytes) {
                    data.pages.push(match content.locate(draft, index) {
                        Located::Memory(page) => Some(page.clone()),
                        Located::Hole => None,
                        Located::Staged(_) | Located::Disk => return Err(Miss(index)),
                    });
                }
                Ok(data)
            })?;
            if let (Ok(data), At::Position(_)) = (&data, at)
                && !data.is_empty()
            {
                at.move_to(&context, &call.seal()?, start + data.len as u64);
            }
            Ok(data)
        })
    }

    /// Fills as much of `into` as the file has from `offset` on, and gives that length.
    pub fn read_into(&self, inode: &Arc<Inode>, offset: u64, into: &mut [u8]) -> Result<usize> {
        let mut done = 0;
        while done < into.len() {
            let data = self.read(inode, At::Offset(offset.saturating_add(done as u64)), into.len() - done)?;
            if data.is_empty() {
                break;
            }
            data.copy_to(&mut into[done..]);
            done += data.len();
        }
        Ok(done)
    }
}
