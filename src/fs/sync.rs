//! Makes changes durable: flushes and publishes written bytes, and commits.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crossbeam::channel::bounded;
use itertools::Itertools;

use super::group_commit::GroupCommit;
use super::publish::Due;
use super::tx::{State, Transactions};
use super::{Error, Node, Result};
use crate::meta::{self, CheckpointKind, Meta, Publish, Tables};
use crate::store::{Class, Segment};

/// The file whose bytes it is for, if any, and who is to be told.
type Request = (Option<Node>, Box<dyn FnOnce(Result<()>) + Send>);

pub struct Syncer {
    meta: Arc<Meta>,
    txs: Arc<Transactions>,
    group: GroupCommit<Request>,
    /// Some stored data is on disks that are away.
    pub awaits_disks: AtomicBool,
}

impl Syncer {
    pub(super) fn new(meta: Arc<Meta>, txs: Arc<Transactions>) -> Self {
        Self { meta, txs, group: GroupCommit::new(), awaits_disks: false.into() }
    }

    pub fn is_writable(&self) -> bool {
        self.meta.is_writer()
            && !self.awaits_disks.load(Relaxed)
            && self.meta.store.disks.can_commit()
    }

    /// Whether making a file durable takes more than a commit.
    pub fn has_much_to_flush(&self, node: Node) -> Result<bool> {
        self.txs.step(|tx| Ok(!tx.state.spans_to_flush(&[(node.0, u64::MAX)]).is_empty()))
    }

    /// Makes a file durable as it is now, with every name and attribute in the pool.
    pub fn fsync(&self, node: Node) -> Result<()> {
        // No other file is to wait for a large one's bytes.
        if self.has_much_to_flush(node)? {
            return self.make_durable(Some(&[node]), Self::commit);
        }
        self.join_and_wait(Some(node))
    }

    /// Makes all that has been written durable.
    pub fn sync(&self) -> Result<()> {
        self.make_durable(None, Self::commit)
    }

    pub fn sync_with_access_times(&self) -> Result<()> {
        self.txs.step(|tx| {
            tx.tables.end_laziness();
            Ok(())
        })?;
        self.sync()
    }

    /// Makes all names and attributes durable, and the bytes of the files that are due.
    pub fn commit(&self) -> Result<()> {
        self.join_and_wait(None)
    }

    /// Returns once features of the format may be used.
    pub fn record_features(&self, names: &[&str]) -> io::Result<()> {
        meta::record_features(&self.meta.log, names)
    }

    /// Ends a span, and waits until the rows know all that is in it.
    pub fn close_span(&self, span: u64) -> io::Result<()> {
        self.meta.store.appender.close_span(span)?;
        // Its flusher, and writes that were under way, take a moment to let go.
        for pause in (0..10).map(|step| Duration::from_millis(1 << step)) {
            self.sync()?;
            if !self.meta.store.spans.is_open(span) {
                return Ok(());
            }
            std::thread::sleep(pause);
        }
        Err(io::Error::other("a segment is still being written"))
    }

    /// Asks for a commit, with a file's bytes if one is given. Returns whether the caller must
    /// [`Self::lead`] it.
    #[must_use]
    pub fn join(&self, file: Option<Node>, done: impl FnOnce(Result<()>) + Send + 'static) -> bool {
        self.group.join((file, Box::new(done)))
    }

    pub fn lead(&self) {
        let commit = |batch: &[Request]| match Vec::from_iter(batch.iter().filter_map(|it| it.0)) {
            files if files.is_empty() => self.commit_now(),
            files => self.make_durable(Some(&files), Self::commit_now),
        };
        match self.group.lead(commit) {
            (batch, Ok(())) => batch.into_iter().for_each(|(_, done)| done(Ok(()))),
            (mut batch, Err(error)) if batch.len() == 1 => batch.remove(0).1(Err(error)),
            // The fault may lie with one file's bytes alone. Deletes must not wait for those.
            (batch, Err(_)) => {
                for request in batch.into_iter().sorted_by_key(|it| it.0.is_some()) {
                    let outcome = commit(std::slice::from_ref(&request));
                    request.1(outcome);
                }
            }
        }
    }

    fn join_and_wait(&self, file: Option<Node>) -> Result<()> {
        let (sender, outcome) = bounded(1);
        if self.join(file, move |outcome| drop(sender.send(outcome))) {
            self.lead();
        }
        outcome.recv().expect("a leader answers its whole batch")
    }

