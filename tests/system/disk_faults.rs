//! A full disk, a failing sync, and a journal that is torn or damaged.

use std::fs;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;

use nmdb_client::Level;
use nmdb_tests::{Daemon, Disk, Writers, repository, run, seeds, tool, wait_for, wait_until};

use crate::crash::small_daemon;

/// Under load: starts a fault, sees writes refused with `cause` while reads go on, ends it, and sees them resume.
fn ride_out(daemon: &mut Daemon, cause: &str, begin: impl FnOnce(), end: impl FnOnce()) {
    let mut client = daemon.client();
    client.set_sync("early", "kept").unwrap();
    let mut writers = Writers::new(seeds(1).next().unwrap(), &[Level::Sync, Level::Async], 5000);
    writers.write_while(&daemon.endpoint("tcp"), |progress| {
        progress.wait_for_more(1500);
        begin();
        let refusal = wait_for("a write is refused", || client.set_sync("probe", [0; 5000]).err());
        assert!(refusal.to_string().contains(cause), "{refusal}");
        wait_until("the writers are refused too", || progress.refused() > 0);
        assert_eq!(client.get("early").unwrap().unwrap(), b"kept");
        daemon.wait_for_log(cause);
        end();
        wait_until("writes resume", || client.set_sync("late", "kept").is_ok());
        progress.wait_for_more(200);
    });
    writers.verify(&mut client);
    daemon.restart();
    writers.verify(&mut client);
    assert_eq!(client.get("late").unwrap().unwrap(), b"kept");
}

#[test]
fn a_full_disk_refuses_writes_until_space_returns_and_loses_nothing() {
    let Some(disk) = Disk::new(160) else { return };
    let mut daemon = small_daemon().directory(disk.path("database")).start();
    let fill = || {
        let mut ballast = fs::File::create(disk.path("ballast")).unwrap();
        while ballast.write_all(&[0; 64 << 10]).is_ok() {}
    };
    ride_out(&mut daemon, "space", fill, || fs::remove_file(disk.path("ballast")).unwrap());
}

#[test]
fn a_failed_sync_is_never_acknowledged_and_writes_resume_when_syncs_work() {
    let builder = small_daemon();
    let (shim, switch) = (builder.scratch("shim.so"), builder.scratch("failing"));
    let flags = ["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o"];
    run(Command::new("cc").args(flags).arg(&shim).arg(repository("tests/c/failing_sync.c")));
    let mut daemon = builder.env("LD_PRELOAD", shim).env("FAIL_SYNC_WHILE", &switch).start();
    let mut client = daemon.client();
    let begin = || {
        fs::write(&switch, "").unwrap();
        assert!(client.set_sync("unsynced", "v").is_err());
    };
    ride_out(&mut daemon, "Input/output error", begin, || fs::remove_file(&switch).unwrap());
}

/// Kills a daemon after ten sync writes, and overwrites a part of one's value in the journal.
fn damage_write(damaged: u8) -> (Daemon, PathBuf) {
    let mut daemon = Daemon::start();
    let mut client = daemon.client();
    (0..10).for_each(|number| client.set_sync([number], [b'a' + number; 64]).unwrap());
    daemon.kill();
    let mut files = fs::read_dir(daemon.directory().join("journal")).unwrap().map(|file| file.unwrap().path());
    let position = |path: &PathBuf| fs::read(path).unwrap().windows(64).position(|bytes| bytes == [b'a' + damaged; 64]);
    let (offset, path) = files.find_map(|path| Some((position(&path)?, path))).expect("the value is in the journal");
    fs::File::options().write(true).open(&path).unwrap().write_all_at(&[0; 32], offset as u64 + 32).unwrap();
    (daemon, path)
}

fn surviving_keys(daemon: &Daemon) -> Vec<u8> {
    let mut client = daemon.client();
    let is_whole = |number: u8, value: Vec<u8>| assert_eq!(value, [b'a' + number; 64]);
    (0..10).filter(|&number| client.get([number]).unwrap().map(|value| is_whole(number, value)).is_some()).collect()
}

#[test]
fn a_torn_tail_is_cut_and_the_journal_goes_on() {
    let (mut daemon, _) = damage_write(9);
    daemon.restart();
    assert!(daemon.log().contains("torn tail"));
    assert_eq!(surviving_keys(&daemon), [0, 1, 2, 3, 4, 5, 6, 7, 8]);
    daemon.client().set_sync([9], [b'j'; 64]).unwrap();
    daemon.restart();
    assert_eq!(surviving_keys(&daemon).len(), 10);
}

#[test]
fn damage_before_the_tail_stops_the_start_until_the_rest_is_salvaged() {
    let (mut daemon, file) = damage_write(4);
    let message = Daemon::builder().directory(daemon.directory()).refused();
    let remedy = format!("nmdb --salvage -d {}", daemon.directory().display());
    assert!([file.to_str().unwrap(), "offset", &remedy].iter().all(|part| message.contains(part)), "{message}");
    run(tool("nmdb").args(["--salvage", "-d"]).arg(daemon.directory()));
    daemon.restart();
    assert_eq!(surviving_keys(&daemon), [0, 1, 2, 3, 5, 6, 7, 8, 9]);
}

#[test]
fn hits_are_answered_while_the_file_system_is_frozen() {
    let Some(disk) = nmdb_tests::Disk::new(256) else { return };
    let daemon = Daemon::builder().redis().directory(disk.path("database")).start();
    let [mut reader, mut writer] = [(); 2].map(|()| nmdb_tests::redis::Redis::connect(daemon.redis()));
    assert_eq!(writer.ask("SET cached value"), "OK");
    let freeze = |flag: &str| nmdb_tests::run(std::process::Command::new("fsfreeze").arg(flag).arg(disk.path("")));
    freeze("--freeze");
    // A failure must not leave it frozen, since nothing could end the daemon then.
    let while_frozen = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        writer.send_line("SET held up");
        (0..100).for_each(|_| assert_eq!(reader.ask("GET cached"), "value"));
        writer.0.get_ref().set_nonblocking(true).unwrap();
        assert!(writer.0.get_ref().peek(&mut [0]).is_err(), "a write was acknowledged that the kernel does not have");
        writer.0.get_ref().set_nonblocking(false).unwrap();
    }));
    freeze("--unfreeze");
    while_frozen.unwrap();
    assert_eq!(writer.hear(), "OK");
}
