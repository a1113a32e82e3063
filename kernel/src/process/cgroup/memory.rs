//! The controller `memory`. It counts the pages that cannot be reclaimed: private ones, and those of tmpfs and shared
//! memory. So a group at its limit has nothing to give back, and one of its processes must go.

use alloc::sync::Arc;

use escrow_hal::time;
use escrow_sync::{cond_resched, refcache};
use escrow_txn::{Actor, Transaction};
use escrow_vfs::{Context, MemoryController, Payer};

use super::{Cgroup, Event, kill};
use crate::mm::oom_kill::{self, Candidate};
use crate::process::{INIT, Process, table};
use crate::{Result, sched, system};

/// How long a victim gets to exit before its memory is looked for again.
const VICTIM_NANOS: u64 = 2_000_000;
/// The victim may be waiting for the caller, as an owner does for its members.
const MAX_WAITS_FOR_VICTIMS: usize = 500;

struct Controller;

/// Until some group is given the controller, a fault pays one branch for it.
pub(super) fn start_charging() {
    system::vfs().memory_controller.call_once(|| &Controller);
}

impl MemoryController for Controller {
    fn payer(&self, caller: &Context<'_>) -> Option<Payer> {
        let process =
            table::process(caller.party.pid).filter(|process| process.cgroup.account().is_some())?;
        let cgroup = Some(process.cgroup.recorded(caller.view())).filter(|cgroup| !cgroup.is_root())?;
        let limits = cgroup.counted().map(|cgroup| cgroup.settings(caller.view()).max_pages).collect();
        Some(Payer { counter: cgroup.memory.clone(), limits })
    }

    fn make_room(&self, caller: &Context<'_>) -> bool {
        let (tx, Some(process)) = (caller.view(), table::process(caller.party.pid)) else { return false };
        let cgroup = process.cgroup.recorded(tx);
        let full = cgroup.counted().find(|cgroup| cgroup.lacks(tx, 1));
        full.filter(|_| process.exit_status().is_none()).is_some_and(|full| {
            full.count_event(Event::MemoryMax);
            full.free_pages(tx, 1, &process)
        })
    }
}

impl Cgroup {
    fn lacks(&self, tx: Option<&Transaction>, pages: u64) -> bool {
        self.memory.pages() + pages > self.settings(tx).max_pages
    }

    /// Outside a transaction, it kills until the group is within the limit. Inside one, the next charge does.
    pub fn set_max_pages(self: &Arc<Self>, actor: Actor<'_>, writer: &Process, pages: u64) -> Result<()> {
        self.update_settings(actor, |settings| settings.max_pages = pages)?;
        if actor.tx().is_none() {
            self.free_pages(None, 0, writer);
        }
        Ok(())
    }

    /// Kills until there is room for `pages`. False if nobody is left to kill, or `asker` has been killed.
    fn free_pages(self: &Arc<Self>, tx: Option<&Transaction>, pages: u64, asker: &Process) -> bool {
        // A page whose count is cached has yet to be freed.
        refcache::flush();
        let mut waits = 0;
        while self.lacks(tx, pages) && asker.exit_status().is_none() {
            let running = self.running();
            let has_victim = running.iter().any(|it| it.exit_status().is_some() && !it.has_ended());
            if has_victim && waits < MAX_WAITS_FOR_VICTIMS {
                waits += 1;
                sched::sleep_until(time::now() + VICTIM_NANOS);
            } else if self.lacks(tx, pages) {
                waits = 0;
                // A limit that is not committed kills nobody outside its transaction.
                if !self.out_of_memory(tx.filter(|_| !self.lacks(None, pages)), &running) {
                    return false;
                }
            }
        }
        asker.exit_status().is_none()
    }

    /// Kills the worst of `running`, or of the members of `only` among them. False if there is none.
    fn out_of_memory(self: &Arc<Self>, only: Option<&Transaction>, running: &[Arc<Process>]) -> bool {
        self.count_event(Event::Oom);
        let may_go = |process: &&Arc<Process>| {
            cond_resched();
            process.pid != INIT
                && process.exit_status().is_none()
                && only.is_none_or(|tx| process.is_member_of(tx))
        };
        let limit = self.settings(only).max_pages;
        let badness = |process: &Process, pages| oom_kill::badness(pages, process.adjustment(), limit);
        let sized = running.iter().filter(may_go).filter_map(|process| {
            let pages = process.space()?.footprint();
            Some((badness(process, pages)?, pages, process))
        });
        let Some((_, pages, victim)) = sized.max_by_key(|(badness, ..)| *badness) else { return false };
        let own = victim.cgroup.get(victim.transaction().as_deref());
        let within = own.counted().take_while(|cgroup| self.contains(cgroup));
        let group = within.filter(|cgroup| cgroup.settings(only).oom_group).last();
        // Counted first, since whoever hears of the exit looks here for the reason.
        kill::doom(victim, |_| {
            log::warn!(
                "control group out of memory: killing process {}, which holds {} MiB",
                victim.pid,
                pages >> 8
            );
            own.count_event(Event::OomKill);
            group.inspect(|group| group.count_event(Event::OomGroupKill));
        });
        if let Some(group) = group {
            group.kill_each(
                only,
                |process| badness(process, 0).is_some(),
                |process| process.cgroup.get(only).count_event(Event::OomKill),
            );
        }
        true
    }
}
