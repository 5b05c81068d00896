//! One server behind a list of endpoints: reconnecting, falling back, and repeating what is safe.
//!
//! A request is sent twice only if it changes nothing, or if the server said that it changed nothing.

use crate::connection::{Connection, Failure, Lookout};
use crate::error::is_timeout;
use crate::{Answer, Command, Endpoint, Error, Link, Operation, Options, RefusalKind, Result};

pub struct Server {
    /// Never empty.
    endpoints: Vec<Endpoint>,
    /// The endpoint that is connected, or was last.
    current: usize,
    connection: Option<Connection>,
    /// Set for a partition's primary, which is then asked to redirect and not to forward.
    lookout: Option<Box<dyn Lookout>>,
}

impl Server {
    pub fn new(endpoints: Vec<Endpoint>) -> Self {
        Self { endpoints, current: 0, connection: None, lookout: None }
    }

    pub fn in_cluster(endpoint: Endpoint, lookout: Box<dyn Lookout>) -> Self {
        Self { lookout: Some(lookout), ..Self::new(vec![endpoint]) }
    }

    pub fn is_in_cluster(&self) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.is_in_cluster)
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoints[self.current]
    }

    pub fn into_link(mut self, protocol: &str, options: &Options) -> Result<(Link, Vec<u8>)> {
        self.run_one(Command::Link { protocol: protocol.as_bytes() }.into(), options)?;
        self.connection.map(Connection::into_link).ok_or(Error::UnexpectedReply)
    }

    pub fn connect(&mut self, options: &Options) -> Result<()> {
        self.run_batch(&[], options).map(drop)
    }

    pub fn disconnect(&mut self) {
        self.connection = None;
    }

    pub fn run_one(&mut self, operation: Operation<'_>, options: &Options) -> Result<Answer> {
        only_answer(self.run_batch(&[operation], options)?)
    }

    pub fn run(&mut self, operations: &[Operation<'_>], options: &Options) -> Result<Vec<Answer>> {
        let mut answers = Vec::with_capacity(operations.len());
        while answers.len() < operations.len() {
            answers.extend(self.run_batch(&operations[answers.len()..], options)?);
        }
        Ok(answers)
    }

    /// Answers as many of `operations` as fit one batch. Tries the open connection, then each endpoint once.
    pub fn run_batch(&mut self, operations: &[Operation<'_>], options: &Options) -> Result<Vec<Answer>> {
        let open = self.connection.is_some().then_some(self.current);
        let mut failures = Vec::new();
        let mut from_a_mirror = None;
        for index in open.into_iter().chain(0..self.endpoints.len()) {
            let endpoint = || self.endpoints[index].clone();
            let connection = self.connection.take();
            let was_open = connection.is_some();
            let connection = connection.map_or_else(|| Connection::open(&self.endpoints[index], options), Ok);
            let exchanged = connection.and_then(|mut connection| {
                connection.lookout = self.lookout.take();
                let answers = connection.exchange(operations, options);
                self.lookout = connection.lookout.take();
                if matches!(answers, Ok(_) | Err(Failure::Refused(_))) {
                    self.connection = Some(connection);
                    self.current = index;
                }
                answers
            });
            match exchanged {
                Ok(answers) if self.endpoints.len() > 1 && needs_the_primary(&answers) => {
                    self.disconnect();
                    from_a_mirror = Some(answers);
                }
                Ok(answers) => return Ok(answers),
                Err(Failure::Refused(refusal)) => return Err(refusal.into()),
                Err(Failure::Unconfirmed(cause)) => return Err(Error::Unconfirmed { endpoint: endpoint(), cause }),
                Err(Failure::Harmless(cause)) if self.endpoints.len() == 1 && is_timeout(&cause) => {
                    return Err(Error::Unreachable(vec![(endpoint(), cause)]));
                }
                // A new connection to the same endpoint is still to come.
                Err(Failure::Harmless(_)) if was_open => {}
                Err(Failure::Harmless(cause)) => failures.push((endpoint(), cause)),
            }
        }
        from_a_mirror.ok_or(Error::Unreachable(failures))
    }
}

/// A refusal is an error.
pub fn only_answer(mut answers: Vec<Answer>) -> Result<Answer> {
    match answers.pop() {
        Some(Answer::Refused(refusal)) => Err(refusal.into()),
        answer => answer.ok_or(Error::UnexpectedReply),
    }
}

fn needs_the_primary(answers: &[Answer]) -> bool {
    let refused =
        |answer: &Answer| matches!(answer, Answer::Refused(refusal) if refusal.kind == RefusalKind::NotPrimary);
    !answers.is_empty() && answers.iter().all(refused)
}
