//! Random items and random queries, with the answers that a plain map gives.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::*;

pub const FIELDS: &str = "SCHEMA colour TAG SEPARATOR , price NUMERIC place GEO about TEXT";
const COLOURS: [&str; 5] = ["red", "Red", "rose", "blue", "o'live_%"];
/// With their stems.
const WORDS: [(&str, &str); 6] =
    [("shoe", "shoe"), ("Shoes", "shoe"), ("running", "run"), ("runs", "run"), ("shop", "shop"), ("the", "the")];
/// All on the equator, where a degree has 111.2 km.
const LONGITUDES: [i32; 5] = [-179, 0, 1, 5, 179];

#[derive(Clone, Default, PartialEq)]
pub struct Item {
    colours: Vec<&'static str>,
    price: Option<i32>,
    longitude: Option<i32>,
    words: Vec<(&'static str, &'static str)>,
}

impl Item {
    /// The names and values of its fields, with `None` for those that it lacks.
    pub fn fields(&self) -> [(&'static str, Option<String>); 4] {
        let joined = |parts: Vec<&str>, between| (!parts.is_empty()).then(|| parts.join(between));
        [
            ("colour", joined(self.colours.clone(), ",")),
            ("price", self.price.map(|price| price.to_string())),
            ("place", self.longitude.map(|longitude| format!("{longitude},0"))),
            ("about", joined(self.words.iter().map(|(word, _)| *word).collect(), "-")),
        ]
    }

    fn pairs(&self) -> Vec<String> {
        self.fields().into_iter().filter_map(|(name, value)| Some(format!("{name} {}", value?))).collect()
    }
}

type Test = Rc<dyn Fn(&Item) -> bool>;

pub struct Model {
    pub items: BTreeMap<String, Item>,
    random: fastrand::Rng,
    keys: u32,
}

impl Model {
    pub fn new(seed: u64, keys: u32) -> Self {
        Self { items: BTreeMap::new(), random: fastrand::Rng::with_seed(seed), keys }
    }

    fn pick<T: Copy>(&mut self, all: &[T]) -> T {
        all[self.random.usize(..all.len())]
    }

    pub fn key(&mut self) -> String {
        format!("item:{}", self.random.u32(..self.keys))
    }

    pub fn item(&mut self) -> Item {
        Item {
            colours: (0..self.random.u8(..3)).map(|_| self.pick(&COLOURS)).collect(),
            price: Some(self.random.i32(-20..20)).filter(|_| self.random.u8(..8) > 0),
            longitude: Some(self.pick(&LONGITUDES)).filter(|_| self.random.bool()),
            words: (0..self.random.u8(..4)).map(|_| self.pick(&WORDS)).collect(),
        }
    }

    /// Makes random changes to hashes. What they set to expire has done so when it returns.
    pub fn change(&mut self, redis: &mut Redis, count: usize) {
        let (mut lines, mut expiring) = (Vec::new(), Vec::new());
        for _ in 0..count {
            let (key, other, item) = (self.key(), self.key(), self.item());
            let (is_there, choice) = (self.items.contains_key(&key), self.random.u8(..12));
            let mut old = self.items.remove(&key).unwrap_or_default();
            match choice {
                0 => lines.push(format!("DEL {key}")),
                1 => lines.push(format!("SET {key} string")),
                2 if is_there && key != other => {
                    lines.push(format!("RENAME {key} {other}"));
                    self.items.insert(other, old);
                }
                3 if is_there => {
                    lines.push(format!("HINCRBY {key} price 3"));
                    *old.price.get_or_insert(0) += 3;
                    self.items.insert(key, old);
                }
                _ => {
                    // A long field makes it a tree of pages.
                    let rest = if choice == 4 { "x".repeat(5000) } else { "x".into() };
                    let pairs = item.pairs().into_iter().chain([format!("rest {rest}")]);
                    lines.extend([format!("DEL {key}"), format!("HSET {key} {}", Vec::from_iter(pairs).join(" "))]);
                    self.items.insert(key, item);
                }
            }
        }
        for is_whole in (0..count / 20).map(|turn| turn % 2 == 0) {
            let key = self.key();
            match self.items.get_mut(&key) {
                Some(item) if !is_whole => {
                    (item.price, _) = (None, expiring.push(format!("HPEXPIRE {key} 30 FIELDS 1 price")))
                }
                _ => (_, _) = (self.items.remove(&key), expiring.push(format!("PEXPIRE {key} 30"))),
            }
        }
        run_all(redis, lines.into_iter().chain(expiring));
        std::thread::sleep(std::time::Duration::from_millis(35));
    }

