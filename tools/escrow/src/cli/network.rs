//! The options that give a guest a network.

use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddrV4, TcpListener};

use anyhow::{Context, Result, ensure};

use crate::vm::network::{HOST, Network, Published};

const PROXY_VARIABLES: [&str; 4] = ["http_proxy", "https_proxy", "ftp_proxy", "all_proxy"];
const NO_PROXY: &str = "no_proxy";

#[derive(clap::Args)]
pub struct NetworkArgs {
    /// Let the guest reach what the host reaches, with working names
    #[arg(long)]
    net: bool,
    /// A TCP port of the guest on the host, at 127.0.0.1 unless told. It opens nothing else
    #[arg(long, value_name = "[ADDR:]HOSTPORT:GUESTPORT", value_parser = published)]
    publish: Vec<Published>,
    /// The host's TCP port 127.0.0.1:PORT, at $ESCROW_HOST:PORT in the guest. It opens nothing else
    #[arg(long, value_name = "PORT", value_parser = port)]
    forward: Vec<u16>,
    /// Give the command the host's http_proxy and the like. A proxy on the host's loopback gets $ESCROW_HOST as its address
    #[arg(long)]
    proxy_env: bool,
}

impl NetworkArgs {
    /// `None` if the guest needs no device.
    pub fn network(&self) -> Result<Option<Network>> {
        ensure!(
            !self.proxy_env || self.reaches_host(),
            "--proxy-env needs --net, or --forward with the proxy's port"
        );
        // QEMU would not say why it failed. They are all held at once, which also finds one that is given twice.
        let claim = |&Published { host, .. }: &Published| {
            TcpListener::bind(host).with_context(|| format!("cannot publish on {host}"))
        };
        self.publish.iter().map(claim).collect::<Result<Vec<_>>>()?;
        let network = Network {
            is_open: self.net,
            published: self.publish.clone(),
            forwarded: self.forward.iter().copied().collect(),
        };
        Ok((self.reaches_host() || !self.publish.is_empty()).then_some(network))
    }

    /// Each is `NAME=value`.
    pub fn variables(&self) -> Vec<OsString> {
        let names = PROXY_VARIABLES.into_iter().chain([NO_PROXY]).filter(|_| self.proxy_env);
        let proxies = names.flat_map(|name| [name.into(), name.to_uppercase()]).filter_map(|name: String| {
            let value = std::env::var(&name).ok()?;
            Some(format!(
                "{name}={}",
                if name.eq_ignore_ascii_case(NO_PROXY) { value } else { seen_from_guest(&value) }
            ))
        });
        self.reaches_host()
            .then(|| format!("ESCROW_HOST={HOST}"))
            .into_iter()
            .chain(proxies)
            .map(Into::into)
            .collect()
    }

    fn reaches_host(&self) -> bool {
        self.net || !self.forward.is_empty()
    }
}

/// For `[SCHEME://][USER@]HOST[:PORT][/]`.
fn seen_from_guest(url: &str) -> String {
    let start = url.rfind('@').map(|at| at + 1).or(url.find("://").map(|at| at + 3)).unwrap_or(0);
    let (before, rest) = url.split_at(start);
    let (host, after) = rest.split_at(rest.find([':', '/']).unwrap_or(rest.len()));
    if ["localhost", "127.0.0.1"].contains(&host) { format!("{before}{HOST}{after}") } else { url.into() }
}

fn port(text: &str) -> Result<u16, &'static str> {
    text.parse().ok().filter(|&port| port != 0).ok_or("expected a port from 1 to 65535")
}

fn published(text: &str) -> Result<Published, &'static str> {
    let (host, guest) = text.rsplit_once(':').ok_or("expected two ports, such as 8080:80")?;
    let (address, host_port) = match host.rsplit_once(':') {
        Some((address, port)) => {
            (address.parse().map_err(|_| "expected an IPv4 address of the host, such as 0.0.0.0")?, port)
        }
        None => (Ipv4Addr::LOCALHOST, host),
    };
    Ok(Published { host: SocketAddrV4::new(address, port(host_port)?), guest_port: port(guest)? })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_published_on_loopback_unless_told() {
        let parse = |text| published(text).map(|it| (it.host.to_string(), it.guest_port));
        assert_eq!(parse("8080:80"), Ok(("127.0.0.1:8080".into(), 80)));
        assert_eq!(parse("127.0.0.2:8080:80"), Ok(("127.0.0.2:8080".into(), 80)));
        for text in ["80", "0:80", "80:", ":80:80", "70000:80", "localhost:80:80", "[::1]:80:80", "1:2,x"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn only_a_proxy_on_loopback_changes_its_address() {
        assert_eq!(
            seen_from_guest("http://me:localhost@localhost:3128/"),
            "http://me:localhost@10.0.2.2:3128/"
        );
        assert_eq!(seen_from_guest("127.0.0.1:3128"), "10.0.2.2:3128");
        assert_eq!(seen_from_guest("http://localhost.example:1"), "http://localhost.example:1");
    }
}
