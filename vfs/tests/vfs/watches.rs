//! Events for watchers.

use std::mem::MaybeUninit;
use std::sync::{Arc, Mutex};

use escrow_vfs::{Event, Events, Handle, Watch, Watcher};
use fastrand::Rng;
use rustix::fs::inotify;

use crate::support::linux::Linux;
use crate::support::op::Op;
use crate::support::{System, seeds};

#[derive(Default)]
pub struct Recorder(Mutex<Vec<Event>>);

impl Watcher for Recorder {
    fn notify(&self, event: &Event) {
        self.0.lock().unwrap().push(event.clone());
    }
}

impl Recorder {
    pub fn on(inode: &Handle) -> (Arc<Self>, Watch) {
        let recorder = Arc::new(Self::default());
        (recorder.clone(), Watch::new(inode, recorder))
    }

    pub fn take(&self) -> Vec<(Events, String)> {
        let name =
            |event: &Event| String::from_utf8(event.name.clone().unwrap_or_default().to_vec()).unwrap();
        self.0.lock().unwrap().drain(..).map(|event| (event.what, name(&event))).collect()
    }
}

#[test]
fn a_directory_hears_of_its_names_as_on_linux() {
    let of_names = Events::CREATE | Events::DELETE | Events::MOVED_FROM | Events::MOVED_TO;
    for seed in seeds(10) {
        let (mut rng, mut linux, system) = (Rng::with_seed(seed), Linux::new(), System::tmpfs());
        let queue = inotify::init(inotify::CreateFlags::NONBLOCK).unwrap();
        inotify::add_watch(
            &queue,
            linux.scratch.path(),
            inotify::WatchFlags::from_bits_retain(of_names.bits()),
        )
        .unwrap();
        let mut buffer = [MaybeUninit::uninit(); 1024];
        let mut reader = inotify::Reader::new(&queue, &mut buffer);
        let ((recorder, _watch), mut process) = (Recorder::on(&system.root), system.process());
        for round in 0..20 {
            let mut expected = Vec::new();
            (round % 2 == 0).then(|| process.begin());
            for op in (0..50).map(|_| Op::random(&mut rng)) {
                assert_eq!(process.apply(&op), linux.apply(&op), "{op:?}");
                while let Ok(event) = reader.next() {
                    let name = event.file_name().unwrap().to_str().unwrap().to_owned();
                    expected.push((Events::from_bits_retain(event.events().bits()), name));
                }
            }
            if process.vfs_tx.is_some() {
                assert_eq!(recorder.take(), []);
                process.commit().unwrap();
            }
            let mut heard = recorder.take();
            heard.retain(|(what, _)| what.intersects(of_names));
            assert_eq!(heard, expected);
        }
    }
}

#[test]
fn a_file_and_its_directory_hear_of_its_life() {
    let system = System::ext4();
    let process = system.process();
    let (of_file, _file_watch) = Recorder::on(&process.put("/a", "").unwrap());
    let (of_dir, _dir_watch) = Recorder::on(&system.root);
    system.forget();
    let file = process.open("/a", escrow_vfs::Rights::WRITE).unwrap();
    process.write_at(&file, 0, "x").unwrap();
    process.context().report(&file, Events::CLOSE_WRITE);
    process.chmod("/a", 0o600).and_then(|()| process.rename("/a", "/b")).unwrap();
    let cookies: Vec<_> = of_dir.0.lock().unwrap().iter().map(|event| event.cookie).collect();
    assert!(matches!(cookies[..], [0, 0, 0, from, to] if from == to && from != 0));
    process.unlink("/b").unwrap();

    let shared = [Events::MODIFY, Events::CLOSE_WRITE, Events::ATTRIB];
    let own = [Events::MOVE_SELF, Events::ATTRIB, Events::DELETE_SELF];
    assert!(of_file.take().into_iter().eq(shared.into_iter().chain(own).map(|what| (what, String::new()))));
    let names = [(Events::MOVED_FROM, "a"), (Events::MOVED_TO, "b"), (Events::DELETE, "b")];
    let expected = shared.map(|what| (what, "a")).into_iter().chain(names);
    assert!(of_dir.take().into_iter().eq(expected.map(|(what, name)| (what, name.into()))));
}

#[test]
fn events_reach_whoever_watches_at_the_commit_and_nobody_after_an_abort() {
    let system = System::tmpfs();
    let mut process = system.process();
    let (early, watch) = Recorder::on(&system.root);
    process.begin();
    process.put("/aborted", "x").unwrap();
    process.abort();
    drop(watch);

    process.begin();
    let file = process.put("/file", "x").unwrap();
    process.write_at(&file, 1, "y").unwrap();
    let (late, _watch) = Recorder::on(&system.root);
    process.commit().unwrap();
    assert_eq!(early.take(), []);
    assert_eq!(late.take(), [(Events::CREATE, "file".into()), (Events::MODIFY, "file".into())]);
}

#[test]
fn a_transaction_with_too_many_events_reports_an_overflow_to_those_it_concerns() {
    let system = System::tmpfs();
    let mut process = system.process();
    let [busy, quiet] = ["/busy", "/quiet"].map(|path| Recorder::on(&process.mkdir(path).unwrap()));
    let files = ["/busy/a", "/busy/b"].map(|path| process.put(path, "").unwrap());
    process.begin();
    files.iter().cycle().take(20_000).for_each(|file| _ = process.write_at(file, 0, "x").unwrap());
    process.commit().unwrap();
    assert_eq!(busy.0.take().pop(), Some((Events::OVERFLOW, String::new())));
    assert_eq!(quiet.0.take(), []);
}
