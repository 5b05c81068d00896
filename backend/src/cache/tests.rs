//! The cache against a plain map, and its policies against an exact LRU, all from seeds.

use std::collections::{BTreeMap, HashMap, HashSet};

use fastrand::Rng;

use super::*;
use crate::Kind;

const SPACE: KeyspaceId = KeyspaceId(0);
const VERSION: u64 = 1 << 50;

struct Fixture {
    cache: Cache,
    hasher: KeyHasher,
}

impl Fixture {
    fn new(bytes_max: usize, items_max: usize, policy: Policy) -> Self {
        Self::with(Settings { bytes_max, items_max, policy, idle_s: None })
    }

    fn with(settings: Settings) -> Self {
        let hasher = KeyHasher::default();
        let mut cache = Cache::new(settings, hasher.clone(), VERSION).unwrap();
        cache.open_keyspace(SPACE, true);
        cache.set_time(1000);
        Self { cache, hasher }
    }

    fn put_as(&mut self, key: &[u8], record: Record<'_>, residence: Residence) {
        self.cache.insert(self.hasher.hash(SPACE, key), &Item { keyspace: SPACE, key, record, residence });
    }

    fn put(&mut self, key: u64, value_bytes: usize) {
        let value = vec![key as u8; value_bytes];
        self.put_as(
            format!("{key:016}").as_bytes(),
            Record { version: VERSION, ..Record::new(&value) },
            Residence::CacheOnly,
        );
    }

    fn get(&mut self, key: &[u8]) -> Option<Record<'_>> {
        self.cache.touch(self.hasher.hash(SPACE, key), SPACE, key).map(|cell| self.cache.item(cell).record)
    }

    fn has(&mut self, key: u64) -> bool {
        self.get(format!("{key:016}").as_bytes()).is_some()
    }

    fn settle(&mut self) {
        while self.cache.maintain() {}
    }
}

fn random_record<'a>(rng: &mut Rng, value: &'a [u8]) -> Record<'a> {
    let mut sometimes = |max: u64| if rng.u8(..4) == 0 { rng.u64(..=max) } else { 0 };
    Record {
        value,
        kind: if sometimes(1) == 1 { Kind::Hash } else { Kind::String },
        flags: sometimes(u32::MAX.into()) as u32,
        version: VERSION ^ sometimes(u64::MAX),
        expires_ms: sometimes(u64::MAX),
        codec: sometimes(300) as u32,
        state: sometimes(255) as u8,
    }
}

#[test]
fn below_its_limit_the_cache_is_a_map_and_at_it_never_wrong() {
    for seed in 0..12 {
        let mut rng = Rng::with_seed(seed);
        let (is_roomy, policy) = (seed % 2 == 0, [Policy::Lru, Policy::Frequency][seed as usize / 2 % 2]);
        let bytes_max = if is_roomy { 1 << 30 } else { 200 << 10 };
        let mut fixture = Fixture::new(bytes_max, usize::MAX, policy);
        let (mut model, mut hits, mut hint) = (HashMap::new(), 0, Hint::NONE);
        for step in 0..60_000 {
            let key = rng.u32(..12_000).to_string().repeat(rng.usize(..3)).into_bytes();
            // The second half mostly deletes, so that the table also shrinks.
            match rng.u8(..10) + if step > 30_000 { 4 } else { 0 } {
                0..5 => {
                    let longest = if rng.u8(..50) == 0 { 20_000 } else { 300 };
                    let value = vec![rng.u8(..); rng.usize(..longest)];
                    let (record, mut encoded) = (random_record(&mut rng, &value), Vec::new());
                    fixture.put_as(&key, record, [Residence::Stored, Residence::CacheOnly][rng.usize(..2)]);
                    record.encode(&mut encoded);
                    assert_eq!(encoded.len(), record.encoded_length());
                    model.insert(key, encoded);
                }
                5 => {
                    // Every other hint is another key's, and from before the table's last changes.
                    let fresh = fixture.cache.prefetch_item(fixture.hasher.hash(SPACE, &key));
                    let stale = std::mem::replace(&mut hint, fresh);
                    let found = fixture.cache.hit(if step % 2 == 0 { fresh } else { stale }, SPACE, &key);
                    assert!(found.is_none() || found == model.get(&key).and_then(|bytes| Record::decode(bytes)));
                    hits += usize::from(found.is_some());
                }
                6..8 => {
                    let (expected, found) =
                        (model.get(&key).and_then(|bytes| Record::decode(bytes)), fixture.get(&key));
                    assert!(found == expected || !is_roomy && found.is_none(), "seed {seed}, step {step}");
                }
                _ => {
                    fixture.cache.remove(fixture.hasher.hash(SPACE, &key), SPACE, &key, false);
                    model.remove(&key);
                }
            }
            if step % 7 == 0 {
                fixture.cache.maintain();
            }
            assert!(fixture.cache.bytes() <= bytes_max + (32 << 10), "seed {seed}");
        }
        let tally = *fixture.cache.tally(SPACE).unwrap();
        assert_eq!((tally.stored + tally.cache_only) as usize, fixture.cache.items());
        let mut expiries = Vec::new();
        fixture.cache.walk(0, usize::MAX, |item| expiries.push(u128::from(item.record.expires_ms)));
        expiries.retain(|&expires_ms| expires_ms != 0);
        assert_eq!((tally.expiring as usize, tally.expires_ms_sum), (expiries.len(), expiries.iter().sum()));
        assert_eq!(fixture.cache.removals().evicted == 0, is_roomy);
        assert!(hits > if is_roomy { 1000 } else { 100 }, "seed {seed}: {hits}");
        assert!(!is_roomy || fixture.cache.items() == model.len());
    }
}

