//! The commands that steer the disks, which are numbered from 0. Seconds are the clock's: the
//! slow-down does not stretch a spin-up, and is included in `busy_seconds`.
//!
//! | command | effect |
//! |---|---|
//! | `counters` | Answers with a JSON array that has an object for each disk. |
//! | `standby DISK SECONDS` | Its next request waits so long. 0 wakes it. |
//! | `slow DISK FACTOR` | It takes so many times as long. 1 restores it. |
//! | `hang DISK`, `release DISK` | It answers nothing in between. |
//!
//! The other answers are `ok`, and `error:` with a reason.

use std::io::{self, BufRead, Write};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::disk::Disk;
use crate::model::Counters;

pub fn serve(disks: &[Disk], input: impl BufRead, mut output: impl Write) -> io::Result<()> {
    writeln!(output, "ready")?;
    for line in input.lines() {
        let answer = obey(disks, &line?).unwrap_or_else(|error| format!("error: {error:#}"));
        writeln!(output, "{answer}")?;
    }
    Ok(())
}

pub fn factor(text: &str) -> Result<f64> {
    let value = text.parse().unwrap_or(f64::NAN);
    ensure!((0.001..=1000.0).contains(&value), "{text} is not a factor from 0.001 to 1000");
    Ok(value)
}

fn seconds(text: &str) -> Result<Duration> {
    let value = text.parse().unwrap_or(f64::NAN);
    ensure!((0.0..=3600.0).contains(&value), "{text} is not a time from 0 to 3600 seconds");
    Ok(Duration::from_secs_f64(value))
}

fn obey(disks: &[Disk], line: &str) -> Result<String> {
    let disk = |text: &str| {
        let found = text.parse().ok().and_then(|number: usize| disks.get(number));
        found.with_context(|| format!("there is no disk {text}"))
    };
    match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["counters"] => {
            let all = disks.iter().map(|it| json(it.with_drive(|drive| drive.counters())));
            return Ok(format!("[{}]", all.collect::<Vec<_>>().join(",")));
        }
        ["standby", number, time] => {
            let spin_up = seconds(time)?;
            disk(number)?.with_drive(move |drive| drive.stand_by(spin_up));
        }
        ["slow", number, times] => {
            let times = factor(times)?;
            disk(number)?.with_drive(move |drive| drive.set_slower(times));
        }
        ["hang", number] => disk(number)?.with_drive(|drive| drive.set_hung(true)),
        ["release", number] => disk(number)?.with_drive(|drive| drive.set_hung(false)),
        _ => {
            bail!("use counters, standby DISK SECONDS, slow DISK FACTOR, hang DISK or release DISK")
        }
    }
    Ok("ok".into())
}

fn json(counters: Counters) -> String {
    let Counters { busy, requests, seeks, read_bytes, written_bytes, flushes, spin_ups } = counters;
    format!(
        "{{\"busy_seconds\":{:.6},\"requests\":{requests},\"seeks\":{seeks},\
         \"read_bytes\":{read_bytes},\"written_bytes\":{written_bytes},\
         \"flushes\":{flushes},\"spin_ups\":{spin_ups}}}",
        busy.as_secs_f64()
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn one_disk() -> [Disk; 1] {
        [Disk::start("/dev/null".as_ref(), 1.0).unwrap()]
    }

    #[test]
    fn a_hung_disk_still_obeys() {
        let disks = one_disk();
        for line in ["hang 0", "slow 0 20", "standby 0 8", "release 0"] {
            assert_eq!(obey(&disks, line).unwrap(), "ok");
        }
    }

    #[test]
    fn bad_commands_are_refused() {
        let disks = one_disk();
        for line in ["", "hang", "hang 1", "slow 0 0", "slow 0 NaN", "standby 0 -1", "spin 0"] {
            assert!(obey(&disks, line).is_err(), "{line}");
        }
    }
}
