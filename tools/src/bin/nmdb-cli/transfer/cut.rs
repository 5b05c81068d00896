//! Copies all primaries of a cluster at once, and ends the copies at one consistent cut.
//!
//! Each copy stays open, and goes on with its primary's log. Once all are whole, the primaries mark their logs in the
//! same moment. A copy ends at its mark, which names the slots that count in it. If the marks do not name each slot once,
//! the cut is made again, with new copies of any new primaries.

use std::fs::File;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use indicatif::ProgressBar;
use nmdb_backend::entry::entries;
use nmdb_backend::{Change, Slot};
use nmdb_client::{Client, Endpoint, Options};
use nmdb_mirror::cluster::{CutMark, CutStep, Slots};
use nmdb_mirror::replication::Start;
use serde_json::json;

use super::backup_file::{Part, Writer};
use super::copy::Copy;

/// Each backup has a series of so many tokens, by which it tells its own marks from another's.
const TOKENS: u64 = 1 << 20;
const RETRY: Duration = Duration::from_millis(200);
/// It gives up when primaries that were being copied have been lost this often.
const LOSSES_MAX: usize = 5;

/// One partition's copy, in a temporary file.
pub struct Section {
    pub file: File,
    pub slots: Slots,
}

enum Report {
    Whole,
    /// The copy waits for the verdict. It has no mark if it was not whole there.
    Marked(u64, Option<Slots>),
}

struct Reader {
    primary: Endpoint,
    client: Client,
    is_whole: bool,
    reports: Receiver<Report>,
    /// Whether the copy ends at the mark that it has reported. Dropping this ends the thread.
    verdicts: Sender<bool>,
    thread: JoinHandle<Result<File>>,
}

/// The first mark in a run, and where it ends.
fn find_mark(run: &[u8]) -> Option<(CutMark, usize)> {
    let mut end = 0;
    entries(run).find_map(|(entry, bytes)| {
        end += bytes.len();
        let Change::Note { name: CutMark::NOTE, value: Some(json) } = entry.change else { return None };
        Some((serde_json::from_slice(json).ok()?, end))
    })
}

fn read(mut copy: Copy, file: File, series: u64, reports: &Sender<Report>, verdicts: &Receiver<bool>) -> Result<File> {
    let mut writer = Writer::section(file)?;
    loop {
        ensure!(verdicts.try_recv() != Err(TryRecvError::Disconnected), "the copy is no longer wanted");
        let was_whole = copy.is_whole;
        if was_whole && !copy.has_message()? {
            continue;
        }
        let Some((part, mut run)) = copy.receive()? else {
            copy.is_whole.then(|| reports.send(Report::Whole)).transpose()?;
            continue;
        };
        while let Some((CutMark { token, slots }, end)) = find_mark(run).filter(|_| part == Part::Log) {
            writer.write(part, run.split_off(..end).unwrap_or_default())?;
            if token / TOKENS == series {
                reports.send(Report::Marked(token, was_whole.then_some(slots)))?;
                if verdicts.recv()? {
                    return Ok(writer.finish_section()?);
                }
            }
        }
        writer.write(part, run)?;
    }
}

impl Reader {
    fn begin(primary: Endpoint, options: &Options, folder: &Path, bar: &ProgressBar, series: u64) -> Result<Self> {
        let connect = || Client::with_fallbacks(vec![primary.clone()], Options { routes: false, ..options.clone() });
        let mut client = connect()?;
        ensure!(
            !client.status()?["cluster"]["transactions"].is_null(),
            "{primary} runs an older release; upgrade it, or back each primary up by itself"
        );
        let copy = Copy::begin(connect()?, Start::OpenSnapshot, bar)?;
        let file = tempfile::tempfile_in(folder).with_context(|| format!("cannot write in {}", folder.display()))?;
        let ((report, reports), (verdicts, verdict)) = (mpsc::channel(), mpsc::channel());
        let thread = std::thread::spawn(move || read(copy, file, series, &report, &verdict));
        Ok(Self { primary, client, is_whole: false, reports, verdicts, thread })
    }

