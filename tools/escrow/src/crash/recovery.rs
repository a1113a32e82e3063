//! Recovers one crash state twice, by the guest's kernel and by `e2fsck`, and judges both results.

use std::time::Duration;

use anyhow::Result;
use escrow_host::fsck::{self, Damage};
use fastrand::Rng;

use super::recorder::record;
use super::recording::{Recording, Write};
use super::scratch_disks::ScratchDisks;
use super::verdict::{self, Expected, Verdict};
use crate::vm::{self, Ending, Job, Outcome, Streams};

/// A guest that takes longer than this to recover is taken to hang.
const RECOVERY_LIMIT: Duration = Duration::from_secs(300);

/// What the disks held when the power came back.
pub struct CrashState<'a> {
    pub recording: &'a Recording,
    pub survivors: Vec<Write>,
    /// What a first recovery had written when the power failed again.
    pub second_cut: Option<(Recording, Vec<Write>)>,
}

impl CrashState<'_> {
    pub fn build(&self, scratch_disks: &ScratchDisks) -> Result<()> {
        scratch_disks.reset()?;
        scratch_disks.apply(self.recording, &self.survivors)?;
        self.second_cut
            .as_ref()
            .map_or(Ok(()), |(recording, survivors)| scratch_disks.apply(recording, survivors))
    }

    pub fn cut_recovery(&mut self, scratch_disks: &ScratchDisks, rng: &mut Rng) -> Result<()> {
        self.build(scratch_disks)?;
        let (outcome, recording) =
            record(&scratch_disks.machine, scratch_disks.block_devices(), &boot_only())?;
        // Otherwise the state stays as it is, for the judge to see the same failure.
        if complaint(&outcome).is_none() {
            let survivors = recording.survivors(recording.random_cut(rng));
            self.second_cut = Some((recording, survivors));
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Recoverer {
    Guest,
    E2fsck,
}

pub struct Judge<'a> {
    pub expected: &'a [Expected],
    /// Accepts a tree that is neither of the expected ones by exiting 0.
    pub check: Option<Job>,
}

impl Judge<'_> {
    /// The worse of the two results.
    pub fn judge(&self, state: &CrashState, scratch_disks: &ScratchDisks) -> Result<Verdict> {
        let by_guest = self.judge_after(Recoverer::Guest, state, scratch_disks)?;
        let by_e2fsck = self.judge_after(Recoverer::E2fsck, state, scratch_disks)?;
        Ok(match (by_guest, by_e2fsck) {
            (Verdict::Before, Verdict::After) | (Verdict::After, Verdict::Before)
                if self.expected.len() == 1 =>
            {
                Verdict::Torn("the guest and e2fsck disagree on whether the command took effect".into())
            }
            (by_guest, by_e2fsck) => by_guest.max(by_e2fsck),
        })
    }

    fn judge_after(
        &self,
        recoverer: Recoverer,
        state: &CrashState,
        scratch_disks: &ScratchDisks,
    ) -> Result<Verdict> {
        state.build(scratch_disks)?;
        let (name, failure) = match recoverer {
            Recoverer::Guest => {
                ("the guest", complaint(&vm::run(&scratch_disks.machine, &boot_only(), Streams::Captured)?))
            }
            Recoverer::E2fsck => ("e2fsck", replay_journals(scratch_disks)?),
        };
        if let Some(failure) = failure {
            return Ok(Verdict::Damaged(format!("{name} cannot recover: {failure}")));
        }
        // e2fsck sees one disk at a time, so it cannot settle a transaction that spans several.
        let verdict = match scratch_disks.trees()? {
            Ok(trees) => verdict::judge(self.expected, trees, recoverer == Recoverer::Guest),
            Err(damage) => return Ok(Verdict::Damaged(format!("after recovery by {name}: {damage}"))),
        };
        let Verdict::Torn(mut how) = verdict else { return Ok(verdict) };
        if let Some(check) = &self.check {
            match complaint(&vm::run(&scratch_disks.machine, check, Streams::Captured)?) {
                None => return Ok(Verdict::PassedCheck),
                Some(complaint) => how = format!("the check failed: {complaint}"),
            }
        }
        Ok(Verdict::Torn(format!("after recovery by {name}: {how}")))
    }
}

fn replay_journals(scratch_disks: &ScratchDisks) -> Result<Option<Damage>> {
    scratch_disks.images()[..scratch_disks.block_devices()]
        .iter()
        .find_map(|image| fsck::replay_journal(image).transpose())
        .transpose()
}

/// Mounts the disks, and runs the one program that every guest has.
fn boot_only() -> Job {
    Job { command: vec!["tx".into(), "--version".into()], timeout: Some(RECOVERY_LIMIT), ..Job::default() }
}

/// How a run failed, if it did.
pub fn complaint(outcome: &Outcome) -> Option<String> {
    let output = String::from_utf8_lossy(&outcome.output);
    match &outcome.ending {
        Ending::Exited(0) => None,
        Ending::Exited(status) => Some(match output.lines().last() {
            Some(line) => format!("exit status {status}, after `{}`", line.escape_debug()),
            None => format!("exit status {status}"),
        }),
        Ending::Failed { reason, .. } | Ending::Panicked(reason) => Some(reason.clone()),
        Ending::TimedOut => Some("timed out".into()),
        Ending::PowerCut => Some("lost power".into()),
    }
}
