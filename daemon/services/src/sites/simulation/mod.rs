//! Three sites with skewed clocks, cut links, kills, failovers and slot moves must end with the model's data, and
//! with no tombstone. One seed chooses it all, and `NMDB_SEED` replays it.

mod network;
mod node;
mod world;

use std::collections::BTreeMap;

use nmdb_backend::collection::Element;
use nmdb_backend::stamp::{Moment, STAMPS_NUMBER, Stamp, Time, number};
use nmdb_backend::{Kind, Record, Sequence};
use nmdb_core::Halt;
use nmdb_view::{Holding, Opened, View, halt};

use self::network::Place;
use self::world::{SITES, World};
use super::apply;
use super::message::Item;

const TURNS: usize = 500;
/// Its keys are written, counted, given expiries and flushed. The sites must agree on them, and the model says no more.
const MIXED_DATABASE: u8 = 1;

#[derive(Clone)]
enum Effect {
    Set(Option<String>),
    Add(i128),
    Push(String),
}

/// A client's write, which counts unless a failover loses it.
struct Write {
    place: Place,
    sequence: Sequence,
    time: Time,
    key: String,
    effect: Effect,
}

fn perform(view: &mut View<'_>, key: &[u8], effect: &Effect) -> Result<(), Halt> {
    match effect {
        Effect::Set(None) => view.delete(key),
        Effect::Set(Some(value)) => view.put(key, Record::new(value.as_bytes())).map(drop),
        Effect::Add(delta) => {
            let (old, expires_ms) = view.peek(key)?.map_or((0, 0), |old| (number(&old).unwrap(), old.expires_ms));
            view.put_sum(key, Record { expires_ms, ..Record::new((old + delta).to_string().as_bytes()) }).map(drop)
        }
        Effect::Push(element) => {
            let mut list =
                if let Holding::Collection(list) = view.open(key)? { list } else { Opened::new(Kind::List, key) };
            list.add(view, Element::new(element.as_bytes(), 0.0)).map_err(halt)?;
            view.save(key, &mut list)
        }
    }
}

fn read(view: &mut View<'_>, key: &[u8]) -> Result<Option<String>, Halt> {
    let (mut list, mut text) = match view.open(key)? {
        Holding::Nothing => return Ok(None),
        Holding::Other(record) => return Ok(Some(String::from_utf8_lossy(record.value).into())),
        Holding::Collection(list) => (list, String::new()),
    };
    let ranks = 0..list.count();
    list.visit(view, ranks, false, &mut |element| text += &String::from_utf8_lossy(element.name)).map_err(halt)?;
    Ok(Some(text))
}

fn write_something(world: &mut World, writes: &mut Vec<Write>) {
    let (site, random) = (world.random.usize(..world.writers), &mut world.random);
    let value = Some(random.u32(..1000).to_string()).filter(|_| random.u8(..3) > 0);
    let (key, effect) = match random.u8(..10) {
        0..4 => (format!("key{}", random.u8(..60)), Effect::Set(value)),
        4..6 => (format!("counter{}", random.u8(..8)), Effect::Add(random.i128(-9..10))),
        6 => (format!("list{site}-{}", random.u8(..2)), Effect::Push(format!("{:>200}", writes.len()))),
        _ => return write_mixed(world, site, value),
    };
    let place = world.owner(site, &key);
    let node = world.node(place);
    node.run(0, |view| perform(view, key.as_bytes(), &effect));
    writes.push(Write {
        place,
        sequence: node.engine.core.sequence(),
        time: node.engine.core.site_clock(),
        key,
        effect,
    });
}

fn write_mixed(world: &mut World, site: usize, value: Option<String>) {
    let (key, choice, ttl_ms) =
        (format!("mixed{}", world.random.u8(..12)), world.random.u8(..40), world.random.u64(1..9000));
    world.node(world.owner(site, &key)).run(MIXED_DATABASE, |view| match choice {
        0 => view.flush(MIXED_DATABASE),
        1..6 => view.set_expiry(key.as_bytes(), view.now_ms() + ttl_ms),
        6..9 => view.set_expiry(key.as_bytes(), 0),
        9..18 => perform(view, key.as_bytes(), &Effect::Set(value.clone())),
        _ => perform(view, key.as_bytes(), &Effect::Add(1)),
    });
}

fn disturb(world: &mut World, writes: &mut Vec<Write>) {
    let places = world.places();
    let [place, other] = [(); 2].map(|()| places[world.random.usize(..places.len())]);
    let pair = [place.0.min(other.0), place.0.max(other.0)];
    match world.random.u8(..200) {
        0 => world.kill(place, false),
        1 | 2 => {
            let end = world.node(place).at_mirror;
            writes.retain(|write| write.place != place || write.sequence <= end);
            world.kill(place, true);
        }
        3..15 if place.0 == other.0 && place != other => world.move_slots(place, other),
        15..19 => world.wires.cuts.push(pair),
        19..29 => world.wires.cuts.retain(|cut| *cut != pair),
        _ => {}
    }
}

