//! Writing and truncating a file.

use escrow_abi::Errno;
use escrow_fs_api::{FileFlags, Kind};
use escrow_sync::Ref;
use escrow_txn::{Call, Result, Sealed, Target};

use super::content::END;
use super::readahead::{Attempt, Miss};
use super::write_plan::{Fill, WriteRange, grow};
use super::{At, Incoming, PAGE};
use crate::{Context, Events, Handle, Inode, Path, Rights};

impl Context<'_> {
    /// Writes `data`, at the end of the file if `append`, and gives the length written.
    pub fn write(
        &self,
        inode: &Ref<Inode>,
        at: At<'_>,
        append: bool,
        data: &Incoming,
    ) -> crate::Result<usize> {
        let context = self.for_data_of(inode);
        if data.is_empty() {
            return Ok(0);
        }
        context.run_on_data(inode, |call| {
            let offset = at.claim(&context, call)?;
            if !append && context.overwrite_in_parallel(call, inode, at, offset, data)? {
                return Ok(Ok(data.len()));
            }
            context.finish_write(call, inode, (at, offset), append, data, |_, _| ())
        })
    }

    /// Ends a call that has claimed `at`. `also` runs while it is sealed, with the length written.
    #[inline]
    pub(super) fn finish_write(
        &self,
        call: &mut Call<'_>,
        inode: &Ref<Inode>,
        (at, offset): (At<'_>, u64),
        append: bool,
        data: &Incoming,
        also: impl FnOnce(&Sealed<'_, '_>, u64),
    ) -> Attempt<usize> {
        let limit = inode.sb.limits.max_file_size;
        let extent = |size: u64| {
            let start = if append { size } else { offset }.min(limit);
            let bytes = start..start.saturating_add(data.len() as u64).min(limit);
            let claimed = if bytes.end > size { start.min(size)..END } else { bytes.clone() };
            WriteRange { claimed, bytes, keeps_contents: false }
        };
        let mut plan = match self.plan(call, inode, extent)? {
            Ok(plan) if plan.bytes.is_empty() => return Err(Errno::EFBIG.into()),
            Ok(plan) => plan,
            Err(miss) => return Ok(Err(miss)),
        };
        plan.require_unsealed(true, |old| old.max(plan.bytes.end))?;
        let sealed = plan.reservation_for(self, inode)?.seal(call)?;
        let end = self.carry_out(&sealed, inode, &mut plan, |plan, mut target| {
            let end = plan.overwrite(&mut target, Fill::Data(data));
            (end > plan.bytes.start).then(|| grow(target, end)).map(|()| end)
        })?;
        also(&sealed, end - plan.bytes.start);
        at.move_to(self, &sealed, end);
        self.announce(inode, Events::MODIFY);
        Ok(Ok((end - plan.bytes.start) as usize))
    }

    /// `truncate` by name, which takes the right to write.
    pub fn truncate(&self, path: Path<'_>, size: u64) -> crate::Result<()> {
        let mut loaded = alloc::vec::Vec::new();
        loop {
            let missed = self.run(|call| {
                let found = self.resolve_path(call, path, true)?;
                let inode = &found.inode;
                match inode.kind {
                    Kind::File if inode.synthetic().is_none() => {}
                    Kind::Directory => return Err(Errno::EISDIR.into()),
                    _ => return Err(Errno::EINVAL.into()),
                }
                self.require_on_mount(call, &found, Rights::WRITE)?;
                inode.require_not_running()?;
                // The handle keeps the file on the disk while the page is read.
                Ok(self.resize(call, inode, size)?.err().map(|Miss(index)| (Handle::new(found), index)))
            })?;
            let Some((inode, index)) = missed else { return Ok(()) };
            self.load(&inode, index, &mut loaded)?;
        }
    }

    /// `truncate` of a file that is open for writing.
    pub fn set_size(&self, inode: &Ref<Inode>, size: u64) -> crate::Result<()> {
        let context = self.for_data_of(inode);
        context.run_on_data(inode, |call| context.resize(call, inode, size))
    }

    /// Empties a file, as the last step of a call.
    pub(crate) fn empty(&self, call: &mut Call<'_>, inode: &Ref<Inode>) -> Result<()> {
        self.resize(call, inode, 0)?.map_err(|_| Errno::EIO.into())
    }

    fn resize(&self, call: &mut Call<'_>, inode: &Ref<Inode>, size: u64) -> Attempt<()> {
        Inode::forbid(inode, call, FileFlags::GUARDS)?;
        if size > inode.sb.limits.max_file_size {
            return Err(Errno::EFBIG.into());
        }
        let extent = |old: u64| {
            let bytes = size..if size < old { size.next_multiple_of(PAGE) } else { size };
            WriteRange { claimed: size.min(old)..END, bytes, keeps_contents: false }
        };
        let mut plan = match self.plan(call, inode, extent)? {
            Ok(plan) => plan,
            Err(miss) => return Ok(Err(miss)),
        };
        plan.require_unsealed(false, |_| size)?;
        let sealed = plan.reservation_for(self, inode)?.seal(call)?;
        let cut_off = self.carry_out(&sealed, inode, &mut plan, |plan, mut target| {
            plan.zero_within_a_page(&mut target)?;
            Some(match target {
                Target::InPlace { committed, .. } => committed.truncate(size),
                Target::Shadow { committed, shadow } => shadow.truncate(committed, size),
            })
        })?;
        self.announce(inode, Events::MODIFY);
        drop((sealed, cut_off));
        Ok(Ok(()))
    }
}
