//! Files over HTTP on the host's loopback, for guests that download: an apt repository, or any others.

use std::collections::HashMap;
use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;
use std::path::Path;

use anyhow::{Context, Result};
use escrow_host::program::{Checked, DPKG_DEB, SHA256SUM};

use crate::relay;

/// By the last part of their paths. That of a folder's page is empty.
pub type Files = HashMap<String, Vec<u8>>;

/// It serves until the process ends.
pub struct Mirror {
    pub port: u16,
}

impl Mirror {
    /// An apt repository of `packages`.
    pub fn start(packages: &[&Path]) -> Result<Self> {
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
        Self::of_files(files)
    }

    /// Of the files directly in `dir`.
    pub fn of_folder(dir: &Path) -> Result<Self> {
        let paths = fs::read_dir(dir)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
        let read = |path: &Path| Ok((path.strip_prefix(dir)?.display().to_string(), fs::read(path)?));
        Self::of_files(
            paths.iter().filter(|path| path.is_file()).map(|path| read(path)).collect::<Result<_>>()?,
        )
    }

    pub fn of_files(files: Files) -> Result<Self> {
        Ok(Self { port: relay::listen(move |client| serve(client, &files))? })
    }
}

/// For a guest with `--forward`: makes the repository at `port` apt's only source, and installs from it.
pub fn install_script(port: impl std::fmt::Display, package: &str) -> String {
    let source = format!("deb [trusted=yes] http://$ESCROW_HOST:{port} ./");
    format!("echo \"{source}\" >/etc/apt/sources.list && apt-get -qq update && apt-get -qq install {package}")
}

fn serve(mut client: TcpStream, files: &Files) -> io::Result<()> {
    let mut lines = BufReader::new(client.try_clone()?).lines();
    while let Some(request) = lines.next().transpose()? {
        while lines.next().transpose()?.is_some_and(|header| !header.is_empty()) {}
        let name = request.split(' ').nth(1).and_then(|path| path.rsplit('/').next()).unwrap_or_default();
        // apt escapes these two of the characters in versions.
        let name = name.replace("%2b", "+").replace("%7e", "~");
        let (status, body) = files.get(&name).map_or(("404 Not Found", &[][..]), |body| ("200 OK", body));
        let kind = if name.is_empty() { "text/html" } else { "application/octet-stream" };
        let header =
            format!("HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\n\r\n", body.len());
        client.write_all(&[header.as_bytes(), body].concat())?;
    }
    Ok(())
}
