//! Primaries and mirrors, and the round of failover that every carrier must pass.

use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use nmdb_client::{Answer, Client, Command as Request, Level, Operation};
use serde_json::Value;

use crate::{Builder, Daemon, wait_until};

const CLIENTS: usize = 50;

pub fn mirror_of(primary: &Daemon) -> Builder {
    Daemon::builder().args(["--mirror-of", &primary.endpoint("tcp")])
}

/// Waits until `count` mirrors are in sync, with nothing left to apply.
#[track_caller]
pub fn await_mirrors(primary: &Daemon, count: usize) {
    let mut client = primary.client();
    wait_until("the mirrors are in sync", || {
        let status = client.status().expect("a status");
        let mirrors = status["mirrors"].as_array().expect("a list of mirrors");
        status["mirrors_in_sync"] == count && mirrors.iter().all(|mirror| mirror["lag"] == 0)
    });
}

/// Runs `nmdb-cli --json`, and returns its exit status and either its JSON or its error as a string.
pub fn run_json(cli: &mut Command) -> (i32, Value) {
    let output = cli.arg("--json").output().expect("nmdb-cli runs");
    let error = || String::from_utf8_lossy(&output.stderr).into();
    (output.status.code().expect("an exit status"), serde_json::from_slice(&output.stdout).unwrap_or_else(|_| error()))
}

/// Runs `nmdb-cli`, which must succeed.
#[track_caller]
pub fn operate(daemon: &Daemon, words: &[&str]) -> Value {
    let (status, said) = run_json(daemon.cli().args(words));
    assert_eq!(status, 0, "{words:?}: {said}");
    said
}

/// Runs `nmdb-cli`, which must fail, and returns its error.
#[track_caller]
pub fn refusal(daemon: &Daemon, words: &[&str]) -> String {
    let (status, said) = run_json(daemon.cli().args(words));
    assert_eq!(status, 2, "{words:?}: {said}");
    said.as_str().expect("an error").to_owned()
}

#[track_caller]
pub fn assert_same_records(one: &Daemon, other: &Daemon) {
    assert_eq!(operate(one, &["verify", &other.endpoint("tcp")])["differing"], 0);
}

/// Sets `PREFIX0`, `PREFIX1` and so on, in one pipeline.
#[track_caller]
pub fn fill(client: &mut Client, prefix: &str, count: usize, value: &[u8], level: Level) {
    let keys: Vec<_> = (0..count).map(|index| format!("{prefix}{index}")).collect();
    let set = |key| Operation { command: Request::Set { key: String::as_bytes(key), value }, level };
    let answers = client.pipeline(&keys.iter().map(set).collect::<Vec<_>>()).expect("the server answers");
    assert_eq!(answers.into_iter().find(|answer| *answer != Answer::Done), None);
}

/// How many of the keys that `fill` sets have this value.
#[track_caller]
pub fn count_filled(client: &mut Client, prefix: &str, count: usize, value: &[u8]) -> usize {
    let keys: Vec<_> = (0..count).map(|index| format!("{prefix}{index}")).collect();
    let fetches: Vec<Operation<'_>> = keys.iter().map(|key| Request::Fetch { key: key.as_bytes() }.into()).collect();
    let answers = client.pipeline(&fetches).expect("the server answers");
    answers.iter().filter(|answer| matches!(answer, Answer::Fetched(fetched) if fetched.value == value)).count()
}

/// Fifty clients write at all three levels, and read each other's keys, while `meanwhile` runs. At a
/// random moment the primary is killed, and a random mirror is promoted. It must hold every write
/// that was acknowledged or seen, and the other mirror must follow it.
pub fn fail_over_under_load(
    seed: u64,
    mut primary: Daemon,
    mut mirrors: [Daemon; 2],
    meanwhile: impl FnOnce(&[Daemon; 2]),
) {
    let mut random = fastrand::Rng::with_seed(seed);
    await_mirrors(&primary, 2);
    // For each client, how many of its keys were acknowledged or seen.
    let promised: [AtomicU64; CLIENTS] = std::array::from_fn(|_| AtomicU64::new(0));
    let clients: Vec<_> = (0..CLIENTS).map(|_| primary.client()).collect();
    std::thread::scope(|scope| {
        let promised = &promised;
        for (index, client) in clients.into_iter().enumerate() {
            scope.spawn(move || write_and_read(client, index, promised));
        }
        // The clients end only with the primary, so it must be killed even if this panics.
        let ran = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            wait_until("every client has written", || promised.iter().all(|count| count.load(Ordering::Relaxed) > 0));
            meanwhile(&mirrors);
            std::thread::sleep(Duration::from_millis(random.u64(..300)));
        }));
        primary.kill();
        ran.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    });
    random.shuffle(&mut mirrors);
    let [successor, other] = &mirrors;
    assert_eq!(operate(successor, &["promote"])["role"], "primary");
    await_mirrors(successor, 1);
    let mut client = successor.client();
    for (index, count) in promised.map(|count| count.into_inner() as usize).into_iter().enumerate() {
        assert_eq!(count_filled(&mut client, &format!("{index}:"), count, b"written"), count, "client {index}");
    }
    client.set_sync("after", "the failover").expect("the successor takes writes");
    assert_same_records(successor, other);
}

fn write_and_read(mut client: Client, index: usize, promised: &[AtomicU64]) {
    let (level, neighbour) = ([Level::Async, Level::Sync, Level::Cache][index % 3], (index + 1) % promised.len());
    for written in 0.. {
        let key = format!("{index}:{written}");
        let Ok(_) = client.execute(Request::Set { key: key.as_bytes(), value: b"written" }, level) else { return };
        promised[index].fetch_max(written + 1, Ordering::Relaxed);
        // This is the key whose write may be under way.
        let next = promised[neighbour].load(Ordering::Relaxed);
        if let Ok(Some(_)) = client.get(format!("{neighbour}:{next}")) {
            promised[neighbour].fetch_max(next + 1, Ordering::Relaxed);
        }
    }
}
