//! Rebalancing when a trigger fires. The survey can take long, so it runs beside the rounds.

use std::path::PathBuf;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use nmdb_client::Options;
use nmdb_mirror::cluster::{Proposal, Reason, State, Survey, rebalance};

use crate::Trouble;

/// The least time from the end of one survey to the start of the next.
const PAUSE: Duration = Duration::from_secs(2);

pub struct Planner {
    options: Options,
    peer_ca: Option<PathBuf>,
    survey: Option<JoinHandle<Result<Survey>>>,
    next_at: Instant,
    trouble: Trouble,
}

impl Planner {
    pub fn new(options: Options, peer_ca: Option<PathBuf>) -> Self {
        Self { options, peer_ca, survey: None, next_at: Instant::now(), trouble: Trouble::default() }
    }

    /// A survey becomes a plan only if a rebalancing is still due when it ends.
    pub fn poll(&mut self, state: &State, due: Option<Reason>) -> Option<Proposal> {
        if self.survey.is_none() && due.is_some() && Instant::now() >= self.next_at {
            let (state, options, peer_ca) = (state.clone(), self.options.clone(), self.peer_ca.clone());
            self.survey = Some(std::thread::spawn(move || nmdb_cluster::survey(&state, &options, peer_ca.as_deref())));
        }
        let survey = self.survey.take_if(|survey| survey.is_finished())?.join();
        self.next_at = Instant::now() + PAUSE;
        let (survey, reason) = (survey.unwrap_or_else(|_| Err(anyhow!("the survey has panicked"))), due?);
        self.trouble.note(survey.and_then(|survey| Ok(rebalance(state, &survey, reason)?.2)))
    }
}
