//! What the plugin counts: lines, interrupts and instructions for each operation.

use anyhow::{Context, Result, ensure};
use xtask::cachelines::{Plugin, Window};

use super::{Bench, Kernel, plot};

const CPUS_IN_A_NODE: u32 = 4;

/// One boot, with a window for each workload.
pub struct Series {
    pub kernel: Kernel,
    pub cpus: u32,
    pub nodes: u32,
    pub windows: Vec<Window>,
}

impl Series {
    pub fn measure(bench: &Bench, plugin: &Plugin, kernel: Kernel, cpus: u32) -> Result<Self> {
        let nodes = bench.options.numa.map_or(cpus / CPUS_IN_A_NODE, u32::from).clamp(1, cpus);
        eprintln!("xtask: counting: {}, CPUs: {cpus}, nodes: {nodes}", kernel.title());
        let machine = plugin.options(cpus, nodes, bench.options.explain.is_some());
        bench.boot(kernel, &machine, &["marked", &bench.options.operations.to_string(), "1"])?;
        let windows = plugin.windows(cpus)?;
        ensure!(windows.len() == bench.workloads.len(), "the plugin saw {} windows", windows.len());
        for (window, workload) in windows.iter().zip(&bench.workloads).filter(|_| cpus > 1) {
            window.check_interleaving().with_context(|| format!("{} on {cpus} CPUs", workload.name))?;
        }
        Ok(Self { kernel, cpus, nodes, windows })
    }
}

/// Those of the chosen kernels that are Escrow.
pub fn kernels(bench: &Bench) -> Result<Vec<Kernel>> {
    let kernels: Vec<_> = bench.options.kernels.iter().copied().filter(|&k| k != Kernel::Linux).collect();
    ensure!(!kernels.is_empty(), "Linux is only timed: add --parts clock, or another of --kernels");
    Ok(kernels)
}

pub fn lines(bench: &Bench) -> Result<()> {
    let (plugin, mut all) = (Plugin::build()?, Vec::new());
    for kernel in kernels(bench)? {
        for &cpus in &bench.options.cpus {
            all.push(Series::measure(bench, &plugin, kernel, cpus)?);
        }
    }
    let table = |title: &str, least_nodes: u32, figure: fn(&Window) -> f64| {
        let shown = || all.iter().filter(|series| series.nodes >= least_nodes);
        let columns: Vec<_> =
            shown().map(|series| format!("{}, {}", series.kernel.title(), series.cpus)).collect();
        if !columns.is_empty() {
            bench.table(title, &columns, |row| {
                shown().map(|series| format(figure(&series.windows[row]))).collect()
            });
        }
    };
    table("Lines moved between CPUs, by kernel and CPUs", 1, |window| window.cpu_moves);
    table("Lines moved between nodes", 2, |window| window.node_moves);
    table("Interrupts between CPUs", 1, |window| window.interrupts);
    let least =
        all.iter().flat_map(|series| &series.windows).map(|window| window.interleaving).fold(1.0, f64::min);
    println!("Each figure is for one operation. The least interleaving in any window was {least:.2}.\n");
    let file = bench.options.plot.clone().unwrap_or(xtask::target_dir().join("scaling.svg"));
    plot::write(bench, &all, &file).with_context(|| format!("cannot write {}", file.display()))?;
    eprintln!("xtask: wrote {}", file.display());
    Ok(())
}

pub fn instructions(bench: &Bench) -> Result<()> {
    let plugin = Plugin::build()?;
    let [escrow, big] =
        [Kernel::Escrow, Kernel::Big].map(|kernel| Series::measure(bench, &plugin, kernel, 1));
    let both = [escrow?, big?];
    let columns = ["Escrow", "Big lock", "Escrow / big lock"].map(String::from);
    bench.table("Kernel instructions for one operation, on one CPU", &columns, |row| {
        let [escrow, big] = both.each_ref().map(|series| series.windows[row].instructions);
        // The counters make no calls.
        let ratio = if big < 10.0 { "-".into() } else { format!("{:.3}", escrow / big) };
        vec![format!("{escrow:.0}"), format!("{big:.0}"), ratio]
    });
    Ok(())
}

/// Only a true zero is `0`.
pub fn format(figure: f64) -> String {
    match figure {
        0.0 => "0".into(),
        ..0.001 => "<0.001".into(),
        ..0.9995 => format!("{figure:.3}"),
        ..10.0 => format!("{figure:.2}"),
        _ => format!("{figure:.1}"),
    }
}
