//! Reviewing a bucket's compression from a sample of it. This takes a second or so, on a side thread.
//!
//! Keys are grouped by the configured patterns, then by patterns learned from the keys. A group
//! keeps its dictionary while that is nearly as good as a new one, shares another group's if that
//! is, and gets a new one only if the bytes saved pay for it. All is judged on values that the
//! dictionary was not trained on.

use std::collections::HashMap;
use std::sync::Arc;

use super::classes::candidates;
use super::{Codec, quick};
use crate::glob;

/// A class needs this many of the samples.
const SAMPLES_MIN: usize = 100;
const CLASSES_MAX: usize = 16;
/// One sample in this many is kept out of the training, for judging.
const JUDGED_EVERY: usize = 5;
const DICTIONARY_BYTES_MAX: usize = 112 << 10;
/// A dictionary with its tables takes about this many times its length in memory.
const DICTIONARY_COST: usize = 8;
/// A class is compressed only if it then takes no more than this part of its size.
const PAYS_BELOW: f64 = 0.9;
/// A dictionary that exists is as good as a new one up to this factor, and as another that exists.
const DECAY_TOLERATED: f64 = 1.12;
const ALIKE_WITHIN: f64 = 1.05;
/// In place of `DECAY_TOLERATED` for a class's own dictionary, once the bucket has doubled. That one was
/// learned from the first values alone, and recompressing at each doubling costs no more than writing them did.
const OUTGROWN_TOLERATED: f64 = 1.02;
/// The quick format is chosen unless its frames are longer than zstd's by more than this factor.
const QUICK_WITHIN: f64 = 1.1;

pub struct Sample {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

pub struct Review {
    pub samples: Vec<Sample>,
    /// How many items of the bucket each sample stands for.
    pub items_per_sample: f64,
    /// Whether the bucket has twice the items that it had at its last review.
    pub has_doubled: bool,
    pub configured: Vec<String>,
    /// The bucket's classes, as pattern and codec.
    pub classes: Vec<(String, u32)>,
    /// The dictionaries of those classes, oldest first.
    pub dictionaries: Vec<(u32, Arc<[u8]>)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Choice {
    Plain,
    Known(u32),
    /// Classes that are to share a new dictionary have the same `Arc`.
    New(Arc<[u8]>),
}

#[derive(Clone, Debug)]
pub struct Verdict {
    pub pattern: String,
    pub choice: Choice,
}

impl Review {
    /// The bucket's classes from now on, in the order of matching.
    pub fn run(self) -> Vec<Verdict> {
        let patterns = self.patterns();
        let mut groups = vec![Vec::new(); patterns.len()];
        for sample in &self.samples {
            let index = patterns.iter().position(|pattern| glob::matches(pattern.as_bytes(), &sample.key));
            index.into_iter().for_each(|index| groups[index].push(sample.value.as_slice()));
        }
        let known =
            self.dictionaries.iter().map(|(number, bytes)| (Choice::Known(*number), Codec::new(Arc::clone(bytes))));
        let mut codecs: Vec<_> = known.collect();
        let judge = |(pattern, values): (String, Vec<&[u8]>)| {
            let current = self.classes.iter().find(|(known, _)| *known == pattern).map(|&(_, codec)| codec);
            let choice = match current {
                _ if values.len() >= SAMPLES_MIN => self.choose(&values, current, &mut codecs),
                // Too few of its keys were seen to judge it; if none were, it has died out.
                Some(codec) if codec != 0 && !values.is_empty() => Choice::Known(codec),
                _ => return None,
            };
            Some(Verdict { pattern, choice })
        };
        patterns.into_iter().zip(groups).filter_map(judge).collect()
    }

    /// The configured patterns, and then the known and the learned ones, narrowest first.
    fn patterns(&self) -> Vec<String> {
        let is_taken =
            |patterns: &[String], key: &[u8]| patterns.iter().any(|pattern| glob::matches(pattern.as_bytes(), key));
        let mut patterns = self.configured.clone();
        for breadth in 0..3 {
            let mut counts = HashMap::<_, usize>::new();
            for sample in self.samples.iter().filter(|sample| !is_taken(&patterns, &sample.key)) {
                *counts.entry(std::mem::take(&mut candidates(&sample.key)[breadth])).or_default() += 1;
            }
            let is_known = |pattern: &String| self.classes.iter().any(|(known, _)| known == pattern);
            let mut found: Vec<_> =
                counts.into_iter().filter(|(pattern, count)| *count >= SAMPLES_MIN || is_known(pattern)).collect();
            found.retain(|(pattern, _)| breadth == 2 || pattern != "*");
            found.sort_by(|one, other| (other.1, &one.0).cmp(&(one.1, &other.0)));
            found.truncate((CLASSES_MAX + self.configured.len() + breadth / 2).saturating_sub(patterns.len() + 1));
            patterns.extend(found.into_iter().map(|(pattern, _)| pattern));
        }
        let literal_bytes = |pattern: &String| pattern.bytes().filter(|&byte| byte != b'*').count();
        patterns[self.configured.len()..]
            .sort_by_cached_key(|pattern| (std::cmp::Reverse(literal_bytes(pattern)), pattern.clone()));
        patterns
    }

