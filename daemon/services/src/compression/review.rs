//! Sampling each bucket as it changes, and having its classes reviewed when they may have aged.

use std::collections::HashMap;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nmdb_backend::Change;
use nmdb_backend::compression::{Choice, Class, Classes, Review, Sample, VALUE_BYTES, Verdict, dictionary_note};
use nmdb_core::{Core, Pace, Part, Step, Values, Walk};
use nmdb_transport::Level;

use super::may_log;

/// A sample ends at either of these.
const SAMPLE_ITEMS: usize = 12_000;
const SAMPLE_BYTES: usize = 4 << 20;
const PACE: Pace = Pace { records: 64, bytes: SAMPLE_BYTES };
/// A bucket is sampled when it has this many items, and the log has grown by a 16th of them.
const ITEMS_MIN: usize = 200;
const SAMPLE_PAUSE: Duration = Duration::from_secs(1);
/// Classes are reviewed when the ratio has fallen to this part of its best since the last review,
/// when the bucket has doubled, or when writes have gone on for `REVIEW_AGE_MAX`.
const DECAYED: f64 = 0.9;
const REVIEW_AGE_MAX: Duration = Duration::from_secs(900);
/// No new dictionary is logged while the catalog has this many, retiring ones included.
const DICTIONARIES_MAX: usize = 64;

/// A bucket's last sample and last review.
#[derive(Clone, Copy, Default)]
struct History {
    sampled: Option<(Instant, u64)>,
    reviewed: Option<(Instant, usize)>,
    best_ratio: f64,
}

enum Stage {
    Sampling(Sampling),
    Training(JoinHandle<Vec<Verdict>>),
}

/// The cache's order is that of a keyed hash, so its first items are a fair sample.
struct Sampling {
    /// `None` once the sample is complete.
    walk: Option<Walk>,
    looked_at: usize,
    samples: Vec<Sample>,
    sizes: HashMap<Option<usize>, Sizes>,
}

impl Sampling {
    fn new(bucket: usize) -> Self {
        let walk = Some(Walk::new([Part::whole_cache(bucket)], PACE, Values::Decompressed));
        Self { walk, looked_at: 0, samples: Vec::new(), sizes: HashMap::new() }
    }

