//! Power-off trials: runs a command on copies of the disks, and judges what power cuts would leave.
//!
//! The verdict comes from e2fsprogs on the host. The kernel on trial only recovers.

mod recorder;
mod recording;
mod recovery;
mod scratch_disks;
mod verdict;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use escrow_host::sparse;
use escrow_host::tree::Tree;
use fastrand::Rng;
use indicatif::{ProgressBar, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM};

use self::recorder::record;
use self::recording::{Cut, Recording, Write};
use self::recovery::{CrashState, Judge, complaint};
use self::scratch_disks::{Pristine, ScratchDisks};
pub use self::verdict::Tally;
use self::verdict::{Expected, Verdict};
use crate::vm::{Ending, Job, Machine, Outcome, Writes};

/// One cut in this many is followed by another during recovery.
const RECOVERY_CUT_PERIOD: usize = 4;
/// Failures of one kind that are described. The first also keeps its images.
const DESCRIBED_FAILURES: usize = 5;
/// Live kills spread over this much of the command's usual time, so that some come after its end.
const KILL_SPREAD: f64 = 1.1;

#[derive(clap::Args)]
pub struct Trial {
    /// How many power cuts to try
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    cuts: u32,
    /// Chooses the cuts [default: random, and printed]
    #[arg(long, value_name = "N", default_value_t = fastrand::u64(..1 << 32), hide_default_value = true)]
    seed: u64,
    /// A shell command for the guest. A tree that is neither before nor after passes if it exits 0
    #[arg(long, value_name = "CMD")]
    check: Option<std::ffi::OsString>,
    /// Run the command for each cut and kill QEMU, in place of replaying one recording
    #[arg(long)]
    pub kill: bool,
    /// Where to keep the image of the first torn cut and of the first damaged one
    #[arg(long, value_name = "DIR", default_value = ".")]
    keep: PathBuf,
}

/// Where the crash states come from.
enum Source {
    Replay(Recording, Vec<Cut>),
    /// Live runs of a command that takes this long.
    Kill(Duration),
}

/// What the workers share.
struct Run<'a> {
    trial: &'a Trial,
    job: &'a Job,
    source: Source,
    judge: Judge<'a>,
    next_cut: AtomicUsize,
    stop: &'a AtomicBool,
    tally: Mutex<Tally>,
    /// By the writes that survived. Many cuts around a commit block leave the very same disks.
    judged: Mutex<HashMap<Vec<Write>, Verdict>>,
    repeats: AtomicUsize,
    /// Kills that left persistent memory between the two phases of a commit.
    in_doubt: AtomicUsize,
    progress: ProgressBar,
}

impl Trial {
    pub fn run(&self, machine: &Machine, job: &Job) -> Result<Tally> {
        ensure!(self.keep.is_dir(), "{} is not a folder", self.keep.display());
        let interrupted = catch_interrupt()?;
        let outcome = self.run_until(&interrupted, machine, job);
        // Ctrl-C also kills e2fsck, so what came of it means nothing.
        ensure!(!interrupted.load(Ordering::Relaxed), "interrupted");
        outcome
    }

