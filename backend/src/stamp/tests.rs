use super::*;
use crate::Record;

/// One key at one site.
#[derive(Clone, Debug, PartialEq)]
struct Replica {
    stamp: Stamp,
    value: Option<(String, u64)>,
}

impl Replica {
    const EMPTY: Self = Self { stamp: Stamp::NONE, value: None };

    fn state(&self) -> State<'_> {
        let record = self.value.as_ref().map(|(text, at)| Record { expires_ms: *at, ..Record::new(text.as_bytes()) });
        State { stamp: &self.stamp, record }
    }

    fn write(&mut self, moment: Moment, value: Option<&str>) {
        *self = Self { stamp: Stamp::of_write(moment, value.map(|_| 0)), value: value.map(|text| (text.into(), 0)) };
    }

    fn count(&mut self, moment: Moment, delta: i128, expiry: Option<u64>) {
        let Some(old) = self.state().record.map_or(Some(0), |record| number(&record)) else { return };
        let expires_ms = expiry.unwrap_or(self.value.as_ref().map_or(0, |(_, at)| *at));
        self.stamp.count(moment, delta, expires_ms);
        self.value = Some(((old + delta).to_string(), expires_ms));
    }

    fn take(&mut self, other: &Self) {
        let merged = merge(self.state(), other.state(), true);
        let value = merged.record().map(|it| (String::from_utf8(it.value.into()).unwrap(), it.expires_ms));
        *self = Self { stamp: merged.stamp, value };
    }
}

fn at(time: u64, site: SiteId) -> Moment {
    Moment { time: Time(time), site }
}

#[test]
fn increments_at_two_sites_add_to_the_value_that_was_written() {
    let (mut one, mut other) = (Replica::EMPTY, Replica::EMPTY);
    one.write(at(10, 1), Some("100"));
    other.count(at(11, 2), 5, None);
    one.count(at(12, 1), -1, Some(9000));
    (0..2).for_each(|_| other.take(&one));
    assert_eq!(other.value, Some(("104".into(), 9000)));
    one.write(at(13, 1), None);
    other.take(&one);
    assert!(other.value.is_none() && other.stamp.is_tombstone());
}

#[test]
fn states_give_one_result_in_any_order() {
    for seed in 0..2000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut sites, mut seen) = ([Replica::EMPTY; 3], Vec::new());
        for step in 1..random.u64(2..30) {
            let index = random.usize(..3);
            let site = &mut sites[index];
            // Clocks are skewed, and never behind what their site has seen.
            let moment = at((step + 4 * index as u64).max(site.stamp.latest().time.0 + 1), index as SiteId + 1);
            match random.u8(..10) {
                0 => site.write(moment, None),
                1 => site.write(moment, Some(["7", "text"][random.usize(..2)])),
                2 => site.count(moment, 0, Some(random.u64(..3))),
                3..6 => site.count(moment, random.i128(-5..6), None),
                _ => random.choice(&seen).into_iter().for_each(|earlier| site.take(earlier)),
            }
            seen.push(site.clone());
        }
        let results = sites.map(|mut site| {
            random.shuffle(&mut seen);
            seen.iter().for_each(|state| site.take(state));
            let mut bytes = Vec::new();
            site.stamp.encode(&mut bytes);
            assert_eq!(Stamp::decode(&bytes).as_ref(), Some(&site.stamp));
            site
        });
        assert!(results.iter().all(|result| *result == results[0]), "seed {seed}: {results:#?}");
    }
}

#[test]
fn the_stored_form_stays_as_it_is() {
    let (mut bytes, mut key) = (Vec::new(), Vec::new());
    Stamp::of_write(at(0x0102, 7), Some(300)).encode(&mut bytes);
    assert_eq!(bytes, b"\0\x02\x01\0\0\0\0\0\0\x07\0\0\0\xac\x02");
    stamp_key(3, b"a{tag}", &mut key);
    assert_eq!((Slot::of(&key), &key[4..]), (Slot::of(b"tag"), &b"\xfca{tag}"[..]));
    assert_eq!(stamped_key(&key), Some((3, &b"a{tag}"[..])));
}
