//! This server's part in `nmdb-cli verify`: digests taken at an exact position of the log.

use std::collections::VecDeque;

use nmdb_backend::Change;
use nmdb_backend::database::{Digest, DigestRange};
use nmdb_core::Core;
use nmdb_mirror::verify::{Answer, NOTE, Question};
use nmdb_transport::Level;

/// Beyond this many, the oldest digest that nobody has fetched is dropped.
const DIGESTS_MAX: usize = 8;

#[derive(Default)]
pub struct Digests(VecDeque<(Question, nmdb_core::Answer<Result<Digest, String>>)>);

impl Digests {
    /// `None` until the log has reached the question and the digest is done.
    pub fn take(&mut self, id: u64) -> Result<Option<Answer>, String> {
        let mut asked = self.0.iter().enumerate().filter(|(_, (question, _))| question.id == id);
        let Some((index, digest)) = asked.find_map(|(index, (_, digest))| Some((index, digest.take()?))) else {
            return Ok(None);
        };
        let (with_rows, digest) = (self.0.remove(index).is_some_and(|(question, _)| question.with_rows), digest?);
        Ok(Some(Answer {
            hash: digest.hash(),
            count: digest.rows.len() as u64,
            next_after: digest.rows.last().filter(|_| digest.has_more).map(|(key, _)| key.clone()),
            rows: if with_rows { digest.rows } else { Vec::new() },
        }))
    }

    /// With `is_logged`, every mirror takes the digest too, as it passes this point of the log.
    pub fn begin(&mut self, core: &mut Core, question: Question, is_logged: bool) {
        if is_logged {
            let json = serde_json::to_vec(&question).unwrap_or_default();
            core.write(&[Some(&json[..]), None].map(|value| Change::Note { name: NOTE, value }), Level::Async);
        }
        let is_asked = |(bucket, number, _): &(&str, u8, _)| (*bucket, *number) == (&question.bucket, question.number);
        let found = core.catalog().keyspaces().find(is_asked).filter(|_| core.has_store());
        let digest =
            found.map(|(.., keyspace)| keyspace).map_or(nmdb_core::Answer::ready(Ok(Digest::default())), |keyspace| {
                let Question { now_ms, with_versions, .. } = question;
                let range = DigestRange { keyspace, after: question.after.clone(), now_ms, with_versions };
                core.ask_exactly(move |database| database.digest(&range).map_err(|error| error.to_string()))
            });
        if self.0.len() == DIGESTS_MAX {
            self.0.pop_front();
        }
        self.0.push_back((question, digest));
    }

    pub fn handle_note(&mut self, core: &mut Core, name: &str, value: &[u8]) {
        if name == NOTE
            && let Ok(question) = serde_json::from_slice(value)
        {
            self.begin(core, question, false);
        }
    }
}