    fn advance(&mut self, core: &mut Core, bucket: usize) {
        let Self { walk: Some(walk), looked_at, samples, sizes } = self else { return };
        let (name, classes) = (core.bucket(bucket).name().to_owned(), core.classes().clone());
        let mut bytes: usize = sizes.values().map(|sizes| sizes.plain).sum();
        let step = walk.advance(core, |visit| {
            let (key, value) = (visit.key, visit.record.value);
            *looked_at += usize::from(bytes < SAMPLE_BYTES);
            if bytes < SAMPLE_BYTES && VALUE_BYTES.contains(&value.len()) {
                let sizes = sizes.entry(classes.find(&name, key)).or_default();
                let held = visit.held_bytes - visit.record.with_value(&[]).encoded_length();
                *sizes = Sizes { plain: sizes.plain + value.len(), held: sizes.held + held };
                bytes += key.len() + value.len();
                samples.push(Sample { key: key[..key.len().min(256)].to_vec(), value: value.to_vec() });
            }
        });
        if step == Ok(Step::Done) || *looked_at >= SAMPLE_ITEMS || bytes >= SAMPLE_BYTES {
            self.walk = None;
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Sizes {
    plain: usize,
    held: usize,
}

impl Sizes {
    fn ratio(self) -> f64 {
        self.plain as f64 / self.held.max(1) as f64
    }
}

pub struct Reviews {
    /// By bucket, the configured classes, if its values are compressed.
    configured: Vec<Option<Vec<String>>>,
    histories: HashMap<usize, History>,
    ratios: HashMap<(String, String), f64>,
    running: Option<(usize, Stage)>,
}

impl Reviews {
    pub fn new(configured: Vec<Option<Vec<String>>>) -> Self {
        Self { configured, histories: HashMap::new(), ratios: HashMap::new(), running: None }
    }

    pub fn ratio(&self, class: &Class) -> Option<f64> {
        self.ratios.get(&(class.bucket.clone(), class.pattern.clone())).copied()
    }

    /// The ratios have changed, and so may the classes that a sample in progress goes by.
    pub fn note_recoded(&mut self) {
        self.histories.values_mut().for_each(|history| history.sampled = None);
        self.running.take_if(|(_, stage)| matches!(stage, Stage::Sampling(_)));
    }

    /// One slice. Returns whether more is waiting.
    pub fn advance(&mut self, core: &mut Core) -> bool {
        let Some((bucket, stage)) = self.running.take().or_else(|| self.begin(core)) else { return false };
        let next = match stage {
            Stage::Sampling(sampling @ Sampling { walk: None, .. }) => self.end_sample(core, bucket, sampling),
            Stage::Sampling(mut sampling) => {
                sampling.advance(core, bucket);
                Some(Stage::Sampling(sampling))
            }
            Stage::Training(thread) if thread.is_finished() && may_log(core) => {
                log_classes(core, bucket, &thread.join().unwrap_or_default());
                None
            }
            Stage::Training(thread) if thread.is_finished() && !core.admission().is_primary() => None,
            Stage::Training(_) => Some(stage),
        };
        let is_more = matches!(next, Some(Stage::Sampling(_)));
        self.running = next.map(|stage| (bucket, stage));
        is_more
    }

    fn begin(&mut self, core: &mut Core) -> Option<(usize, Stage)> {
        let has_classes = |index| core.classes().classes.iter().any(|class| class.bucket == core.bucket(index).name());
        let turned_off =
            (0..self.configured.len()).find(|&index| self.configured[index].is_none() && has_classes(index));
        if let Some(bucket) = turned_off.filter(|_| may_log(core)) {
            log_classes(core, bucket, &[]);
            return None;
        }
        let is_due = |index: &usize| {
            let items = core.bucket(*index).cache().items();
            let has_changed = |(at, sequence): (Instant, u64)| {
                core.now().instant - at >= SAMPLE_PAUSE && core.sequence().0.abs_diff(sequence) as usize > items / 16
            };
            self.configured[*index].is_some()
                && items >= ITEMS_MIN
                && self.histories.get(index).and_then(|history| history.sampled).is_none_or(has_changed)
        };
        (0..self.configured.len()).find(is_due).map(|bucket| (bucket, Stage::Sampling(Sampling::new(bucket))))
    }

    fn end_sample(&mut self, core: &Core, index: usize, sampling: Sampling) -> Option<Stage> {
        let Sampling { looked_at, samples, sizes, .. } = sampling;
        let (may_log, now, bucket) = (may_log(core), core.now().instant, core.bucket(index));
        let (classes, items) = (&core.classes().classes, bucket.cache().items());
        self.ratios.retain(|(name, _), _| name != bucket.name());
        let mut all = Sizes::default();
        for (class, sizes) in sizes {
            all = Sizes { plain: all.plain + sizes.plain, held: all.held + sizes.held };
            let class = class.and_then(|class| classes.get(class));
            self.ratios.extend(class.map(|class| ((class.bucket.clone(), class.pattern.clone()), sizes.ratio())));
        }
        let history = self.histories.entry(index).or_default();
        history.sampled = Some((now, core.sequence().0));
        history.best_ratio = history.best_ratio.max(all.ratio());
        let has_doubled = history.reviewed.is_some_and(|(_, had)| items >= 2 * had);
        let has_aged = |(at, _): (Instant, usize)| {
            has_doubled || now - at >= REVIEW_AGE_MAX || all.ratio() < history.best_ratio * DECAYED
        };
        if !may_log || !history.reviewed.is_none_or(has_aged) {
            return None;
        }
        (history.reviewed, history.best_ratio) = (Some((now, items)), all.ratio());

        let own = classes.iter().filter(|class| class.bucket == bucket.name());
        let numbers: std::collections::BTreeSet<_> = own.clone().map(|class| class.codec).collect();
        let review = Review {
            samples,
            items_per_sample: items as f64 / looked_at.max(1) as f64,
            has_doubled,
            configured: self.configured[index].clone().unwrap_or_default(),
            classes: own.map(|class| (class.pattern.clone(), class.codec)).collect(),
            dictionaries: numbers.into_iter().filter_map(|number| Some((number, core.dictionary(number)?))).collect(),
        };
        let thread = std::thread::Builder::new().name("training".into()).spawn(|| {
            let verdicts = review.run();
            crate::resident::trim_own_heap(4 * SAMPLE_BYTES);
            verdicts
        });
        thread.inspect_err(|error| log::warn!("cannot train a dictionary: {error}")).ok().map(Stage::Training)
    }
}

/// Logs a bucket's new classes and dictionaries as one group, if they differ from the old.
fn log_classes(core: &mut Core, bucket: usize, verdicts: &[Verdict]) {
    let (name, old) = (core.bucket(bucket).name(), core.classes());
    let mut new =
        Classes { classes: old.classes.iter().filter(|class| class.bucket != name).cloned().collect(), ..*old };
    let mut dictionaries: Vec<(u32, &Arc<[u8]>)> = Vec::new();
    for Verdict { pattern, choice } in verdicts {
        let codec = match choice {
            Choice::Known(codec) if old.uses(*codec) => *codec,
            Choice::Plain | Choice::Known(_) => 0,
            Choice::New(bytes) => {
                dictionaries.iter().find(|(_, known)| Arc::ptr_eq(known, bytes)).map(|known| known.0).unwrap_or_else(
                    || {
                        new.last_codec += 1;
                        dictionaries.push((new.last_codec, bytes));
                        new.last_codec
                    },
                )
            }
        };
        new.classes.push(Class { bucket: name.into(), pattern: pattern.clone(), codec });
    }
    new.classes.sort_by(|one, other| one.bucket.cmp(&other.bucket));
    let is_crowded =
        nmdb_backend::compression::Codecs::listed(core.catalog()).count() + dictionaries.len() > DICTIONARIES_MAX;
    if new == *old || is_crowded && !dictionaries.is_empty() {
        return;
    }
    log::info!(
        "bucket {name} now has {} compression classes, with {} new dictionaries",
        verdicts.len(),
        dictionaries.len()
    );
    let (names, encoded): (Vec<_>, _) =
        (dictionaries.iter().map(|(codec, _)| dictionary_note(*codec)).collect(), new.encode());
    let notes = names.iter().zip(&dictionaries).map(|(name, (_, bytes))| Change::Note { name, value: Some(bytes) });
    let changes: Vec<_> = notes.chain([Change::Note { name: Classes::NOTE, value: Some(&encoded) }]).collect();
    core.write(&changes, Level::Async);
}
