//! A server whose replies never get ahead of its disk: `counter FILE PORT`.
//!
//! Each byte from a client adds one to the number in `FILE`, and the reply is the new number. The request, the update and
//! the reply are one durable transaction, so the reply leaves only once the update is stored. With `--reply-first`
//! it replies before it commits, and a power cut can leave a client with a number that was lost.

use std::error::Error;
use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};

type Outcome<T> = Result<T, Box<dyn Error>>;

fn next_number(file: &str) -> Outcome<u64> {
    Ok(fs::read_to_string(file)?.trim().parse::<u64>()? + 1)
}

fn serve(mut client: &TcpStream, file: &str, replies_first: bool) -> Outcome<()> {
    client.set_nodelay(true)?;
    // It waits outside, so that an idle client keeps no transaction open.
    while client.peek(&mut [0])? > 0 {
        if replies_first {
            client.write_all(format!("{}\n", next_number(file)?).as_bytes())?;
        }
        libtx::transact(|| -> Outcome<()> {
            client.read_exact(&mut [0])?;
            let line = format!("{}\n", next_number(file)?);
            if !replies_first {
                client.write_all(line.as_bytes())?;
            }
            Ok(fs::write(file, line)?)
        })?;
    }
    Ok(())
}

fn main() -> Outcome<()> {
    let mut arguments: Vec<String> = std::env::args().skip(1).collect();
    let replies_first = arguments.pop_if(|last| last == "--reply-first").is_some();
    let [file, port] = &arguments[..] else { return Err("usage: counter FILE PORT [--reply-first]".into()) };
    let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, port.parse()?))?;
    println!("ready");
    for client in listener.incoming() {
        if let Err(error) = serve(&client?, file, replies_first) {
            eprintln!("counter: {error:?}");
        }
    }
    Ok(())
}
