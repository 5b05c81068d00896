//! A server that does only what every server must: read, find the end of each request, and write.
//!
//! It uses the daemon's reactor. A reply is fixed except for the key's digits, which the generator checks.

use std::time::Duration;

use anyhow::Result;
use nmdb_transport::Endpoint;
use nmdb_transport::reactor::{Event, Reactor};
use nmdb_transport::wire::nmdb::{Fields, command};

use crate::keys::Digits;
use crate::script::{Kind, Script};
use crate::workload::{Durability, Protocol};

/// Where a framed request has its command, and a GET the digits of its key.
const COMMAND_AT: usize = 8;
const DIGITS_AT: usize = 20;

#[derive(clap::Args)]
pub struct Options {
    /// HOST:PORT, unix://PATH or rdma://ADDRESS:PORT
    #[arg(long, default_value = "127.0.0.1:26010")]
    listen: Endpoint,
    #[arg(long, default_value_t = 100, value_name = "BYTES")]
    value_size: usize,
}

pub fn serve(options: &Options) -> Result<()> {
    anyhow::ensure!(options.listen.carrier().is_stream(), "the fixed-reply server needs a stream carrier");
    let script = Script::new(Protocol::Nmdb, Durability::Cache, options.value_size, 0);
    let mut reactor = Reactor::new()?;
    let listener = reactor.listen(&options.listen)?;
    println!("listening for nmdb on {}", reactor.local_endpoint(listener));
    let mut events = Vec::new();
    loop {
        reactor.poll(Duration::from_secs(1), &mut events);
        for &event in &events {
            match event {
                Event::Input(id) => {
                    let Some(stream) = reactor.stream(id) else { continue };
                    let (input, output) = stream.buffers();
                    let used = answer(&script, input, output);
                    stream.consume(used);
                }
                Event::Ended(id) => reactor.close(id),
                _ => {}
            }
        }
        reactor.flush();
    }
}

/// Returns how much of `input` it has answered.
fn answer(script: &Script, input: &[u8], output: &mut Vec<u8>) -> usize {
    let mut rest = input;
    while let Some((request, next)) = Fields(rest).u32().and_then(|size| rest.split_at_checked(size.max(12) as usize)) {
        let kind = if request[COMMAND_AT..].starts_with(&command::GET.to_be_bytes()) { Kind::Get } else { Kind::Set };
        let digits: Option<&Digits> = request.get(DIGITS_AT..).and_then(<[u8]>::first_chunk);
        script.exchange(kind).replies[0].write(digits.unwrap_or(&[0; _]), output);
        rest = next;
    }
    input.len() - rest.len()
}
