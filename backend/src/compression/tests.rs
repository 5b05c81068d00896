use fastrand::Rng;

use super::classes::candidates;
use super::*;
use crate::{Change, Entry, Sequence};

fn user(rng: &mut Rng) -> Vec<u8> {
    let plan = ["free", "team", "enterprise"][rng.usize(..3)];
    let (id, visits) = (rng.u32(..), rng.u16(..));
    format!(r#"{{"id":{id},"plan":"{plan}","visits":{visits},"locale":"en-GB","newsletter":false,"theme":"system default"}}"#).into()
}

fn order(rng: &mut Rng) -> Vec<u8> {
    let (number, cents) = (rng.u32(..), rng.u16(..));
    format!("<order number='{number}'><total currency='EUR'>{cents}</total><state>awaiting shipment</state></order>")
        .into()
}

fn noise(rng: &mut Rng) -> Vec<u8> {
    (0..100).map(|_| rng.u8(..)).collect()
}

type Maker = fn(&mut Rng) -> Vec<u8>;

fn review(kinds: &[(&str, Maker)], earlier: &[Verdict]) -> Review {
    let mut rng = Rng::with_seed(earlier.len() as u64);
    let sample = |(index, (key, make)): (usize, &(&str, Maker))| Sample {
        key: key.replace('*', &index.to_string()).into(),
        value: make(&mut rng),
    };
    let samples = kinds.iter().cycle().take(600 * kinds.len()).enumerate().map(sample).collect();
    let mut review = Review {
        samples,
        items_per_sample: 100.0,
        has_doubled: false,
        configured: Vec::new(),
        classes: Vec::new(),
        dictionaries: Vec::new(),
    };
    for (number, verdict) in (1..).zip(earlier) {
        if let Choice::New(dictionary) = &verdict.choice {
            review.classes.push((verdict.pattern.clone(), number));
            review.dictionaries.push((number, Arc::clone(dictionary)));
        }
    }
    review
}

fn choice<'a>(verdicts: &'a [Verdict], pattern: &str) -> &'a Choice {
    &verdicts
        .iter()
        .find(|verdict| verdict.pattern == pattern)
        .unwrap_or_else(|| panic!("{pattern}: {verdicts:?}"))
        .choice
}

#[test]
fn every_candidate_pattern_matches_its_key() {
    assert_eq!(candidates(b"user:17:cart"), ["user:*:cart", "user:*", "*"]);
    assert_eq!(candidates(b"item17"), ["item*", "item*", "*"]);
    assert_eq!(candidates(b"9f3a-77"), ["*-*", "*", "*"]);
    let mut rng = Rng::with_seed(1);
    for _ in 0..20_000 {
        let key: Vec<_> = (0..rng.usize(..40)).map(|_| *rng.choice(b"abcdefgh12::/*[\\\xff").unwrap()).collect();
        assert!(candidates(&key).iter().all(|pattern| crate::glob::matches(pattern.as_bytes(), &key)), "{key:?}");
    }
}

#[test]
fn classes_get_a_dictionary_only_where_it_pays_and_share_one_where_they_are_alike() {
    let verdicts = review(&[("user:*", user), ("admin:*", user), ("order:*", order), ("token:*", noise)], &[]).run();
    assert!(matches!(choice(&verdicts, "user:*"), Choice::New(_)));
    assert_eq!(choice(&verdicts, "user:*"), choice(&verdicts, "admin:*"));
    assert!(matches!(choice(&verdicts, "order:*"), Choice::New(_)));
    assert_ne!(choice(&verdicts, "user:*"), choice(&verdicts, "order:*"));
    assert_eq!(*choice(&verdicts, "token:*"), Choice::Plain);

    let few = Review { items_per_sample: 0.05, ..review(&[("user:*", user)], &[]) };
    assert_eq!(*choice(&few.run(), "user:*"), Choice::Plain);
    let configured = Review { configured: vec!["*:1*".into()], ..review(&[("user:*", user)], &[]) };
    assert_eq!(configured.run()[0].pattern, "*:1*");
}

#[test]
fn a_class_gets_the_quick_format_unless_zstd_is_much_smaller() {
    let genes: Maker = |rng| (0..400).map(|_| b"ACGT"[rng.usize(..4)]).collect();
    let verdicts = review(&[("order:*", order), ("gene:*", genes)], &[]).run();
    let is_quick = |pattern| match choice(&verdicts, pattern) {
        Choice::New(dictionary) => dictionary.starts_with(&quick::MAGIC),
        other => panic!("{pattern}: {other:?}"),
    };
    assert!(is_quick("order:*") && !is_quick("gene:*"));
}

#[test]
fn a_dictionary_is_kept_until_its_ratio_decays() {
    let first = review(&[("data:*", user)], &[]).run();
    assert_eq!(*choice(&review(&[("data:*", user)], &first).run(), "data:*"), Choice::Known(1));
    assert!(matches!(choice(&review(&[("data:*", order)], &first).run(), "data:*"), Choice::New(_)));
}

#[test]
fn a_dictionary_from_the_first_values_gives_way_to_a_slightly_better_one_as_the_bucket_grows() {
    let later: Maker =
        |rng| [user(rng), if rng.u8(..12) == 0 { b"SUSPENDED_BY_ADMIN".into() } else { vec![] }].concat();
    let first = review(&[("data:*", user)], &[]).run();
    let large = |has_doubled| Review { has_doubled, items_per_sample: 1e5, ..review(&[("data:*", later)], &first) };
    assert_eq!(*choice(&large(false).run(), "data:*"), Choice::Known(1));
    assert!(matches!(choice(&large(true).run(), "data:*"), Choice::New(_)));

    let mut shared = large(true);
    shared.classes.push(("other:*".into(), 1));
    assert_eq!(*choice(&shared.run(), "data:*"), Choice::Known(1));
}

#[test]
fn a_value_comes_back_as_it_was_and_stays_plain_if_it_does_not_shrink() {
    let Choice::New(dictionary) = review(&[("user:*", user)], &[]).run().remove(0).choice else {
        panic!("no dictionary")
    };
    let (mut catalog, mut codecs, mut rng) = (Catalog::default(), Codecs::default(), Rng::with_seed(9));
    catalog.apply(&Entry {
        sequence: Sequence(1),
        change: Change::Note { name: &dictionary_note(7), value: Some(&dictionary) },
    });
    codecs.learn(&catalog);
    let (mut packed, mut again) = (Vec::new(), Vec::new());
    for (value, codec) in
        [(user(&mut rng), 7), (user(&mut rng).repeat(500), 7), (noise(&mut rng), 0), (vec![0; 70_000], 0), (vec![], 0)]
    {
        let record = Record { flags: 3, version: 5, ..Record::new(&value) };
        let compressed = codecs.recode(record, 7, &mut packed).unwrap();
        assert_eq!(compressed.codec, codec);
        assert!(codec == 0 || compressed.value.len() < value.len() / 2);
        assert_eq!(codecs.plain(compressed), Ok(record));
        assert_eq!(codecs.recode(compressed, 0, &mut again), Ok(record));
    }
    assert_eq!(codecs.plain(Record { codec: 7, ..Record::new(&noise(&mut rng)) }), Err(Undecodable(7)));
    codecs.forget_retired(&Catalog::default());
    assert!(codecs.dictionary(7).is_none());
}
