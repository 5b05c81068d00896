//! Flags, the config file, forking, signals, and the starts that must be refused.

use std::fs;
use std::io::Write;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getsid};
use nmdb_client::{Client, RefusalKind};
use nmdb_tests::raw::{connect, frame, read_frame, request, sized};
use nmdb_tests::{Daemon, PATIENCE, Process, repository, run, tool, wait_until};
use nmdb_transport::wire::nmdb::command::{GET, SET};

#[track_caller]
fn assert_names(message: &str, causes: &[&str]) {
    causes.iter().for_each(|cause| assert!(message.contains(cause), "{cause:?} is missing from: {message}"));
}

/// Kills the daemon that a pid file names, which is nobody's child.
struct Forked(PathBuf);

impl Forked {
    fn pid(&self) -> Option<Pid> {
        Some(Pid::from_raw(fs::read_to_string(&self.0).ok()?.strip_suffix('\n')?.parse().ok()?))
    }
}

impl Drop for Forked {
    fn drop(&mut self) {
        self.pid().map(|pid| kill(pid, Signal::SIGKILL));
    }
}

#[test]
fn the_forking_parent_exits_once_the_daemon_serves_and_a_clean_stop_removes_the_pid_file() {
    let builder = Daemon::builder().unix();
    let daemon = Forked(builder.scratch("pid"));
    assert!(Process::spawn(builder.command().arg("-i").arg(&daemon.0)).wait().success());
    Client::connect(&format!("unix://{}", builder.scratch("nmdb.sock").display())).unwrap().set("k", "v").unwrap();
    let pid = daemon.pid().expect("a pid and a newline");
    assert_eq!(getsid(Some(pid)), Ok(pid));
    kill(pid, Signal::SIGTERM).unwrap();
    wait_until("the pid file is gone", || !daemon.0.exists());
}

#[test]
fn a_port_in_use_is_refused_and_the_forking_parent_says_so() {
    let first = Daemon::start();
    for (flag, address) in [("-t", first.tcp()), ("-u", first.udp())] {
        let port = address.port().to_string();
        let second = Daemon::builder().args([flag, &port]);
        assert_names(&second.refused(), &[&port, "in use"]);
        let stray = Forked(second.scratch("pid"));
        assert_eq!(Process::spawn(second.command().arg("-i").arg(&stray.0)).wait().code(), Some(1));
    }
}

#[test]
fn a_directory_in_use_of_a_later_format_or_of_the_original_is_refused() {
    let mut first = Daemon::start();
    first.client().set("k", "v").unwrap();
    let second = Daemon::builder().directory(first.directory());
    assert_names(&second.refused(), &["in use", first.directory().to_str().unwrap()]);
    assert!(first.client().get("k").unwrap().is_some());

    first.stop();
    let format = first.directory().join("FORMAT");
    fs::write(&format, fs::read_to_string(&format).unwrap().replace("format 1", "format 99")).unwrap();
    assert_names(&second.refused(), &["format version", "99"]);

    fs::write(first.scratch("original"), "TDB file\n").unwrap();
    assert_names(&Daemon::builder().directory(first.scratch("original")).refused(), &["import"]);
}

#[test]
fn help_and_bad_flags_exit_with_1_like_the_original() {
    let help = tool("nmdb").arg("-h").output().unwrap();
    assert_eq!(help.status.code(), Some(1));
    assert_names(&String::from_utf8_lossy(&help.stdout), &["sled", "null", "-d"]);
    for (flags, cause) in [(["-b", "nosuch"], "sled"), (["--memory", "lots"], "lots"), (["-t", "70000"], "70000")] {
        assert_names(&Daemon::builder().args(flags).refused(), &[cause]);
    }
}

#[test]
fn a_cache_of_no_objects_is_refused() {
    assert_names(&Daemon::builder().args(["-c", "0"]).refused(), &["-c"]);
}

