//! Shared mappings, with a table of pages in place of an address space.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, Weak};

use escrow_sync::Page;
use escrow_vfs::{Handle, Mapper};
use fastrand::Rng;

use crate::support::{Errno, PAGE, Process, System, seeds};

/// Each page with whether it is writable.
#[derive(Default)]
struct Space(Mutex<BTreeMap<u64, (Page, bool)>>);

impl Mapper for Space {
    fn unmap(&self, pages: Range<u64>) {
        self.0.lock().unwrap().retain(|index, _| !pages.contains(index));
    }
}

impl Space {
    /// Loads the byte at `offset`, after storing `value` there if there is one.
    fn touch(
        self: &Arc<Self>,
        process: &Process<'_>,
        file: &Handle,
        offset: usize,
        value: Option<u8>,
    ) -> Result<u8, Errno> {
        let (index, stores, mapper) =
            ((offset / PAGE) as u64, value.is_some(), Arc::downgrade(self) as Weak<dyn Mapper>);
        if self.0.lock().unwrap().get(&index).is_none_or(|(_, writable)| stores && !writable) {
            process.context().map_shared(file, index, stores, &mapper, |page| {
                self.0.lock().unwrap().insert(index, (page, stores));
                Ok(())
            })?;
        }
        let (page, mut byte) = (&self.0.lock().unwrap()[&index].0, [0]);
        page.write(offset % PAGE, value.as_slice());
        page.read(offset % PAGE, &mut byte);
        Ok(byte[0])
    }
}

/// One random use of a file, which should hold `bytes`.
fn use_at_random(
    rng: &mut Rng,
    process: &Process<'_>,
    space: &Arc<Space>,
    file: &Handle,
    bytes: &mut Vec<u8>,
) {
    let offset = rng.usize(..4) * PAGE + rng.usize(..3) * 2000;
    match rng.u8(..12) {
        0..3 if offset < bytes.len() => {
            bytes[offset] = space.touch(process, file, offset, Some(rng.u8(1..))).unwrap()
        }
        0..6 => {
            let expected =
                (offset / PAGE < bytes.len().div_ceil(PAGE)).then(|| bytes.get(offset).copied().unwrap_or(0));
            assert_eq!(space.touch(process, file, offset, None), expected.ok_or(Errno::EFAULT));
        }
        6 | 7 => {
            bytes.resize(bytes.len().max(offset + 1), 0);
            bytes[offset] = rng.u8(1..);
            process.write_at(file, offset as u64, [bytes[offset]]).unwrap();
        }
        8 => {
            bytes.resize(offset + 1, 0);
            process.context().set_size(file, offset as u64 + 1).unwrap();
        }
        9 => process.system.forget(),
        10 => process.vfs_tx.iter().for_each(|vfs_tx| _ = process.system.vfs.stage(vfs_tx).unwrap()),
        _ => assert!(process.get("/file").unwrap() == *bytes),
    }
}

#[test]
fn mappings_agree_with_reads_and_writes_across_commits_and_aborts() {
    for (seed, system) in seeds(10).flat_map(|seed| System::of_each_kind().map(|system| (seed, system))) {
        let (mut rng, mut bytes) = (Rng::with_seed(seed), Vec::new());
        let (mut process, outsider) = (system.process(), system.process());
        let (file, space, outside) =
            (process.put("/file", "").unwrap(), Arc::default(), Arc::<Space>::default());
        for _ in 0..40 {
            (0..10).for_each(|_| use_at_random(&mut rng, &process, &space, &file, &mut bytes));
            process.begin();
            // As the kernel does when a process enters a transaction.
            space.unmap(0..u64::MAX);
            let mut shadow = bytes.clone();
            for _ in 0..20 {
                use_at_random(&mut rng, &process, &space, &file, &mut shadow);
                for offset in (0..bytes.len()).step_by(PAGE) {
                    assert_eq!(outside.touch(&outsider, &file, offset, None), Ok(bytes[offset]));
                }
            }
            if rng.bool() {
                process.commit().unwrap();
                bytes = shadow;
            } else {
                process.abort();
            }
        }
        drop((process, outsider));
        assert!(system.reboot().process().get("/file").unwrap() == bytes);
    }
}
