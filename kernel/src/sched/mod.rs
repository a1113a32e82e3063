//! Running threads on CPUs.
//!
//! Each CPU shares its time among its own queue as [`class`] decides, and steals when that is empty. Programs
//! are preempted by interrupts. Kernel code runs until it sleeps, or is preempted in `cond_resched`.

pub mod big_lock;
pub mod class;
pub mod cputime;
mod fair;
mod kicks;
pub mod load;
mod realtime;
mod runqueue;
pub mod timekeeping;
pub mod timers;
pub mod wall_timers;

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::task::Wake;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicI8, AtomicU8, AtomicU64, AtomicUsize};
use core::task::Waker;

use escrow_hal::paging::TableHandle;
use escrow_hal::task::{self, Resumed, Task};
use escrow_hal::{cpu, memory, numa, time};
use escrow_sync::machine::Machine;
use escrow_sync::{OutOfMemory, SpinLock};

use self::cputime::{Counter, Mode, Samples, Usage};
pub use self::fair::SLICE_NANOS;
use self::fair::{Arrival, Entity};
pub use self::kicks::defer_kicks;
use self::runqueue::here;

/// A wake-up has come since it last parked.
const NOTIFIED: u8 = 1;
/// It is on no CPU and in no queue, so the first to notify it must queue it.
const PARKED: u8 = 2;
/// Long work in the kernel takes interrupts this often.
const POLL_NANOS: u64 = 250_000;

/// Real-time priorities count on downwards from it.
pub const LEAST_NICE: i8 = -20;
/// That of `SCHED_IDLE`.
pub const IDLE_NICE: i8 = 20;

/// A thread as the scheduler sees it.
pub struct Runner {
    task: SpinLock<Option<Task>>,
    state: AtomicU8,
    account: SpinLock<Account>,
    /// It has something to see to before it next runs its program, and must not sleep interruptibly.
    attention: AtomicBool,
    page_table: SpinLock<Option<TableHandle>>,
    cpu: AtomicUsize,
    is_running: AtomicBool,
    finished_turns_nanos: AtomicU64,
    samples: Samples,
    pub faults: Counter,
    pub peak_pages: Counter,
    sleeps: Counter,
    switches: Counter,
    pub affinity: AtomicU64,
    /// Its niceness, or under another policy what stands for that, so that lower is always more urgent.
    pub nice: AtomicI8,
    pub is_batch: AtomicBool,
    /// It is under `SCHED_RR`.
    pub takes_turns: AtomicBool,
    /// Its time at a real-time priority, in this slice and since it last slept.
    rr_nanos: AtomicU64,
    pub rt_nanos_awake: AtomicU64,
}

#[derive(Default)]
struct Account {
    /// As it last left a CPU.
    entity: Entity,
    /// It is suspending only to let others run.
    requeue: Option<Arrival>,
}

