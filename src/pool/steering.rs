//! The orders that users give to jobs: start, pause, resume and cancel.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::bucket_monitor::{BucketMonitor, Occasion};
use super::conversion::Converter;
use super::disk_monitor::DiskMonitor;
use super::members::Members;
use crate::format::JobRow;
use crate::fs::{EventKind, Maintenance};
use crate::jobs::{JobControl, JobName, Scheduler};

pub struct Steering {
    pub(super) fs: Arc<Maintenance>,
    pub(super) jobs: Arc<Scheduler>,
    pub(super) control: Arc<JobControl>,
    pub(super) members: Arc<Members>,
    pub(super) converter: Arc<Converter>,
    pub(super) monitor: Arc<DiskMonitor>,
    pub(super) buckets: Arc<BucketMonitor>,
    /// How often each job has been cancelled, which tells those who wait for it.
    pub(super) cancellations: Mutex<HashMap<JobName, u64>>,
}

fn pause_row(job: JobName) -> Vec<u8> {
    [JobRow::PAUSED, job.to_string().as_bytes()].concat()
}

impl Steering {
    /// Takes up the pauses of earlier mounts.
    pub(super) fn load(&self) -> io::Result<()> {
        for job in JobName::ALL {
            let is_paused = self.fs.cursors.get(&pause_row(job))? > 0;
            self.control.paused.lock().extend(is_paused.then_some(job));
        }
        Ok(())
    }

    /// Starts a job that is not under way already, and resumes it if it is paused.
    pub fn order(&self, job: JobName) -> io::Result<()> {
        if job == JobName::Upload && self.members.fs.store.space.classes().remote().next().is_none()
        {
            return Err(io::Error::other(
                "this pool has no buckets\n  To add one: flexfs disk add MNT s3://BUCKET/PREFIX --class NAME",
            ));
        }
        self.resume(job)?;
        self.buckets.poll(if job == JobName::Repair {
            Occasion::Repair
        } else {
            Occasion::Command
        });
        let article = if job == JobName::Upload { "an" } else { "a" };
        self.fs.events.announce(EventKind::JobOrdered, format!("{article} {job} was ordered"));
        let ordered =
            if job == JobName::Repair { self.monitor.repair_now() } else { self.jobs.order(job) };
        self.control.note_change();
        if matches!(job, JobName::Repair | JobName::Compact) {
            self.members.fs.store.disks.uplink.preempt();
        }
        ordered
    }

    /// Starts a scrub anew, which reads all that is in buckets too.
    pub fn order_full_scrub(&self) -> io::Result<()> {
        self.control.require_writable()?;
        if self.fs.cursors.get(JobRow::FULL_SCRUB)? == 0 {
            self.jobs.interrupt(|| {
                [JobRow::FULL_SCRUB, JobRow::SCRUB]
                    .iter()
                    .try_for_each(|row| self.fs.cursors.set(row, 1))
            })?;
        }
        self.order(JobName::Scrub)
    }

    /// Works on a job until nothing of it is left that can be done. Fails if that is not its end.
    pub fn finish(&self, job: JobName) -> io::Result<()> {
        let cancellations = || self.cancellations.lock().get(&job).copied();
        let (before, finished) = (cancellations(), self.jobs.finish(job));
        if cancellations() != before {
            return Err(io::Error::other(format!("the {job} was cancelled")));
        } else if self.control.is_paused(job) {
            let why = format!("the {job} was paused\n  To go on: flexfs job resume MNT {job}");
            return Err(io::Error::other(why));
        }
        finished
    }

    /// Returns once the job has let go of the disks. It need not be under way.
    pub fn pause(&self, job: JobName) -> io::Result<()> {
        self.control.require_writable()?;
        if self.jobs.interrupt(|| self.set_paused(job, true))? {
            self.fs.events.announce(EventKind::JobPaused, format!("the {job} was paused"));
        }
        self.commit()
    }

    pub fn resume(&self, job: JobName) -> io::Result<()> {
        self.control.require_writable()?;
        if !self.set_paused(job, false)? {
            return Ok(());
        }
        self.jobs.progress.resume(job);
        self.control.note_change();
        self.fs.events.announce(EventKind::JobResumed, format!("the {job} was resumed"));
        self.commit()
    }

    /// Takes back the order that a job follows. Returns what that has come to, in words.
    pub fn cancel(&self, job: JobName) -> io::Result<String> {
        self.control.require_writable()?;
        if job == JobName::Repair {
            return self.pause(job).map(|()| {
                "a repair has no order to take back, so it is paused until it is resumed or \
                 ordered again"
                    .into()
            });
        }
        let outcome = self.jobs.interrupt(|| {
            let Some(rest) = self.take_back(job)? else { return Ok(None) };
            *self.cancellations.lock().entry(job).or_default() += 1;
            self.jobs.progress.forget(job);
            self.set_paused(job, false).map(|_| Some(format!("the {job} was cancelled{rest}")))
        })?;
        let outcome = outcome.ok_or_else(|| {
            io::Error::other(format!(
                "no {job} that can be cancelled is under way\n  \
                 To hold back what the pool does unasked: flexfs job pause MNT {job}"
            ))
        })?;
        self.fs.events.announce(EventKind::JobCancelled, outcome.clone());
        self.commit().map(|()| outcome)
    }

    /// None if there is no order. Else the end of a sentence on what follows.
    fn take_back(&self, job: JobName) -> io::Result<Option<String>> {
        let cursors = &self.fs.cursors;
        Ok(match job.row() {
            Some(row) if cursors.get(row)? == 0 => None,
            Some(row) => {
                cursors.set(row, 0)?;
                if job == JobName::Scrub {
                    // Else one that was due would start again at once.
                    cursors.finish(JobRow::SCRUB_WAIT)?;
                    cursors.remove(JobRow::FULL_SCRUB)?;
                }
                Some(String::new())
            }
            None if job == JobName::Drain => {
                self.members.keep_draining()?.map(|disks| format!(", and the pool keeps {disks}"))
            }
            None if job == JobName::Upload => None,
            None => self.converter.revert_code()?.map(|code| {
                format!("; the code is {code} again, and what has been converted is converted back")
            }),
        })
    }

    /// Returns whether that is a change.
    fn set_paused(&self, job: JobName, is_paused: bool) -> io::Result<bool> {
        if self.control.is_paused(job) == is_paused {
            Ok(false)
        } else if is_paused {
            self.fs.cursors.set(&pause_row(job), 1)?;
            Ok(self.control.paused.lock().insert(job))
        } else {
            self.fs.cursors.remove(&pause_row(job))?;
            Ok(self.control.paused.lock().remove(&job))
        }
    }

    fn commit(&self) -> io::Result<()> {
        self.members.roster.commit()
    }
}
