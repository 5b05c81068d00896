//! A small ext4 file system on a loop device, whose power can be cut. It needs root.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::{run, wait_until};

pub struct Disk {
    home: TempDir,
}

impl Disk {
    /// `None`, with a warning, for a user who can't mount. In CI that is a failure.
    pub fn new(megabytes: u64) -> Option<Self> {
        if !nix::unistd::geteuid().is_root() || !Path::new("/dev/loop-control").exists() {
            assert!(std::env::var_os("CI").is_none(), "CI must run as root, with loop devices");
            // Written past the test runner, which hides the output of a test that passes.
            let warning = format!("SKIPPED, needs root and loop devices: {:?}\n", std::thread::current().name());
            std::io::Write::write_all(&mut std::io::stderr(), warning.as_bytes()).unwrap();
            return None;
        }
        let disk = Self { home: tempfile::tempdir().unwrap() };
        File::create(disk.image()).unwrap().set_len(megabytes << 20).unwrap();
        let options = ["-q", "-b", "4096", "-m", "0", "-E", "lazy_itable_init=0,lazy_journal_init=0"];
        run(Command::new("mkfs.ext4").args(options).arg(disk.image()));
        Some(disk.mount())
    }

    /// Without periodic commits, only a sync puts anything on the device for the first half minute.
    fn mount(self) -> Self {
        fs::create_dir(self.path("")).unwrap();
        run(Command::new("mount").args(["-o", "loop,commit=3600"]).arg(self.image()).arg(self.path("")));
        self
    }

    fn image(&self) -> PathBuf {
        self.home.path().join("image")
    }

    /// A path on the file system.
    pub fn path(&self, name: &str) -> PathBuf {
        self.home.path().join("mount").join(name)
    }

    /// The disk as a machine would find it after losing power now: what reached the device, without the
    /// page cache. Whoever writes to it must be frozen.
    pub fn after_power_cut(&self) -> Self {
        let copy = Self { home: tempfile::tempdir().unwrap() };
        let device = nix::sys::stat::stat(&self.path("")).unwrap().st_dev;
        let counters =
            format!("/sys/dev/block/{}:{}/stat", nix::sys::stat::major(device), nix::sys::stat::minor(device));
        // Writes completed, and requests in flight.
        let activity = || -> (u64, u64) {
            let counters = fs::read_to_string(&counters).unwrap();
            let field = |index| counters.split_whitespace().nth(index).unwrap().parse().unwrap();
            (field(4), field(8))
        };
        wait_until("the device is still for a whole copy", || {
            let (writes, in_flight) = activity();
            run(Command::new("cp").arg("--sparse=always").arg(self.image()).arg(copy.image()));
            in_flight == 0 && activity() == (writes, 0)
        });
        copy.mount()
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(self.path("")).status();
    }
}
