//! Work on a large result that needs nothing of the core. One thread does it, so that other clients do not wait.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};

use nmdb_backend::background::{Rank, give_way};

/// Work on no more than this is done at once.
const INLINE_BYTES_MAX: usize = 128 << 10;

type Job = Box<dyn FnOnce() + Send>;

/// Its thread starts with its first job.
#[derive(Default)]
pub struct Helper(Option<mpsc::Sender<Job>>);

struct Task<T> {
    work: Option<Box<dyn FnOnce() -> T + Send>>,
    result: Option<T>,
}

/// A result to come. Work that has not begun is dropped with it.
pub struct Aside<T> {
    task: Arc<Mutex<Task<T>>>,
    /// What the work holds meanwhile.
    pub bytes: usize,
}

fn lock<T>(task: &Mutex<Task<T>>) -> MutexGuard<'_, Task<T>> {
    task.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<T> Aside<T> {
    /// Gives the result once.
    pub fn take(&self) -> Option<T> {
        lock(&self.task).result.take()
    }
}

impl Helper {
    /// For work whose time follows the `bytes` that it is given.
    pub fn run<T: Send + 'static>(&mut self, bytes: usize, work: impl FnOnce() -> T + Send + 'static) -> Aside<T> {
        if bytes > INLINE_BYTES_MAX {
            return self.hand_over(bytes, work);
        }
        Aside { task: Arc::new(Mutex::new(Task { work: None, result: Some(work()) })), bytes }
    }

    /// If no thread can be started, the work is done at once.
    pub fn hand_over<T: Send + 'static>(
        &mut self,
        bytes: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Aside<T> {
        let task = Arc::new(Mutex::new(Task { work: Some(Box::new(work)), result: None }));
        let awaited = Arc::downgrade(&task);
        let job: Job = Box::new(move || {
            let Some(task) = awaited.upgrade() else { return };
            let work = lock(&task).work.take();
            let result = work.map(|work| work());
            lock(&task).result = result;
        });
        self.0 = self.0.take().or_else(start);
        match &self.0 {
            Some(jobs) => jobs.send(job).unwrap_or_else(|mpsc::SendError(job)| job()),
            None => job(),
        }
        Aside { task, bytes }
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
