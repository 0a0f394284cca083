//! Which snapshots are kept. Pure.
//!
//! Rules count the periods that have a snapshot, and not the time that has passed. A machine that
//! was off, an unchanged pool or a wrong clock so never costs more than one snapshot for each new one.

use std::fmt;
use std::str::FromStr;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::text::timestamp;

const RULES: [&str; 6] = ["last", "hourly", "daily", "weekly", "monthly", "yearly"];
const MAX_COUNT: u32 = 10_000;

/// For each rule, of how many periods it keeps the last snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention([u32; 6]);

impl Default for Retention {
    fn default() -> Self {
        Self([0, 24, 30, 0, 12, 0])
    }
}

impl Retention {
    /// The times are in seconds since 1970, in the order in which the snapshots were taken. The
    /// newest is always kept.
    pub fn keeps(&self, times: &[u64]) -> Vec<bool> {
        let mut is_kept = vec![false; times.len()];
        for (rule, count) in RULES.into_iter().zip(self.0) {
            let period = |at: &usize| match rule {
                "last" => at.to_string(),
                "hourly" => timestamp(times[*at])[..13].into(),
                "daily" => timestamp(times[*at])[..10].into(),
                // 1970 began on a Thursday.
                "weekly" => ((times[*at] / 86_400 + 3) / 7).to_string(),
                "monthly" => timestamp(times[*at])[..7].into(),
                _ => timestamp(times[*at])[..4].into(),
            };
            let count = count.max((rule == "last").into()) as usize;
            (0..times.len()).rev().unique_by(period).take(count).for_each(|at| is_kept[at] = true);
        }
        is_kept
    }
}

impl FromStr for Retention {
    type Err = String;

    /// As `hourly=24,daily=30`, or as a table in TOML.
    fn from_str(text: &str) -> Result<Self, String> {
        let (text, mut counts) = (text.to_lowercase(), [None; 6]);
        let list = text.trim().trim_start_matches('{').trim_end_matches('}');
        for item in list.split(',').map(str::trim).filter(|it| !it.is_empty()) {
            let (rule, count) = item
                .split_once('=')
                .ok_or_else(|| format!("{item:?} is not a rule and a count, such as daily=30"))?;
            let (rule, count) = (rule.trim(), count.trim());
            let at = RULES.iter().position(|it| *it == rule).ok_or_else(|| {
                format!("there is no rule {rule:?}; there are {}", RULES.join(", "))
            })?;
            let count = count.parse().ok().filter(|it| *it <= MAX_COUNT).ok_or_else(|| {
                format!("`{rule}` is {count:?}, and must be a whole number from 0 to {MAX_COUNT}")
            })?;
            if counts[at].replace(count).is_some() {
                return Err(format!("`{rule}` is given twice"));
            }
        }
        let counts = counts.map(Option::unwrap_or_default);
        match counts == [0; 6] {
            true => Err("it keeps nothing; give a rule, such as daily=30 or last=1".into()),
            false => Ok(Self(counts)),
        }
    }
}

impl fmt::Display for Retention {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let rules = RULES.iter().zip(self.0).filter(|it| it.1 > 0);
        formatter.pad(&rules.map(|(rule, count)| format!("{rule}={count}")).join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: u64 = 3600;
    /// Monday, 5 January 2026.
    const START: u64 = 1_767_571_200;

    /// What is left if it prunes after each snapshot.
    fn left(rules: &str, times: impl IntoIterator<Item = u64>) -> Vec<u64> {
        let (retention, mut left) = (rules.parse::<Retention>().unwrap(), Vec::new());
        for time in times {
            left.push(time);
            let mut is_kept = retention.keeps(&left).into_iter();
            left.retain(|_| is_kept.next().unwrap());
        }
        left
    }

    #[test]
    fn the_last_of_each_period_stays() {
        let hours = (0..24 * 30).map(|hour| START + hour * HOUR);
        let left = left("{ hourly = 2, daily = 2, weekly = 2, monthly = 2, yearly = 9 }", hours);
        let left = left.into_iter().map(|time| timestamp(time)[5..13].to_owned()).collect_vec();
        assert_eq!(left, ["01-31T23", "02-01T23", "02-02T23", "02-03T22", "02-03T23"]);
    }

    #[test]
    fn a_clock_that_jumps_by_years_and_back_costs_one_snapshot_for_each_new_one() {
        let days = || (0..10).map(|day| START + day * 24 * HOUR);
        let wrong = [START + 90_000 * HOUR, 1000, START + 241 * HOUR];
        assert_eq!(
            left("daily=10", days().chain(wrong)),
            days().skip(3).chain(wrong).collect_vec()
        );
    }

    #[test]
    fn rules_are_read_as_they_are_written_and_slips_are_refused() {
        assert_eq!(Retention::default().to_string().parse(), Ok(Retention::default()));
        for text in ["", "daily", "dayly=3", "daily=-1", "daily=10001", "daily=0", "last=1,last=2"]
        {
            assert!(text.parse::<Retention>().is_err(), "{text}");
        }
    }
}
