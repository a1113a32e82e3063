//! `tx.h` repeats the numbers and structs of `escrow-abi`. The C compiler checks that they agree.

use std::io::Write;
use std::mem::offset_of;
use std::process::{Command, Stdio};

use escrow_abi::Errno;
use escrow_abi::tx::{self, AbortReport, Cause, Contact, Flags, Refuse, Status, op};

fn compiles(facts: &[(String, usize)]) -> bool {
    let mut cc = Command::new("cc")
        .args(["-fsyntax-only", "-include", "stddef.h", "-include", "c/tx.h", "-x", "c", "-"])
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    for (expression, value) in facts {
        writeln!(cc.stdin.as_ref().unwrap(), "_Static_assert({expression} == {value}, \"{expression}\");")
            .unwrap();
    }
    cc.wait().unwrap().success()
}

macro_rules! layout {
    ($c:literal, $rust:ty, $($field:ident)*) => {
        [
            (format!("sizeof(struct {})", $c), size_of::<$rust>()),
            $((format!("offsetof(struct {}, {})", $c, stringify!($field)), offset_of!($rust, $field)),)*
        ]
    };
}

macro_rules! constants {
    ($prefix:literal, $module:ident, $($name:ident)*) => {
        [$((format!("{}{}", $prefix, stringify!($name)), $module::$name as usize),)*]
    };
}

#[test]
fn the_c_header_agrees_with_the_kernel() {
    let mut facts = vec![("ENOTXSUPPORT".into(), Errno::ENOTXSUPPORT.0.into())];
    facts.extend(constants!("TX_", tx, SYS_XBEGIN SYS_XEND SYS_XABORT SYS_XCTL));
    facts.extend(constants!("TX_OP_", op, STATUS LAST_ABORT PREPARE KEEP_OUTSIDE INVITE JOIN CHANGES OPEN_COMMITTED DETACH OPEN_CHANGES REFUSE_PEERS PEERS MOUNT_CHANGES FIND_COMMITTED INTERCEPT));
    facts.extend(
        Refuse::all().iter_names().map(|(name, kind)| (format!("TX_REFUSE_{name}"), kind.bits() as usize)),
    );
    facts.extend(
        Contact::ALL.map(|contact| (format!("TX_CONTACT_{contact:?}").to_uppercase(), contact as usize)),
    );
    facts.extend(Flags::all().iter_names().map(|(name, flag)| (format!("TX_{name}"), flag.bits() as usize)));
    facts.extend(Cause::ALL.map(|cause| {
        let letters = format!("{cause:?}")
            .chars()
            .map(|c| if c.is_uppercase() { format!("_{c}") } else { c.into() })
            .collect::<String>();
        (format!("TX_CAUSE{}", letters.to_uppercase()), cause as usize)
    }));
    facts.extend(layout!("tx_status", Status, id flags depth attempt members cause consumed_input));
    facts.extend(layout!("tx_abort_report", AbortReport, cause pid consumed_input subject_len subject));
    assert!(compiles(&facts));

    facts[0].1 += 1;
    assert!(!compiles(&facts));
}
