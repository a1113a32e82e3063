//! Whole programs, after chapters 5 and 6 of "Operating System Transactions". Each phase is timed up to the
//! end of a `sync`, and is followed by a check of its work.

use std::path::PathBuf;

use anyhow::Result;
use escrow_host::program::Checked;
use xtask::fixtures::Fixtures;
use xtask::programs::CONFIGURE_LIBLTDL;

use super::guest::Bench;
use super::report::{KERNELS, Row, Table};

pub struct Workload {
    title: &'static str,
    image: fn(&Fixtures) -> Result<PathBuf>,
    script: &'static str,
    target: Target,
}

enum Target {
    None,
    EachPhase(f64),
    Total(f64),
}

pub const INSTALL: Workload = Workload {
    title: "openssh-client",
    image: basic,
    script: "bench time 'tx dpkg -i' $tx dpkg -i /run/share/openssh-client.deb; ssh -V 2>&1 | grep -q OpenSSH",
    target: Target::EachPhase(0.85),
};

pub const MAKE: Workload = Workload {
    title: "GNU libltdl",
    image: configured,
    script: "cd /srv/libltdl; bench time 'make -j2' make -j2; bench time 'tx make install' $tx make install
        test -f /opt/ltdl/lib/libltdl.so",
    target: Target::EachPhase(1.0),
};

pub const POSTMARK: Workload = Workload {
    title: "Postmark",
    image: Fixtures::workbench,
    script: r"printf 'set number 2000\nset transactions 10000\nset buffering false\nrun /srv/report\nquit\n' >/srv/plan
        bench time 'under tx' $tx postmark /srv/plan; grep -q 'Deletion alone' /srv/report",
    target: Target::EachPhase(0.6),
};

pub const LFS_SMALL: Workload = Workload {
    title: "LFS small, under tx",
    image: basic,
    script: r#"for phase in create read delete; do
            echo 3 >/proc/sys/vm/drop_caches; bench time $phase $tx bench small $phase 10000
        done; test -z "$(find -type f)""#,
    target: Target::Total(0.6),
};

pub const LFS_LARGE: Workload = Workload {
    title: "LFS large, under tx",
    image: basic,
    script: "for phase in write read scatter gather; do
            echo 3 >/proc/sys/vm/drop_caches; bench time $phase $tx bench large $phase 100
        done",
    target: Target::Total(1.0),
};

pub const ANDREW: Workload = Workload {
    title: "Andrew mix, under tx",
    image: basic,
    script: r#"mkdir source; seq 200000 | head -c 500000 | split -b 1000 -d -a 3 - source/
        bench time mkdir $tx mkdir $(seq -f tree%g 2000)
        bench time cp $tx sh -c 'for copy in $(seq 20); do cp -r source tree$copy; done'
        bench time du $tx du -s .
        bench time grep $tx grep -rc 4321 .
        bench time sum $tx find . -type f -exec sum {} +
        diff -r source tree20/source"#,
    target: Target::Total(0.6),
};

pub const RECORDS: Workload = Workload {
    title: "Record store, against locks and fsync",
    image: basic,
    script: "if test $tx; then guard=transactions; else guard=locks; fi; bench records $guard 100",
    target: Target::None,
};

impl Workload {
    pub fn measure(&self, bench: &Bench) -> Result<Table> {
        let mut rows = bench.times(&(self.image)(&bench.fixtures)?, &[], self.script, 1.0)?;
        match self.target {
            Target::None => {}
            Target::EachPhase(target) => rows.iter_mut().for_each(|row| row.target = Some(target)),
            Target::Total(target) => rows.push(Row::total(&rows).at_most(target)),
        }
        Ok(Table { title: self.title, unit: "s", sides: KERNELS, rows })
    }
}

fn basic(fixtures: &Fixtures) -> Result<PathBuf> {
    Ok(fixtures.image.clone())
}

/// The workbench, with `./configure` done in `/srv/libltdl`.
fn configured(fixtures: &Fixtures) -> Result<PathBuf> {
    let workbench = fixtures.workbench()?;
    let name = format!("configured-{}.img", xtask::fingerprint((&workbench, CONFIGURE_LIBLTDL)));
    xtask::cached(&name, |image| {
        escrow_host::sparse::copy(&workbench, image)?;
        let mut run = fixtures.escrow("run", image);
        run.args(["--timeout", "900", "--kernel-arg", "aslr=0", "--", "bash", "-ec"]);
        run.arg(format!("cd /srv; {CONFIGURE_LIBLTDL}")).read().map(drop)
    })
}