#[test]
fn the_check_refuses_settings_that_would_not_do_what_they_seem_to() {
    for (flags, cause) in [
        (["--redis", "6379"], "only a port"),
        (["--redis", "127.0.0.1"], "two listeners have the address 127.0.0.1:26010"),
        (["--idle-time", "0s"], "idle-time must"),
        (["--write-timeout", "0s"], "--write-timeout must"),
        (["--max-connections", "0"], "--max-connections must"),
    ] {
        let mut check = Process::spawn(tool("nmdb").arg("--check").args(flags));
        assert_eq!(check.wait().code(), Some(1), "{flags:?}");
        assert_names(&check.output(), &[cause]);
    }
}

#[test]
fn a_repeated_flag_adds_to_its_list_and_together_they_replace_the_files() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "redis = '127.0.0.1:9'\nmemcached = '127.0.0.1:8'").unwrap();
    let flags = "--describe --disable udp --disable sctp,tipc --redis 127.0.0.1:1 --redis 127.0.0.1:2 --config";
    let output = tool("nmdb").args(flags.split(' ')).arg(file.path()).output().unwrap();
    let described: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let mut listeners: Vec<_> =
        described["listeners"].as_array().unwrap().iter().map(|it| it["endpoint"].as_str().unwrap()).collect();
    listeners.sort_unstable();
    assert_eq!(listeners, ["127.0.0.1:1", "127.0.0.1:2", "127.0.0.1:26010", "127.0.0.1:8"]);
}

#[test]
fn it_listens_on_loopback_until_told_otherwise() {
    let daemon = Daemon::start();
    assert!(daemon.tcp().ip().is_loopback() && daemon.udp().ip().is_loopback());
    let daemon = Daemon::builder().args(["-T", "127.0.0.2", "-U", "127.0.0.3"]).start();
    assert_eq!([daemon.tcp(), daemon.udp()].map(|address| address.ip().to_string()), ["127.0.0.2", "127.0.0.3"]);
}

#[test]
fn the_null_store_takes_writes_and_keeps_nothing() {
    let mut daemon = Daemon::builder().args(["-b", "null"]).start();
    daemon.client().set_sync("k", "v").unwrap();
    assert!(daemon.client().get("k").unwrap().is_some());
    daemon.stop();
    daemon.restart();
    assert_eq!(daemon.client().get("k").unwrap(), None);
}

#[test]
fn a_config_with_a_bom_crlf_and_lower_case_sizes_reads_like_a_clean_one_and_flags_win() {
    let config = "\u{feff}# saved on Windows\r\nmemory = \"512mb\"\r\nmax-value = \"100kb\"\r\n";
    let stores = |daemon: Daemon| [100 << 10, 101 << 10].map(|size| daemon.client().set("k", vec![0; size]).is_ok());
    assert_eq!(stores(Daemon::builder().config(config).start()), [true, false]);
    assert_eq!(stores(Daemon::builder().config(config).args(["--max-value", "1M"]).start()), [true, true]);
}

#[test]
fn a_mistyped_config_key_is_named_and_the_default_config_passes_the_check() {
    let mistyped = Daemon::builder().config("memroy = \"1G\"\n");
    assert_names(&mistyped.refused(), &["memroy", "nmdb.toml"]);
    assert_eq!(mistyped.command().arg("--check").output().unwrap().status.code(), Some(1));
    run(tool("nmdb").arg("--check").arg("--config").arg(repository("systemd/nmdb.toml")));
}

#[test]
fn term_and_int_keep_every_write_and_exit_with_0() {
    let mut daemon = Daemon::start();
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let mut client = daemon.client();
        client.set(signal.as_str(), "v").unwrap();
        daemon.signal(signal);
        assert!(daemon.process().wait().success());
        daemon.restart();
        assert!(client.get(signal.as_str()).unwrap().is_some());
    }
}

