//! An apt repository over HTTP on the host's loopback, for guests that download.

use std::collections::HashMap;
use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result};
use escrow_host::program::{Checked, DPKG_DEB, SHA256SUM};

type Files = HashMap<String, Vec<u8>>;

/// It serves until the process ends.
pub struct Mirror {
    pub port: u16,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Health {
    Sound,
    /// It sends half of each package, and hangs up.
    Dying,
}

impl Mirror {
    pub fn start(packages: &[&Path], health: Health) -> Result<Self> {
        let (mut files, mut index) = (Files::new(), String::new());
        for package in packages {
            let (name, bytes) =
                (package.file_name().context("a package is a file")?.display(), fs::read(package)?);
            let sum = SHA256SUM.command()?.arg(package).read()?;
            index += &DPKG_DEB.command()?.arg("--field").arg(package).read()?;
            index += &format!("Filename: ./{name}\nSize: {}\nSHA256: {}\n\n", bytes.len(), &sum[..64]);
            files.insert(name.to_string(), bytes);
        }
        files.insert("Packages".into(), index.into());
        let (listener, files) = (TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?, Arc::new(files));
        let port = listener.local_addr()?.port();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let files = files.clone();
                thread::spawn(move || serve(client, &files, health));
            }
        });
        Ok(Self { port })
    }

    /// For a guest with `--forward`: makes this apt's only source, and installs from it.
    pub fn install_script(&self, package: &str) -> String {
        let source = format!("deb [trusted=yes] http://$ESCROW_HOST:{} ./", self.port);
        format!(
            "echo \"{source}\" >/etc/apt/sources.list && apt-get -qq update && apt-get -qq install {package}"
        )
    }
}

fn serve(mut client: TcpStream, files: &Files, health: Health) -> io::Result<()> {
    let mut lines = BufReader::new(client.try_clone()?).lines();
    while let Some(request) = lines.next().transpose()? {
        while lines.next().transpose()?.is_some_and(|header| !header.is_empty()) {}
        let name = request.split(' ').nth(1).and_then(|path| path.rsplit('/').next()).unwrap_or_default();
        let (status, body) = files.get(name).map_or(("404 Not Found", &[][..]), |body| ("200 OK", body));
        let dies = health == Health::Dying && name.ends_with(".deb");
        let header = format!("HTTP/1.1 {status}\r\nContent-Length: {}\r\n\r\n", body.len());
        client.write_all(&[header.as_bytes(), if dies { &body[..body.len() / 2] } else { body }].concat())?;
        if dies {
            break;
        }
    }
    Ok(())
}
