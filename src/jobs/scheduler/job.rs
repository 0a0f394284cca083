//! A job is one kind of background work. It comes in tasks, which run one at a time.

use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::io;

use serde::{Deserialize, Serialize};

use super::Throttle;
use crate::format::JobRow;
use crate::fs::Census;

pub trait Job: Send + Sync {
    /// What there is to do, most urgent first. It changes nothing. A task must not hold a segment,
    /// whose shards could not be deleted then.
    fn plan(&self, census: &Census) -> io::Result<Vec<Task<'_>>>;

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
}

impl JobName {
    /// The name of the row that says that it has been ordered. The others follow from the roster.
    pub fn row(self) -> Option<&'static [u8]> {
        match self {
            Self::Compact => Some(JobRow::COMPACT),
            Self::Rebalance => Some(JobRow::REBALANCE),
            Self::Scrub => Some(JobRow::SCRUB),
            Self::Repair | Self::Drain | Self::Convert => None,
        }
    }
}

impl fmt::Display for JobName {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(&format!("{self:?}").to_lowercase())
    }
}

type Run<'a> = Box<dyn FnOnce(&Throttle) -> io::Result<()> + 'a>;

pub struct Task<'a> {
    pub job: JobName,
    /// The same in each plan that has this task, so that its failures add up.
    pub key: u64,
    /// Of users' data that it goes through.
    pub bytes: u64,
    /// It does not make its job show in the status.
    pub is_routine: bool,
    pub run: Run<'a>,
}

impl<'a> Task<'a> {
    pub fn new(
        job: JobName,
        key: impl Hash,
        bytes: u64,
        run: impl FnOnce(&Throttle) -> io::Result<()> + 'a,
    ) -> Self {
        Self { job, key: Self::key(key), bytes, is_routine: false, run: Box::new(run) }
    }

    pub fn routine(
        job: JobName,
        key: impl Hash,
        run: impl FnOnce(&Throttle) -> io::Result<()> + 'a,
    ) -> Self {
        Self { is_routine: true, ..Self::new(job, key, 0, run) }
    }

    pub fn key(of: impl Hash) -> u64 {
        BuildHasherDefault::<DefaultHasher>::default().hash_one(of)
    }
}
