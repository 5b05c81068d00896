#![no_main]

use std::rc::Rc;

use nmdb_backend::page::{Home, MemoryPages};
use nmdb_search::{Document, Index, Indexed, Plan, Scan, Schema, Source, Verb};

const SCHEMA: &str = "ON JSON SCHEMA $.t AS t TAG SEPARATOR , $.n AS n NUMERIC $.g AS g GEO $.w AS w TEXT";
const VALUES: [&str; 3] = [
    r#"{"t": "a, B c", "n": [0, -1.5], "g": "0,0", "w": "running shoes"}"#,
    r#"{"t": ["", "é\u0000a"], "n": 1e308, "g": "180,-90", "w": "a a-b"}"#,
    "{}",
];

// The input is a command's words, one on each line. A query that is understood must find through an index just what it
// matches.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let words: Vec<_> = data.split(|&byte| byte == b'\n').collect();
    if let Ok(schema) = Schema::parse(&words, |_| Ok(None)) {
        assert_eq!(Schema::decode(&schema.encode()).as_ref(), Some(&schema));
        Indexed::of(&schema, Source::Json(VALUES[0].as_bytes()), 0);
    }
    let schema = Rc::new(Schema::parse(&Vec::from_iter(SCHEMA.split(' ').map(str::as_bytes)), |_| Ok(None)).unwrap());
    for plan in [Verb::Search, Verb::Aggregate].into_iter().filter_map(|verb| Plan::parse(&schema, verb, &words).ok()) {
        let (plan, mut pages) = (Rc::new(plan), MemoryPages::default());
        let mut index = Index::create(&schema, Home::default(), &mut pages).unwrap();
        let all = VALUES.map(|json| (json.as_bytes(), Indexed::of(&schema, Source::Json(json.as_bytes()), 0)));
        index.update(&all, usize::MAX).unwrap();
        let mut scan = Scan::new((schema.clone(), plan.clone()), 0, usize::MAX, Box::new(|_| true));
        while !scan.step(&mut index).unwrap() {}
        let verdicts = std::mem::take(&mut scan.unjudged).judge(&schema, &plan.filter, 0);
        verdicts.into_iter().for_each(|verdict| scan.take_verdict(verdict));
        let is_match = |bytes| plan.filter.matches(&schema, &Document::new(bytes, 0));
        let matches = all.iter().filter(|(_, it)| matches!(it, Indexed::Document(bytes) if is_match(bytes)));
        let share = scan.into_share();
        assert_eq!(share.total, matches.count() as u64, "{}", plan.filter.explain(&schema));
        share.into_results(&plan, usize::MAX).unwrap();
    }
});