    fn run_until(&self, stop: &AtomicBool, machine: &Machine, job: &Job) -> Result<Tally> {
        let on_trial = machine.disks.iter().take_while(|disk| !matches!(disk.writes, Writes::Refuse));
        let pmems = machine.nvdimms.iter().map(|nvdimm| Pristine::of_pmem(&nvdimm.image));
        let pristine =
            on_trial.map(|disk| Pristine::new(&disk.image)).chain(pmems).collect::<Result<Vec<_>>>()?;
        let mut all_scratch_disks = vec![ScratchDisks::new(machine, &pristine)?];
        let (source, expected) = self.rehearse(&all_scratch_disks[0], &pristine, job)?;

        // Live runs side by side would be slower than the rehearsal, and so be killed too early.
        // Only one guest at a time can have a port of the host.
        let publishes = machine.network.as_ref().is_some_and(|network| !network.published.is_empty());
        let workers =
            if self.kill || publishes { 1 } else { thread::available_parallelism().map_or(1, usize::from) };
        for _ in 1..workers.min(self.cuts as usize) {
            all_scratch_disks.push(ScratchDisks::new(machine, &pristine)?);
        }
        let shell = |script| Job { command: vec!["/bin/sh".into(), "-c".into(), script], ..job.clone() };
        let style = ProgressStyle::with_template("{bar:24} {msg}; {eta} left")?;
        let run = Run {
            trial: self,
            job,
            source,
            judge: Judge { expected: &expected, check: self.check.clone().map(shell) },
            next_cut: AtomicUsize::new(0),
            stop,
            tally: Mutex::default(),
            judged: Mutex::default(),
            repeats: AtomicUsize::new(0),
            in_doubt: AtomicUsize::new(0),
            progress: ProgressBar::new(self.cuts.into()).with_style(style),
        };
        let outcome = thread::scope(|scope| {
            let workers: Vec<_> = all_scratch_disks
                .iter()
                .map(|scratch_disks| scope.spawn(|| run.work(scratch_disks)))
                .collect();
            workers.into_iter().try_for_each(|worker| worker.join().expect("a worker does not panic"))
        });
        run.progress.finish_and_clear();
        if let repeats @ 1.. = run.repeats.load(Ordering::Relaxed) {
            eprintln!(
                "escrow: {repeats} of the cuts left the same disks as an earlier one, and share its verdict"
            );
        }
        if let in_doubt @ 1.. = run.in_doubt.load(Ordering::Relaxed) {
            eprintln!("escrow: {in_doubt} of the kills came in the middle of a commit over several disks");
        }
        outcome.map(|()| run.tally.into_inner().expect("a worker does not panic"))
    }

    /// Runs the command undisturbed, to learn what it does.
    fn rehearse(
        &self,
        scratch_disks: &ScratchDisks,
        pristine: &[Pristine],
        job: &Job,
    ) -> Result<(Source, Vec<Expected>)> {
        let (outcome, recording, after) = run_whole(scratch_disks, &scratch_disks.machine, job)?;
        if let Some(complaint) = complaint(&outcome) {
            eprintln!("escrow: note: the command fails even with no cut: {complaint}");
        }
        let (writes, flushes) = (recording.writes().count(), recording.flushes());
        let both = pristine.iter().map(Pristine::tree).collect::<Result<Vec<_>>>()?.into_iter().zip(after);
        let (source, expected): (_, Vec<_>) = if self.kill {
            // At another date, every file that holds a time shows itself. e2fsck objects to the future.
            let mut machine = scratch_disks.machine.clone();
            machine.qemu_args.extend(["-rtc", "base=2013-03-03T03:03:03"].map(Into::into));
            let (again, _, trees) = run_whole(scratch_disks, &machine, job)?;
            let expected =
                both.zip(trees).map(|((before, after), again)| Expected::across_runs(before, after, again));
            (Source::Kill(outcome.run_time.max(again.run_time)), expected.collect())
        } else {
            let cuts = recording.plan(self.cuts as usize, &mut Rng::with_seed(self.seed));
            (
                Source::Replay(recording, cuts),
                both.map(|(before, after)| Expected::exactly(before, after)).collect(),
            )
        };

        let changes: usize = expected.iter().map(Expected::changes).sum();
        eprintln!(
            "escrow: the command changes {changes} paths, with {writes} writes and {flushes} flushes; seed {}",
            self.seed
        );
        if let unsteady @ 1.. = expected.iter().map(Expected::unsteady_files).sum::<usize>() {
            eprintln!("escrow: {unsteady} of them differ from run to run, so their bytes are not compared");
        }
        Ok((source, expected))
    }
}

fn run_whole(
    scratch_disks: &ScratchDisks,
    machine: &Machine,
    job: &Job,
) -> Result<(Outcome, Recording, Vec<Tree>)> {
    scratch_disks.reset()?;
    let (outcome, recording) = record(machine, scratch_disks.block_devices(), job)?;
    if !matches!(outcome.ending, Ending::Exited(_)) {
        bail!("the command does not run to its end: {}", complaint(&outcome).unwrap_or_default());
    }
    let trees =
        scratch_disks.trees()?.map_err(|damage| anyhow!("a disk is damaged even with no cut: {damage}"))?;
    Ok((outcome, recording, trees))
}

/// The first signal asks the trial to stop and remove its copies. The second ends the process.
fn catch_interrupt() -> Result<Arc<AtomicBool>> {
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_default(signal, interrupted.clone())?;
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    Ok(interrupted)
}

