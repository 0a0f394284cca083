//! Edits the roster, for commands and for the monitor. The moves that follow are the jobs'.

use std::io;
use std::sync::Arc;

use crate::format::Roster;
use crate::fs::Syncer;
use crate::jobs::JobControl;
use crate::lock::RankedMutex;
use crate::meta::Meta;

pub struct RosterEditor {
    pub meta: Arc<Meta>,
    pub syncer: Arc<Syncer>,
    pub control: Arc<JobControl>,
    /// Held by whoever looks at the disks or changes the roster.
    pub lock: RankedMutex<()>,
}

impl RosterEditor {
    /// The caller holds the lock.
    pub fn edit(&self, edit: impl FnOnce(&mut Roster)) -> io::Result<()> {
        let mut roster = self.meta.with(|rows| rows.roster())?;
        edit(&mut roster);
        roster.protect_like(&roster.spec()?);
        self.meta.with(|rows| rows.set_roster(roster.clone()))?;
        self.syncer.commit()?;
        self.meta.store.spans.wake_flushers();
        self.control.note_change();
        Ok(())
    }
}
