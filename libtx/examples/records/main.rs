//! A record store on plain files, with an index and no locks. Any number of clients may run at once.
//!
//!     records add NAME MAIL | mail NAME MAIL | remove NAME | find MAIL | verify

mod store;

use store::{Result, add, change_mail, find, remove, verify};

fn main() -> Result<()> {
    let words: Vec<_> = std::env::args().skip(1).collect();
    let words: Vec<_> = words.iter().map(String::as_str).collect();
    if words.iter().any(|word| word.contains(['/', '\n'])) {
        return Err("a key cannot have a slash or a newline".into());
    }
    let answer = libtx::transact(|| match words[..] {
        ["add", name, mail] => add(name, mail).map(|()| None),
        ["mail", name, mail] => change_mail(name, mail).map(|()| None),
        ["remove", name] => remove(name).map(|()| None),
        ["find", mail] => find(mail).map(Some),
        ["verify"] => Ok(Some(format!("{} records", verify()?))),
        _ => Err("usage: records add NAME MAIL | mail NAME MAIL | remove NAME | find MAIL | verify".into()),
    })?;
    answer.inspect(|answer| println!("{answer}"));
    Ok(())
}
