//! Access control lists.

use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};

use escrow_vfs::{NewNode, Rights};
use fastrand::Rng;
use rustix::fs::{XattrFlags, getxattr, setxattr};

use crate::support::linux::Linux;
use crate::support::{Errno, System, seeds};

const ACCESS: &str = "system.posix_acl_access";
const DEFAULT: &str = "system.posix_acl_default";

/// From the short form of `setfacl`, with rights in octal: `u::6,u:1:4,g::4,m::4,o::0`.
fn acl(text: &str) -> Vec<u8> {
    let mut bytes = 2u32.to_le_bytes().to_vec();
    for entry in text.split_terminator(',') {
        let [class, id, rights] = entry.split(':').collect::<Vec<_>>()[..] else { panic!("{entry}") };
        let tag: u16 = match class {
            "u" => 1,
            "g" => 4,
            "m" => 0x10,
            _ => 0x20,
        };
        bytes.extend(
            [tag << u16::from(!id.is_empty()), rights.parse().unwrap()].map(u16::to_le_bytes).concat(),
        );
        bytes.extend(id.parse().unwrap_or(u32::MAX).to_le_bytes());
    }
    bytes
}

/// Some are malformed.
fn random_acl(rng: &mut Rng) -> Vec<u8> {
    let entries = [("u:", 19), ("u:1", 6), ("g:", 19), ("g:2", 6), ("m:", 14), ("o:", 19), ("u:", 1)];
    let entry = |(entry, odds)| (rng.u8(..20) < odds).then(|| format!("{entry}:{},", rng.u8(..8)));
    acl(&entries.into_iter().filter_map(entry).collect::<String>())
}

#[test]
fn lists_and_modes_change_as_on_linux() {
    let errno = |errno: rustix::io::Errno| Errno(errno.raw_os_error() as u16);
    for seed in seeds(6) {
        let (mut rng, linux, system) = (Rng::with_seed(seed), Linux::new(), System::ext4());
        let on_linux = |path: &str| linux.scratch.path().join(&path[1..]);
        let (mut process, mut paths) = (system.process(), vec![String::from("/")]);
        process.begin();
        for index in 0..150 {
            // The owner keeps all rights, so that the test needs no privilege.
            let (path, mode) = (rng.choice(&paths).unwrap().clone(), 0o700 | rng.u16(..0o100));
            let new = format!("{path}{index}");
            match rng.u8(..6) {
                0 if path.ends_with('/') => {
                    std::fs::DirBuilder::new().mode(mode.into()).create(on_linux(&new)).unwrap();
                    process
                        .context()
                        .create_masked(process.path(&new), NewNode::Directory, mode, 0o22)
                        .unwrap();
                    paths.push(new + "/");
                }
                1 if path.ends_with('/') => {
                    let mut options = std::fs::File::options();
                    options.write(true).create_new(true).mode(mode.into()).open(on_linux(&new)).unwrap();
                    process.context().create_masked(process.path(&new), NewNode::File, mode, 0o22).unwrap();
                    paths.push(new);
                }
                2 => {
                    std::fs::set_permissions(on_linux(&path), PermissionsExt::from_mode(mode.into()))
                        .unwrap();
                    process.chmod(&path, mode).unwrap();
                }
                _ => {
                    let (name, mut value) = ([ACCESS, DEFAULT][rng.usize(..2)], random_acl(&mut rng));
                    value.iter_mut().skip(6).take(1).for_each(|first_rights| *first_rights = 7);
                    let expected =
                        setxattr(on_linux(&path), name, &value, XattrFlags::empty()).map_err(errno);
                    assert_eq!(process.set_xattr(&path, name, Some(&value)), expected, "{path} {value:?}");
                }
            }
        }
        process.commit().unwrap();
        drop(process);
        let system = system.reboot();
        for path in paths {
            let mode = on_linux(&path).metadata().unwrap().mode() as u16 & 0o7777;
            assert_eq!(system.process().stat(&path).unwrap().mode, mode, "{path}");
            for name in [ACCESS, DEFAULT] {
                let mut value = [0; 100];
                let expected = getxattr(on_linux(&path), name, &mut value).map(|len| value[..len].to_vec());
                assert_eq!(system.process().xattr(&path, name), expected.map_err(errno), "{name} of {path}");
            }
        }
    }
}

#[test]
fn a_list_decides_who_may_do_what() {
    for system in System::of_each_kind() {
        let root = system.process();
        root.put("/file", "").and_then(|_| root.chown("/file", 1, 10)).unwrap();
        let list = acl("u::2,u:2:7,u:3:0,g::0,g:20:4,g:21:2,m::6,o::5");
        assert_eq!(system.process_of(2).set_xattr("/file", ACCESS, Some(&list)), Err(Errno::EPERM));
        system.process_of(1).set_xattr("/file", ACCESS, Some(&list)).unwrap();
        system.forget();
        let allowed = |user, groups: &[u32]| {
            let mut process = system.process_of(user);
            process.groups = groups.into();
            let may = |bits: &u16| {
                process.context().access(process.path("/file"), true, Rights::from_bits_retain(*bits)).is_ok()
            };
            [4, 2, 1, 6].into_iter().filter(may).collect::<Vec<_>>()
        };
        assert_eq!(allowed(1, &[20]), [2], "the owner");
        assert_eq!(allowed(2, &[]), [4, 2, 6], "a named user, under the mask");
        assert_eq!(allowed(3, &[20]), [], "a named user comes before groups");
        assert_eq!(allowed(4, &[20, 21]), [4, 2], "one group must grant all");
        assert_eq!(allowed(4, &[10]), [], "a group comes before others");
        assert_eq!(allowed(4, &[]), [4, 1], "others");
        root.chmod("/file", 0o640).unwrap();
        assert_eq!(allowed(2, &[]), [4], "chmod sets the mask");
    }
}

#[test]
fn taking_a_right_away_conflicts_with_a_transaction_that_used_it() {
    let system = System::tmpfs();
    let (mut root, mut user) = (system.process(), system.process_of(1));
    root.party.nice = -1;
    root.put("/file", "").unwrap();
    root.set_xattr("/file", ACCESS, Some(&acl("u::6,u:1:4,g::0,m::4,o::0"))).unwrap();
    user.begin();
    user.get("/file").unwrap();
    root.set_xattr("/file", "user.x", Some(b"1")).unwrap();
    user.get("/file").unwrap();
    root.set_xattr("/file", ACCESS, Some(&acl("u::6,u:1:0,g::0,m::4,o::0"))).unwrap();
    assert_eq!(user.commit(), Err(Errno::ECANCELED));
    assert_eq!(user.get("/file"), Err(Errno::EACCES));
}

#[test]
fn a_malformed_list_is_refused() {
    let system = System::tmpfs();
    let set = |value: &[u8]| system.process().set_xattr("/", ACCESS, Some(value)).unwrap_err();
    assert_eq!(set(&[2, 0]), Errno::EINVAL);
    assert_eq!(set(&[1, 0, 0, 0]), Errno::EOPNOTSUPP);
    assert_eq!(set(&acl("u::6,g::4,o::4")[..27]), Errno::EINVAL);
    assert_eq!(set(&acl("u::8,g::4,o::4")), Errno::EINVAL);
    assert_eq!(set(&acl("u::6,u:4294967295:4,g::4,m::4,o::4")), Errno::EINVAL);
}
