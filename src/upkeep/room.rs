//! Compaction that writers wait for: when the pool is full, and when they outrun the background.

use std::collections::HashSet;
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::Upkeep;
use super::compaction::{self, Appetite};
use super::task::{Kind, Task, Work};
use super::worker::Memory;
use crate::fs::Reclaimer;
use crate::meta::Chore;

/// The kernel lets go of a deleted file a moment after `unlink` returns.
const FORGETTING_TAKES: Duration = Duration::from_millis(20);
/// Writers look at the dead space each time they have replaced this much.
const LOOK_AFTER_BYTES: u64 = 64 << 20;
/// They are never held back for less dead space than this.
const HARMLESS_BYTES: u64 = 256 << 20;

impl Reclaimer for Upkeep {
    fn make_room(&self, bytes: u64) -> bool {
        let made = self.ahead_of_the_background(|memory| self.reclaim(bytes, memory));
        made.inspect_err(|error| log::debug!("cannot make room: {error}")).unwrap_or(false)
    }

    fn note_overwrite(&self, bytes: u64) {
        if self.overwritten_bytes.fetch_add(bytes, SeqCst) + bytes >= LOOK_AFTER_BYTES {
            self.keep_up().unwrap_or_else(|error| log::debug!("cannot compact: {error}"));
            self.overwritten_bytes.store(0, SeqCst);
        }
    }
}

impl Upkeep {
    fn ahead_of_the_background<T>(&self, work: impl FnOnce(&mut Memory) -> T) -> T {
        self.starving.fetch_add(1, SeqCst);
        let outcome = work(&mut self.memory.lock());
        self.starving.fetch_sub(1, SeqCst);
        outcome
    }

    /// If far too much is dead, frees twice what the writers have replaced since they last looked.
    fn keep_up(&self) -> io::Result<()> {
        let excess =
            |dead: u64, used: u64| dead.saturating_sub((used / 100 * 55).max(HARMLESS_BYTES));
        // What unpublished bytes have replaced still counts as used.
        let (census, unpublished) =
            (self.census(&Default::default())?, self.fs.unpublished_bytes());
        if excess(census.dead() + unpublished, census.used().saturating_sub(unpublished)) == 0 {
            return Ok(());
        }
        drop(census);
        self.fs.sync()?;
        self.ahead_of_the_background(|memory| {
            let (mut goal, mut tried) = (None, HashSet::new());
            loop {
                self.require_writable()?;
                let census = self.census(&memory.measured)?;
                let goal = *goal.get_or_insert(census.dead().saturating_sub(2 * LOOK_AFTER_BYTES));
                let mut tasks = compaction::drops(&census, memory)
                    .into_iter()
                    .chain(self.compactions(&census, Appetite::Usual));
                let is_behind = census.dead() > goal && excess(census.dead(), census.used()) > 0;
                match tasks.find(|task| tried.insert(task.work.clone())) {
                    Some(task) if is_behind => self.attempt(&task, census, memory)?,
                    _ => return Ok(()),
                }
            }
        })
    }

    /// Reclaims space until so many bytes can be written. Returns whether they can.
    fn reclaim(&self, bytes: u64, memory: &mut Memory) -> io::Result<bool> {
        let has_room = || self.store.available_bytes() >= bytes;
        if has_room() {
            return Ok(true);
        }
        self.require_writable()?;
        if self.fs.has_orphans() {
            std::thread::sleep(FORGETTING_TAKES);
        }
        // Overwritten bytes die only when their successors are published.
        self.fs.sync().or_else(|_| self.fs.commit())?;
        self.look_at_space();
        let (mut tried, mut has_measured) = (HashSet::new(), false);
        while !has_room() {
            self.require_writable()?;
            let census = self.census(&memory.measured)?;
            let is_purging = self.chore(Chore::PURGE)?.cursor > 0;
            let purge = is_purging.then(|| Task::new(Kind::Compact, Work::Purge, 0));
            let mut tasks = compaction::drops(&census, memory)
                .into_iter()
                .chain(purge)
                .chain(self.compactions(&census, Appetite::Starving));
            match tasks.find(|task| !tried.contains(&task.work)) {
                Some(task) => {
                    if self.attempt(&task, census, memory).is_err() || task.work != Work::Purge {
                        tried.insert(task.work);
                    }
                }
                None if has_measured => return Ok(false),
                None => {
                    self.measure_shared_spans(memory)?;
                    has_measured = true;
                }
            }
        }
        Ok(true)
    }
}