impl Runner {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            task: SpinLock::new(None),
            state: AtomicU8::new(0),
            account: SpinLock::default(),
            attention: AtomicBool::new(false),
            page_table: SpinLock::new(None),
            cpu: AtomicUsize::new(cpu::id()),
            is_running: AtomicBool::new(false),
            finished_turns_nanos: AtomicU64::new(0),
            samples: Samples::new(),
            faults: Counter::default(),
            peak_pages: Counter::default(),
            sleeps: Counter::default(),
            switches: Counter::default(),
            affinity: AtomicU64::new(all_cpus()),
            nice: AtomicI8::new(0),
            is_batch: AtomicBool::new(false),
            takes_turns: AtomicBool::new(false),
            rr_nanos: AtomicU64::new(0),
            rt_nanos_awake: AtomicU64::new(0),
        })
    }

    /// Gives it a stack and its work. It runs once it is started.
    pub fn prepare(&self, body: impl FnOnce() + Send + 'static) -> Result<(), OutOfMemory> {
        let task = Task::new(Box::new(body))?;
        *self.task.lock() = Some(task);
        Ok(())
    }

    pub fn start(self: &Arc<Self>) {
        runqueue::add(self.clone(), Entity::default(), Arrival::New);
    }

    /// Takes effect at its next turn.
    pub fn set_page_table(&self, handle: Option<TableHandle>) {
        let _dropped_unlocked = core::mem::replace(&mut *self.page_table.lock(), handle);
    }

    /// Brings it out of its program, or out of an interruptible sleep.
    pub fn interrupt(self: &Arc<Self>) {
        self.attention.store(true, SeqCst);
        self.wake_by_ref();
        let its_cpu = self.cpu.load(SeqCst);
        if self.is_running.load(SeqCst) && its_cpu != cpu::id() {
            cpu::kick(its_cpu);
        }
    }

    #[inline]
    pub fn needs_attention(&self) -> bool {
        self.attention.load(SeqCst)
    }

    /// Only the thread itself calls this, and looks for the causes after clearing the flag.
    pub fn set_attention(&self, needed: bool) {
        self.attention.store(needed, SeqCst);
    }

    pub fn is_asleep(&self) -> bool {
        self.state.load(Relaxed) == PARKED
    }

    pub fn last_cpu(&self) -> usize {
        self.cpu.load(Relaxed)
    }

    pub fn cpu_nanos(&self) -> u64 {
        let turn = || time::now().saturating_sub(runqueue::of(self.last_cpu()).turn_began.load(Relaxed));
        self.finished_turns_nanos.load(Relaxed) + if self.is_running.load(Relaxed) { turn() } else { 0 }
    }

    /// Zero unless it is a real-time thread.
    #[inline]
    pub fn rt_priority(&self) -> u8 {
        rt_priority_of(self.nice.load(Relaxed))
    }

    pub fn set_nice(self: &Arc<Self>, nice: i8) {
        if rt_priority_of(self.nice.swap(nice, Relaxed)) != rt_priority_of(nice) {
            runqueue::requeue(self);
        }
    }

    /// How often it has left a CPU.
    #[inline]
    pub fn switches(&self) -> u64 {
        self.switches.get()
    }

    pub fn usage(&self) -> Usage {
        let [user, system] = self.samples.divide(self.cpu_nanos());
        let [faults, sleeps, switches] = [&self.faults, &self.sleeps, &self.switches].map(Counter::get);
        Usage {
            user,
            system,
            faults,
            peak_pages: self.peak_pages.get(),
            sleeps,
            preemptions: switches.saturating_sub(sleeps),
        }
    }

    /// It has been in `mode` since this CPU last took interrupts.
    #[inline]
    fn sample(&self, mode: Mode, now: u64) {
        if timers::take_ring(now) {
            self.samples.count(mode);
            here().samples.count(mode);
        }
    }

    fn may_run_on(&self, cpu: usize) -> bool {
        self.affinity.load(Relaxed) & 1 << cpu != 0
    }
}

impl Wake for Runner {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.fetch_or(NOTIFIED, SeqCst) == PARKED {
            let entity = self.account.lock().entity;
            runqueue::add(self.clone(), entity, Arrival::Woken);
        }
    }
}

#[inline]
fn rt_priority_of(nice: i8) -> u8 {
    nice.min(LEAST_NICE).abs_diff(LEAST_NICE)
}

pub fn all_cpus() -> u64 {
    u64::MAX >> (64 - cpu::count())
}

/// Its user and its system time.
pub fn busy_nanos(cpu: usize) -> [u64; 2] {
    let own = runqueue::of(cpu);
    let turn = own.running.lock().is_some().then(|| time::now().saturating_sub(own.turn_began.load(Relaxed)));
    own.samples.divide(own.busy_nanos.load(Relaxed) + turn.unwrap_or(0))
}

/// Starts a thread that runs no program.
pub fn spawn(body: impl FnOnce() + Send + 'static) -> Result<(), OutOfMemory> {
    let runner = Runner::new();
    runner.prepare(body).map(|()| runner.start())
}

/// A CPU's life.
pub fn run() -> ! {
    big_lock::enter();
    loop {
        let now = time::now();
        timers::fire(now);
        match runqueue::take_or_idle(now) {
            Some((first_tick, runner)) => take_turn(runner, now, first_tick),
            None => continue,
        }
        cpu::poll_interrupts();
    }
}