    /// Without `files`, all that has been written.
    fn make_durable(&self, files: Option<&[Node]>, commit: fn(&Self) -> Result<()>) -> Result<()> {
        if !self.meta.is_writer() {
            return Ok(());
        }
        let (due, framed, spans) = self.txs.step(|tx| {
            let tick = tx.state.tick();
            let due: Due = match files {
                Some(files) => files.iter().unique().map(|node| (node.0, tick)).collect(),
                None => tx.state.dirty.keys().map(|ino| (*ino, tick)).collect(),
            };
            let framed = tx.state.last_framed(&due);
            let spans = tx.state.spans_to_flush(&due);
            Ok((due, framed, spans))
        })?;
        // Here no other call waits for that.
        framed.into_iter().for_each(|placed| placed.seal());
        // Only now do the files become due, so that no one else's commit waits for this flush.
        self.meta.store.spans.flush_spans(spans)?;
        let stuck_commits = self.txs.step(|tx| {
            due.iter().for_each(|&(ino, tick)| tx.state.make_due(ino, tick));
            Ok(tx.state.stuck_commits)
        })?;
        commit(self)?;
        let is_owed = |state: &State, &(ino, tick): &(u64, u64)| {
            state.overlay(Node(ino)).is_some_and(|overlay| overlay.up_to(tick).next().is_some())
        };
        let (is_owed, was_stuck) = self.txs.step(|tx| {
            let is_owed = due.iter().any(|file| is_owed(tx.state, file));
            Ok((is_owed, tx.state.stuck_commits != stuck_commits))
        })?;
        if is_owed {
            self.meta.store.spans.failure()?;
            return Err(Error::Io(io::Error::other(
                "written data could not be brought to the disks",
            )));
        }
        // The commit that has published the bytes may then be a later one, and still under way.
        if was_stuck { commit(self) } else { Ok(()) }
    }

    fn commit_now(&self) -> Result<()> {
        self.commit_by(|publish| self.meta.log.commit(publish))
    }

    /// Commits, and replaces the journal by a checkpoint.
    pub fn checkpoint(&self, kind: CheckpointKind) -> Result<()> {
        self.commit_by(|publish| meta::checkpoint(&self.meta.log, publish, kind))
    }

    /// Copies the last checkpoint to a class of buckets, and returns its segments there.
    pub fn export_checkpoint(
        &self,
        class: &Class,
        go_on: &dyn Fn() -> io::Result<()>,
    ) -> io::Result<Vec<Arc<Segment>>> {
        meta::export_checkpoint(&self.meta.log, class, go_on)
    }

    /// Those that a root would have now.
    pub fn key_ids(&self) -> io::Result<Vec<u32>> {
        let keyring = self.meta.store.key().map(|_| meta::keyring(&self.meta.log)).transpose()?;
        Ok(keyring.iter().flat_map(|it| &it.slots).map(|slot| slot.id).collect())
    }

    /// Gives back the journal's room now. On small disks, frequent syncs let it outgrow their reserves.
    pub fn shorten_journal(&self) -> Result<()> {
        self.sync()?;
        if self.meta.log.durable.is_checkpoint_due() {
            self.checkpoint(CheckpointKind::Cheapest)?;
        }
        self.meta.log.mark()?;
        self.meta.store.probe(true);
        Ok(())
    }

    /// Commits, and makes that a savepoint of the working copy.
    pub fn save(&self) -> Result<()> {
        self.commit_by(|publish| meta::save(&self.meta.log, publish))
    }

    fn commit_by(&self, commit: impl Fn(Publish) -> io::Result<()>) -> Result<()> {
        let spans =
            self.txs.step(|tx| Ok(tx.state.spans_to_flush(&tx.state.first_due(usize::MAX))))?;
        // Data that finds no room must not hold up the deletes that would make some.
        let is_stuck = self.meta.store.spans.flush_spans(spans).is_err();
        let publish = |tables: &mut Tables| {
            self.txs.step_on(tables, |tx| {
                tx.state.stuck_commits += u64::from(is_stuck);
                if is_stuck {
                    return Ok(true);
                }
                let published = tx.publish(&tx.state.first_due(tx.budget))?;
                tx.state.forget(published);
                Ok(tx.state.due.is_empty())
            })
        };
        Ok(self.meta.retry_after_rebuild(|| commit(&publish))?)
    }
}
