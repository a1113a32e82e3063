//! The lock for short sections that never sleep.
//!
//! The kernel runs with interrupts off and is not preempted, so taking it saves no flags. A waiter
//! spins through the machine, which keeps answering other CPUs' TLB shootdowns.

use crate::machine;

pub type SpinLock<T> = spin::mutex::SpinMutex<T, AnswerOtherCpus>;
pub type SpinGuard<'a, T> = spin::mutex::SpinMutexGuard<'a, T, AnswerOtherCpus>;

pub struct AnswerOtherCpus;

impl spin::RelaxStrategy for AnswerOtherCpus {
    #[cold]
    fn relax() {
        machine::relax();
    }
}
