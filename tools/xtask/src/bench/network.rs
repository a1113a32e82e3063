//! Debian's servers and their own clients, each with a fixed amount of work.
//!
//! For virtio-net a client goes out by `--forward` to the host's port at which `--publish` has put its server. So
//! the host needs no program, and the kernel is timed as both ends.

use std::net::{Ipv4Addr, TcpListener};

use anyhow::Result;

use super::guest::Bench;
use super::report::{KERNELS, Table};

const PACKAGES: &str = "apache2-utils,iperf3,nginx-light,redis-server";
/// The variable that holds each server's port on the host, and its port in the guest.
const SERVERS: [(&str, u16); 3] = [("iperf", 5201), ("redis", 6379), ("nginx", 80)];

/// With `--reverse`, `iperf3` counts what has arrived and not what is in buffers. `ab` exits 0 even if requests fail.
const SCRIPT: &str = r#"
    { iperf3 --server --daemon; nginx; redis-server --save '' --protected-mode no --daemonize yes; } >/dev/null
    until redis-cli ping &>/dev/null && grep -q ':1451 .* 0A ' /proc/net/tcp6; do sleep 0.1; done
    load() {
        bench time "$1" sh -c "ab -q $2 >report"
        grep -q '^Failed requests: *0$' report; if grep -q Non-2xx report; then exit 1; fi
    }
    bench time 'loopback: iperf3, 400 MiB' iperf3 --client 127.0.0.1 --reverse --bytes 400M
    bench time 'loopback: 3,000 requests in turn' redis-benchmark -q -c 1 -n 3000 -t ping_mbulk
    bench time 'loopback: redis-benchmark' redis-benchmark -q -n 4000 -t set,get
    load 'loopback: nginx under load' '-k -c 20 -n 3000 http://127.0.0.1/'
    load 'loopback: 1,000 connections' '-n 1000 http://127.0.0.1/'
    bench time 'virtio-net: iperf3, 40 MiB' iperf3 --client $ESCROW_HOST --port $iperf --reverse --bytes 40M
    bench time 'virtio-net: 1,500 requests in turn' redis-benchmark -q -h $ESCROW_HOST -p $redis -c 1 -n 1500 -t ping_mbulk
    load 'virtio-net: nginx under load' "-k -c 20 -n 2000 http://$ESCROW_HOST:$nginx/""#;

pub fn measure(bench: &Bench) -> Result<Table> {
    let (mut options, mut holders) = (Vec::new(), Vec::new());
    for (name, guest_port) in SERVERS {
        let holder = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let port = holder.local_addr()?.port();
        options.push(format!("--publish={port}:{guest_port}"));
        options.extend([format!("--forward={port}"), format!("--env={name}={port}")]);
        holders.push(holder);
    }
    drop(holders);
    let options: Vec<_> = options.iter().map(String::as_str).collect();
    let rows = bench.times(&bench.fixtures.image_with("servers", PACKAGES)?, &options, SCRIPT, 1.0)?;
    let rows = rows.into_iter().map(|row| row.at_most(1.0)).collect();
    Ok(Table { title: "Network", unit: "s", sides: KERNELS, rows })
}
