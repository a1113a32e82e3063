//! A file system in a file of another, as on a loop device. The lock-order check sees all of it.

use std::sync::Arc;

use escrow_abi::tx::Cause;
use escrow_fs_api::{BlockDevice, Result, Transfer};
use escrow_fs_ext::Ext;
use escrow_vfs::{Handle, Rights, Source};

use crate::support::{Disk, PAGE, System, have_only};

const SIZE: u64 = 12 << 20;
/// No sector is aligned in the file.
const OFFSET: u64 = 1001;

struct Loop(&'static System, Handle);

impl BlockDevice for Loop {
    fn size(&self) -> u64 {
        SIZE
    }

    fn is_read_only(&self) -> bool {
        false
    }

    fn read(&self, transfers: &[Transfer]) -> Result<()> {
        self.0.vfs.read_backing(&self.1, OFFSET, transfers)
    }

    fn write(&self, transfers: &[Transfer]) -> Result<()> {
        self.0.vfs.write_backing(&self.1, OFFSET, transfers)
    }

    fn flush(&self) -> Result<()> {
        self.0.vfs.flush_backing(&self.1)
    }
}

/// Mounts `/image` on `/mnt`.
fn stack(outer: System) -> &'static System {
    let system = &*Box::leak(Box::new(outer));
    let device = Loop(system, system.process().open("/image", Rights::READ).unwrap());
    let source = Source::Disk(Arc::new(Ext::mount(Arc::new(device), false).unwrap()), Default::default());
    system.process().mount(source, "/mnt").unwrap().sb.set_device(Box::new(()), 1);
    system
}

fn stacked() -> &'static System {
    let outer = System::ext4();
    let file = outer.process().put("/image", "").unwrap();
    outer.process().write_at(&file, OFFSET, Disk::format("-t ext4 -b 1024", SIZE).bytes()).unwrap();
    outer.forget();
    drop(file);
    stack(outer)
}

#[test]
fn a_durable_commit_on_both_survives_a_power_cut() {
    let system = stacked();
    let mut process = system.process();
    process.begin_durable();
    process.put("/mnt/file", "inner").and(process.put("/file", "outer")).unwrap();
    process.commit().unwrap();
    let after = stack(system.after_power_cut()).process();
    assert_eq!(["/mnt/file", "/file"].map(|path| after.text(path).unwrap()), ["inner", "outer"]);
    after.system.vfs.shut_down().unwrap();
    after.system.disk.as_ref().unwrap().assert_clean();
}

#[test]
fn write_back_needs_no_spare_memory() {
    let system = stacked();
    let data: Vec<_> = (0..600 * PAGE).map(|index| (index % 251) as u8).collect();
    system.process().put("/mnt/file", &data).unwrap();
    have_only(2000);
    escrow_sync::set_spare_pages(0);
    system.vfs.sync();
    have_only(100_000);
    assert!(stack(system.after_power_cut()).process().get("/mnt/file").unwrap() == data);
}

#[test]
fn write_back_aborts_a_transaction_that_has_read_the_image_rather_than_wait() {
    let system = stacked();
    let mut reader = system.process();
    reader.begin();
    reader.get("/image").unwrap();
    system.process().put("/mnt/file", "").unwrap();
    system.vfs.sync();
    assert_eq!(reader.abort().cause, Cause::Conflict);
}
