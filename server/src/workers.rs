//! Runs blocking work on other threads. Each kind of work has its own limit, so that none waits for another.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use lmake_proto::cancel;
use tokio::sync::Semaphore;

pub struct Workers(Arc<Semaphore>);

/// Work that has been handed over. Dropping this lets it go on.
pub struct Task(Arc<AtomicBool>);

impl Workers {
    pub fn new(count: usize) -> Self {
        Self(Arc::new(Semaphore::new(count)))
    }

    pub fn spawn(&self, work: impl FnOnce() + Send + 'static) -> Task {
        let (threads, is_cancelled) = (self.0.clone(), Arc::new(AtomicBool::new(false)));
        let task = Task(is_cancelled.clone());
        tokio::spawn(async move {
            let permit = threads.acquire_owned().await;
            tokio::task::spawn_blocking(move || {
                let _scope = cancel::when(move || is_cancelled.load(Ordering::Relaxed));
                work();
                drop(permit);
            });
        });
        task
    }
}

impl Task {
    /// The work still runs and reports, but fails at its next `cancel::check`.
    pub fn cancel(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}
