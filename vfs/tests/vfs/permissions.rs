//! Owners, modes and times, and files with no name.

use escrow_fs_api::{Device, Kind, Timestamp};
use escrow_vfs::{Handle, NewNode, Path, Rights, SetTime};

use crate::support::{Errno, System};

fn with_a_shared_directory(mode: u16) -> System {
    let system = System::ext4();
    let root = system.process();
    root.mkdir("/shared")
        .and_then(|_| root.chown("/shared", 0, 50))
        .and_then(|()| root.chmod("/shared", mode))
        .unwrap();
    drop(root);
    system
}

#[test]
fn a_transaction_gives_no_right_that_its_member_lacks() {
    for in_transaction in [false, true] {
        let system = with_a_shared_directory(0o1777);
        let (owner, mut other) = (system.process_of(1), system.process_of(2));
        owner.put("/shared/file", "").and_then(|_| owner.mkdir("/shared/closed")).unwrap();
        owner.chmod("/shared/closed", 0o700).unwrap();
        in_transaction.then(|| other.begin());
        let denied = [
            other.put("/file", ""),
            other.put("/shared/file", ""),
            other.open("/shared/closed/x", Rights::READ),
        ];
        assert_eq!(denied.map(Result::err), [Some(Errno::EACCES); 3]);
        let (context, epoch) = (other.context(), SetTime::To(Timestamp::default()));
        let not_permitted = [
            other.unlink("/shared/file"),
            other.rename("/shared/file", "/shared/mine"),
            other.chmod("/shared/file", 0o777),
            other.chown("/shared/file", 2, 2),
            owner.chown("/shared/file", 2, 1),
            other.set_xattr("/shared/file", "trusted.x", Some(b"1")),
            context.set_times(other.path("/shared/file"), true, epoch, epoch),
            context
                .create(other.path("/shared/disk"), NewNode::Special(Kind::BlockDevice, Device::default()), 0)
                .map(drop),
        ];
        assert_eq!(not_permitted, [Err(Errno::EPERM); 8]);
    }
}

#[test]
fn set_id_bits_are_inherited_and_lost() {
    let system = with_a_shared_directory(0o2777);
    let (root, user) = (system.process(), system.process_of(1));
    let mode_and_group = |path| root.stat(path).map(|stat| (stat.mode, stat.gid)).unwrap();
    let file = user.mkdir("/shared/dir").and_then(|_| user.put("/shared/file", "")).unwrap();
    assert_eq!(mode_and_group("/shared/dir"), (0o2755, 50));
    user.chmod("/shared/file", 0o6755).unwrap();
    assert_eq!(mode_and_group("/shared/file"), (0o4755, 50), "its owner is not in the group");
    user.write_at(&file, 0, "x").unwrap();
    assert_eq!(mode_and_group("/shared/file"), (0o755, 50));
    root.chmod("/shared/file", 0o6755).and_then(|()| root.chown("/shared/file", 2, 2)).unwrap();
    assert_eq!(mode_and_group("/shared/file"), (0o755, 2));
}

#[test]
fn owners_times_and_devices_roll_back_and_are_stored() {
    let system = System::ext4();
    let (mut process, device) = (system.process(), Device { major: 300, minor: 70_000 });
    process
        .context()
        .create(process.path("/node"), NewNode::Special(Kind::CharDevice, device), 0o600)
        .unwrap();
    let (before, time) = (process.stat("/node").unwrap(), Timestamp { seconds: 1 << 33, nanoseconds: 7 });
    for commits in [false, true] {
        assert_eq!(process.stat("/node").unwrap(), before);
        process.begin();
        process.context().set_times(process.path("/node"), true, SetTime::Keep, SetTime::To(time)).unwrap();
        process.chown("/node", 100_000, 200_000).unwrap();
        if commits { process.commit().unwrap() } else { drop(process.abort()) }
    }
    drop(process);
    let after = system.reboot().process().stat("/node").unwrap();
    assert_eq!((after.uid, after.gid, after.device), (100_000, 200_000, device));
    assert_eq!((after.accessed, after.modified), (before.accessed, time));
}

#[test]
fn a_file_with_no_name_can_get_one_once() {
    let system = System::ext4();
    let (mut process, free) = (system.process(), system.free());
    let unnamed = |exclusive| {
        let file = process.context().open_unnamed_masked(process.path("/"), 0o666, 0o27, exclusive).unwrap();
        process.write_at(&file, 0, "data").map(|_| file).unwrap()
    };
    let (file, exclusive) = (unnamed(false), unnamed(true));
    system.forget();
    assert_eq!(system.after_power_cut().reboot().free(), free, "recovery frees both");

    let link = |process: &crate::support::Process<'_>, file: &Handle| {
        process.context().link(Path::of(file), false, process.path("/named"))
    };
    assert_eq!(link(&process, &exclusive), Err(Errno::ENOENT));
    process.begin();
    link(&process, &file).unwrap();
    process.abort();
    process.begin_durable();
    link(&process, &file).and_then(|()| process.commit()).unwrap();
    let recovered = system.after_power_cut().reboot();
    assert_eq!(recovered.process().text("/named").unwrap(), "data");
    assert_eq!(recovered.process().stat("/named").unwrap().mode, 0o640);

    process.unlink("/named").unwrap();
    assert_eq!(link(&process, &file), Err(Errno::ENOENT));
    drop((file, exclusive));
    assert_eq!(system.free(), free);
}
