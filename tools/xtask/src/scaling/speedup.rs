//! The speed of two workers over that of one. The kernels take turns, so that a busy host slows all alike.

use std::collections::HashMap;

use anyhow::{Result, bail};

use super::Bench;

const MILLISECONDS: &str = "200";
/// It shares nothing and makes no calls, so it shows what the host allows.
const UNSHARED: &str = "counter-own";
const IDLE_HOST: f64 = 1.7;

pub fn run(bench: &Bench) -> Result<()> {
    let (kernels, rounds) = (&bench.options.kernels, bench.options.rounds);
    // For each kernel and workload, the speeds of one worker and of two in each round.
    let mut speeds = vec![HashMap::<String, Vec<[f64; 2]>>::new(); kernels.len()];
    for round in 1..=rounds.get() {
        eprintln!("xtask: timing: round {round} of {rounds}");
        for (&kernel, speeds) in kernels.iter().zip(&mut speeds) {
            for line in bench.boot(kernel, &["--cpus=2".into()], &["timed", MILLISECONDS])?.lines() {
                let [two, one, name] = line.rsplitn(3, ' ').collect::<Vec<_>>()[..] else {
                    bail!("the guest printed: {line}");
                };
                speeds.entry(name.into()).or_default().push([one.parse()?, two.parse()?]);
            }
        }
    }

    let cells = |row: usize, cell: fn(&[[f64; 2]]) -> String| {
        let name = &bench.workloads[row].name;
        speeds.iter().map(move |speeds| speeds.get(name).map_or("-".into(), |rounds| cell(rounds)))
    };
    let titles = || kernels.iter().map(|kernel| kernel.title().to_string());
    let title = format!("Speed on two CPUs over one: median of {rounds} (least to most)");
    bench.table(&title, &titles().chain(["Commutes".into()]).collect::<Vec<_>>(), |row| {
        let commutes = if bench.workloads[row].commutes { "yes" } else { "no" };
        cells(row, speed_up).chain([commutes.into()]).collect()
    });
    let title = "Thousands of operations a second, on one CPU and on two";
    bench.table(title, &titles().collect::<Vec<_>>(), |row| cells(row, medians).collect());
    let ceilings = speeds.iter().filter_map(|speeds| speeds.get(UNSHARED)).flatten();
    let ceilings: Vec<_> = ceilings.map(|[one, two]| two / one).collect();
    if !ceilings.is_empty() && spread(ceilings.into_iter())[1] < IDLE_HOST {
        println!(
            "Even `{UNSHARED}` gained less than {IDLE_HOST} times, so the host had no two free cores.\n"
        );
    }
    Ok(())
}

fn speed_up(rounds: &[[f64; 2]]) -> String {
    let [least, median, most] = spread(rounds.iter().map(|[one, two]| two / one));
    format!("{median:.2} ({least:.2} to {most:.2})")
}

fn medians(rounds: &[[f64; 2]]) -> String {
    let [one, two] = [0, 1].map(|index| spread(rounds.iter().map(|speeds| speeds[index]))[1] / 1000.0);
    format!("{one:.1}, {two:.1}")
}

/// The least, the median and the most.
pub fn spread(samples: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut samples: Vec<_> = samples.collect();
    samples.sort_by(f64::total_cmp);
    [0, samples.len() / 2, samples.len() - 1].map(|index| samples[index])
}