#[test]
fn a_walk_meets_each_staying_item_once_while_the_table_grows() {
    let mut fixture = Fixture::new(64 << 20, usize::MAX, Policy::Lru);
    (0..20_000).for_each(|key| fixture.put(key, 8));
    let (mut seen, mut cursor, mut added) = (HashSet::new(), Some(0), 20_000);
    while let Some(at) = cursor {
        cursor = fixture.cache.walk(at, 200, |item| assert!(seen.insert(item.key.to_vec())));
        (added..added + 500).for_each(|key| fixture.put(key, 8));
        added += 500;
    }
    assert!((0..20_000).all(|key| seen.contains(format!("{key:016}").as_bytes())));
    assert!(added > 60_000);
}

#[test]
fn only_the_loss_of_a_stored_key_ends_completeness() {
    let mut fixture = Fixture::new(1 << 20, 4, Policy::Lru);
    (0..100).for_each(|key| fixture.put(key, 8));
    assert!(fixture.cache.tally(SPACE).unwrap().complete);
    fixture.put_as(b"stored", Record::new(b"one"), Residence::Stored);
    fixture.put_as(b"stored", Record::new(b"a value of another size"), Residence::Stored);
    assert!(fixture.cache.tally(SPACE).unwrap().complete);
    fixture.put_as(b"stored", Record::new(b"shadow"), Residence::CacheOnly);
    assert!(!fixture.cache.tally(SPACE).unwrap().complete);
    fixture.cache.mark_complete(SPACE, 0);
    assert!(!fixture.cache.tally(SPACE).unwrap().complete);
}

#[test]
fn expired_flushed_and_idle_items_go_without_being_read() {
    let mut fixture =
        Fixture::with(Settings { bytes_max: 8 << 20, items_max: usize::MAX, policy: Policy::Lru, idle_s: Some(60) });
    for key in 0..3000u64 {
        let record = Record { expires_ms: if key < 1000 { 2000 } else { 0 }, ..Record::new(b"value") };
        fixture.put_as(format!("{key:016}").as_bytes(), record, Residence::CacheOnly);
    }
    for second in 2..=80 {
        fixture.cache.set_time(second * 1000);
        assert!((2000..3000).all(|key| fixture.has(key)));
        fixture.settle();
        assert!(second > 60 || fixture.cache.items() == 2000);
    }
    assert_eq!((fixture.cache.items(), fixture.cache.removals().expired), (1000, 1000));
    fixture.cache.close_keyspace(SPACE);
    fixture.cache.set_time(81_000);
    fixture.settle();
    assert_eq!(fixture.cache.items(), 0);
}

