//! The user that the command runs as, from the disk's own `/etc/passwd` and `/etc/group`.

use std::{fs, io};

use anyhow::{Context, Result};
use nix::unistd::{Gid, Uid, setgid, setgroups, setuid};

#[derive(Debug, PartialEq)]
pub struct Account {
    pub name: String,
    pub home: String,
    pub uid: Uid,
    gid: Gid,
    groups: Vec<Gid>,
}

impl Account {
    /// Needs no files, so that any tree can be a root disk.
    pub fn root() -> Self {
        Self { name: "root".into(), home: "/root".into(), uid: 0.into(), gid: 0.into(), groups: Vec::new() }
    }

    pub fn named(name: &str) -> Result<Self> {
        let read = |path| fs::read(path).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        let passwd = read("/etc/passwd").context("cannot read /etc/passwd")?;
        Self::find(name, &passwd, &read("/etc/group").unwrap_or_default())
            .with_context(|| format!("the guest has no user named {name}"))
    }

    fn find(name: &str, passwd: &str, group: &str) -> Option<Self> {
        let user = records(passwd).find(|fields| fields[0] == name)?;
        let gid = Gid::from_raw(user.get(3)?.parse().ok()?);
        let memberships = records(group)
            .filter(|fields| fields.get(3).is_some_and(|members| members.split(',').any(|m| m == name)))
            .filter_map(|fields| fields[2].parse().ok().map(Gid::from_raw));
        Some(Self {
            name: name.into(),
            home: user.get(5)?.to_string(),
            uid: Uid::from_raw(user[2].parse().ok()?),
            gid,
            groups: std::iter::once(gid).chain(memberships).collect(),
        })
    }

    /// Makes the calling process this user's, for good.
    pub fn assume(&self) -> io::Result<()> {
        setgroups(&self.groups)?;
        setgid(self.gid)?;
        Ok(setuid(self.uid)?)
    }
}

fn records(table: &str) -> impl Iterator<Item = Vec<&str>> {
    table.lines().map(|line| line.split(':').collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_has_the_groups_that_list_the_whole_name() {
        let passwd = "broken\nal:x:5:6::/home/al:/bin/sh\n";
        let account = Account::find("al", passwd, "a:x:7:bo,al\nb:x:8:alice\n\n").unwrap();
        assert_eq!((account.uid, account.groups), (5.into(), vec![6.into(), 7.into()]));
        assert_eq!(Account::find("broken", passwd, ""), None);
    }
}
