//! The files of a control group: what each shows, and what it takes.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;

use escrow_abi::Errno;
use escrow_txn::Transaction;

use super::Opener;
use crate::Result;
use crate::fs::options;
use crate::mm::PAGE;
use crate::process::cgroup::{Cgroup, Controllers, Event, EventFile, Settings, UNLIMITED};
use crate::process::{Caller, Pid, Process, table};

pub const CONTROLLERS: [(&str, Controllers); 2] =
    [("memory", Controllers::MEMORY), ("pids", Controllers::PIDS)];

/// As on Linux, a higher limit must be given as `max`.
const MOST_TASKS: u32 = 1 << 22;

type Show = fn(&Caller, &Arc<Cgroup>) -> String;
type Store = fn(&Write<'_>) -> Result<()>;

pub struct File {
    pub name: &'static str,
    pub show: Option<Show>,
    pub store: Option<Store>,
    pub events: Option<EventFile>,
    /// It can be written from inside a namespace whose root has it.
    pub is_delegated: bool,
    is_in_root: bool,
}

pub struct Write<'a> {
    pub caller: &'a Caller,
    pub cgroup: &'a Arc<Cgroup>,
    pub opener: &'a Opener,
    pub text: &'a str,
}

pub static PROCS: File = File::setting(
    "cgroup.procs",
    |caller, cgroup| {
        cgroup
            .own_processes(caller.tx())
            .iter()
            .map(|process| line(caller.pid_to_user(process.pid)))
            .collect()
    },
    |write| match write.process()? {
        zombie if zombie.thread_count() == 0 => Ok(()),
        process => write.opener.migrate(write.caller, &process, write.cgroup),
    },
)
.in_root()
.delegated();

pub static FILES: &[&File] = &[
    &File::report("cgroup.controllers", |caller, cgroup| names(cgroup.controllers(caller.tx()))).in_root(),
    &File::events(EventFile::Cgroup, |caller, cgroup| {
        let (populated, frozen) = (cgroup.is_populated(caller.tx()), cgroup.is_frozen(caller.tx()));
        keyed(&[("populated", populated.into()), ("frozen", frozen.into())])
    }),
    &File::setting(
        "cgroup.freeze",
        |caller, cgroup| line(u8::from(cgroup.freeze(caller.tx()))),
        |write| write.cgroup.set_freeze(write.caller.actor(), write.flag(Errno::ERANGE)?),
    ),
    &File::action("cgroup.kill", |write| match write.flag(Errno::ERANGE)? {
        true => write.cgroup.kill(write.caller.tx()),
        false => Err(Errno::ERANGE),
    }),
    &File::setting(
        "cgroup.max.depth",
        |caller, cgroup| limit(cgroup.settings(caller.tx()).max_depth),
        |write| write.set_limit(i32::MAX as u32, Errno::ERANGE, |settings| &mut settings.max_depth),
    )
    .in_root(),
    &File::setting(
        "cgroup.max.descendants",
        |caller, cgroup| limit(cgroup.settings(caller.tx()).max_descendants),
        |write| write.set_limit(i32::MAX as u32, Errno::ERANGE, |settings| &mut settings.max_descendants),
    )
    .in_root(),
    &PROCS,
    &File::report("cgroup.stat", |caller, cgroup| {
        keyed(&[
            ("nr_descendants", cgroup.descendants(caller.tx()).len() as u64),
            ("nr_dying_descendants", 0),
        ])
    })
    .in_root(),
    &File::setting(
        "cgroup.subtree_control",
        |caller, cgroup| names(cgroup.subtree_control(caller.tx())),
        control_subtree,
    )
    .in_root()
    .delegated(),
    // There are no threaded groups, so a thread can only be moved to where it is.
    &File::setting("cgroup.threads", threads, |write| {
        let is_here = write.process()?.cgroup.get(write.caller.tx()).id == write.cgroup.id;
        if is_here { Ok(()) } else { Err(Errno::EOPNOTSUPP) }
    })
    .in_root()
    .delegated(),
    &File::setting(
        "cgroup.type",
        |_, _| line("domain"),
        |write| Err(if write.text == "threaded" { Errno::EOPNOTSUPP } else { Errno::EINVAL }),
    ),
    &File::report("cpu.stat", |_, cgroup| {
        let [user, system] = cgroup.cpu_nanos().map(|nanos| nanos / 1000);
        keyed(&[("usage_usec", user + system), ("user_usec", user), ("system_usec", system)])
    })
    .in_root(),
    &File::report("memory.current", |_, cgroup| line(cgroup.memory.pages() * PAGE)),
    &File::events(EventFile::Memory, |_, cgroup| memory_events(|event| cgroup.events.all(event))),
    &File::events(EventFile::LocalMemory, |_, cgroup| memory_events(|event| cgroup.events.local(event))),
    &File::setting(
        "memory.max",
        |caller, cgroup| limit(cgroup.settings(caller.tx()).max_pages.saturating_mul(PAGE)),
        |write| {
            let pages = match write.text {
                "max" => UNLIMITED,
                bytes => options::count(bytes).ok_or(Errno::EINVAL)? / PAGE,
            };
            write.cgroup.set_max_pages(write.caller.actor(), &write.caller.process, pages)
        },
    ),
    &File::setting(
        "memory.oom.group",
        |caller, cgroup| line(u8::from(cgroup.settings(caller.tx()).oom_group)),
        |write| {
            let wanted = write.flag(Errno::EINVAL)?;
            write.cgroup.update_settings(write.caller.actor(), |settings| settings.oom_group = wanted)
        },
    )
    .delegated(),
    &File::report("memory.peak", |_, cgroup| line(cgroup.memory.peak() * PAGE)),
    &File::report("memory.stat", |_, cgroup| {
        let (all, shared) = (cgroup.memory.pages() * PAGE, cgroup.memory.shared_pages() * PAGE);
        keyed(&[("anon", all.saturating_sub(shared)), ("file", shared), ("shmem", shared)])
    }),
    &File::report("pids.current", |caller, cgroup| line(cgroup.tasks(caller.tx()))),
    &File::events(EventFile::Pids, |_, cgroup| keyed(&[("max", cgroup.events.all(Event::PidsMax))])),
    &File::setting(
        "pids.max",
        |caller, cgroup| limit(cgroup.settings(caller.tx()).max_tasks),
        |write| write.set_limit(MOST_TASKS, Errno::EINVAL, |settings| &mut settings.max_tasks),
    ),
    &File::report("pids.peak", |_, cgroup| line(cgroup.peak_tasks())),
];

