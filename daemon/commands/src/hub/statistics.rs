//! How often each command has run and failed, for `INFO` and `LATENCY HISTOGRAM`.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;

/// Further error codes, and further names of unknown commands, are counted together under `OTHERS`.
const NAMES_MAX: usize = 128;
const NAME_BYTES_MAX: usize = 64;
const OTHERS: &str = "others";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Done,
    /// It has run, and replied with an error.
    Failed,
    /// It was not let run.
    Rejected,
    /// Its request has been refused, forwarded or given up.
    Halted,
}

/// One command of a request.
#[derive(Clone, Copy)]
pub struct Call {
    pub name: &'static str,
    pub fate: Fate,
    /// What it took, if it was timed, and for how many calls that stands.
    pub time: Option<(Duration, u32)>,
}

#[derive(Default)]
pub struct Tally {
    pub calls: u64,
    pub failed: u64,
    pub rejected: u64,
    pub nanos: u64,
    /// The calls that took up to 1, 2, 4 and so on microseconds.
    pub by_time: [u64; 24],
}

#[derive(Default)]
pub struct Statistics {
    /// By the address of the name, which is quicker to hash than its text. One name may have several.
    commands: HashMap<*const u8, (&'static str, Tally)>,
    pub errors: BTreeMap<String, u64>,
    pub unknown: BTreeMap<String, u64>,
    /// The fields of hashes that writes have removed because their time had passed.
    pub expired_fields: u64,
    /// What the server's own counters were at `CONFIG RESETSTAT`.
    pub base: BTreeMap<&'static str, u64>,
}

fn count(counts: &mut BTreeMap<String, u64>, name: &[u8]) {
    let is_plain = |byte: &&u8| byte.is_ascii_alphanumeric() || b"._-|".contains(byte);
    let name: String =
        name.iter().take(NAME_BYTES_MAX).map(|byte| if is_plain(&byte) { char::from(*byte) } else { '?' }).collect();
    let has_room = counts.len() < NAMES_MAX || counts.contains_key(&name);
    *counts.entry(if has_room { name } else { OTHERS.into() }).or_default() += 1;
}

impl Tally {
    pub fn add_time(&mut self, time: Duration, weight: u32) {
        let step = (time.as_micros() as u64).next_power_of_two().ilog2() as usize;
        self.nanos += time.as_nanos() as u64 * u64::from(weight);
        self.by_time[step.min(self.by_time.len() - 1)] += u64::from(weight);
    }

    fn absorb(&mut self, other: &Self) {
        self.calls += other.calls;
        self.failed += other.failed;
        self.rejected += other.rejected;
        self.nanos += other.nanos;
        self.by_time.iter_mut().zip(other.by_time).for_each(|(count, more)| *count += more);
    }

    /// A bound, in microseconds, on the time of this share of the calls.
    pub fn quantile(&self, share: f64) -> u64 {
        let (wanted, mut seen) = (self.by_time.iter().sum::<u64>() as f64 * share, 0);
        let reaches = |count: &u64| {
            seen += count;
            seen as f64 >= wanted
        };
        1 << self.by_time.iter().position(reaches).unwrap_or(0)
    }
}

impl Statistics {
    #[inline]
    pub fn of(&mut self, name: &'static str) -> &mut Tally {
        &mut self.commands.entry(name.as_ptr()).or_insert_with(|| (name, Tally::default())).1
    }

    #[inline]
    pub fn add(&mut self, Call { name, fate, time }: Call, is_refused: bool) {
        if fate == Fate::Halted && !is_refused {
            return;
        }
        let (tally, fate) = (self.of(name), if is_refused { Fate::Rejected } else { fate });
        tally.calls += u64::from(fate != Fate::Rejected);
        tally.failed += u64::from(fate == Fate::Failed);
        tally.rejected += u64::from(fate == Fate::Rejected);
        time.into_iter().for_each(|(time, weight)| tally.add_time(time, weight));
    }

    pub fn add_error(&mut self, text: &str) {
        count(&mut self.errors, text.split(' ').next().filter(|code| !code.is_empty()).unwrap_or("ERR").as_bytes());
    }

    pub fn add_unknown(&mut self, name: &[u8]) {
        count(&mut self.unknown, &name[..name.len().min(NAME_BYTES_MAX)].to_ascii_lowercase());
    }

    pub fn by_name(&self) -> BTreeMap<&'static str, Tally> {
        let mut all = BTreeMap::<_, Tally>::new();
        self.commands.values().for_each(|(name, tally)| all.entry(*name).or_default().absorb(tally));
        all
    }

    pub fn reset(&mut self, base: BTreeMap<&'static str, u64>) {
        *self = Self { base, ..Self::default() };
    }
}
