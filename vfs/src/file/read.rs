//! Reading a file.

use escrow_sync::Ref;
use escrow_txn::{Call, Has, RangeUse};

use super::content::{ContentShadow, END, Located};
use super::readahead::{Attempt, Miss};
use super::{At, Content, MAX_ATOMIC_IO, Outgoing, PAGE, SIZE, pages_of, size_of};
use crate::{Context, Inode, Result};

impl Context<'_> {
    /// Reads up to `len` bytes, and at most [`MAX_ATOMIC_IO`], as they were at one instant.
    pub fn read(&self, inode: &Ref<Inode>, at: At<'_>, len: usize) -> Result<Outgoing> {
        let context = self.for_data_of(inode);
        context.run_on_data(inode, |call| {
            let start = at.claim(&context, call)?;
            let data = context.gather(call, inode, start, len.min(MAX_ATOMIC_IO))?;
            if let (Ok(data), At::Position(_)) = (&data, at)
                && !data.is_empty()
            {
                at.move_to(&context, &call.seal()?, start + data.len as u64);
            }
            Ok(data)
        })
    }

    /// The pages of `len` bytes from `start` on. A writer replaces a page that is held, and so restarts the call.
    #[inline]
    pub(super) fn gather(
        &self,
        call: &mut Call<'_>,
        inode: &Ref<Inode>,
        start: u64,
        len: usize,
    ) -> Attempt<Outgoing> {
        let end = start.saturating_add(len as u64);
        let within = |content: &Content, shadow: Option<&ContentShadow>| {
            start..end.min(size_of(content, shadow)).max(start)
        };
        let gather = |content: &Content, shadow: Option<&ContentShadow>| {
            let bytes = within(content, shadow);
            content.set_recently_used(true);
            let len = (bytes.end - start) as usize;
            let mut data = Outgoing { skew: (start % PAGE) as usize, len, ..Outgoing::default() };
            for index in pages_of(&bytes) {
                data.pages.push(match content.locate(shadow, index) {
                    Located::Memory(page) => Some(page.clone()),
                    Located::Hole => None,
                    Located::Staged(_) | Located::Disk => return Err(Miss(index)),
                });
            }
            Ok(data)
        };
        // A transaction's mark keeps writers off these bytes. A plain call has the range lock for that.
        if self.changes().is_none() {
            let _range = inode.ranges.read(start..end);
            call.depend_on_stripe(Has::<Content>::stripe(&**inode));
            return Ok(inode.content.view(None, gather));
        }
        // A read that meets the end of the file depends on where that is.
        let used = |content: &Content, shadow: Option<&ContentShadow>| {
            RangeUse::Read(if end > size_of(content, shadow) {
                start.min(SIZE.start)..END
            } else {
                start..end
            })
        };
        call.read(inode, used, |content, shadow| {
            content.revoke_stores(pages_of(&within(content, shadow)));
            gather(content, shadow)
        })
    }

    /// Fills as much of `into` as the file has from `offset` on, and gives that length.
    pub fn read_into(&self, inode: &Ref<Inode>, offset: u64, into: &mut [u8]) -> Result<usize> {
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
