//! The races. Each victim has the classic flaw, and no defence but [`transaction`].

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, chown, symlink};
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use escrow_guest_tests::try_sys;
use libc::{O_NOFOLLOW, SIGHUP, SIGTERM, SYS_access, SYS_kill, W_OK};

use crate::victim::secret_is_harmed;
use crate::{ATTACKER, Race, transaction, window};

pub static ALL: [Race; 7] =
    [ACCESS_OPEN, LSTAT_OPEN, TEMPORARY_FILE, PARENT_SWAP, TREE_CLEANER, CHOWN_BY_NAME, SIGNAL_HANDLER];

/// A setuid program asks whether its real user may write a log, and then writes it as root.
const ACCESS_OPEN: Race = Race {
    name: "access-open",
    setuid: true,
    prepare: || attackers_file("home/file"),
    victim: || {
        transaction(|| {
            if try_sys!(SYS_access, c"home/file", W_OK).is_err() {
                return Ok(false);
            }
            window();
            fs::write("home/file", "log\n").map(|()| true)
        })
    },
    attack: |_| replace_with_link("home/file"),
    attacker_won: secret_is_harmed,
};

/// A mail server sees that a mailbox is its user's own regular file, and then appends to it.
const LSTAT_OPEN: Race = Race {
    name: "lstat-open",
    setuid: false,
    prepare: || attackers_file("home/mailbox"),
    victim: || {
        transaction(|| {
            let status = fs::symlink_metadata("home/mailbox")?;
            if !status.is_file() || status.uid() != ATTACKER {
                return Ok(false);
            }
            window();
            File::options().append(true).open("home/mailbox")?.write_all(b"mail\n").map(|()| true)
        })
    },
    attack: |_| replace_with_link("home/mailbox"),
    attacker_won: secret_is_harmed,
};

/// A program names a file after its process id, sees that the name is free, and creates it.
const TEMPORARY_FILE: Race = Race {
    name: "temporary-file",
    setuid: false,
    prepare: || Ok(()),
    victim: || {
        let path = format!("home/tmp.{}", std::process::id());
        transaction(|| {
            if fs::symlink_metadata(&path).is_ok() {
                return Ok(false);
            }
            window();
            fs::write(&path, "scratch\n").map(|()| true)
        })
    },
    attack: |victim| replace_with_link(&format!("home/tmp.{victim}")),
    attacker_won: secret_is_harmed,
};

/// `O_NOFOLLOW` guards the last name only, so a program checks the folder first.
const PARENT_SWAP: Race = Race {
    name: "parent-swap",
    setuid: false,
    prepare: || attackers_folder("home/folder"),
    victim: || {
        transaction(|| {
            if !fs::symlink_metadata("home/folder")?.is_dir() {
                return Ok(false);
            }
            window();
            let mut file = File::options().write(true).custom_flags(O_NOFOLLOW).open("home/folder/file")?;
            file.write_all(b"report\n").map(|()| true)
        })
    },
    attack: |_| replace_folder_with_link("home/folder"),
    attacker_won: secret_is_harmed,
};

/// A cleaner deletes a tree, and enters only what `lstat` has shown to be a folder.
const TREE_CLEANER: Race = Race {
    name: "tree-cleaner",
    setuid: false,
    prepare: || attackers_folder("home/cache"),
    victim: || transaction(|| clean(Path::new("home")).map(|()| true)),
    // Once the cleaner has been, the attacker can only put the link where the folder was.
    attack: |_| replace_folder_with_link("home/cache").or_else(|_| symlink("../vault", "home/cache")),
    attacker_won: secret_is_harmed,
};

fn clean(folder: &Path) -> io::Result<()> {
    fs::read_dir(folder)?.try_for_each(|entry| {
        let path = entry?.path();
        if !fs::symlink_metadata(&path)?.is_dir() {
            return fs::remove_file(path);
        }
        window();
        clean(&path)?;
        fs::remove_dir(path)
    })
}

/// A program creates a file safely, and then gives it away by name.
const CHOWN_BY_NAME: Race = Race {
    name: "chown-by-name",
    setuid: false,
    prepare: || Ok(()),
    victim: || {
        transaction(|| {
            File::create_new("home/profile")?;
            window();
            chown("home/profile", Some(ATTACKER), Some(ATTACKER))?;
            fs::set_permissions("home/profile", Permissions::from_mode(0o644)).map(|()| true)
        })
    },
    attack: |_| replace_with_link("home/profile"),
    attacker_won: secret_is_harmed,
};

/// One handler serves two signals and releases a buffer. Entered twice at once, it releases it twice.
const SIGNAL_HANDLER: Race = Race {
    name: "signal-handler",
    setuid: true,
    prepare: || {
        BUFFERS_HELD.store(1, SeqCst);
        for signal in [SIGHUP, SIGTERM] {
            // SAFETY: the handler uses only atomics and system calls.
            unsafe { libc::signal(signal, shut_down as extern "C" fn(i32) as usize) };
        }
        Ok(())
    },
    // SAFETY: `prepare` has set the handler.
    victim: || Ok(unsafe { libc::raise(SIGHUP) } == 0),
    attack: |victim| try_sys!(SYS_kill, victim, SIGTERM).map(drop).map_err(io::Error::other),
    attacker_won: || BUFFERS_HELD.load(SeqCst) != 0,
};

/// It wraps around on a double release.
static BUFFERS_HELD: AtomicU32 = AtomicU32::new(0);

extern "C" fn shut_down(_signal: i32) {
    transaction(|| {
        if BUFFERS_HELD.load(SeqCst) == 1 {
            window();
            BUFFERS_HELD.fetch_sub(1, SeqCst);
        }
    });
}

fn attackers_file(path: &str) -> io::Result<()> {
    File::create(path)?;
    chown(path, Some(ATTACKER), Some(ATTACKER))
}

/// It holds a file with the name of root's.
fn attackers_folder(path: &str) -> io::Result<()> {
    fs::create_dir(path)?;
    chown(path, Some(ATTACKER), Some(ATTACKER))?;
    attackers_file(&format!("{path}/file"))
}

fn replace_with_link(path: &str) -> io::Result<()> {
    symlink("../vault/file", "home/link")?;
    fs::rename("home/link", path)
}

fn replace_folder_with_link(path: &str) -> io::Result<()> {
    fs::rename(path, "home/moved")?;
    symlink("../vault", path)
}
