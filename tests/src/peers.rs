//! The real Valkey and memcached, as references.

use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::raw::free_address;
use crate::{Process, wait_for};

/// A path in the directory where `scripts/setup` puts what the distribution lacks.
pub fn installed(path: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("HOME").expect("HOME is set")).join(".cache/nmdb").join(path)
}

/// Dropping it kills the server.
pub struct Peer {
    pub address: SocketAddr,
    _process: Process,
    /// Where it runs, since a Valkey replica writes files even with saving off.
    _directory: TempDir,
}

impl Peer {
    #[track_caller]
    pub fn valkey() -> Self {
        Self::valkey_with(&["--port"])
    }

    /// The last of `args` takes the port.
    #[track_caller]
    pub fn valkey_with(args: &[&str]) -> Self {
        Self::start(installed("valkey/bin/valkey-server"), &[&["--bind", "127.0.0.1", "--save", ""], args].concat())
    }

    #[track_caller]
    pub fn memcached() -> Self {
        Self::memcached_with(&[])
    }

    #[track_caller]
    pub fn memcached_with(args: &[&str]) -> Self {
        Self::start("memcached".into(), &[args, &["-u", "nobody", "-t", "1", "-l", "127.0.0.1", "-p"]].concat())
    }

    /// The last of `args` takes the port. Neither server can pick one itself.
    #[track_caller]
    fn start(program: PathBuf, args: &[&str]) -> Self {
        wait_for("the peer finds a free port", || {
            let address = free_address();
            let (directory, mut command) = (TempDir::new().expect("a temporary directory"), Command::new(&program));
            let mut process =
                Process::spawn(command.current_dir(&directory).args(args).arg(address.port().to_string()));
            let listens = wait_for("the peer listens", || match process.exit_status() {
                Some(_) => Some(false),
                None => TcpStream::connect(address).ok().map(|_| true),
            });
            listens.then_some(Self { address, _process: process, _directory: directory })
        })
    }
}
