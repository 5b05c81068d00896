//! Sampling each bucket as it changes, and having its classes reviewed when they may have aged.

use std::collections::HashMap;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nmdb_backend::Change;
use nmdb_backend::compression::{Choice, Class, Classes, Review, Sample, VALUE_BYTES, Verdict, dictionary_note};
use nmdb_transport::Level;

use crate::engine::Engine;

/// A sample ends at either of these.
const SAMPLE_ITEMS: usize = 12_000;
const SAMPLE_BYTES: usize = 4 << 20;
const SLICE_ITEMS: usize = 64;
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
    Sampling { cursor: Option<u64>, looked_at: usize, samples: Vec<Sample>, sizes: HashMap<Option<usize>, Sizes> },
    Training(JoinHandle<Vec<Verdict>>),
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

#[derive(Default)]
pub struct Reviews {
    histories: HashMap<usize, History>,
    ratios: HashMap<(String, String), f64>,
    running: Option<(usize, Stage)>,
}

impl Reviews {
    pub fn ratio(&self, class: &Class) -> Option<f64> {
        self.ratios.get(&(class.bucket.clone(), class.pattern.clone())).copied()
    }

    /// The ratios have changed, and so may the classes that a sample in progress goes by.
    pub fn note_recoded(&mut self) {
        self.histories.values_mut().for_each(|history| history.sampled = None);
        self.running.take_if(|(_, stage)| matches!(stage, Stage::Sampling { .. }));
    }
}

impl Engine {
    /// Returns whether more is waiting.
    pub(super) fn review_slice(&mut self) -> bool {
        let Some((bucket, stage)) = self.compression.reviews.running.take().or_else(|| self.begin_review()) else {
            return false;
        };
        let next = match stage {
            Stage::Sampling { cursor: None, looked_at, samples, sizes } => {
                self.end_sample(bucket, looked_at, samples, &sizes)
            }
            Stage::Sampling { .. } => Some(self.sample_slice(bucket, stage)),
            Stage::Training(thread) if thread.is_finished() && self.may_log() => {
                self.log_classes(bucket, &thread.join().unwrap_or_default());
                None
            }
            Stage::Training(thread) if thread.is_finished() && !self.replication.is_primary() => None,
            Stage::Training(_) => Some(stage),
        };
        let is_more = matches!(next, Some(Stage::Sampling { .. }));
        self.compression.reviews.running = next.map(|stage| (bucket, stage));
        is_more
    }

    fn begin_review(&mut self) -> Option<(usize, Stage)> {
        let has_classes = |name: &String| self.compression.classes.classes.iter().any(|class| class.bucket == *name);
        let turned_off =
            self.buckets.iter().position(|bucket| bucket.config.compress.is_none() && has_classes(&bucket.config.name));
        if let Some(bucket) = turned_off.filter(|_| self.may_log()) {
            self.log_classes(bucket, &[]);
            return None;
        }
        let is_due = |index: &usize| {
            let (bucket, history) = (&self.buckets[*index], self.compression.reviews.histories.get(index));
            let has_changed = |(at, sequence): (Instant, u64)| {
                self.now.instant - at >= SAMPLE_PAUSE
                    && self.log.sequence().0.abs_diff(sequence) as usize > bucket.cache.items() / 16
            };
            bucket.config.compress.is_some()
                && bucket.cache.items() >= ITEMS_MIN
                && history.and_then(|history| history.sampled).is_none_or(has_changed)
        };
        let stage = || Stage::Sampling { cursor: Some(0), looked_at: 0, samples: Vec::new(), sizes: HashMap::new() };
        (0..self.buckets.len()).find(is_due).map(|bucket| (bucket, stage()))
    }

    /// The cache's order is that of a keyed hash, so its first items are a fair sample.
    fn sample_slice(&mut self, bucket: usize, mut stage: Stage) -> Stage {
        let Stage::Sampling { cursor, looked_at, samples, sizes } = &mut stage else { return stage };
        let (bucket, compression) = (&self.buckets[bucket], &mut self.compression);
        let mut bytes: usize = sizes.values().map(|sizes| sizes.plain).sum();
        *cursor = bucket.cache.walk(cursor.unwrap_or(0), SLICE_ITEMS, |item| {
            *looked_at += usize::from(bytes < SAMPLE_BYTES);
            let plain = (bytes < SAMPLE_BYTES).then(|| compression.codecs.plain(item.record).ok()).flatten();
            if let Some(value) = plain.map(|record| record.value).filter(|value| VALUE_BYTES.contains(&value.len())) {
                let sizes = sizes.entry(compression.classes.find(&bucket.config.name, item.key)).or_default();
                *sizes = Sizes { plain: sizes.plain + value.len(), held: sizes.held + item.record.value.len() };
                bytes += item.key.len() + value.len();
                samples.push(Sample { key: item.key[..item.key.len().min(256)].to_vec(), value: value.to_vec() });
            }
        });
        cursor.take_if(|_| *looked_at >= SAMPLE_ITEMS || bytes >= SAMPLE_BYTES);
        stage
    }

