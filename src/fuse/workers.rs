//! Serves the reads that wait for buckets, so that a silent store holds up no call for local files.

use std::sync::OnceLock;

use crossbeam::channel::{Sender, unbounded};

const THREADS: usize = 32;

type Work = Box<dyn FnOnce() + Send>;

/// Its threads start with the first work, and end when it is dropped.
#[derive(Default)]
pub struct Workers(OnceLock<Sender<Work>>);

impl Workers {
    /// The caller does the work itself if the system gives no thread.
    pub fn run(&self, work: impl FnOnce() + Send + 'static) {
        let queue = self.0.get_or_init(|| {
            let (queue, queued) = unbounded::<Work>();
            for queued in std::iter::repeat_n(queued, THREADS) {
                let thread = std::thread::Builder::new().name("bucket reads".into());
                let _ = thread.spawn(move || queued.into_iter().for_each(|work| work()));
            }
            queue
        });
        queue.send(Box::new(work)).unwrap_or_else(|unsent| unsent.0());
    }
}