fn expected(writes: &mut [Write]) -> BTreeMap<String, Option<String>> {
    writes.sort_by_key(|write| (write.time, write.place.0));
    let mut model = BTreeMap::<_, Option<String>>::new();
    for Write { key, effect, .. } in writes {
        let value = model.entry(key.clone()).or_default();
        *value = match (effect.clone(), value.take()) {
            (Effect::Set(new), _) => new,
            (Effect::Add(delta), old) => Some((old.map_or(0, |old| old.parse().unwrap()) + delta).to_string()),
            (Effect::Push(element), old) => Some(old.unwrap_or_default() + &element),
        };
    }
    model
}

/// A site's records without their versions, and how many stamps it has.
type Contents = (BTreeMap<(u8, String), (Vec<u8>, u64)>, usize);

fn contents(world: &mut World, site: usize) -> Contents {
    let all = world.sites[site].iter_mut().flat_map(|node| node.records(&node.slots.clone()));
    let (stamps, records): (Vec<_>, Vec<_>) = all.partition(|(number, ..)| *number == STAMPS_NUMBER);
    let records = records.into_iter().map(|(number, key, bytes)| {
        let record = Record::decode(&bytes).unwrap();
        ((number, key.escape_ascii().to_string()), (record.value.into(), record.expires_ms))
    });
    (records.collect(), stamps.len())
}

fn simulate(seed: u64) {
    println!("NMDB_SEED={seed}");
    let (mut world, mut writes) = (World::new(seed), Vec::new());
    // A site that has never been heard of cannot be waited for.
    (0..60).for_each(|_| world.turn(|_| {}));
    for _ in 0..TURNS {
        world.turn(|world| (0..world.random.u8(..4)).for_each(|_| write_something(world, &mut writes)));
        disturb(&mut world, &mut writes);
    }
    world.wires.cuts.clear();
    let mut all = Vec::new();
    let is_settled = (0..60).any(|_| {
        (0..100).for_each(|_| world.turn(|_| {}));
        all = (0..SITES).map(|site| contents(&mut world, site)).collect();
        let is_final =
            |(records, stamps): &Contents| records.len() == *stamps && records.values().all(|(_, at_ms)| *at_ms == 0);
        all.iter().all(|contents| *contents == all[0] && is_final(contents))
    });
    for (site, (records, stamps)) in all.iter().enumerate().filter(|_| !is_settled) {
        let own = records.iter().filter(|(key, record)| all.iter().any(|(other, _)| other.get(key) != Some(record)));
        println!(
            "site {site} has {} records and {stamps} stamps, and differs in {:?}",
            records.len(),
            Vec::from_iter(own)
        );
    }
    assert!(is_settled, "the sites do not settle");
    for (key, value) in expected(&mut writes) {
        for site in 0..SITES {
            let found = world.node(world.owner(site, &key)).run(0, |view| read(view, key.as_bytes()));
            assert_eq!(found, value, "{key} at site {site}");
        }
    }
}

fn run_seeds(count: usize) {
    match std::env::var("NMDB_SEED") {
        Ok(seed) => simulate(seed.parse().expect("NMDB_SEED must be a number")),
        Err(_) => (0..count).for_each(|_| simulate(fastrand::u64(..))),
    }
}

#[test]
fn three_sites_converge_to_the_model() {
    run_seeds(3);
}

#[test]
#[ignore = "a soak"]
fn three_sites_converge_to_the_model_from_many_seeds() {
    run_seeds(300);
}

#[test]
fn no_garbled_item_panics_a_follower() {
    let (mut world, mut taken) = (World::new(0), 0);
    world.turn(|_| {});
    let (node, random) = (&mut world.sites[0][0], &mut world.random);
    for round in 0..5000 {
        let (mut stamp, mut encoded, mut bytes) = (Stamp::NONE, Vec::new(), Vec::new());
        stamp.count(Moment { time: Time(round + 1), site: 7 }, 1, 0);
        stamp.encode(&mut encoded);
        let (number, record) = ([0, 16, 17, 255][random.usize(..4)], Some(Record::new(b"12")));
        Item { begins_group: true, bucket: 0, number, key: b"key", stamp: &encoded, record }.encode(&mut bytes);
        (0..random.u8(1..4)).for_each(|_| *random.choice(bytes.iter_mut()).unwrap() = random.u8(..));
        let mut ticket = None;
        taken += u32::from(apply::step(&mut node.engine, &mut ticket, (7, &[0]), &bytes).is_ok());
        node.engine.core.release(&mut ticket);
        if round % 100 == 0 {
            node.tell_mirror();
        }
    }
    assert!((100..4900).contains(&taken), "{taken} were taken");
}
