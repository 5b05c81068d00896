//! Learned compression, as clients and operators see it.

use std::ops::Range;
use std::time::Duration;

use nmdb_client::{Answer, Command, Level, Operation};
use nmdb_tests::mirrors::{assert_same_records, await_mirrors, mirror_of, operate};
use nmdb_tests::{Daemon, wait_for_within};
use serde_json::Value;

/// Training takes a while in a build without optimisation.
const TRAINING_TIME_MAX: Duration = Duration::from_secs(180);

pub fn profile(number: u64) -> String {
    let (id, plan) = (fastrand::Rng::with_seed(number).u32(..), ["free", "team"][number as usize % 2]);
    format!(
        r#"{{"id":{id},"plan":"{plan}","locale":"en-GB","newsletter":false,"theme":"as the system has it","roles":["reader"]}}"#
    )
}

fn invoice(number: u64) -> String {
    format!(
        "<invoice no='{number}'><total currency='EUR'>{}</total><state>AWAITING PAYMENT BY TRANSFER</state></invoice>",
        number * 7
    )
}

pub fn items(numbers: Range<u64>, value: fn(u64) -> String) -> Vec<(String, String)> {
    numbers.map(|number| (format!("data:{number}"), value(number))).collect()
}

pub fn write(daemon: &Daemon, items: &[(String, String)], level: Level) {
    let sets = items.iter().map(|(key, value)| Operation {
        command: Command::Set { key: key.as_bytes(), value: value.as_bytes() },
        level,
    });
    assert!(daemon.client().pipeline(&sets.collect::<Vec<_>>()).unwrap().iter().all(|answer| *answer == Answer::Done));
}

#[track_caller]
pub fn assert_holds(daemon: &Daemon, items: &[(String, String)]) {
    let fetches: Vec<Operation<'_>> =
        items.iter().map(|(key, _)| Command::Fetch { key: key.as_bytes() }.into()).collect();
    for ((key, value), answer) in items.iter().zip(daemon.client().pipeline(&fetches).unwrap()) {
        assert!(matches!(&answer, Answer::Fetched(fetched) if fetched.value == value.as_bytes()), "{key}: {answer:?}");
    }
}

/// Waits until the one class has a dictionary after `older`, and a good ratio. Returns that dictionary.
#[track_caller]
pub fn await_dictionary(daemon: &Daemon, older: u64) -> u64 {
    wait_for_within(TRAINING_TIME_MAX, "the class is compressed", || {
        let class: &Value = &daemon.status()["buckets"][0]["compression"][0];
        class["dictionary"].as_u64().filter(|&number| number > older && class["ratio"].as_f64() > Some(2.0))
    })
}

#[test]
fn a_cache_compresses_what_it_holds_and_clients_see_no_difference() {
    let daemon = Daemon::builder().args(["-b", "null", "--compress"]).start();
    let (mut client, all) = (daemon.client(), items(0..4000, profile));
    write(&daemon, &all[..100], Level::Cache);
    let before = client.fetch("data:7").unwrap();
    write(&daemon, &all[100..], Level::Cache);
    await_dictionary(&daemon, 0);
    let bucket = &daemon.status()["buckets"][0];
    assert_eq!(bucket["compression"][0]["pattern"], "data:*");
    assert!(
        (bucket["cache_bytes"].as_u64().unwrap() as usize) < all.iter().map(|(_, value)| value.len()).sum(),
        "{bucket}"
    );
    assert_eq!(client.fetch("data:7").unwrap(), before);
    assert_holds(&daemon, &all);

    let noise: Vec<_> = (0..200).map(|_| fastrand::u8(..)).collect();
    let _ = client.cache_cas("data:7", profile(7), &noise).unwrap();
    assert_eq!(client.get("data:7").unwrap(), Some(noise));
}

#[test]
fn dictionaries_survive_a_crash_reach_mirrors_and_backups_and_retire_when_nothing_uses_them() {
    // The cache holds less than the store, so some records meet their new dictionary only on disk.
    let mut primary = Daemon::builder().args(["--compress", "-c", "3"]).start();
    write(&primary, &items(0..3000, profile), Level::Async);
    let first = await_dictionary(&primary, 0);
    let profiles = items(3000..4000, profile);
    write(&primary, &profiles, Level::Async);
    primary.restart();
    assert_holds(&primary, &profiles);

    let mut mirror = mirror_of(&primary).start();
    await_mirrors(&primary, 1);
    let (backup, restored) = (primary.scratch("backup"), Daemon::start());
    operate(&primary, &["backup", backup.to_str().unwrap()]);
    operate(&restored, &["restore", backup.to_str().unwrap()]);
    assert_holds(&restored, &profiles);

    let invoices = items(4000..16_000, invoice);
    write(&primary, &invoices, Level::Async);
    await_dictionary(&primary, first);
    wait_for_within(TRAINING_TIME_MAX, "the old dictionary retires", || {
        primary.log().contains("retiring").then_some(())
    });
    await_mirrors(&primary, 1);
    assert_same_records(&primary, &mirror);
    primary.kill();
    operate(&mirror, &["promote", "--force"]);
    mirror.restart();
    assert_holds(&mirror, &profiles);
    assert_holds(&mirror, &invoices);
}