    fn end_sample(
        &mut self,
        index: usize,
        looked_at: usize,
        samples: Vec<Sample>,
        sizes: &HashMap<Option<usize>, Sizes>,
    ) -> Option<Stage> {
        let (may_log, now) = (self.may_log(), self.now.instant);
        let (bucket, compression) = (&self.buckets[index], &mut self.compression);
        let (classes, reviews, items) = (&compression.classes.classes, &mut compression.reviews, bucket.cache.items());
        reviews.ratios.retain(|(name, _), _| *name != bucket.config.name);
        let mut all = Sizes::default();
        for (class, sizes) in sizes {
            all = Sizes { plain: all.plain + sizes.plain, held: all.held + sizes.held };
            let class = class.and_then(|class| classes.get(class));
            reviews.ratios.extend(class.map(|class| ((class.bucket.clone(), class.pattern.clone()), sizes.ratio())));
        }
        let history = reviews.histories.entry(index).or_default();
        history.sampled = Some((now, self.log.sequence().0));
        history.best_ratio = history.best_ratio.max(all.ratio());
        let has_doubled = history.reviewed.is_some_and(|(_, had)| items >= 2 * had);
        let has_aged = |(at, _): (Instant, usize)| {
            has_doubled || now - at >= REVIEW_AGE_MAX || all.ratio() < history.best_ratio * DECAYED
        };
        if !may_log || !history.reviewed.is_none_or(has_aged) {
            return None;
        }
        (history.reviewed, history.best_ratio) = (Some((now, items)), all.ratio());

        let own = classes.iter().filter(|class| class.bucket == bucket.config.name);
        let numbers: std::collections::BTreeSet<_> = own.clone().map(|class| class.codec).collect();
        let review = Review {
            samples,
            items_per_sample: items as f64 / looked_at.max(1) as f64,
            has_doubled,
            configured: bucket.config.compress.clone().unwrap_or_default(),
            classes: own.map(|class| (class.pattern.clone(), class.codec)).collect(),
            dictionaries: numbers
                .into_iter()
                .filter_map(|number| Some((number, compression.codecs.dictionary(number)?)))
                .collect(),
        };
        let thread = std::thread::Builder::new().name("training".into()).spawn(|| {
            let verdicts = review.run();
            crate::resident::trim_own_heap(4 * SAMPLE_BYTES);
            verdicts
        });
        thread.inspect_err(|error| log::warn!("cannot train a dictionary: {error}")).ok().map(Stage::Training)
    }

    /// Logs a bucket's new classes and dictionaries as one group, if they differ from the old.
    fn log_classes(&mut self, bucket: usize, verdicts: &[Verdict]) {
        let (name, old) = (&self.buckets[bucket].config.name, &self.compression.classes);
        let mut new =
            Classes { classes: old.classes.iter().filter(|class| class.bucket != *name).cloned().collect(), ..*old };
        let mut dictionaries: Vec<(u32, &Arc<[u8]>)> = Vec::new();
        for Verdict { pattern, choice } in verdicts {
            let codec = match choice {
                Choice::Known(codec) if old.uses(*codec) => *codec,
                Choice::Plain | Choice::Known(_) => 0,
                Choice::New(bytes) => dictionaries
                    .iter()
                    .find(|(_, known)| Arc::ptr_eq(known, bytes))
                    .map(|known| known.0)
                    .unwrap_or_else(|| {
                        new.last_codec += 1;
                        dictionaries.push((new.last_codec, bytes));
                        new.last_codec
                    }),
            };
            new.classes.push(Class { bucket: name.clone(), pattern: pattern.clone(), codec });
        }
        new.classes.sort_by(|one, other| one.bucket.cmp(&other.bucket));
        let is_crowded =
            nmdb_backend::compression::Codecs::listed(&self.catalog).count() + dictionaries.len() > DICTIONARIES_MAX;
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
        self.write(&changes, Level::Async);
    }
}
