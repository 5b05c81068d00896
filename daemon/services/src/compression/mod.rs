//! Choosing what is compressed, and how. The core compresses what is written and decompresses what is read, by the
//! classes that the log names, so clients never see a compressed value.
//!
//! One task at a time runs here, in slices. `review` samples a bucket and, on a primary, logs
//! new dictionaries and classes. `recode` then brings the cached items to their class's dictionary;
//! that is each server's own affair and is not logged. `retire` rewrites the stored records that use
//! a dictionary of no class, and at last removes it.

mod recode;
mod retire;
mod review;

use std::ops::Range;

use nmdb_core::Core;
use nmdb_requests::Executor;
use serde_json::{Value, json};

use self::recode::Recode;
use self::retire::Retire;
use self::review::Reviews;
use crate::service::{Context, Service};

pub struct Compression {
    /// That of the core's classes which the tasks go by.
    revision: u64,
    reviews: Reviews,
    recode: Option<Recode>,
    retire: Retire,
}

/// Whether the daemon may log entries of its own now.
fn may_log(core: &Core) -> bool {
    !core.admission().is_read_only() && core.may_write()
}

impl Compression {
    /// `configured` has the configured classes of each bucket whose values are compressed.
    pub fn new(configured: Vec<Option<Vec<String>>>) -> Self {
        Self { revision: 0, reviews: Reviews::new(configured), recode: None, retire: Retire::default() }
    }

    fn follow_classes(&mut self, core: &Core) {
        if std::mem::replace(&mut self.revision, core.classes_revision()) != self.revision {
            self.recode = (core.classes().last_codec > 0).then(Recode::default);
            self.retire = Retire::default();
        }
    }
}

impl Service for Compression {
    fn serve(&mut self, cx: &mut Context<'_>) {
        if self.retire.is_running() {
            self.follow_classes(cx.core());
            self.retire.advance(cx.core());
        }
    }

    fn maintain(&mut self, core: &mut Core) -> bool {
        self.follow_classes(core);
        let Some(recode) = &mut self.recode else {
            self.retire.begin_if_due(core);
            return self.reviews.advance(core);
        };
        if !recode.advance(core) {
            core.forget_retired_dictionaries();
            self.reviews.note_recoded();
            self.recode = None;
        }
        true
    }

    /// Each class of a bucket, with its ratio in the latest sample.
    fn report(&self, executor: &Executor, shown: Range<usize>, report: &mut Value) {
        let core = &executor.engine.core;
        for (at, bucket) in core.buckets()[shown].iter().enumerate() {
            let classes = core.classes().classes.iter().filter(|class| class.bucket == bucket.name()).map(|class| {
                json!({
                    "pattern": class.pattern,
                    "dictionary": (class.codec != 0).then_some(class.codec),
                    "ratio": self.reviews.ratio(class).map(|ratio| (ratio * 100.0).round() / 100.0),
                })
            });
            report["buckets"][at]["compression"] = classes.collect();
        }
    }
}
