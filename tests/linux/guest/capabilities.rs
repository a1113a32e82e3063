//! Each capability grants its own right and no other, and follows changes of user and program by Linux's rules.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, fork, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    each_right_takes_exactly_its_capability,
    the_permitted_set_can_outlast_root_but_never_grow,
    a_locked_rule_stays,
    a_program_gets_the_ambient_set_and_root_the_bounding_one,
    a_file_grants_capabilities_until_it_is_given_away,
];

const HEADER: &[u32; 2] = &[0x2008_0522, 0];
const CHOWN: u32 = 0;
const DAC_OVERRIDE: u32 = 1;
const DAC_READ_SEARCH: u32 = 2;
const FOWNER: u32 = 3;
const KILL: u32 = 5;
const SETGID: u32 = 6;
const SETUID: u32 = 7;
const SYS_CHROOT: u32 = 18;
const SYS_NICE: u32 = 23;
const MKNOD: u32 = 27;
const OTHER: u32 = 1234;

/// The low halves of the effective, permitted and inheritable sets.
fn set([effective, permitted, inheritable]: [u32; 3]) -> Result<usize, Errno> {
    try_sys!(SYS_capset, HEADER, &[effective, permitted, inheritable, 0, 0, 0])
}

fn own() -> [u32; 3] {
    let mut sets = [[0u32; 3]; 2];
    sys!(SYS_capget, HEADER, &raw mut sets);
    sets[0]
}

/// The permitted and effective sets with which a copy of `grep` starts.
fn after_exec(grep: &str) -> [u32; 2] {
    let output = Command::new(grep).args(["-E", "^Cap(Prm|Eff)", "/proc/self/status"]).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    let sets = text.lines().map(|line| u64::from_str_radix(&line["CapPrm:\t".len()..], 16).unwrap() as u32);
    sets.collect::<Vec<_>>().try_into().unwrap()
}

fn each_right_takes_exactly_its_capability() {
    fs::write("secret", "").unwrap();
    sys!(SYS_chmod, c"secret", 0o600);
    sys!(SYS_chown, c"secret", OTHER, OTHER);
    type Attempt = fn() -> Result<usize, Errno>;
    let rights: [(u32, Attempt); 9] = [
        (1 << DAC_OVERRIDE, || try_sys!(SYS_open, c"secret", O_WRONLY)),
        (1 << DAC_OVERRIDE | 1 << DAC_READ_SEARCH, || try_sys!(SYS_open, c"secret", O_RDONLY)),
        (1 << FOWNER, || try_sys!(SYS_chmod, c"secret", 0o600)),
        (1 << CHOWN, || try_sys!(SYS_chown, c"secret", -1, OTHER + 1)),
        (1 << MKNOD, || try_sys!(SYS_mknod, c"null", S_IFCHR, 0x103)),
        (1 << SETUID, || try_sys!(SYS_setuid, OTHER)),
        (1 << SETGID, || try_sys!(SYS_setgroups, 0, 0)),
        (1 << SYS_CHROOT, || try_sys!(SYS_chroot, c".")),
        (1 << SYS_NICE, || try_sys!(SYS_setpriority, PRIO_PROCESS, 0, -1)),
    ];
    for (enough, attempt) in rights {
        let case = fork(|| {
            set([!enough, u32::MAX, 0]).unwrap();
            assert!(matches!(attempt(), Err(Errno::EPERM | Errno::EACCES)), "without {enough:#x}");
            set([1 << enough.ilog2(), u32::MAX, 0]).unwrap();
            assert!(attempt().is_ok(), "with {enough:#x}");
        });
        case.succeeds();
    }
}

fn the_permitted_set_can_outlast_root_but_never_grow() {
    sys!(SYS_setfsuid, OTHER);
    assert_eq!(own()[0] & (1 << CHOWN | 1 << KILL), 1 << KILL);
    sys!(SYS_prctl, PR_SET_KEEPCAPS, 1);
    sys!(SYS_setuid, OTHER);
    assert_eq!(own(), [0, u32::MAX, 0]);
    set([1 << SETGID, 1 << SETGID, 0]).unwrap();
    sys!(SYS_setgid, OTHER);
    for wanted in [[0, 1 << SETUID, 0], [1 << SETUID, 1 << SETGID, 0], [0, 1 << SETGID, 1 << SETUID]] {
        assert_eq!(set(wanted), Err(Errno::EPERM));
    }
    assert_eq!(after_exec("grep"), [0, 0]);
}

fn a_locked_rule_stays() {
    sys!(SYS_prctl, PR_SET_SECUREBITS, SECBIT_NOROOT | SECBIT_NOROOT_LOCKED);
    for bits in [SECBIT_NOROOT, SECBIT_NOROOT_LOCKED] {
        assert_eq!(try_sys!(SYS_prctl, PR_SET_SECUREBITS, bits), Err(Errno::EPERM));
    }
    assert_eq!(after_exec("grep"), [0, 0]);
}

fn a_program_gets_the_ambient_set_and_root_the_bounding_one() {
    sys!(SYS_prctl, PR_CAPBSET_DROP, MKNOD);
    assert_eq!(after_exec("grep"), [!(1 << MKNOD); 2]);
    sys!(SYS_prctl, PR_SET_KEEPCAPS, 1);
    sys!(SYS_setuid, OTHER);
    let raise = || try_sys!(SYS_prctl, PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, KILL);
    assert_eq!(raise(), Err(Errno::EPERM));
    set([0, u32::MAX, 1 << KILL]).and(raise()).unwrap();
    assert_eq!(after_exec("grep"), [1 << KILL; 2]);
    set([0, u32::MAX, 0]).unwrap();
    assert_eq!(after_exec("grep"), [0, 0]);
}

fn a_file_grants_capabilities_until_it_is_given_away() {
    std::io::copy(&mut File::open("/bin/grep").unwrap(), &mut File::create("grep").unwrap()).unwrap();
    fs::set_permissions("grep", Permissions::from_mode(0o755)).unwrap();
    let grant =
        || try_sys!(SYS_setxattr, c"grep", c"security.capability", &[0x0200_0001, 1 << KILL, 0, 0, 0], 20, 0);
    let as_other = |no_new_privileges: bool, expected: u32| {
        let case = fork(|| {
            sys!(SYS_setuid, OTHER);
            assert_eq!(grant(), Err(Errno::EPERM));
            if no_new_privileges {
                sys!(SYS_prctl, PR_SET_NO_NEW_PRIVS, 1);
            }
            assert_eq!(after_exec("./grep"), [expected; 2]);
        });
        case.succeeds();
    };
    assert_eq!(
        try_sys!(SYS_setxattr, c"grep", c"security.capability", c"nonsense", 8, 0),
        Err(Errno::EINVAL)
    );
    grant().unwrap();
    as_other(false, 1 << KILL);
    as_other(true, 0);
    sys!(SYS_chown, c"grep", 0, 0);
    as_other(false, 0);
}
