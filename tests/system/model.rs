//! The whole engine against a map: random pipelines, a cache far smaller than the data, and restarts.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use fastrand::Rng;
use nmdb_client::{Answer, Client, Command, Condition, Level, Operation};
use nmdb_tests::{seeds, wait_until};

use crate::crash::small_daemon;

const KEYS: usize = 4000;
/// Few enough that one pipeline often uses a key several times.
const HOT_KEYS: usize = 8;
const DAY_MS: u64 = 86_400_000;

#[derive(Clone)]
struct Record {
    value: Vec<u8>,
    flags: u32,
    expires: bool,
    /// Known once the server has told it.
    version: Option<u64>,
}

#[derive(Default)]
struct Model {
    records: BTreeMap<Vec<u8>, Record>,
    /// The newest version that each key has had.
    versions: HashMap<Vec<u8>, u64>,
}

impl Model {
    /// Applies the operation, and says whether `answer` is the right one.
    fn allows(&mut self, Operation { command, level }: Operation<'_>, answer: &Answer) -> bool {
        let key = command.key().unwrap();
        let plain = |value: &[u8]| Record { value: value.to_vec(), flags: 0, expires: false, version: None };
        let (expected, written) = match (command, self.records.get(key).cloned()) {
            (Command::Set { value, .. }, _) => (Answer::Done, Some(plain(value))),
            (Command::Del { .. }, old) => {
                self.records.remove(key);
                (if old.is_none() && level == Level::Sync { Answer::NotFound } else { Answer::Done }, None)
            }
            (Command::Store { condition: Condition::Absent, .. }, Some(_)) => (Answer::Conflict, None),
            (Command::Store { value, flags, ttl_ms, condition, .. }, old)
                if old.is_some() || condition != Condition::Present =>
            {
                let &Answer::Stored { version } = answer else { return false };
                if self.versions.insert(key.to_vec(), version) >= Some(version) {
                    return false;
                }
                (answer.clone(), Some(Record { flags, expires: ttl_ms > 0, version: Some(version), ..plain(value) }))
            }
            (_, None) => (Answer::NotFound, None),
            (Command::Get { .. }, Some(record)) => (Answer::Bytes(record.value), None),
            (Command::Fetch { .. }, Some(record)) => {
                let Answer::Fetched(item) = answer else { return false };
                let same_version = record.version.is_none_or(|version| version == item.version);
                return same_version
                    && (&item.value, item.flags, item.ttl_ms.is_some())
                        == (&record.value, record.flags, record.expires);
            }
            (Command::Touch { ttl_ms, .. }, Some(record)) => {
                (Answer::Done, Some(Record { expires: ttl_ms > 0, version: None, ..record }))
            }
            (Command::Cas { old, new, .. }, Some(record)) if record.value == old => {
                (Answer::Done, Some(Record { value: new.to_vec(), version: None, ..record }))
            }
            (Command::Incr { delta, .. }, Some(record)) if record.value.ends_with(&[0]) => {
                let number: i64 = str::from_utf8(&record.value).unwrap().trim_matches([' ', '\0']).parse().unwrap();
                let value = format!("{:23}\0", number + delta).into_bytes();
                (Answer::Integer(number + delta), Some(Record { value, version: None, ..record }))
            }
            _ => (Answer::Conflict, None),
        };
        self.records.extend(written.map(|record| (key.to_vec(), record)));
        *answer == expected
    }

    fn check_listings(&self, client: &mut Client) {
        let walk = std::iter::successors(client.firstkey().unwrap(), |key| client.nextkey(key).unwrap());
        let mut walked: Vec<_> = walk.collect();
        walked.sort();
        assert!(walked.iter().eq(self.records.keys()), "a walk gives each key once");
        let scanned: BTreeSet<_> = client.keys("*").map(Result::unwrap).collect();
        assert!(scanned.iter().eq(self.records.keys()), "a scan gives every key");
        wait_until("the count of keys is right", || client.status().unwrap()["keys"] == self.records.len());
    }
}

fn random_operation<'a>(rng: &mut Rng, keys: &'a [Vec<u8>], values: &'a [Vec<u8>]) -> Operation<'a> {
    let among = if rng.u8(..4) == 0 { HOT_KEYS } else { KEYS };
    let (key, value, old) = (&keys[rng.usize(..among)], rng.choice(values).unwrap(), rng.choice(values).unwrap());
    let ttl_ms = rng.u64(..2) * DAY_MS;
    let condition = rng.choice([Condition::Always, Condition::Absent, Condition::Present]).unwrap();
    let command = match rng.u8(..12) {
        0..3 => Command::Set { key, value },
        3 => Command::Store { key, value, flags: rng.u32(..), ttl_ms, condition },
        4 => Command::Del { key },
        5 | 6 => Command::Cas { key, old, new: value },
        7 => Command::Incr { key, delta: rng.i64(-100..100) },
        8 => Command::Touch { key, ttl_ms },
        9 => Command::Fetch { key },
        _ => Command::Get { key },
    };
    Operation { command, level: if rng.u8(..20) == 0 { Level::Sync } else { Level::Async } }
}

fn check(seed: u64, restarts: usize) {
    let mut rng = Rng::with_seed(seed);
    let mut keys: Vec<_> =
        (0..KEYS).map(|number| format!("{number:0width$}", width = number % 40).into_bytes()).collect();
    (keys[0], keys[1], keys[2]) = (Vec::new(), vec![0xff; 3000], vec![0, 0]);
    let values = [&b""[..], b"a", b"17\0", b"-5\0", &[b'b'; 300], &[b'c'; 3000]].map(<[u8]>::to_vec);
    let mut daemon = small_daemon().start();
    let (mut client, mut model) = (daemon.client(), Model::default());
    for _ in 0..restarts {
        for _ in 0..100 {
            let batch: Vec<_> = (0..rng.usize(1..200)).map(|_| random_operation(&mut rng, &keys, &values)).collect();
            for (operation, answer) in batch.iter().zip(client.pipeline(&batch).unwrap()) {
                assert!(model.allows(*operation, &answer), "{operation:?} got {answer:?}");
            }
        }
        if rng.bool() {
            daemon.stop();
        }
        daemon.restart();
    }
    model.check_listings(&mut client);
}

#[test]
fn the_engine_answers_like_a_map() {
    seeds(1).for_each(|seed| check(seed, 3));
}

#[test]
#[ignore = "long; `make soak` runs it"]
fn the_engine_answers_like_a_map_for_many_seeds() {
    seeds(20).for_each(|seed| check(seed, 10));
}
