use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::*;
use crate::page::MemoryPages;

#[derive(Clone)]
struct Rig {
    root: Root,
    paging: Paging,
    store: MemoryPages,
    is_ordered: bool,
}

type Pair = (Vec<u8>, Vec<u8>);

impl Rig {
    fn new(is_ordered: bool) -> Self {
        let paging = Paging { last_page: 1, ..Paging::default() };
        Self { root: Root::default(), paging, store: MemoryPages::default(), is_ordered }
    }

    fn tree(&mut self) -> Tree<'_> {
        let Self { root, paging, store, is_ordered } = self;
        Tree { root, root_page: 1, is_ordered: *is_ordered, paging, store }
    }

    fn read(&mut self, ranks: Range<u64>, is_reverse: bool) -> Result<Vec<Pair>> {
        let mut found = Vec::new();
        self.tree().walk(ranks, is_reverse, &mut |entry| found.push((entry.key.into(), entry.value.into())))?;
        Ok(found)
    }

    /// It holds just these entries, and no page is lost or leaked.
    fn check(&mut self, model: &[Pair], seed: u64) {
        let mut pages = BTreeSet::new();
        self.tree().check(&mut pages).unwrap_or_else(|_| panic!("seed {seed}"));
        assert_eq!(pages, self.store.pages.keys().map(|key| key.number).collect(), "seed {seed}");
        assert!(self.read(0..self.root.size.count, false).unwrap() == model, "seed {seed}");
    }
}

/// Seeds differ in how long their values are, so that some trees get high and others hold giants.
fn value(random: &mut Rng, seed: u64) -> Vec<u8> {
    let longest = if random.u8(..) == 0 { 9000 } else { [0, 40, 1500][seed as usize % 3] };
    vec![random.u8(..); random.usize(..=longest)]
}

fn ranks(random: &mut Rng, count: usize) -> Range<u64> {
    let (start, longest) = (random.usize(..=count), if random.u8(..40) == 0 { count } else { 8 });
    start as u64..count.min(start + random.usize(..=longest)) as u64
}

#[test]
fn an_ordered_tree_matches_a_map() {
    let mut highest = 0;
    for seed in 0..12 {
        let (mut random, mut rig, mut model) = (Rng::with_seed(seed), Rig::new(true), BTreeMap::new());
        let prefix = vec![b'p'; if seed % 4 == 3 { 700 } else { 0 }];
        for step in 0..30_000 {
            let key = [&prefix[..], random.u32(..9000).to_string().as_bytes()].concat();
            match random.u8(..100) {
                odds if odds < if step < 15_000 { 80 } else { 5 } => {
                    let value = value(&mut random, seed);
                    assert_eq!(rig.tree().insert(&key, &value).unwrap(), model.insert(key, value).is_none());
                }
                ..97 => assert_eq!(rig.tree().remove(&key).unwrap(), model.remove(&key).is_some(), "seed {seed}"),
                97 if step % 4 == 0 => {
                    let ranks = ranks(&mut random, model.len());
                    rig.read(ranks.clone(), false).unwrap().iter().for_each(|(key, _)| drop(model.remove(key)));
                    rig.tree().remove_ranks(ranks).unwrap();
                }
                _ => {
                    assert_eq!(rig.tree().get(&key).unwrap(), model.get(&key).map(Vec::as_slice), "seed {seed}");
                    assert_eq!(rig.tree().rank_of(&key).unwrap(), model.range(..key).count() as u64, "seed {seed}");
                }
            }
            highest = highest.max(rig.root.height);
            if step % 2500 == 2499 {
                rig.check(&model.clone().into_iter().collect::<Vec<_>>(), seed);
            }
        }
        model.keys().for_each(|key| assert!(rig.tree().remove(key).unwrap()));
        assert_eq!((rig.root, rig.store.pages.len()), (Root::default(), 0));
    }
    assert!(highest >= 3, "no tree got high enough to merge inner pages");
}

