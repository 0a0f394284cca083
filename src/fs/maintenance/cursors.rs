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

    /// Forgets a job that has never ended, and needs no row to say so.
    pub fn remove(&self, name: &[u8]) -> io::Result<()> {
        self.meta.with(|rows| match rows.get::<JobRow>(View::LIVE, &(name.to_vec().into(),))? {
            Some(row) => rows.delete(&row),
            None => Ok(()),
        })
    }

    /// The rest of each name that starts so.
    pub fn names_after(&self, prefix: &[u8]) -> io::Result<Vec<String>> {
        let rows = self.meta.with(|rows| rows.jobs_named_like(prefix, usize::MAX))?;
        Ok(rows
            .iter()
            .map(|row| String::from_utf8_lossy(&row.name[prefix.len()..]).into())
            .collect())
    }

    /// Leaves no name that starts so but the one that goes on with `rest`.
    pub fn keep_only(&self, prefix: &[u8], rest: Option<&str>) -> io::Result<()> {
        let name = |rest: &str| [prefix, rest.as_bytes()].concat();
        self.names_after(prefix)?.iter().try_for_each(|old| self.remove(&name(old)))?;
        rest.map_or(Ok(()), |rest| self.set(&name(rest), 1))
    }

    pub fn put(&self, name: &[u8], cursor: u64, finished: Time) -> io::Result<()> {
        self.meta.with(|rows| rows.put(JobRow { name: name.to_vec().into(), cursor, finished }))
    }
}
