//! This server's part in `nmdb-cli verify`: digests taken at an exact position of the log.

use std::collections::VecDeque;

use nmdb_backend::Change;
use nmdb_backend::database::{Digest, DigestRange};
use nmdb_mirror::verify::{Answer, NOTE, Question};
use nmdb_transport::Level;

use crate::database::{Job, MirrorJob};
use crate::engine::Engine;

/// Beyond this many, the oldest answer that nobody has fetched is dropped.
const ANSWERS_MAX: usize = 8;

#[derive(Default)]
pub struct Digests(VecDeque<(u64, Result<Answer, String>)>);

impl Digests {
    /// `None` until the log has reached the question and the digest is done.
    pub fn take(&mut self, id: u64) -> Result<Option<Answer>, String> {
        let found = self.0.iter().position(|(known, _)| *known == id);
        found.and_then(|index| self.0.remove(index)).map(|(_, answer)| answer).transpose()
    }

    fn put(&mut self, question: &Question, digest: Result<Digest, String>) {
        let answer = digest.map(|digest| Answer {
            hash: digest.hash(),
            count: digest.rows.len() as u64,
            next_after: digest.rows.last().filter(|_| digest.has_more).map(|(key, _)| key.clone()),
            rows: if question.with_rows { digest.rows } else { Vec::new() },
        });
        if self.0.len() == ANSWERS_MAX {
            self.0.pop_front();
        }
        self.0.push_back((question.id, answer));
    }
}

/// With `is_logged`, every mirror takes the digest too, as it passes this point of the log.
pub fn begin(engine: &mut Engine, question: Question, is_logged: bool) {
    if is_logged {
        let json = serde_json::to_vec(&question).unwrap_or_default();
        engine.write(&[Some(&json[..]), None].map(|value| Change::Note { name: NOTE, value }), Level::Async);
    }
    take(engine, question);
}

pub fn handle_note(engine: &mut Engine, name: &str, value: &[u8]) {
    if name == NOTE
        && let Ok(question) = serde_json::from_slice(value)
    {
        take(engine, question);
    }
}

fn take(engine: &mut Engine, question: Question) {
    let is_asked = |(bucket, number, _): &(&str, u8, _)| (*bucket, *number) == (&question.bucket, question.number);
    let Some((.., keyspace)) = engine.catalog.keyspaces().find(is_asked).filter(|_| engine.log.disk.is_some()) else {
        return engine.replication.digests.put(&question, Ok(Digest::default()));
    };
    let Question { now_ms, with_versions, .. } = question;
    let range = DigestRange { keyspace, after: question.after.clone(), now_ms, with_versions };
    // The job must follow the entries so far, and come before any later one.
    engine.log.end_turn();
    engine.post(Job::Mirror(MirrorJob::AskExactly(Box::new(move |database| {
        let digest = database.digest(&range).map_err(|error| error.to_string());
        Box::new(move |engine| engine.replication.digests.put(&question, digest))
    }))));
    engine.log.send(false);
}
