//! Documents that a filter would take too long for in one step. They can be judged on another thread.

use crate::document::Document;
use crate::filter::Filter;
use crate::plan::Plan;
use crate::schema::Schema;

/// The work of judging, as the document's bytes times the filter's conditions, that is done in a step.
const WORK_MAX: usize = 128 << 10;

#[derive(Default)]
pub struct Unjudged {
    /// With their keys.
    documents: Vec<(Vec<u8>, Vec<u8>)>,
    bytes: usize,
}

pub struct Verdict {
    pub key: Vec<u8>,
    pub document: Vec<u8>,
    pub is_match: bool,
}

impl Plan {
    #[inline]
    pub fn is_quick_to_judge(&self, document: &[u8]) -> bool {
        document.len() * self.conditions <= WORK_MAX
    }
}

impl Unjudged {
    pub fn add(&mut self, key: &[u8], document: &[u8]) {
        self.bytes += key.len() + document.len();
        self.documents.push((key.into(), document.into()));
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn judge(self, schema: &Schema, filter: &Filter, now_ms: u64) -> Vec<Verdict> {
        let judge = |(key, document): (_, Vec<u8>)| Verdict {
            is_match: filter.matches(schema, &Document::new(&document, now_ms)),
            key,
            document,
        };
        self.documents.into_iter().map(judge).collect()
    }
}
