//! The rows in which jobs note how far they have got, so that they go on after a crash.

use std::io;
use std::sync::Arc;

use crate::format::{JobRow, Time, View};
use crate::fs::Syncer;
use crate::meta::Meta;

pub struct JobCursors {
    pub(super) meta: Arc<Meta>,
    pub(super) syncer: Arc<Syncer>,
}

impl JobCursors {
    /// None for a job that has never run.
    pub fn row(&self, name: &[u8]) -> io::Result<Option<JobRow>> {
        self.meta.with(|rows| rows.get(View::LIVE, &(name.to_vec().into(),)))
    }

    /// Zero if the job is not under way.
    pub fn get(&self, name: &[u8]) -> io::Result<u64> {
        Ok(self.row(name)?.map_or(0, |row| row.cursor))
    }

    /// It is durable with the next commit.
    pub fn set(&self, name: &[u8], cursor: u64) -> io::Result<()> {
        self.put(name, cursor, self.row(name)?.map_or(Time(0), |row| row.finished))
    }

    pub fn finish(&self, name: &[u8]) -> io::Result<()> {
        self.put(name, 0, Time::now())?;
        self.syncer.commit()?;
        // The disks delete shards in the same queue, so the space is back when this returns.
        self.meta.store.probe(true);
        Ok(())
    }

    fn put(&self, name: &[u8], cursor: u64, finished: Time) -> io::Result<()> {
        self.meta.with(|rows| rows.put(JobRow { name: name.to_vec().into(), cursor, finished }))
    }
}
