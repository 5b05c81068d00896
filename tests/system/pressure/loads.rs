//! Records that are loaded for a command.

use nmdb_tests::redis::Redis;

use super::*;

const KEYS: usize = 200;
const VALUE_BYTES: usize = 256 << 10;

#[test]
fn a_command_that_needs_too_many_records_is_refused_before_they_are_held_and_harms_no_other() {
    let mut daemon = Daemon::builder().redis().args(["--memory", "16M"]).start();
    let (mut client, keys) = (daemon.client(), Vec::from_iter((0..KEYS).map(|number| format!("key:{number}"))));
    keys.iter().for_each(|key| client.set(key, vec![b'v'; VALUE_BYTES]).unwrap());
    let command = |name: &str, keys: &[String]| [&[name.to_owned()], keys].concat();
    let (mut greedy, mut modest) = (Redis::connect(daemon.redis()), Redis::connect(daemon.redis()));
    let growth = peak_growth(&mut daemon, |_| {
        greedy.send(&command("MGET", &keys));
        modest.send(&command("EXISTS", &keys[140..150]));
        assert!(greedy.read().to_string().contains("more records at once than --memory allows"));
        assert_eq!(modest.read().to_string(), "10");
    });
    assert!(growth < 16);

    // Its first records are large, so it is weighed, and then found to fit.
    let absent: Vec<_> = (0..KEYS).map(|number| format!("absent:{number}")).collect();
    assert_eq!(greedy.call(&command("EXISTS", &[&keys[..20], &absent].concat())).to_string(), "20");
}