    fn condition(&mut self) -> (String, Test) {
        let (colour, (word, stem), (next, _)) = (self.pick(&COLOURS), self.pick(&WORDS), self.pick(&WORDS));
        let (low, width, longitude) = (self.random.i32(-22..22), self.random.i32(0..12), self.pick(&LONGITUDES));
        let has_colour = |test: fn(&str, &str) -> bool| -> Test {
            Rc::new(move |it| it.colours.iter().any(|own| test(&own.to_lowercase(), &colour.to_lowercase())))
        };
        let has_price = |range: std::ops::RangeInclusive<i32>| -> Test {
            Rc::new(move |it| it.price.is_some_and(|price| range.contains(&price)))
        };
        let is_near = move |own: i32| (own - longitude).abs().min(360 - (own - longitude).abs()) <= width;
        let is_phrase = move |two: &[(&str, &str)]| (two[0].0, two[1].0) == (word, next);
        match self.random.u8(..12) {
            0 => (format!("@colour:{{{colour} | blue}}"), has_colour(|own, it| own == it || own == "blue")),
            1 => (format!("@colour:{{{}*}}", &colour[..1]), has_colour(|own, it| own[..1] == it[..1])),
            2 => ("@colour:{*_%}".into(), has_colour(|own, _| own.ends_with("_%"))),
            3 => (format!("@price:[{low} {}]", low + width), has_price(low..=low + width)),
            4 => (format!("@price:[({low} +inf]"), has_price(low + 1..=i32::MAX)),
            5 => (format!("@price:[-inf {}]", f64::from(low) + 0.5), has_price(i32::MIN..=low)),
            6 => (
                format!("@place:[{longitude} 0 {} km]", width * 111 + 50),
                Rc::new(move |it| it.longitude.is_some_and(is_near)),
            ),
            7 => (word.into(), Rc::new(move |it| it.words.iter().any(|own| own.1 == stem))),
            8 => ("@about:sho*".into(), Rc::new(|it| it.words.iter().any(|own| own.1.starts_with("sho")))),
            9 => (format!("\"{word} {next}\""), Rc::new(move |it| it.words.windows(2).any(is_phrase))),
            10 => ("ismissing(@price)".into(), Rc::new(|it| it.price.is_none())),
            _ => ("*".into(), Rc::new(|_| true)),
        }
    }

    fn query(&mut self, depth: u8) -> (String, Test) {
        if depth == 0 || self.random.u8(..4) == 0 {
            return self.condition();
        }
        let ((one, first), (other, second)) = (self.query(depth - 1), self.query(depth - 1));
        match self.random.u8(..5) {
            0 => (format!("-{one}"), Rc::new(move |it| !first(it))),
            1 | 2 => (format!("({one} | {other})"), Rc::new(move |it| first(it) || second(it))),
            _ => (format!("({one} {other})"), Rc::new(move |it| first(it) && second(it))),
        }
    }

    /// Compares random searches and aggregations of the index `items` with the map's answers.
    #[track_caller]
    pub fn check(&mut self, redis: &mut Redis, count: usize) {
        for _ in 0..count {
            let ((query, test), offset, sign) = (self.query(2), self.pick(&[0, 0, 7]), self.pick(&[1, -1]));
            let mut found: Vec<_> = self.items.iter().filter(|(_, item)| test(item)).collect();
            let all: String = found.iter().map(|(key, _)| format!(" {key}")).collect();
            let reply = ask(redis, "FT.SEARCH items", &query, "NOCONTENT LIMIT 0 100000 TIMEOUT 0");
            assert_eq!(reply, format!("[{}{all}]", found.len()), "{query}");

            found.sort_by_key(|(_, item)| item.price.map_or(i32::MAX, |price| sign * price));
            let page =
                found.iter().skip(offset).take(5).map(|(key, item)| format!(" {key} [{}]", item.pairs().join(" ")));
            let order = if sign > 0 { "ASC" } else { "DESC" };
            let options = format!("SORTBY price {order} LIMIT {offset} 5 RETURN 4 colour price place about TIMEOUT 0");
            let wanted = format!("[{}{}]", found.len(), page.collect::<String>());
            assert_eq!(ask(redis, "FT.SEARCH items", &query, &options), wanted, "{query} {options}");

            let steps = "GROUPBY 1 @place REDUCE COUNT 0 AS n REDUCE SUM 1 @price AS sum REDUCE MIN 1 @price AS min \
                REDUCE MAX 1 @price AS max REDUCE AVG 1 @price AS avg SORTBY 2 @place ASC TIMEOUT 0";
            assert_eq!(ask(redis, "FT.AGGREGATE items", &query, steps), by_place(&found), "{query}");
        }
    }
}

fn by_place(found: &[(&String, &Item)]) -> String {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for (_, item) in found {
        let place = item.longitude.map_or_else(String::new, |longitude| format!("place {longitude},0 "));
        groups.entry((place.is_empty(), place)).or_default().push(item.price);
    }
    let row = |((_, place), prices): (&(bool, String), &Vec<Option<i32>>)| {
        let known = || prices.iter().flatten();
        let (sum, count) = (known().sum::<i32>(), known().count() as f64);
        let ends = known().min().zip(known().max());
        let rest = ends.map(|(min, max)| format!(" min {min} max {max} avg {}", f64::from(sum) / count));
        format!(" [{place}n {} sum {sum}{}]", prices.len(), rest.unwrap_or_default())
    };
    format!("[{}{}]", groups.len(), groups.iter().map(row).collect::<String>())
}
