//! The names by which users know the jobs.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::format::JobRow;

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
