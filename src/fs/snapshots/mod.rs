//! Snapshots: each is a name for a generation of the rows. Here they are taken, compared, restored,
//! sent and received.
//!
//! A rollback of one path and a transfer both edit a draft, which no user sees, and then restore it.

mod bases;
mod compare;
mod cost;
mod delta;
mod diff;
mod draft;
mod folder;
mod holds;
mod importer;
mod receive;
mod restore;
mod retention;
mod rollback;
mod schedule;
mod send;
mod transfers;
mod tree;

use std::collections::HashMap;

pub use bases::sources_of;
pub use cost::used_bytes;
pub use diff::{ChangeKind, PathChange, diff};
pub use folder::SNAPSHOTS_NAME;
pub use holds::{Hold, Holds};
pub use receive::Receiver;
pub use restore::{Restored, recover, retry};
pub use retention::Retention;
pub use rollback::{require_in_snapshot, roll_back};
pub use schedule::{Schedule, TIMED};
pub use send::{Sender, Sending};
pub use transfers::{FolderState, Receiving, Transfers, Unfinished};
pub use tree::{Tree, shown};

use super::names::is_valid_name;
use super::tx::Tx;
use super::{Error, Fs, MAX_NAME_BYTES, Result};
use crate::format::{Features, MAX_GENERATION, Packed, Purpose, PurposeRow, Snapshot, View};

/// Snapshots that follow each other within a second get names that run ahead of the clock.
const NAMES_AHEAD_SECONDS: u64 = 600;

/// Returns with a refusal in these words.
macro_rules! refuse {
    ($($words:tt)+) => {
        return Err(crate::fs::Error::Refused(format!($($words)+)))
    };
}
use refuse;

/// Fails unless a new snapshot could have this name.
fn require_unused(tx: &Tx, name: &[u8]) -> Result<()> {
    if !is_valid_name(name) || name.len() > MAX_NAME_BYTES {
        return Err(Error::Invalid);
    }
    tx.snapshot(name)?.map_or(Ok(()), |_| Err(Error::Exists))
}

fn require_generations(tx: &Tx, count: u32) -> Result<()> {
    if tx.tables.generation() + count > MAX_GENERATION {
        refuse!("this pool has taken all the {MAX_GENERATION} snapshots that one can");
    }
    Ok(())
}

/// Leaves what a generation alone saw to the purge.
fn release(fs: &Fs, tx: &mut Tx, generation: u32) -> Result<()> {
    tx.tables.unpin(generation);
    Ok(fs.maintenance.purge.note_deletion(tx.tables, generation)?)
}

/// For the one who may add or remove snapshots and drafts, or restore one.
fn lock(fs: &Fs) -> Result<impl Sized> {
    let guard = fs.generations.lock();
    if fs.txs.state.lock().is_fence_stuck { Err(Error::Fenced(0)) } else { Ok(guard) }
}

/// Comes before the first row of a purpose or a draft, and the first restore.
fn record_feature(fs: &Fs) -> Result<()> {
    fs.prepare_change()?;
    Ok(fs.syncer.record_features(&[Features::ADMIN_ROWS, Features::SNAPSHOT_ROWS])?)
}

impl Fs {
    /// Freezes the pool as it is at one moment during the call, durably.
    pub fn create_snapshot(&self, name: &[u8]) -> Result<()> {
        self.create_snapshot_for(name, None)
    }

    fn create_snapshot_for(&self, name: &[u8], purpose: Option<Purpose>) -> Result<()> {
        purpose.as_ref().map_or(Ok(()), |_| record_feature(self))?;
        let _alone = lock(self)?;
        self.txs.step(|tx| require_unused(tx, name).and(require_generations(tx, 1)))?;
        self.change_at_rest(|tx| {
            if let Some(purpose) = purpose.clone().map(Packed) {
                tx.tables.put(PurposeRow { generation: tx.tables.generation(), purpose })?;
            }
            Ok(tx.tables.take_snapshot(name, tx.now)?)
        })?;
        self.syncer.commit()
    }

    /// Names it for a time, or for a second after those whose names are a little ahead of that.
    /// Returns the name.
    pub fn create_timed_snapshot(
        &self,
        prefix: &str,
        seconds_since_1970: u64,
        purpose: Option<Purpose>,
    ) -> Result<String> {
        let name_at = |seconds| format!("{prefix}{}", schedule::time_in_name(seconds));
        let mut seconds = seconds_since_1970;
        for near in seconds_since_1970..seconds_since_1970 + NAMES_AHEAD_SECONDS {
            if self.txs.step(|tx| tx.snapshot(name_at(near).as_bytes()))?.is_some() {
                seconds = near + 1;
            }
        }
        loop {
            match self.create_snapshot_for(name_at(seconds).as_bytes(), purpose.clone()) {
                Err(Error::Exists) => seconds += 1,
                created => return created.map(|()| name_at(seconds)),
            }
        }
    }

    #[cfg(test)]
    pub fn delete_snapshot(&self, name: &[u8]) -> Result<()> {
        self.delete_snapshots(&[name])
    }

    /// Deletes all of them, or none. The rows that they alone saw are left for the purge.
    pub fn delete_snapshots(&self, names: &[&[u8]]) -> Result<()> {
        let _alone = lock(self)?;
        self.change(|tx| {
            let mut doomed = HashMap::new();
            for name in names {
                let snapshot = tx.snapshot(name)?.ok_or(Error::NotFound)?;
                if let Some(user) = self.holds.user_of(snapshot.generation) {
                    return Err(Error::InUse(format!("the snapshot {} is {user}", shown(name))));
                }
                doomed.insert(snapshot.generation, snapshot);
            }
            for (&generation, snapshot) in &doomed {
                tx.tables.delete(snapshot)?;
                if let Some(row) = tx.tables.get::<PurposeRow>(View::LIVE, &(generation,))? {
                    tx.tables.delete(&row)?;
                }
                release(self, tx, generation)?;
            }
            Ok(())
        })?;
        self.syncer.commit()
    }

    #[cfg(test)]
    pub fn snapshots(&self) -> Result<Vec<Snapshot>> {
        Ok(self.snapshots_with_purposes()?.into_iter().map(|it| it.0).collect())
    }

    /// Oldest first.
    pub fn snapshots_with_purposes(&self) -> Result<Vec<(Snapshot, Option<Purpose>)>> {
        let (mut snapshots, purposes) = self
            .txs
            .step(|tx| Ok((tx.tables.all::<Snapshot>()?, tx.tables.all::<PurposeRow>()?)))?;
        let mut purposes: HashMap<_, _> =
            purposes.into_iter().map(|row| (row.generation, row.purpose.0)).collect();
        snapshots.sort_by_key(|snapshot| snapshot.generation);
        let with_purpose = |snapshot: Snapshot| {
            let purpose = purposes.remove(&snapshot.generation);
            (snapshot, purpose)
        };
        Ok(snapshots.into_iter().map(with_purpose).collect())
    }

    /// Keeps a snapshot from being deleted. `user` says why, as in "it is being sent".
    pub fn hold_snapshot(&self, name: &[u8], user: &str) -> Result<(Snapshot, Hold)> {
        self.txs.step(|tx| match tx.snapshot(name) {
            Ok(Some(snapshot)) => Ok((snapshot.clone(), self.holds.add(snapshot.generation, user))),
            Ok(None) | Err(Error::NameTooLong) => {
                refuse!(
                    "there is no snapshot {}\n  `flexfs snapshot list` shows them.",
                    shown(name)
                )
            }
            Err(error) => Err(error),
        })
    }
}
