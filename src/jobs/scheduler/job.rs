//! A job is one kind of background work. It comes in tasks.

use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Throttle;
use crate::format::{Address, JobRow};
use crate::fs::Census;

pub trait Job: Send + Sync {
    /// What there is to do, most urgent first. It changes nothing. A task must not hold a segment,
    /// whose shards could not be deleted then. It may run long after it was planned, so it looks
    /// again at what it works on.
    fn plan(self: Arc<Self>, census: &Census) -> io::Result<Vec<Task>>;

    /// Disks or orders have changed, so what it has passed over is worth another try.
    fn reset(&self) {}
}

/// As users see it. Several jobs may go by one name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum JobName {
    Repair,
    Drain,
    Compact,
    Convert,
    Rebalance,
    Scrub,
    Upload,
}

impl JobName {
    pub const ALL: [Self; 7] = [
        Self::Repair,
        Self::Drain,
        Self::Compact,
        Self::Convert,
        Self::Rebalance,
        Self::Scrub,
        Self::Upload,
    ];

    /// The name of the row that says that it has been ordered. The others follow from the roster,
    /// or have a row for each class.
    pub fn row(self) -> Option<&'static [u8]> {
        match self {
            Self::Compact => Some(JobRow::COMPACT),
            Self::Rebalance => Some(JobRow::REBALANCE),
            Self::Scrub => Some(JobRow::SCRUB),
            Self::Repair | Self::Drain | Self::Convert | Self::Upload => None,
        }
    }
}

impl fmt::Display for JobName {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(&format!("{self:?}").to_lowercase())
    }
}

type Run = Box<dyn Fn(&Throttle) -> io::Result<()> + Send + Sync>;

pub struct Task {
    pub job: JobName,
    /// The same in each plan that has this task, so that its failures add up.
    pub key: u64,
    /// Of users' data that it goes through.
    pub bytes: u64,
    /// It does not make its job show in the status.
    pub is_routine: bool,
    /// It is short and the pool needs it, so it runs while its job is paused too.
    pub is_essential: bool,
    /// How many more disks can go before what it restores is lost.
    pub margin: isize,
    /// The start of the one segment that it works on, if it may run beside such tasks on others.
    pub parallel_on: Option<Address>,
    pub run: Run,
}

impl Task {
    pub fn new(
        job: JobName,
        key: impl Hash,
        bytes: u64,
        run: impl Fn(&Throttle) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        let (key, run) = (Self::key(key), Box::new(run));
        Self {
            job,
            key,
            bytes,
            is_routine: false,
            is_essential: false,
            margin: isize::MAX,
            parallel_on: None,
            run,
        }
    }

    pub fn routine(self) -> Self {
        Self { is_routine: true, ..self }
    }

    pub fn essential(self) -> Self {
        Self { is_essential: true, ..self }
    }

    pub fn key(of: impl Hash) -> u64 {
        BuildHasherDefault::<DefaultHasher>::default().hash_one(of)
    }
}
