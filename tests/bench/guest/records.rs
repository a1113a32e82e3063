//! Two clients of libtx's record store. Each operation is isolated, and is durable when it returns.

#[path = "../../../libtx/examples/records/store.rs"]
mod store;

use std::fs::{self, File};

use escrow_guest_tests::fork;
use store::Result;

const CLIENTS: usize = 2;

#[derive(Clone, Copy)]
enum Guard {
    /// `flock` around each operation, and `fsync` of what it changed. A crash can still tear one.
    Locks,
    Transactions,
}

/// Each client adds `records` records, changes and finds each, and removes every other one.
pub fn run(guard: &str, records: usize) {
    let guard = match guard {
        "locks" => Guard::Locks,
        "transactions" => Guard::Transactions,
        _ => panic!("there is no guard {guard}"),
    };
    crate::time("records", || {
        let start = |client| fork(|| (0..records).try_for_each(|index| guard.serve(client, index)).unwrap());
        std::array::from_fn::<_, CLIENTS, _>(start).into_iter().for_each(|client| client.succeeds());
    });
    assert_eq!(store::verify().unwrap(), CLIENTS * records.div_ceil(2));
}

impl Guard {
    fn serve(self, client: usize, index: usize) -> Result<()> {
        let name = &format!("{client}-{index}");
        let [old_mail, mail] = &["old", "new"].map(|domain| format!("{name}@{domain}"));
        let record = || fs::read_to_string(format!("by-name/{name}")).map(|id| format!("by-id/{id}"));
        let of_mail = |mail| format!("by-mail/{mail}");

        self.change(
            || store::add(name, old_mail),
            || Ok(vec!["next-id".into(), record()?, format!("by-name/{name}"), of_mail(old_mail)]),
            &["by-id", "by-name", "by-mail"],
        )?;
        self.change(|| store::change_mail(name, mail), || Ok(vec![record()?, of_mail(mail)]), &["by-mail"])?;
        assert_eq!(&self.read(|| store::find(mail))?, name);
        if index % 2 == 1 {
            self.change(|| store::remove(name), || Ok(Vec::new()), &["by-id", "by-name", "by-mail"])?;
        }
        Ok(())
    }

    /// `files` and `folders` are those that `operation` writes.
    fn change(
        self,
        operation: impl Fn() -> Result<()>,
        files: impl Fn() -> Result<Vec<String>>,
        folders: &[&str],
    ) -> Result<()> {
        let Self::Locks = self else { return Ok(libtx::transact(operation)?) };
        let lock = File::open(".")?;
        lock.lock()?;
        operation()?;
        let files = files()?;
        let mut paths = files.iter().map(String::as_str).chain(folders.iter().copied());
        Ok(paths.try_for_each(|path| File::open(path)?.sync_all())?)
    }

    fn read<T>(self, operation: impl Fn() -> Result<T>) -> Result<T> {
        let Self::Locks = self else { return Ok(libtx::transact(operation)?) };
        let lock = File::open(".")?;
        lock.lock_shared()?;
        operation()
    }
}