fn take_turn(runner: Arc<Runner>, began: u64, first_tick: u64) {
    let own = here();
    own.kicks.send_owed();
    let Some(mut task) = runner.task.lock().take() else { return };
    own.turn_began.store(began, Relaxed);
    timers::ring_by(first_tick, began);
    cpu::set_next_poll(began + POLL_NANOS);
    runner.cpu.store(cpu::id(), Relaxed);
    runner.is_running.store(true, SeqCst);
    if let Some(table) = &*runner.page_table.lock() {
        table.activate();
        own.last_program.store(Arc::as_ptr(&runner).addr(), Relaxed);
    }
    *own.running.lock() = Some(runner);

    let outcome = task.resume();

    own.kicks.stop_deferring();
    let Some(runner) = own.running.lock().take() else { return };
    runner.is_running.store(false, Relaxed);
    let ended = time::now();
    let (length, entity) = (ended - began, own.with_queue(|queue| queue.stop(ended)).unwrap_or_default());
    runner.finished_turns_nanos.fetch_add(length, Relaxed);
    own.busy_nanos.fetch_add(length, Relaxed);
    runner.sample(Mode::System, ended);
    if outcome == Resumed::Suspended {
        *runner.task.lock() = Some(task);
        let Account { requeue, .. } =
            core::mem::replace(&mut *runner.account.lock(), Account { entity, requeue: None });
        runner.switches.count();
        if requeue.is_none() {
            runner.sleeps.count();
        }
        if let Some(arrival) = requeue {
            runqueue::add(runner, entity, arrival);
        } else if runner.state.compare_exchange(0, PARKED, SeqCst, SeqCst).is_err() {
            runqueue::add(runner, entity, Arrival::Woken);
        }
    }
}

/// Called after interrupts have been taken: ends the running thread's turn if that is due.
pub fn tick(runner: &Runner, mode: Mode) {
    let now = time::now();
    runner.sample(mode, now);
    timers::fire(now);
    let next_tick = here().with_queue(|queue| queue.tick(now, runner));
    match next_tick.filter(|_| runner.may_run_on(cpu::id())) {
        Some(next_tick) => timers::ring_by(next_tick, now),
        None => give_way(runner, Arrival::Preempted),
    }
}

/// Lets another thread run first, if one waits for this CPU.
pub fn yield_now(runner: &Runner) {
    give_way(runner, Arrival::Yielded);
}

fn give_way(runner: &Runner, arrival: Arrival) {
    runner.account.lock().requeue = Some(arrival);
    task::suspend();
}

/// Sleeps until `deadline`, whatever happens.
pub fn sleep_until(deadline: u64) {
    while time::now() < deadline {
        park(Some(deadline));
    }
}

fn park(deadline: Option<u64>) {
    escrow_sync::might_sleep();
    let runner = current();
    if runner.state.swap(0, SeqCst) == 0 {
        let _alarm = deadline.map(|deadline| timers::at(deadline, runner.clone().into()));
        task::suspend();
        runner.state.store(0, SeqCst);
    }
}

pub fn current() -> Arc<Runner> {
    here().running.lock().clone().expect("only threads wait")
}

pub struct Scheduler {
    /// See [`Machine::reclaim`].
    pub reclaim: fn(usize),
}

impl Machine for Scheduler {
    fn cpu(&self) -> usize {
        cpu::id()
    }

    fn cpus(&self) -> usize {
        cpu::count()
    }

    fn node(&self) -> usize {
        numa::here()
    }

    fn nodes(&self) -> usize {
        numa::count()
    }

    fn on_node(&self, node: usize, work: &mut dyn FnMut()) {
        memory::on_node(node, work);
    }

    fn now(&self) -> u64 {
        time::now()
    }

    fn wall_clock(&self) -> i64 {
        crate::time::clock::wall()
    }

    fn waker(&self) -> Waker {
        current().into()
    }

    fn preempt(&self) {
        cpu::set_next_poll(time::now() + POLL_NANOS);
        // There is none during boot, or in the scheduler's own loop.
        let Some(runner) = here().running.lock().clone() else { return };
        big_lock::outside(cpu::poll_interrupts);
        tick(&runner, Mode::System);
        here().kicks.send_owed();
    }

    fn park(&self, deadline: Option<u64>) {
        park(deadline);
    }

    fn interrupted(&self) -> bool {
        here().running.lock().as_ref().is_some_and(|runner| runner.needs_attention())
    }

    fn relax(&self) {
        cpu::relax();
    }

    fn reclaim(&self, bytes: usize) {
        (self.reclaim)(bytes);
    }
}