    /// The slots of this cut's mark. The copy then waits for its verdict.
    fn await_mark(&self, wanted: u64) -> Result<Option<Slots>> {
        loop {
            match self.reports.recv_timeout(self.client.options().timeout).context("a copy has ended")? {
                Report::Marked(token, slots) if token == wanted => return Ok(slots),
                Report::Marked(..) => self.verdicts.send(false)?,
                Report::Whole => {}
            }
        }
    }

    /// Lets the copy go past the marks of cuts that have failed.
    fn catch_up(&mut self) {
        for report in self.reports.try_iter() {
            match report {
                Report::Whole => self.is_whole = true,
                Report::Marked(..) => _ = self.verdicts.send(false),
            }
        }
    }

    fn join(self) -> Result<File> {
        let outcome = self.thread.join().unwrap_or_else(|_| Err(anyhow!("its thread has panicked")));
        outcome.with_context(|| format!("cannot copy {}", self.primary))
    }
}

fn step(readers: &mut [Reader], step: CutStep, token: u64) -> Result<()> {
    let ask = |client: &mut Client, primary: &Endpoint| {
        let answer = client.admin(&json!({ "command": "cut", "step": step, "token": token }));
        answer.map(drop).with_context(|| format!("at {primary}"))
    };
    std::thread::scope(|scope| {
        let clients = readers.iter_mut().map(|reader| (&mut reader.client, &reader.primary));
        let asked: Vec<_> = clients.map(|(client, primary)| scope.spawn(|| ask(client, primary))).collect();
        asked.into_iter().try_for_each(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}

/// Returns each reader's slots, with all waiting for their verdicts.
fn cut(readers: &mut [Reader], token: u64) -> Result<Vec<Slots>> {
    let marked = step(readers, CutStep::Fence, token).and_then(|()| step(readers, CutStep::Mark, token));
    marked.and(step(readers, CutStep::Release, token))?;
    let marks: Vec<_> = readers.iter().map(|reader| reader.await_mark(token)).collect();
    let all: Vec<_> = marks.iter().flatten().flatten().cloned().collect();
    let covered = all.iter().fold(Slots::default(), |covered, slots| covered.union(slots));
    if all.len() == readers.len() && [covered.len(), all.iter().map(Slots::len).sum()] == [Slot::COUNT; 2] {
        return Ok(all);
    }
    readers.iter().zip(marks).filter(|(_, mark)| mark.is_ok()).for_each(|(reader, _)| _ = reader.verdicts.send(false));
    bail!("the primaries did not have each slot once")
}

/// Once the copies are whole, it tries for as long as the client's timeout.
pub fn take(
    options: &Options,
    folder: &Path,
    bar: &ProgressBar,
    mut primaries: impl FnMut() -> Result<Vec<Endpoint>>,
) -> Result<Vec<Section>> {
    let (series, mut readers, mut losses, mut since) =
        (fastrand::u64(..1 << 32), Vec::<Reader>::new(), 0, Instant::now());
    let mut token = series * TOKENS;
    loop {
        token += 1;
        for lost in readers.extract_if(.., |reader| reader.thread.is_finished()) {
            losses += 1;
            lost.join().map(drop).or_else(|cause| if losses > LOSSES_MAX { Err(cause) } else { Ok(()) })?;
        }
        let attempt = primaries().and_then(|wanted| {
            readers.retain(|reader| wanted.contains(&reader.primary));
            for primary in wanted {
                if readers.iter().all(|reader| reader.primary != primary) {
                    readers.push(Reader::begin(primary, options, folder, bar, series)?);
                }
            }
            loop {
                readers.iter_mut().for_each(Reader::catch_up);
                if readers.iter().all(|reader| reader.is_whole) {
                    return cut(&mut readers, token);
                }
                ensure!(readers.iter().all(|reader| !reader.thread.is_finished()), "a primary was lost");
                std::thread::sleep(RETRY / 10);
                since = Instant::now();
            }
        });
        match attempt {
            Ok(slots) => {
                readers.iter().for_each(|reader| _ = reader.verdicts.send(true));
                return readers
                    .into_iter()
                    .zip(slots)
                    .map(|(it, slots)| Ok(Section { file: it.join()?, slots }))
                    .collect();
            }
            Err(cause) if since.elapsed() > options.timeout => return Err(cause.context("cannot cut the cluster")),
            Err(_) => std::thread::sleep(RETRY),
        }
    }
}