#[test]
fn a_tree_by_rank_matches_a_vector() {
    for seed in 0..9 {
        let (mut random, mut rig, mut model) = (Rng::with_seed(seed), Rig::new(false), Vec::<Pair>::new());
        for step in 0..20_000 {
            let anywhere = random.usize(..=model.len());
            let rank = random.choice([0, model.len(), anywhere]).unwrap();
            let odds = random.u8(..100);
            if odds < if step < 12_000 { 80 } else { 20 } || model.is_empty() {
                let (key, spot) = (value(&mut random, seed), rig.tree().gap(rank as u64).unwrap());
                rig.tree().put(&spot, &key, [&[]; 2]).unwrap();
                model.insert(rank, (key, Vec::new()));
            } else if odds < 95 {
                let rank = rank.min(model.len() - 1);
                assert_eq!(rig.tree().into_entry(rank as u64).unwrap().key, model.remove(rank).0, "seed {seed}");
                rig.tree().remove_ranks(rank as u64..rank as u64 + 1).unwrap();
            } else {
                let ranks = ranks(&mut random, model.len());
                let stretch = ranks.start as usize..ranks.end as usize;
                assert!(rig.read(ranks.clone(), true).unwrap().iter().eq(model[stretch.clone()].iter().rev()));
                let bytes = model[stretch.clone()].iter().map(|(key, _)| key.len() as u64).sum();
                assert!(
                    (bytes..bytes + 3 * model.len() as u64 + 40_000)
                        .contains(&rig.tree().weigh(ranks.clone()).unwrap())
                );
                if odds == 99 {
                    rig.tree().remove_ranks(ranks).unwrap();
                    model.drain(stretch);
                }
            }
            if step % 2000 == 1999 {
                rig.check(&model, seed);
            }
        }
    }
}

#[test]
fn a_queue_leaves_full_pages_and_can_be_copied_in_portions() {
    let (mut rig, model) = (Rig::new(false), (0..50_000u32).map(|n| (n.to_be_bytes().repeat(5), Vec::new())));
    let model: Vec<Pair> = model.collect();
    model.iter().for_each(|(key, _)| rig.tree().append(key, &[]).unwrap());
    assert!(rig.store.pages.len() < 50_000 / 46);

    let (target, mut next) = (Home { id: 99, ..rig.paging.home }, 0);
    while next < 50_000 {
        let portion = rig.tree().portion(next..50_000, false, Size { count: 5000, bytes: 20_000 }).unwrap();
        assert!(portion.end - portion.start < 1000);
        next = rig.tree().copy_pages(portion, &target).unwrap();
    }
    rig.paging.home = target;
    rig.store.pages.retain(|key, _| key.collection == 99);
    rig.check(&model, 0);
}

#[test]
fn no_damage_makes_it_panic() {
    let (mut random, mut sound, mut noticed) = (Rng::with_seed(1), Rig::new(true), 0);
    (0..700u32).for_each(|n| _ = sound.tree().insert(&n.to_be_bytes(), &[7; 900]).unwrap());
    for _ in 0..1500 {
        let mut rig = sound.clone();
        let pages = rig.store.pages.values_mut().filter(|page| page.len() % 907 != 0 || random.u8(..) < 2);
        for page in pages.chain(&mut rig.root.inline).collect::<Vec<_>>() {
            let at = random.usize(..page.len());
            page[at] = random.u8(..);
        }
        noticed += u32::from(rig.tree().check(&mut BTreeSet::new()).is_err());
        for _ in 0..40 {
            let (key, ranks) =
                (random.u32(..800).to_be_bytes(), ranks(&mut random, rig.root.size.count.min(700) as usize));
            let outcome = match random.u8(..5) {
                0 => rig.tree().insert(&key, &[1; 3000]).map(drop),
                1 => rig.tree().remove(&key).map(drop),
                2 => rig.tree().rank_of(&key).and_then(|_| rig.tree().weigh(ranks)).map(drop),
                3 => rig.tree().remove_ranks(ranks),
                _ => rig.read(ranks, random.bool()).map(drop),
            };
            if outcome.is_err() {
                break;
            }
        }
    }
    assert!(noticed > 1400, "{noticed}");
}