#[test]
fn hup_reopens_the_log_without_leaking_a_descriptor() {
    let builder = Daemon::builder();
    let log = builder.scratch("log");
    let mut daemon = Process::spawn(builder.command().args(["-f", "-o"]).arg(&log));
    wait_until("the log says ready", || fs::read_to_string(&log).is_ok_and(|text| text.contains(" ready\n")));
    let stamp = fs::read_to_string(&log).unwrap()[..20].replace(|c: char| c.is_ascii_digit(), "0");
    assert_eq!(stamp, "0000-00-00 00:00:00 ");
    for rotation in 0..3 {
        fs::rename(&log, log.with_extension(rotation.to_string())).unwrap();
        daemon.signal(Signal::SIGHUP);
        wait_until("there is a new log", || log.exists());
    }
    let rotated = format!("{}.", log.display());
    wait_until("the old logs are closed", || !daemon.open_files().iter().any(|file| file.starts_with(&rotated)));
    assert_eq!(daemon.exit_status(), None);
}

#[test]
fn usr1_or_the_flag_makes_it_read_only() {
    let refusal = |client: &mut Client| client.set("k", "v").err().and_then(|error| error.refusal_kind());
    assert_eq!(refusal(&mut Daemon::builder().arg("-r").start().client()), Some(RefusalKind::ReadOnly));

    let daemon = Daemon::start();
    let mut client = daemon.client();
    client.set("k", "v").unwrap();
    daemon.signal(Signal::SIGUSR1);
    wait_until("writes are refused", || refusal(&mut client) == Some(RefusalKind::ReadOnly));
    let others = [client.cache_del("k").err(), client.cas("k", "v", "w").err(), client.incr("k", 1).err()];
    assert!(others.into_iter().all(|error| error.unwrap().refusal_kind() == Some(RefusalKind::ReadOnly)));
    assert_eq!(client.get("k").unwrap().unwrap(), b"v");
    assert_eq!(client.firstkey().unwrap().unwrap(), b"k");
}

#[test]
fn a_passive_server_applies_requests_in_silence_until_usr2() {
    let daemon = Daemon::builder().arg("-p").start();
    let mut stream = connect(daemon.tcp());
    stream.write_all(&frame(&request(1, SET, 0, &sized(&[b"k", b"v"])))).unwrap();
    wait_until("the write is applied", || daemon.status()["keys"] == 1);
    assert_eq!(daemon.status()["role"], "passive");
    let active = Daemon::start();
    Client::connect(&format!("{},{}", daemon.tcp(), active.tcp())).unwrap().set("other", "v").unwrap();
    assert!(active.client().get("other").unwrap().is_some(), "a client with a list moves on");
    daemon.signal(Signal::SIGUSR2);
    wait_until("it is active", || daemon.status()["role"] == "primary");
    stream.write_all(&frame(&request(2, GET, 0, &sized(&[b"k"])))).unwrap();
    assert_eq!(read_frame(&mut stream), b"\0\0\0\x02\0\0\x08\x01\0\0\0\x01v");
    daemon.signal(Signal::SIGUSR2);
    wait_until("it is passive again", || daemon.status()["role"] == "passive");
}

#[test]
fn it_tells_systemd_when_it_is_ready_alive_and_stopping() {
    let builder = Daemon::builder();
    let path = builder.scratch("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = |word: &str| {
        wait_until(word, || {
            let mut message = [0; 1024];
            let size = systemd.recv(&mut message).expect(word);
            String::from_utf8_lossy(&message[..size]).contains(word)
        });
    };
    // The process must be the very one that WATCHDOG_PID names.
    let wrapper = ["sh", "-c", "WATCHDOG_PID=$$ exec \"$@\"", "sh"];
    let daemon = builder.wrapper(wrapper).env("NOTIFY_SOCKET", &path).env("WATCHDOG_USEC", "400000").start();
    ["READY=1", "WATCHDOG=1", "WATCHDOG=1"].into_iter().for_each(hear);
    daemon.signal(Signal::SIGTERM);
    hear("STOPPING=1");
}

#[test]
fn the_unit_is_hardened() {
    let check = ["security", "--offline=true", "--threshold=24"];
    run(std::process::Command::new("systemd-analyze").args(check).arg(repository("systemd/nmdb.service")));
}
