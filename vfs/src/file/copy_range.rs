//! Copying between files in one call.

use alloc::vec::Vec;

use escrow_sync::Ref;
use escrow_txn::Sealed;

use super::readahead::Miss;
use super::{At, Incoming};
use crate::{Context, Inode, Result};

impl Context<'_> {
    /// Copies up to `len` bytes, which are the version that `reader` sees, and gives the length copied.
    pub(super) fn copy_piece(
        &self,
        reader: &Context<'_>,
        (source, from): (&Ref<Inode>, At<'_>),
        (target, to): (&Ref<Inode>, At<'_>),
        len: usize,
    ) -> Result<usize> {
        let mut loaded = Vec::new();
        loop {
            let outcome = self.run(|call| {
                let (start, offset) = (from.claim(self, call)?, to.claim(self, call)?);
                let data = match reader.gather(call, source, start, len)? {
                    Ok(data) if data.is_empty() => return Ok(Ok(0)),
                    Ok(data) => data,
                    Err(miss) => return Ok(Err((true, miss))),
                };
                let copy = Incoming::copy_of(&data)?;
                let advance = |sealed: &Sealed<'_, '_>, len| from.move_to(self, sealed, start + len);
                Ok(self
                    .finish_write(call, target, (to, offset), false, &copy, advance)?
                    .map_err(|miss| (false, miss)))
            })?;
            match outcome {
                Ok(copied) => return Ok(copied),
                Err((true, Miss(index))) => reader.load(source, index, &mut loaded)?,
                Err((false, Miss(index))) => self.load(target, index, &mut loaded)?,
            }
        }
    }
}