#[test]
fn expired_items_go_before_live_ones() {
    let mut fixture = Fixture::new(1 << 30, 10_000, Policy::Lru);
    (0..9000).for_each(|key| fixture.put(key, 8));
    for key in 0..1000u32 {
        fixture.put_as(&key.to_le_bytes(), Record { expires_ms: 2000, ..Record::new(&[0; 300]) }, Residence::CacheOnly);
    }
    fixture.cache.set_time(3000);
    (9000..10_000).for_each(|key| fixture.put(key, 8));
    assert!((0..10_000).all(|key| fixture.has(key)));
}

#[test]
fn the_policy_none_evicts_only_copies_of_stored_records() {
    let mut fixture = Fixture::new(1 << 20, usize::MAX, Policy::None);
    (0..3000u32).for_each(|key| fixture.put_as(&key.to_le_bytes(), Record::new(&[0; 100]), Residence::Stored));
    let admitted =
        (0..).take_while(|&key| fixture.cache.make_room(128).then(|| fixture.put(key, 100)).is_some()).count();
    assert!(admitted > 7000, "{admitted}");
    assert!((0..admitted as u64).all(|key| fixture.has(key)));
}

#[test]
fn memory_freed_by_one_size_serves_another() {
    const LIMIT: usize = 32 << 20;
    let mut fixture = Fixture::new(LIMIT, usize::MAX, Policy::Lru);
    let mut keys = 0..;
    for value_bytes in [100, 20_000, 1000, 100] {
        for key in keys.by_ref().take(3 * LIMIT / value_bytes) {
            fixture.put(key, value_bytes);
            if key % 64 == 0 {
                fixture.cache.maintain();
            }
        }
        let mut live = 0;
        fixture.cache.walk(0, usize::MAX, |item| live += 12 + item.key.len() + item.record.value.len());
        assert!(live >= LIMIT * 85 / 100, "{live} bytes with values of {value_bytes}");
    }
}

/// Keys drawn with Zipf's 0.99, with a run of keys that never come again in between if `has_scans`.
fn workload(seed: u64, has_scans: bool) -> Vec<u64> {
    let mut rng = Rng::with_seed(seed);
    let sums: Vec<f64> = (1..=100_000)
        .scan(0.0, |sum, rank| {
            *sum += f64::from(rank).powf(-0.99);
            Some(*sum)
        })
        .collect();
    let draw = |rng: &mut Rng| {
        let point = rng.f64() * sums[sums.len() - 1];
        sums.partition_point(|&sum| sum < point) as u64
    };
    (0..600_000)
        .map(|step| if has_scans && step % 50_000 < 15_000 { 1_000_000 + step } else { draw(&mut rng) })
        .collect()
}

fn hit_percent(keys: &[u64], mut is_hit: impl FnMut(u64) -> bool) -> f64 {
    keys.iter().filter(|&&key| is_hit(key)).count() as f64 * 100.0 / keys.len() as f64
}

#[test]
fn lru_is_within_a_point_of_an_exact_one_and_frequency_beats_it() {
    const ITEMS: usize = 10_000;
    for has_scans in [false, true] {
        let keys = workload(1, has_scans);
        let (mut used_at, mut by_age, mut clock) = (HashMap::new(), BTreeMap::new(), 0);
        let exact = hit_percent(&keys, |key| {
            clock += 1;
            let was_there = used_at.insert(key, clock).and_then(|old| by_age.remove(&old)).is_some();
            by_age.insert(clock, key);
            if by_age.len() > ITEMS {
                used_at.remove(&by_age.pop_first().unwrap().1);
            }
            was_there
        });
        let [lru, frequency] = [Policy::Lru, Policy::Frequency].map(|policy| {
            let mut fixture = Fixture::new(8 << 20, ITEMS, policy);
            hit_percent(&keys, |key| {
                let was_there = fixture.has(key);
                if !was_there {
                    fixture.put(key, 8);
                }
                was_there
            })
        });
        assert!(
            (lru - exact).abs() < 1.0 && frequency > exact + 2.0,
            "exact {exact}, lru {lru}, frequency {frequency}"
        );
    }
}
