//! Waiting: commands that park, queries to services, and questions to the database thread.

use std::any::Any;
use std::time::{Duration, Instant};

use nmdb_backend::database::Database;
use nmdb_disk::{Answer, Counted, Job, Question};

use super::Core;
use crate::halt::Halt;
use crate::mailbox::{Pending, Query, Responder};
use crate::waker::{Ticket, Waker};

impl Core {
    /// Parks a command until the query is answered, its time is up or its client leaves. A query that equals an
    /// earlier one of the same command is not sent again, and shares its answer.
    pub fn wait_for<Q>(&mut self, ticket: &mut Option<Ticket>, query: Q) -> Result<Q::Answer, Halt>
    where
        Q: Query<Answer: Clone> + Clone + PartialEq,
    {
        self.parking.wait_for(ticket, query, &mut self.mailbox, self.now.instant)
    }

    /// Sends a query for a service. It is delivered even if the answer is dropped.
    pub fn send<Q: Query>(&mut self, query: Q) -> Pending<Q::Answer> {
        let (responder, answer) = Pending::new();
        self.mailbox.post(query, responder);
        answer
    }

    #[inline]
    pub fn has_queries(&self) -> bool {
        !self.mailbox.is_empty()
    }

    /// Takes the queries of one type, oldest first.
    pub fn receive<Q: Query>(&mut self) -> Vec<(Q, Responder<Q::Answer>)> {
        self.mailbox.take()
    }

    /// For a layer above that parks a command by itself. The ticket is issued if the command has none yet.
    pub fn waker(&mut self, ticket: &mut Option<Ticket>) -> Waker {
        self.parking.waker(ticket)
    }

    /// What a layer above keeps for a command from one of its runs to the next. [`suspend`](Self::suspend) drops it.
    pub fn memory<T: Any + Default>(&mut self, ticket: &mut Option<Ticket>) -> &mut T {
        self.parking.memory(ticket)
    }

    /// As `memory`, but it stays until the command ends.
    pub fn lasting_memory<T: Any + Default>(&mut self, ticket: &mut Option<Ticket>) -> &mut T {
        self.parking.lasting_memory(ticket)
    }

    /// Has a command that parks run again after this time.
    pub fn wake_after(&mut self, ticket: &mut Option<Ticket>, time: Duration) {
        self.parking.wake_at(ticket, self.now.instant + time);
    }

    /// For a command that parks until other clients do something, or until the deadline. It holds no records meanwhile,
    /// and is cancelled as soon as its client leaves.
    pub fn idle_until(&mut self, ticket: &mut Option<Ticket>, deadline: Option<Instant>) {
        self.parking.idle_until(ticket, deadline);
    }

    /// Lets go of the records that are held for a command which goes on to others.
    pub fn release_loads(&mut self, ticket: &mut Option<Ticket>) {
        self.parking.release_loads(ticket);
    }

    /// As `memory`, if there is any.
    #[inline]
    pub fn recall<T: Any>(&self, ticket: Option<Ticket>) -> Option<&T> {
        self.parking.recall(ticket?)
    }

    #[inline]
    pub fn has_woken(&self) -> bool {
        !self.parking.woken.is_empty()
    }

    /// The commands that are to run again, oldest first.
    pub fn take_woken(&mut self) -> Vec<Ticket> {
        self.parking.woken.take()
    }

    /// When the first of the parked commands' time is up.
    #[inline]
    pub fn next_deadline(&self) -> Option<Instant> {
        self.parking.next_deadline()
    }

    /// How long a parked command goes on waiting once its client has stopped sending. `None` means to its end.
    pub fn patience_after_leaving(&self, ticket: Ticket) -> Option<Duration> {
        self.parking.patience_after_leaving(ticket)
    }

    pub fn parked_count(&self) -> usize {
        self.parking.count()
    }

    /// Forgets what a command that has ended asked for, but keeps the loads for the requests behind it.
    pub fn end_command(&mut self, ticket: Ticket) {
        self.parking.end_command(ticket);
    }

    /// For a command that must pause for longer: frees all that it can ask for again. The answers to its queries
    /// stay, so that none is sent twice.
    pub fn suspend(&mut self, ticket: &mut Option<Ticket>) {
        ticket.take_if(|ticket| !self.parking.suspend(*ticket));
    }

    /// Ends a command, or cancels it. Whoever was to answer it finds that nobody waits.
    #[inline]
    pub fn release(&mut self, ticket: &mut Option<Ticket>) {
        if let Some(ticket) = ticket.take() {
            self.parking.release(ticket);
        }
    }

    /// Runs `read` on the database thread, where it sees every entry so far. With the null store it never runs.
    pub fn ask<T: Send + 'static>(&mut self, read: impl FnOnce(&mut Database) -> T + Send + 'static) -> Answer<T> {
        let (question, answer) = Question::read(read);
        self.post(Job::Ask(question));
        answer
    }

    /// Has the store's keys counted. If `may_estimate`, the answer comes within a second.
    pub fn count_stored(&mut self, may_estimate: bool) -> Answer<Result<Counted, String>> {
        let (job, answer) = Job::count(may_estimate);
        self.post(job);
        answer
    }

    /// Queues a job behind every entry so far.
    pub(super) fn post(&mut self, job: Job) {
        if let Some(disk) = &mut self.log.disk {
            disk.post(job);
        }
    }
}
