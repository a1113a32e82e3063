//! Runs the scheduler's choices on a simulated machine, and looks at who got how much.

extern crate alloc;

#[path = "../src/sched/fair.rs"]
mod fair;

use fair::{Arrival, Candidate, Entity, RunQueue, SLICE_NANOS};

const STEP_NANOS: u64 = 100_000;
const MILLISECOND: u64 = 1_000_000;

#[derive(Clone, Copy, Default)]
struct Thread {
    nice: i8,
    is_pinned: bool,
    /// It sleeps for the second of these after it has run for the first.
    habit: Option<(u64, u64)>,
    cpu: usize,
    ran: u64,
    /// Until when, and its account.
    sleeps: Option<(u64, Entity)>,
    woke: Option<u64>,
    longest_wait: u64,
    moves: usize,
}

struct Cpu {
    queue: RunQueue<usize>,
    running: Option<usize>,
    next_tick: u64,
}

struct Machine {
    cpus: Vec<Cpu>,
    cpus_in_a_node: usize,
    threads: Vec<Thread>,
    balances: bool,
    now: u64,
}

impl Machine {
    /// Every thread starts on its `cpu`.
    fn new(cpus: usize, threads: Vec<Thread>) -> Self {
        let new_cpu = |_| Cpu { queue: RunQueue::new(), running: None, next_tick: 0 };
        let mut machine = Self {
            cpus: (0..cpus).map(new_cpu).collect(),
            cpus_in_a_node: cpus,
            threads,
            balances: false,
            now: 0,
        };
        (0..machine.threads.len()).for_each(|id| machine.add(id, Entity::default(), Arrival::New));
        Self { balances: true, ..machine }
    }

    fn add(&mut self, id: usize, mut entity: Entity, arrival: Arrival) {
        let (thread, cpus, node) = (&mut self.threads[id], &mut self.cpus, |cpu| cpu / self.cpus_in_a_node);
        entity.arrive(arrival, thread.nice);
        let own = thread.cpu;
        let candidate =
            |cpu: usize| Candidate { cpu, load: cpus[cpu].queue.load(), is_far: node(cpu) != node(own) };
        if self.balances
            && !thread.is_pinned
            && entity.is_due_for_balance()
            && let Some(cpu) =
                entity.balance(cpus[own].queue.load(), (own + 1..cpus.len()).chain(0..own).map(candidate))
        {
            entity.migrate(cpus[own].queue.average_vruntime(), cpus[cpu].queue.average_vruntime());
            (thread.cpu, thread.moves) = (cpu, thread.moves + 1);
        }
        if cpus[thread.cpu].queue.enqueue(entity, id) {
            cpus[thread.cpu].next_tick = 0;
        }
    }

    fn step(&mut self, cpu: usize) {
        let (now, own) = (self.now, &mut self.cpus[cpu]);
        if let Some(id) = own.running {
            let thread = &mut self.threads[id];
            thread.ran += STEP_NANOS;
            if let Some((_, sleep)) = thread.habit.filter(|(run, _)| thread.ran.is_multiple_of(*run)) {
                (thread.sleeps, own.running) = (Some((now + sleep, own.queue.stop(now).unwrap())), None);
            } else if now >= own.next_tick {
                if let Some(next_tick) = own.queue.tick(now, thread.nice) {
                    own.next_tick = next_tick;
                } else {
                    own.running = None;
                    let entity = own.queue.stop(now).unwrap();
                    self.add(id, entity, Arrival::Preempted);
                }
            }
        }
        let own = &mut self.cpus[cpu];
        if own.running.is_none()
            && let Some((entity, id)) = own.queue.dequeue(|_| true)
        {
            (own.running, own.next_tick) = (Some(id), own.queue.start(entity, now));
            let thread = &mut self.threads[id];
            thread.longest_wait = thread.longest_wait.max(thread.woke.take().map_or(0, |woke| now - woke));
        }
    }

    fn run(mut self, milliseconds: u64) -> Vec<Thread> {
        while self.now < milliseconds * MILLISECOND {
            for id in 0..self.threads.len() {
                if let Some((_, entity)) = self.threads[id].sleeps.take_if(|(until, _)| *until <= self.now) {
                    self.threads[id].woke = Some(self.now);
                    self.add(id, entity, Arrival::Woken);
                }
            }
            (0..self.cpus.len()).for_each(|cpu| self.step(cpu));
            self.now += STEP_NANOS;
        }
        self.threads
    }
}

fn hogs(count: usize) -> Vec<Thread> {
    vec![Thread::default(); count]
}

fn with_nice(nice: i8) -> Thread {
    Thread { nice, ..Thread::default() }
}

