//! `by-id/ID` is a record, and `by-name/NAME` and `by-mail/MAIL` hold its id. `next-id` counts.

use std::error::Error;
use std::fs::{self, File};
use std::io::{self, Write};

pub type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Fails if the key is taken, which takes back whatever the transaction has done so far.
fn index(folder: &str, key: &str, id: &str) -> Result<()> {
    let mut file = File::create_new(format!("{folder}/{key}")).map_err(|error| format!("{key}: {error}"))?;
    Ok(file.write_all(id.as_bytes())?)
}

/// The name and the mail address.
fn load(id: &str) -> Result<(String, String)> {
    let record = fs::read_to_string(format!("by-id/{id}"))?;
    let (name, mail) = record.split_once('\n').ok_or("a garbled record")?;
    Ok((name.into(), mail.into()))
}

pub fn add(name: &str, mail: &str) -> Result<()> {
    ["by-id", "by-name", "by-mail"].iter().try_for_each(fs::create_dir_all)?;
    let id = match fs::read_to_string("next-id") {
        Err(error) if error.kind() == io::ErrorKind::NotFound => "0".into(),
        id => id?,
    };
    fs::write("next-id", (id.parse::<u64>()? + 1).to_string())?;
    fs::write(format!("by-id/{id}"), format!("{name}\n{mail}"))?;
    index("by-name", name, &id).and_then(|()| index("by-mail", mail, &id))
}

pub fn change_mail(name: &str, mail: &str) -> Result<()> {
    let id = fs::read_to_string(format!("by-name/{name}"))?;
    fs::remove_file(format!("by-mail/{}", load(&id)?.1))?;
    fs::write(format!("by-id/{id}"), format!("{name}\n{mail}"))?;
    index("by-mail", mail, &id)
}

pub fn remove(name: &str) -> Result<()> {
    let id = fs::read_to_string(format!("by-name/{name}"))?;
    let paths = [format!("by-mail/{}", load(&id)?.1), format!("by-name/{name}"), format!("by-id/{id}")];
    Ok(paths.iter().try_for_each(fs::remove_file)?)
}

/// The name that has this address.
pub fn find(mail: &str) -> Result<String> {
    Ok(load(&fs::read_to_string(format!("by-mail/{mail}"))?)?.0)
}

/// The number of records, if both indexes have exactly those.
pub fn verify() -> Result<usize> {
    let count = fs::read_dir("by-id")?.count();
    let mut sound = fs::read_dir("by-name")?.count() == count && fs::read_dir("by-mail")?.count() == count;
    for entry in fs::read_dir("by-id")? {
        let id = entry?.file_name().to_string_lossy().into_owned();
        let (name, mail) = load(&id)?;
        sound &= fs::read_to_string(format!("by-name/{name}"))? == id;
        sound &= fs::read_to_string(format!("by-mail/{mail}"))? == id;
    }
    if sound { Ok(count) } else { Err("the indexes do not match the records".into()) }
}
