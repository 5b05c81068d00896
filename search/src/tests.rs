use std::collections::BTreeMap;
use std::rc::Rc;

use nmdb_backend::hash;
use nmdb_backend::page::{Home, MemoryPages};

use crate::{Document, Index, Indexed, Plan, Scan, Schema, Source, Verb};

const HOME: Home = Home { id: 1, slot: nmdb_backend::Slot(0), is_stored: true };

fn schema(definition: &str) -> Schema {
    Schema::parse(&definition.split(' ').map(str::as_bytes).collect::<Vec<_>>(), |_| Ok(None)).unwrap()
}

fn shop() -> Schema {
    schema("SCHEMA colour TAG price NUMERIC place GEO about TEXT")
}

fn plan(schema: &Schema, query: &str) -> crate::Result<Plan> {
    let words = [query, "PARAMS", "2", "p", "a} | *", "LIMIT", "0", "100000"];
    Plan::parse(schema, Verb::Search, &words.map(str::as_bytes))
}

fn hash_of(schema: &Schema, pairs: &[(&str, &str)]) -> Indexed {
    let field = |&(name, value): &(&'static str, _)| hash::Field { name: name.as_bytes(), value, expires_ms: 0 };
    let names = ["colour", "price", "place", "about"];
    let pairs = names.into_iter().filter_map(|name| Some((name, pairs.iter().find(|it| it.0 == name)?.1.as_bytes())));
    Indexed::of(schema, Source::Hash(&pairs.collect::<Vec<_>>().iter().map(field).collect::<Vec<_>>()), 0)
}

fn matches(schema: &Schema, query: &str, indexed: &Indexed) -> bool {
    let filter = plan(schema, query).unwrap().filter;
    matches!(indexed, Indexed::Document(bytes) if filter.matches(schema, &Document::new(bytes, 0)))
}

#[test]
fn each_kind_of_condition_means_what_the_manual_says() {
    let schema = shop();
    let pairs =
        [("colour", "Red, dark blue"), ("price", "9.5"), ("place", "13.4,52.5"), ("about", "Running SHOES, größe")];
    let shoe = hash_of(&schema, &pairs);
    let found = "*;@colour:{red};@colour:{ dark blue | green };@colour:{dark\\ b*};@colour:{*lue};@colour:{\"RED\"};\
        @price:[9.5];@price:[(9 +inf];@price>=9.5;@price!=1;-@price:[-inf (9.5];@place:[13.5 52.5 7 km];run;shoe;GRÖßE;\
        @about:runn*;*hoe*;\"running shoes\";boots | shoes running;@about:(boots|shoes) -(boots);-ismissing(@price)";
    let missed = "@colour:{dark};@colour:{$p};@price:[(9.5 10];@price<9.5;@place:[13.5 52.5 6 km];\"run\";runn;\
        \"shoes running\";boots running | sandals;-*;ismissing(@about)";
    found.split(';').for_each(|query| assert!(matches(&schema, query, &shoe), "{query}"));
    missed.split(';').for_each(|query| assert!(!matches(&schema, query, &shoe), "{query}"));
    assert_eq!(hash_of(&schema, &[("price", "dear")]), Indexed::Failure { until_ms: 0 });
}

#[test]
fn a_word_finds_itself_and_its_stem_however_irregular() {
    let schema = shop();
    let pairs =
        "dying die,skies sky,happy happiness,possibility possible,relational relate,hopping hop,aaa *aa,hoped hope";
    for (word, query) in pairs.split(',').filter_map(|pair| pair.split_once(' ')) {
        assert!(matches(&schema, query, &hash_of(&schema, &[("about", &format!("x{word}x {word}."))])), "{query}");
    }
}

#[test]
fn json_paths_find_nested_values_and_elements() {
    let schema = schema("ON JSON SCHEMA $.a.b AS n NUMERIC $.list[*].t AS t TAG $[\"x\"][1] AS x TAG $.all AS all TAG");
    let json = |text: &str| Indexed::of(&schema, Source::Json(text.as_bytes()), 0);
    let full =
        json(r#"{"a": {"b": [1, 7]}, "list": [{"t": "p,q"}, {"t": true}], "x": [0, "\u00e9"], "all": ["u", null]}"#);
    for query in ["@n:[7]", "@t:{p,q}", "@t:{true}", "@x:{É}", "@all:{u}", "-@t:{p}", "-@x:{0}"] {
        assert!(matches(&schema, query, &full), "{query}");
    }
    assert_eq!((json("no json"), json(r#"{"a": {"b": "7"}}"#)), (Indexed::Nothing, Indexed::Failure { until_ms: 0 }));
}

#[test]
fn a_malformed_query_is_refused_with_its_position() {
    let (deep, long) = ("(".repeat(40), format!("@colour:{{{}a}}", "a|".repeat(1024)));
    let cases = [
        ("@price:[1 x]", "offset 10 near 'x]': expected a number"),
        ("shoes @size:[1 2]", "offset 7 near 'size:[1 2]': Unknown field 'size'"),
        ("@colour:{red", "offset 12 near the end: expected '}'"),
        ("a)", "offset 1"),
        ("@price:{a}", "'price' is NUMERIC"),
        ("@price:[$q 1]", "offset 8 near '$q 1]': No such parameter 'q'"),
        ("*=>[KNN 3 @v $p]", "vector queries"),
        ("", "offset 0"),
        (&deep, "nested more than 32"),
        (&long, "too long"),
    ];
    for (query, wanted) in cases {
        let error = plan(&shop(), query).unwrap_err().0;
        assert!(error.contains(wanted), "{query}: {error}");
    }
}

fn random_document(schema: &Schema, random: &mut fastrand::Rng) -> Indexed {
    let price = if random.u8(..50) == 0 { "x".into() } else { random.i32(-20..20).to_string() };
    let place = format!("{},{}", random.f64() * 360.0 - 180.0, random.f64() * 180.0 - 90.0);
    let mut pick = |words: &[&str], between| [(); 2].map(|()| words[random.usize(..words.len())]).join(between);
    let (colour, about) = (pick(&["red", "Rose", "blue", ""], ","), pick(&["cats", "cat", "dog", "dying", "die"], " "));
    let mut pairs = vec![("colour", &*colour), ("price", &price), ("place", &place), ("about", &about)];
    pairs.retain(|_| random.u8(..8) > 0);
    if random.u8(..6) == 0 { Indexed::Nothing } else { hash_of(schema, &pairs) }
}

fn random_query(random: &mut fastrand::Rng, depth: u8) -> String {
    let leaves = ["@colour:{r*}", "@colour:{blue|\"\"}", "@colour:{*e}", "cats", "die", "d*", "\"cat dog\"", "*"];
    let (x, y, km) = (random.i32(-180..=180), random.i32(-90..=90), random.choice([90, 900, 9000]).unwrap());
    match random.u8(if depth == 0 { 3 } else { 0 }..7) {
        0 => format!("({} {})", random_query(random, depth - 1), random_query(random, depth - 1)),
        1 => format!("({} | {})", random_query(random, depth - 1), random_query(random, depth - 1)),
        2 => format!("-{}", random_query(random, depth - 1)),
        3 => format!("@price:[({} {}]", random.i32(-25..25), random.i32(-25..25)),
        4 => format!("@place:[{x} {y} {km} km]"),
        _ => random.choice(leaves).unwrap().into(),
    }
}

#[test]
fn a_scan_finds_what_the_index_had_at_its_start_however_that_changes_meanwhile() {
    let (schema, mut pages, mut random) = (Rc::new(shop()), MemoryPages::default(), fastrand::Rng::with_seed(7));
    let (mut index, mut model) = (Index::create(&schema, HOME, &mut pages).unwrap(), BTreeMap::new());
    let change = |index: &mut Index<'_>, model: &mut BTreeMap<_, _>, random: &mut fastrand::Rng| {
        let (key, new) = (random.u32(..3000).to_string().into_bytes(), random_document(&schema, random));
        let old = index.update(&[(&key, new.clone())], 1).unwrap().remove(0);
        assert_eq!(old, model.insert(key.clone(), new).unwrap_or_default());
        (key, old)
    };
    (0..4000).for_each(|_| drop(change(&mut index, &mut model, &mut random)));
    for _ in 0..120 {
        let query = random_query(&mut random, 2);
        let plan = Rc::new(plan(&schema, &query).unwrap());
        let is_match =
            |it: &Indexed| matches!(it, Indexed::Document(it) if plan.filter.matches(&schema, &Document::new(it, 0)));
        let wanted: Vec<_> = model.iter().filter(|(_, it)| is_match(it)).map(|(key, _)| key.clone()).collect();
        let mut scan = Scan::new((schema.clone(), plan.clone()), 0, usize::MAX, Box::new(|_| true));
        while !scan.step(&mut index).unwrap() {
            for _ in 0..5 {
                let (key, old) = change(&mut index, &mut model, &mut random);
                scan.settle(&key, &old);
            }
        }
        let found: Vec<_> =
            scan.into_share().into_results(&plan, usize::MAX).unwrap().rows.into_iter().map(|row| row.key.0).collect();
        assert!(found == wanted, "{query}: {} in place of {}", found.len(), wanted.len());
    }
    model.keys().for_each(|key| drop(index.update(&[(key, Indexed::Nothing)], 1).unwrap()));
    assert_eq!(index.census().unwrap(), crate::Census::default());
}