fn with_habit(run: u64, sleep: u64) -> Thread {
    Thread { habit: Some((run, sleep)), ..Thread::default() }
}

/// The most CPU time that any got, over the least.
fn spread(threads: &[Thread]) -> f64 {
    let times = threads.iter().map(|thread| thread.ran);
    times.clone().max().unwrap() as f64 / times.min().unwrap() as f64
}

#[test]
fn any_number_of_equal_hogs_get_equal_shares() {
    for cpus in 1..=4 {
        for count in 1..=17 {
            let threads = Machine::new(cpus, hogs(count)).run(3000);
            assert!(spread(&threads) < 1.2, "{count} on {cpus}: {}", spread(&threads));
        }
    }
}

#[test]
fn control_without_balancing_the_hog_that_is_alone_gets_more() {
    let threads = [hogs(2), vec![Thread { cpu: 1, ..Thread::default() }]].concat();
    assert!(spread(&Machine { balances: false, ..Machine::new(2, threads) }.run(1000)) > 1.9);
}

#[test]
fn hogs_that_divide_evenly_stay_where_they_are() {
    assert!(Machine::new(2, hogs(16)).run(2000).iter().all(|thread| thread.moves <= 1));
}

#[test]
fn the_odd_hog_keeps_to_its_node() {
    let threads = [0, 0, 1, 2, 3].map(|cpu| Thread { cpu, ..Thread::default() }).into();
    let threads = Machine { cpus_in_a_node: 2, ..Machine::new(4, threads) }.run(2000);
    assert!(threads[..3].iter().all(|thread| thread.cpu < 2 && thread.moves > 0));
    assert!(threads[3..].iter().all(|thread| thread.moves == 0));
}

#[test]
fn shares_follow_the_weights() {
    for (cpus, nice, wanted) in [(1, 5, 3.06), (2, 5, 3.06), (1, -5, 3.05), (1, 1, 1.25), (1, 19, 68.3)] {
        let threads = [hogs(2), vec![with_nice(nice); 2]].concat();
        let ratio = spread(&Machine::new(cpus, threads).run(20_000));
        assert!((ratio / wanted - 1.0).abs() < 0.05, "nice {nice} on {cpus}: {ratio}");
    }
}

#[test]
fn free_hogs_make_way_for_pinned_ones() {
    let threads = [vec![Thread { is_pinned: true, ..Thread::default() }; 4], hogs(4)].concat();
    assert!(spread(&Machine::new(2, threads).run(2000)) < 1.1);
}

#[test]
fn a_sleeper_runs_promptly_among_hogs_and_leaves_them_equal() {
    for count in [2, 3, 40] {
        let threads = [vec![with_habit(STEP_NANOS, 4 * MILLISECOND)], hogs(count)].concat();
        let threads = Machine::new(2, threads).run(4000);
        assert!(threads[0].longest_wait <= SLICE_NANOS, "{count}: {}", threads[0].longest_wait);
        assert!(spread(&threads[1..]) < 1.2, "{count}: {}", spread(&threads[1..]));
    }
}

#[test]
fn short_sleeps_gain_nothing_and_a_long_one_saves_nothing_up() {
    let threads = [vec![with_habit(MILLISECOND, STEP_NANOS)], hogs(3)].concat();
    assert!(spread(&Machine::new(1, threads).run(2000)) < 1.1);
    // It sleeps from 1 s to 2 s, and then has half of the last 400 ms.
    let threads =
        Machine::new(1, vec![with_habit(500 * MILLISECOND, 1000 * MILLISECOND), with_nice(0)]).run(2400);
    assert!((690..=715).contains(&(threads[0].ran / MILLISECOND)), "{}", threads[0].ran);
}

#[test]
fn a_yield_lets_another_run_however_much_that_has_had() {
    for (arrival, next) in [(Arrival::Yielded, "greedy"), (Arrival::Preempted, "modest")] {
        let mut queue = RunQueue::new();
        let mut entity = Entity::default();
        entity.arrive(Arrival::New, 0);
        ["greedy", "modest"].into_iter().for_each(|name| _ = queue.enqueue(entity, name));
        for (nanos, arrival) in [(10 * SLICE_NANOS, Arrival::Preempted), (1, arrival)] {
            let (entity, name) = queue.dequeue(|_| true).unwrap();
            queue.start(entity, 0);
            let mut entity = queue.stop(nanos).unwrap();
            entity.arrive(arrival, 0);
            queue.enqueue(entity, name);
        }
        assert_eq!((queue.waiting(), queue.dequeue(|_| true).unwrap().1), (2, next));
    }
}
