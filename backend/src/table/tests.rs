use super::*;

#[test]
fn a_table_with_one_full_shard_does_not_shrink_and_grow_for_ever() {
    let (mut table, mut rng) = (SetTable::new(8 * BYTES_PER_SHARD).unwrap(), fastrand::Rng::with_seed(1));
    let hashes: Vec<_> = (0..4000).map(|_| KeyHash(rng.u32(..).into())).collect();
    hashes.iter().zip(1..).for_each(|(&hash, handle)| table.insert(hash, handle).unwrap());
    assert!((0..1000).any(|_| !table.maintain().unwrap()));
    let bytes = table.bytes();
    for (&hash, handle) in hashes.iter().zip(1..) {
        table.remove(table.find(hash, |found| found == handle).unwrap().0);
    }
    while table.maintain().unwrap() {}
    assert!(table.bytes() < bytes / 10);
}

#[test]
fn evicting_the_oldest_of_each_sample_keeps_the_shards_even() {
    let (mut table, mut rng) = (SetTable::new(4 * BYTES_PER_SHARD).unwrap(), fastrand::Rng::with_seed(1));
    let hashes: Vec<_> = (0..300_000).map(|_| KeyHash(rng.u64(..))).collect();
    for (&hash, handle) in hashes.iter().zip(1..) {
        table.insert(hash, handle).unwrap();
        if table.len() > 800 {
            let mut sample = [u64::MAX; 8];
            table.sample(true, &mut sample);
            let oldest = sample.into_iter().min().unwrap();
            table.remove(table.find(hashes[oldest as usize - 1], |found| found == oldest).unwrap().0);
        }
    }
    let lengths = [0, 1, 2, 3].map(|shard| table.plane(shard).shard(shard).iter().map(filled).sum::<usize>());
    assert!(lengths.iter().all(|length| (120..280).contains(length)), "{lengths:?}");
}