    fn choose(&self, values: &[&[u8]], current: Option<u32>, codecs: &mut Vec<(Choice, Codec)>) -> Choice {
        let part = |is_judged: bool| {
            values.iter().enumerate().filter(move |(index, _)| (index % JUDGED_EVERY == 0) == is_judged)
        };
        let judged: Vec<_> = part(true).map(|(_, value)| *value).collect();
        let plain = judged.iter().map(|value| value.len()).sum::<usize>() as f64;
        let scale = self.items_per_sample * JUDGED_EVERY as f64;

        // The oldest that is about as good as the best, so that classes which are alike end up sharing one.
        let sizes: Vec<_> = codecs.iter_mut().map(|(_, codec)| compressed_bytes(codec, &judged)).collect();
        let best = sizes.iter().copied().fold(plain, f64::min);
        let existing = sizes.iter().position(|&size| size <= best * ALIKE_WITHIN && size <= plain * PAYS_BELOW);
        let so_far = existing.map_or(plain, |index| sizes[index]);

        let affordable = (plain * scale) as usize / (4 * DICTIONARY_COST);
        if let Some(trained) = train(part(false).map(|(_, value)| *value), affordable) {
            let (codec, size) = in_best_format(&trained, &judged);
            let dictionary = Arc::clone(&codec.dictionary);
            let tolerated =
                existing.map_or(DECAY_TOLERATED, |index| self.tolerance(current, &codecs[index], &dictionary));
            let is_better = size <= plain * PAYS_BELOW && size * tolerated < so_far;
            if is_better && (so_far - size) * scale > (DICTIONARY_COST * dictionary.len()) as f64 {
                codecs.push((Choice::New(Arc::clone(&dictionary)), codec));
                return Choice::New(dictionary);
            }
        }
        existing.map_or(Choice::Plain, |index| codecs[index].0.clone())
    }

    /// A small gain is no reason to stop sharing a dictionary, or to change to the slower format.
    fn tolerance(&self, current: Option<u32>, (choice, codec): &(Choice, Codec), new: &[u8]) -> f64 {
        let users = self.classes.iter().filter(|(_, number)| Some(*number) == current).count();
        let is_own = users == 1 && current.is_some_and(|number| *choice == Choice::Known(number));
        let is_same_format = codec.dictionary.starts_with(&quick::MAGIC) == new.starts_with(&quick::MAGIC);
        if self.has_doubled && is_own && is_same_format { OUTGROWN_TOLERATED } else { DECAY_TOLERATED }
    }
}

/// A dictionary from zstd's training serves the quick format too, under that one's magic number.
fn in_best_format(trained: &[u8], judged: &[&[u8]]) -> (Codec, f64) {
    let renamed = [&quick::MAGIC[..], trained.get(quick::MAGIC.len()..).unwrap_or_default()].concat();
    let [quick, zstd] = [&renamed, trained].map(|dictionary| {
        let mut codec = Codec::new(dictionary.into());
        let size = compressed_bytes(&mut codec, judged);
        (codec, size)
    });
    if quick.1 <= zstd.1 * QUICK_WITHIN { quick } else { zstd }
}

fn compressed_bytes(codec: &mut Codec, values: &[&[u8]]) -> f64 {
    let mut out = Vec::new();
    values.iter().map(|value| if codec.compress(value, &mut out) { out.len() } else { value.len() }).sum::<usize>()
        as f64
}

fn train<'a>(values: impl Iterator<Item = &'a [u8]>, bytes_max: usize) -> Option<Vec<u8>> {
    let (mut joined, mut lengths) = (Vec::new(), Vec::new());
    for value in values {
        joined.extend_from_slice(value);
        lengths.push(value.len());
    }
    let mut dictionary = Vec::with_capacity((joined.len() / 10).min(bytes_max).clamp(1 << 10, DICTIONARY_BYTES_MAX));
    zstd_safe::train_from_buffer(&mut dictionary, &joined, &lengths).ok().map(|_| dictionary)
}
