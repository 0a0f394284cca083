//! Edits the roster, for commands and for the monitor. The moves that follow are the jobs'.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::path_probes::ProbeResults;
use crate::format::Roster;
use crate::fs::Fs;
use crate::jobs::JobControl;
use crate::lock::RankedMutex;

pub struct RosterEditor {
    pub fs: Arc<Fs>,
    pub control: Arc<JobControl>,
    /// Held by whoever looks at the disks or changes the roster.
    pub lock: RankedMutex<()>,
    pub probed: Mutex<ProbeResults>,
}

impl RosterEditor {
    /// The caller holds the lock.
    pub fn edit(&self, edit: impl FnOnce(&mut Roster)) -> io::Result<()> {
        let mut roster = self.fs.meta.with(|rows| rows.roster())?;
        edit(&mut roster);
        roster.protect_like(&roster.spec()?);
        self.fs.meta.with(|rows| rows.set_roster(roster.clone()))?;
        self.fs.syncer.commit()?;
        self.fs.store.spans.wake_flushers();
        self.control.note_change();
        Ok(())
    }
}