const _: () = assert!(FILES.len() as u64 + 2 <= super::NUMBERS_FOR_EACH);

impl File {
    const fn report(name: &'static str, show: Show) -> Self {
        Self { name, show: Some(show), store: None, events: None, is_delegated: false, is_in_root: false }
    }

    const fn events(file: EventFile, show: Show) -> Self {
        Self { events: Some(file), ..Self::report(file.name(), show) }
    }

    const fn setting(name: &'static str, show: Show, store: Store) -> Self {
        Self { store: Some(store), ..Self::report(name, show) }
    }

    const fn action(name: &'static str, store: Store) -> Self {
        Self { name, show: None, store: Some(store), events: None, is_delegated: false, is_in_root: false }
    }

    const fn in_root(self) -> Self {
        Self { is_in_root: true, ..self }
    }

    const fn delegated(self) -> Self {
        Self { is_delegated: true, ..self }
    }

    pub fn mode(&self) -> u16 {
        self.show.map_or(0, |_| 0o444) | self.store.map_or(0, |_| 0o200)
    }

    /// A file that is named for a controller is there while the group has that controller.
    pub fn is_in(&self, cgroup: &Cgroup, tx: Option<&Transaction>) -> bool {
        let needed = self.name.split('.').next().and_then(controller).unwrap_or_default();
        (self.is_in_root || !cgroup.is_root())
            && cgroup.is_online(tx)
            && cgroup.controllers(tx).contains(needed)
    }
}

impl Write<'_> {
    fn number(&self) -> Result<i64> {
        self.text.parse().map_err(|_| Errno::EINVAL)
    }

    fn flag(&self, out_of_range: Errno) -> Result<bool> {
        Some(self.number()?).filter(|number| matches!(number, 0 | 1)).map(|it| it == 1).ok_or(out_of_range)
    }

    /// 0 names the writer.
    fn process(&self) -> Result<Arc<Process>> {
        match Pid::try_from(self.number()?).map_err(|_| Errno::EINVAL)? {
            0 => Ok(self.caller.process.clone()),
            id => table::find(self.caller.tx(), self.caller.pid_from_user(id)?).ok_or(Errno::ESRCH),
        }
    }

    fn set_limit(&self, most: u32, out_of_range: Errno, field: fn(&mut Settings) -> &mut u64) -> Result<()> {
        let value = match self.text {
            "max" => UNLIMITED,
            _ => {
                u32::try_from(self.number()?).ok().filter(|&value| value <= most).ok_or(out_of_range)?.into()
            }
        };
        self.cgroup.update_settings(self.caller.actor(), |settings| *field(settings) = value)
    }
}

fn line(value: impl core::fmt::Display) -> String {
    format!("{value}\n")
}

fn limit(value: u64) -> String {
    if value == UNLIMITED { line("max") } else { line(value) }
}

fn keyed(rows: &[(&str, u64)]) -> String {
    rows.iter().map(|(key, value)| line(format_args!("{key} {value}"))).collect()
}

fn controller(name: &str) -> Option<Controllers> {
    CONTROLLERS.iter().find(|(known, _)| *known == name).map(|&(_, controller)| controller)
}

fn names(set: Controllers) -> String {
    let names: Vec<_> =
        CONTROLLERS.iter().filter(|(_, it)| set.contains(*it)).map(|(name, _)| *name).collect();
    if names.is_empty() { String::new() } else { line(names.join(" ")) }
}

fn threads(caller: &Caller, cgroup: &Arc<Cgroup>) -> String {
    let processes = cgroup.own_processes(caller.tx());
    processes
        .iter()
        .flat_map(|process| process.threads())
        .map(|thread| line(caller.pid_to_user(thread.id())))
        .collect()
}

/// No group has a low or a high limit to cross.
fn memory_events(count: impl Fn(Event) -> u64) -> String {
    keyed(&[
        ("low", 0),
        ("high", 0),
        ("max", count(Event::MemoryMax)),
        ("oom", count(Event::Oom)),
        ("oom_kill", count(Event::OomKill)),
        ("oom_group_kill", count(Event::OomGroupKill)),
    ])
}

/// Takes words such as `+memory -pids`. The last word about a controller counts.
fn control_subtree(write: &Write<'_>) -> Result<()> {
    let (mut enable, mut disable) = (Controllers::empty(), Controllers::empty());
    for word in write.text.split_ascii_whitespace() {
        let named = word.strip_prefix(['+', '-']).and_then(controller).ok_or(Errno::EINVAL)?;
        enable.set(named, word.starts_with('+'));
        disable.set(named, word.starts_with('-'));
    }
    write.cgroup.control_subtree(write.caller.actor(), enable, disable)
}
