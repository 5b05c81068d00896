//! Connections on any carrier. Datagrams lose and regain the nmdb protocol's length prefix here.

use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, ppoll};
use nmdb_transport::Endpoint;
use nmdb_transport::link::Link;

use super::{PATIENCE, Pipes};

/// A link may hold input that its descriptor does not announce, so all are asked after this much silence.
const SWEEP_AFTER: Duration = Duration::from_millis(1);

pub struct Links {
    links: Vec<(Link, Vec<u8>)>,
    input: Vec<u8>,
}

impl Links {
    pub fn connect(server: &Endpoint, count: usize) -> Result<Self> {
        let links = (0..count).map(|_| Ok((Link::connect(server, PATIENCE)?, Vec::new())));
        Ok(Self { links: links.collect::<Result<_>>()?, input: Vec::new() })
    }
}

impl Pipes for Links {
    fn output(&mut self, connection: usize) -> &mut Vec<u8> {
        &mut self.links[connection].1
    }

    fn turn(&mut self, timeout: Duration, mut received: impl FnMut(usize, &[u8]) -> Result<()>) -> Result<()> {
        for (link, output) in &mut self.links {
            let mut rest = &output[..];
            while let Some(&prefix) = rest.first_chunk() {
                let part = if link.is_stream() { 0..rest.len() } else { 4..u32::from_be_bytes(prefix) as usize };
                link.send(&rest[part.clone()]).context("cannot send")?;
                rest = &rest[part.end..];
            }
            output.clear();
        }
        let mut polled: Vec<_> =
            self.links.iter().map(|(link, _)| PollFd::new(link.as_fd(), PollFlags::POLLIN)).collect();
        let sweep = ppoll(&mut polled, Some(timeout.min(SWEEP_AFTER).into()), None).unwrap_or(0) == 0;
        let ready: Vec<_> = (0..polled.len()).filter(|&index| sweep || polled[index].any() != Some(false)).collect();
        for index in ready {
            let link = &mut self.links[index].0;
            self.input.clear();
            self.input.resize(if link.is_stream() { 0 } else { 4 }, 0);
            match link.receive(&mut self.input, Duration::ZERO) {
                Err(error) if error.kind() == ErrorKind::TimedOut => continue,
                result => result.context("cannot receive")?,
            }
            if !link.is_stream() {
                let length = self.input.len() as u32;
                self.input[..4].copy_from_slice(&length.to_be_bytes());
            }
            received(index, &self.input)?;
        }
        Ok(())
    }
}