impl Run<'_> {
    fn work(&self, scratch_disks: &ScratchDisks) -> Result<()> {
        let cuts = self.trial.cuts as usize;
        loop {
            let index = self.next_cut.fetch_add(1, Ordering::Relaxed);
            if index >= cuts || self.stop.load(Ordering::Relaxed) {
                return Ok(());
            }
            let outcome = self.try_cut(index, scratch_disks).with_context(|| format!("cut {index}"));
            outcome.inspect_err(|_| self.next_cut.store(cuts, Ordering::Relaxed))?;
        }
    }

    fn try_cut(&self, index: usize, scratch_disks: &ScratchDisks) -> Result<()> {
        let mut rng = Rng::with_seed(self.trial.seed.rotate_left(32) ^ index as u64).fork();
        let killed;
        let (recording, survivors) = match &self.source {
            Source::Replay(recording, cuts) => (recording, recording.survivors(cuts[index])),
            Source::Kill(run_time) => {
                // Each kill has its own slice of the run, so that few kills still cover all of it.
                let moment = (index as f64 + rng.f64()) / f64::from(self.trial.cuts);
                killed = self.run_and_kill(scratch_disks, run_time.mul_f64(moment * KILL_SPREAD))?;
                (&killed, killed.writes().collect())
            }
        };
        let mut state = CrashState { recording, survivors, second_cut: None };
        // That takes a recording, which would lack the stores to persistent memory.
        if index % RECOVERY_CUT_PERIOD == RECOVERY_CUT_PERIOD - 1 && !scratch_disks.has_pmem() {
            state.cut_recovery(scratch_disks, &mut rng)?;
        }
        let verdict = self.verdict_on(&state, scratch_disks)?;
        if self.stop.load(Ordering::Relaxed) {
            Ok(())
        } else {
            self.report(index, &verdict, &state, scratch_disks)
        }
    }

    fn verdict_on(&self, state: &CrashState, scratch_disks: &ScratchDisks) -> Result<Verdict> {
        if self.trial.kill || state.second_cut.is_some() {
            return self.judge.judge(state, scratch_disks);
        }
        let judged = || self.judged.lock().expect("a worker does not panic");
        if let Some(verdict) = judged().get(&state.survivors) {
            self.repeats.fetch_add(1, Ordering::Relaxed);
            return Ok(verdict.clone());
        }
        self.judge
            .judge(state, scratch_disks)
            .inspect(|verdict| _ = judged().insert(state.survivors.clone(), verdict.clone()))
    }

    fn run_and_kill(&self, scratch_disks: &ScratchDisks, after: Duration) -> Result<Recording> {
        scratch_disks.reset()?;
        let job = Job { power_cut: Some(after), ..self.job.clone() };
        let (outcome, mut recording) = record(&scratch_disks.machine, scratch_disks.block_devices(), &job)?;
        self.in_doubt.fetch_add(scratch_disks.record_pmem(&mut recording)?.into(), Ordering::Relaxed);
        match outcome.ending {
            Ending::PowerCut | Ending::Exited(_) => Ok(recording),
            _ => bail!("the command failed before the cut: {}", complaint(&outcome).unwrap_or_default()),
        }
    }

    fn report(
        &self,
        index: usize,
        verdict: &Verdict,
        state: &CrashState,
        scratch_disks: &ScratchDisks,
    ) -> Result<()> {
        let mut tally = self.tally.lock().expect("a worker does not panic");
        let of_its_kind = tally.count(verdict);
        self.progress.set_message(tally.to_string());
        self.progress.inc(1);
        let (kind, how) = match verdict {
            Verdict::Torn(how) if of_its_kind <= DESCRIBED_FAILURES => ("torn", how),
            Verdict::Damaged(how) if of_its_kind <= DESCRIBED_FAILURES => ("damaged", how),
            _ => return Ok(()),
        };
        self.progress.suspend(|| eprintln!("escrow: cut {index} is {kind}: {how}"));
        if of_its_kind == 1 {
            state.build(scratch_disks)?;
            for (disk, image) in scratch_disks.images().iter().enumerate() {
                let kept = self.trial.keep.join(format!("seed{}-cut{index}-disk{disk}.img", self.trial.seed));
                sparse::copy(image, &kept)?;
                self.progress
                    .suspend(|| eprintln!("escrow: kept it, not yet recovered, as {}", kept.display()));
            }
        }
        Ok(())
    }
}
