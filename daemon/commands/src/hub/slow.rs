//! The commands that have held up the event loop, for `SLOWLOG` and `LATENCY`.

use std::collections::{BTreeMap, VecDeque};

/// So much of a command is kept, as in Redis.
const WORDS_MAX: usize = 32;
const WORD_BYTES_MAX: usize = 128;
/// The spikes that are kept of each kind, one for each second that had any.
const SPIKES_MAX: usize = 160;

pub struct SlowCommand {
    pub id: u64,
    pub unix_s: u64,
    pub micros: u64,
    pub words: Vec<Vec<u8>>,
    pub address: String,
    pub client_name: String,
}

#[derive(Default)]
pub struct Spikes {
    /// Unix seconds and milliseconds, oldest first.
    pub recent: VecDeque<(u64, u64)>,
    pub worst_ms: u64,
    pub total_ms: u64,
    pub count: u64,
}

#[derive(Default)]
pub struct SlowLog {
    /// Newest first.
    pub commands: VecDeque<SlowCommand>,
    added: u64,
    pub spikes: BTreeMap<&'static str, Spikes>,
}

pub fn shortened(words: &[&[u8]]) -> Vec<Vec<u8>> {
    let short = |word: &&[u8]| match word.split_at_checked(WORD_BYTES_MAX).filter(|(_, rest)| !rest.is_empty()) {
        Some((start, rest)) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
        None => word.to_vec(),
    };
    let shown = if words.len() > WORDS_MAX { WORDS_MAX - 1 } else { words.len() };
    let rest = (shown < words.len()).then(|| format!("... ({} more arguments)", words.len() - shown).into_bytes());
    words[..shown].iter().map(short).chain(rest).collect()
}

impl SlowLog {
    pub fn add(&mut self, command: SlowCommand, length_max: usize) {
        self.commands.push_front(SlowCommand { id: self.added, ..command });
        self.commands.truncate(length_max);
        self.added += 1;
    }

    pub fn add_spike(&mut self, event: &'static str, unix_s: u64, ms: u64) {
        let spikes = self.spikes.entry(event).or_default();
        (spikes.worst_ms, spikes.total_ms, spikes.count) =
            (spikes.worst_ms.max(ms), spikes.total_ms + ms, spikes.count + 1);
        match spikes.recent.back_mut() {
            Some((at, worst)) if *at == unix_s => *worst = ms.max(*worst),
            _ => spikes.recent.push_back((unix_s, ms)),
        }
        spikes.recent.drain(..spikes.recent.len().saturating_sub(SPIKES_MAX));
    }
}
