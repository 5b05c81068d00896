//! Work on a large result that needs nothing of the core. One thread does it, so that other clients do not wait.

use std::sync::{Arc, Mutex, PoisonError, mpsc};

use nmdb_backend::background::{Rank, give_way};
use nmdb_transport::{Refusal, RefusalKind};

/// Work on no more than this is done at once.
const INLINE_BYTES_MAX: usize = 128 << 10;

type Job = Box<dyn FnOnce() + Send>;

/// Its thread starts with its first job. Each request has at most one job waiting.
#[derive(Default)]
pub struct Helper(Option<mpsc::Sender<Job>>);

/// A result to come. A job that has not begun is dropped with it.
pub struct Aside<T> {
    result: Arc<Mutex<Option<T>>>,
    /// What the work holds meanwhile.
    pub bytes: usize,
}

impl<T> Aside<T> {
    /// Gives the result once.
    pub fn take(&self) -> Option<T> {
        self.result.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}

impl Helper {
    /// For work whose time follows the `bytes` that it is given.
    pub fn run<T: Send + 'static>(
        &mut self,
        bytes: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<Aside<T>, Refusal> {
        if bytes > INLINE_BYTES_MAX {
            return self.hand_over(bytes, work);
        }
        Ok(Aside { result: Arc::new(Mutex::new(Some(work()))), bytes })
    }

    pub fn hand_over<T: Send + 'static>(
        &mut self,
        bytes: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<Aside<T>, Refusal> {
        let result = Arc::new(Mutex::new(None));
        let awaited = Arc::downgrade(&result);
        let job = move || {
            if let Some(result) = awaited.upgrade() {
                let done = work();
                *result.lock().unwrap_or_else(PoisonError::into_inner) = Some(done);
            }
        };
        let no_thread = || Refusal::new(RefusalKind::Busy, "no thread could be started for the query; try again");
        self.0 = self.0.take().or_else(start);
        self.0.as_ref().ok_or_else(no_thread)?.send(Box::new(job)).map_err(|_| no_thread())?;
        Ok(Aside { result, bytes })
    }
}

fn start() -> Option<mpsc::Sender<Job>> {
    let (sender, jobs) = mpsc::channel::<Job>();
    let work = move || {
        give_way(Rank::Upkeep);
        jobs.into_iter().for_each(|job| job());
    };
    std::thread::Builder::new().name("queries".into()).spawn(work).ok().map(|_| sender)
}
