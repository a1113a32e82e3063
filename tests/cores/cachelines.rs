//! The plugin of `cargo xtask bench scale`, on workloads whose figures are known.

use escrow_tests::{Run, guest_program};
use xtask::cachelines::{Plugin, Window};

const CPUS: u32 = 4;

#[test]
fn the_plugin_sees_what_is_shared_and_whether_cpus_take_turns() {
    let plugin = Plugin::build().unwrap();
    let mut run = Run::snapshot().program(&guest_program("scale")).option("--kernel-arg", "locking=big");
    for option in plugin.options(CPUS, 2, false) {
        run = run.flag(option.to_str().unwrap());
    }
    run.shell(
        "cd /run/programs && ./scale marked 1024 1 counter-shared counter-own pread map-pipeline &&
        ./scale marked 1024 64 counter-shared",
    )
    .succeeds();
    let [shared, own, pread, pipeline, in_long_turns]: [Window; 5] =
        plugin.windows(CPUS).unwrap().try_into().unwrap();
    let is_near = |figure: f64, expected: f64| (figure - expected).abs() < 0.05;

    for window in [&shared, &own, &pread, &pipeline] {
        window.check_interleaving().unwrap();
    }
    // Of four CPUs in turn, every second is in another node than the one before.
    assert!(is_near(shared.cpu_moves, 1.0) && is_near(shared.node_moves, 0.5), "{shared:?}");
    assert!(is_near(own.cpu_moves, 0.0) && is_near(own.interrupts, 0.0), "{own:?}");
    // The big lock's tail moves with every call, and a page that two CPUs used needs a shootdown.
    assert!(pread.cpu_moves >= 1.0 && pread.instructions > 100.0, "{pread:?}");
    assert!(pipeline.interrupts > 0.1, "{pipeline:?}");
    // Long turns hide the sharing, and are refused.
    assert!(
        in_long_turns.cpu_moves < 0.1 && in_long_turns.check_interleaving().is_err(),
        "{in_long_turns:?}"
    );
}
