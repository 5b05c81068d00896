//! A child process that ends with its test, and whose output is shown if the test fails.

use std::fs;
use std::process::{Child, Command, ExitStatus, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use crate::{wait_for, wait_until};

/// How much of the end of a process's output a failing test prints.
const SHOWN_LINES: usize = 60;

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?} ended with {}:\n{stdout}{stderr}", output.status);
    stdout.into_owned()
}

pub struct Process {
    child: Child,
    name: String,
    output: NamedTempFile,
}

impl Process {
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        let name = command.get_program().to_string_lossy().into_owned();
        let output = tempfile::Builder::new().append(true).tempfile().expect("a file for the output");
        let sink = || output.as_file().try_clone().expect("a free descriptor");
        match command.stdin(Stdio::null()).stdout(sink()).stderr(sink()).spawn() {
            Ok(child) => Self { child, name, output },
            Err(error) => panic!("cannot run {name}: {error}; `scripts/setup test` installs what the tests need"),
        }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Standard output and standard error so far.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path()).unwrap_or_default()).into_owned()
    }

    #[track_caller]
    pub fn wait_for_output(&self, text: &str) {
        wait_until(&format!("{} prints {text:?}", self.name), || self.output().contains(text));
    }

    /// `None` while the process runs.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("the process is our child")
    }

    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid().cast_signed()), signal).expect("the process is running");
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for(&format!("{} exits", self.name), || self.exit_status())
    }

    /// SIGSTOP. Returns once every thread has stopped; SIGCONT lets them go on.
    #[track_caller]
    pub fn freeze(&self) {
        self.signal(Signal::SIGSTOP);
        wait_until("all threads have stopped", || {
            let threads = fs::read_dir(format!("/proc/{}/task", self.pid())).expect("the process exists");
            let mut states = threads.flatten().filter_map(|thread| fs::read_to_string(thread.path().join("stat")).ok());
            states.all(|stat| stat.contains(") T "))
        });
    }

    /// `kill -9`. Returns once the process is gone.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// A size from `/proc/PID/status`, such as `VmRSS` or `VmHWM`.
    pub fn memory_bytes(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).expect("the process is running");
        let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        1024 * line.and_then(|line| line.trim_end_matches("kB").trim().parse::<u64>().ok()).expect("a size in kB")
    }

    pub fn socket_count(&self) -> usize {
        self.open_files().iter().filter(|file| file.starts_with("socket:")).count()
    }

    /// What each descriptor refers to.
    pub fn open_files(&self) -> Vec<String> {
        let descriptors = fs::read_dir(format!("/proc/{}/fd", self.pid())).expect("the process is running");
        descriptors
            .flatten()
            .filter_map(|entry| Some(fs::read_link(entry.path()).ok()?.display().to_string()))
            .collect()
    }

    pub fn descriptor_count(&self) -> usize {
        self.open_files().len()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let status = self.exit_status();
        self.kill();
        if std::thread::panicking() {
            let output = self.output();
            let lines: Vec<_> = output.lines().collect();
            let tail = lines[lines.len().saturating_sub(SHOWN_LINES)..].join("\n");
            println!("--- {} (pid {}, exit status {status:?}) ---\n{tail}", self.name, self.pid());
        }
    }
}
