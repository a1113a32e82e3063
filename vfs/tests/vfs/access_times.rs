//! Access times, which stand outside transactions.

use escrow_vfs::{MountFlags, Rights, SetTime};

use crate::changes;
use crate::support::System;

fn strict() -> System {
    let system = System::ext4();
    let process = system.process();
    process.put("/file", "text").unwrap();
    let long_ago = SetTime::To(Default::default());
    process.context().set_times(process.path("/file"), true, long_ago, SetTime::Keep).unwrap();
    process.set_mount_flags("/", MountFlags::STRICTATIME).unwrap();
    drop(process);
    system.vfs.sync();
    system
}

fn was_accessed(system: &System) -> bool {
    system.process().stat("/file").unwrap().accessed != Default::default()
}

#[test]
fn a_reader_sets_it_past_a_transaction_that_holds_the_times() {
    let system = strict();
    let (mut holder, reader) = (system.process(), system.process());
    holder.begin();
    holder.stat("/file").and(holder.put("/file", "new")).unwrap();
    reader.context().note_access(&reader.open("/file", Rights::READ).unwrap());
    assert!(was_accessed(&system) && system.conflicts() == 0);
    holder.commit().unwrap();
    assert!(was_accessed(&system));
}

#[test]
fn a_reader_aborts_no_transaction_that_remounts() {
    let system = strict();
    let (mut holder, reader) = (system.process(), system.process());
    let file = reader.open("/file", Rights::READ).unwrap();
    holder.begin();
    holder.set_mount_flags("/", MountFlags::READ_ONLY).unwrap();
    reader.context().note_access(&file);
    assert_eq!(system.conflicts(), 0);
    holder.commit().unwrap();
}

#[test]
fn it_is_stored() {
    let system = strict();
    system.process().context().note_access(&system.process().open("/file", Rights::READ).unwrap());
    assert!(was_accessed(&system.reboot()));
}

#[test]
fn a_transaction_sets_and_lists_none() {
    let system = strict();
    let mut process = system.process();
    process.begin();
    process.context().note_access(&process.open("/file", Rights::READ).unwrap());
    assert_eq!(changes::of(&process), []);
    process.commit().unwrap();
    assert!(!was_accessed(&system));
}
