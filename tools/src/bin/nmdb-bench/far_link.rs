//! A TCP relay that behaves like a long link: it delays all bytes, and now and then stalls as if a packet were lost.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::sync_channel;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

/// One direction has at most so many reads of this size on their way, and then holds its sender up.
const READS_MAX: usize = 1024;
const READ_BYTES: usize = 64 << 10;

#[derive(Clone, clap::Args)]
pub struct Options {
    #[arg(long, value_name = "ADDR:PORT")]
    pub listen: SocketAddr,
    #[arg(long, value_name = "ADDR:PORT")]
    pub to: SocketAddr,
    /// The round trip
    #[arg(long, default_value_t = 100, value_name = "MS")]
    pub delay: u64,
    /// The share of reads that take another round trip, and hold up all behind them
    #[arg(long, default_value_t = 0.0, value_name = "PERCENT")]
    pub loss: f64,
}

/// It relays until the process ends.
pub struct FarLink {
    pub address: SocketAddr,
    bytes: Arc<AtomicU64>,
}

impl FarLink {
    pub fn open(options: Options) -> Result<Self> {
        let listener =
            TcpListener::bind(options.listen).with_context(|| format!("cannot listen on {}", options.listen))?;
        let link = Self { address: listener.local_addr()?, bytes: Arc::default() };
        let bytes = Arc::clone(&link.bytes);
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let _ = TcpStream::connect(options.to).and_then(|far| {
                    relay(near.try_clone()?, far.try_clone()?, &options, &bytes)?;
                    relay(far, near, &options, &bytes)
                });
            }
        });
        Ok(link)
    }

    /// In both directions.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }
}

fn relay(mut from: TcpStream, mut to: TcpStream, options: &Options, bytes: &Arc<AtomicU64>) -> std::io::Result<()> {
    to.set_nodelay(true)?;
    let (round_trip, loss, bytes) = (Duration::from_millis(options.delay), options.loss / 100.0, Arc::clone(bytes));
    let (sender, receiver) = sync_channel::<(Instant, Vec<u8>)>(READS_MAX);
    std::thread::spawn(move || {
        let mut buffer = vec![0; READ_BYTES];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            bytes.fetch_add(length as u64, Ordering::Relaxed);
            let due =
                Instant::now() + round_trip / 2 + if fastrand::f64() < loss { round_trip } else { Duration::ZERO };
            if sender.send((due, buffer[..length].into())).is_err() {
                break;
            }
        }
    });
    std::thread::spawn(move || {
        let _ = receiver.iter().try_for_each(|(due, bytes)| {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)
        });
        let _ = to.shutdown(Shutdown::Both);
    });
    Ok(())
}

pub fn run(options: Options) -> Result<()> {
    println!("listening on {}", FarLink::open(options)?.address);
    loop {
        std::thread::park();
    }
}
