//! Watches the disks: notices those that go and return, and those that have been out for too long.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::failover::Failover;
use super::path_probes::PathProbes;
use super::roster::RosterEditor;
use crate::disk::{Disk, Lane};
use crate::format::{DiskId, Member, Role, Roster};
use crate::fs::{EventKind, Fs};
use crate::jobs::JobName;
use crate::lock::RankedMutex;
use crate::meta::PathState;

/// A line is often down for hours, and rebuilding costs a download of all that the class holds.
const LEAST_WAIT_FOR_A_BUCKET: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Default)]
pub(super) struct State {
    /// The members that were attached.
    presence: Vec<Presence>,
    path_probes: PathProbes,
}

#[derive(PartialEq)]
struct Presence {
    id: DiskId,
    /// The disk's attachment, while it takes writes.
    usable_since: Option<u64>,
    is_late: bool,
}

pub struct DiskMonitor {
    pub(super) fs: Arc<Fs>,
    pub(super) roster: Arc<RosterEditor>,
    pub(super) failover: Failover,
    pub(super) seen: RankedMutex<State>,
}

impl DiskMonitor {
    /// Looks at every disk once, and acts on what it sees. It is meant to be called each second.
    pub fn poll(&self) {
        if let Err(error) = self.poll_with(false) {
            log::warn!("cannot change the pool's disks: {error}");
        }
    }

    /// Replaces every disk that is out, without waiting for it any longer.
    pub fn repair_now(&self) -> io::Result<()> {
        let members = self.fs.meta.roster().ids();
        self.roster.control.unswept.lock().extend(members);
        self.poll_with(true)
    }

    /// How long a disk may be out before it is replaced unasked. None while repairs are paused.
    pub fn repair_after(&self) -> Option<Duration> {
        let control = &self.roster.control;
        control.settings().repair_after.filter(|_| !control.is_paused(JobName::Repair))
    }

    fn poll_with(&self, is_ordered: bool) -> io::Result<()> {
        let (mut seen, lock) = (self.seen.lock(), self.roster.lock.lock());
        if self.roster.control.require_running().is_err() {
            return Ok(());
        }
        self.fs.store.probe(self.fs.meta.is_writer());
        let roster = self.fs.meta.roster();
        // An edit whose commit has failed stays in the rows, and the next commit makes it count.
        let edited = self.fs.meta.with(|rows| rows.roster()).ok().filter(|it| *it != roster);
        self.attach_returned(&mut seen, &roster, edited.as_ref());
        self.note_presence(&mut seen, &roster);
        if !self.fs.syncer.is_writable() {
            // Time in which nothing could be done must not count against a disk that returns late.
            self.roster.probed.lock().out_since.clear();
            return Ok(());
        } else if edited.is_some() {
            self.fs.syncer.commit()?;
            drop((seen, lock));
            return self.poll_with(is_ordered);
        }

        self.fs.meta.log.keep_reserve();
        self.note_returns(&roster)?;
        self.roster.records.save(&roster)?;
        let has_replacements = !self.roster.probed.lock().replacements.is_empty();
        if has_replacements && !self.fs.maintenance.usage.census()?.has_columns_to_move() {
            self.roster.probed.lock().replacements.clear();
        }
        let is_out =
            |id: DiskId| !self.fs.store.disks.is_present(id) && !self.roster.records.is_offline(id);
        let out: Vec<&Member> =
            roster.members.iter().filter(|it| it.role != Role::Spare && is_out(it.id)).collect();
        let (now, repair_after) = (self.fs.store.disks.clock.now(), self.repair_after());
        self.roster
            .probed
            .lock()
            .out_since
            .retain(|id, _| out.iter().any(|member| member.id == *id));
        for member in out {
            let since = *self.roster.probed.lock().out_since.entry(member.id).or_insert(now);
            let least = if member.is_bucket() { LEAST_WAIT_FOR_A_BUCKET } else { Duration::ZERO };
            let is_overdue = repair_after.is_some_and(|after| now - since >= after.max(least));
            let is_wiped = repair_after.is_some() && self.failover.is_wiped(member);
            if is_ordered || is_overdue || is_wiped {
                self.failover.go_on_without(member)?;
            }
        }
        Ok(())
    }

    /// Tells all who depend on it that disks have gone, come back, stalled or caught up.
    fn note_presence(&self, seen: &mut State, roster: &Roster) {
        let disks = &self.fs.store.disks;
        let presence = |id: DiskId| {
            let disk = disks.get(id)?;
            let usable_since = disk.takes_writes().then(|| disk.attachment());
            Some(Presence { id, usable_since, is_late: disk.is_late() })
        };
        let presence: Vec<_> = roster.ids().into_iter().filter_map(presence).collect();
        if presence != seen.presence {
            let is_back = |it: &&Presence| {
                let is_same =
                    |was: &Presence| (was.id, was.usable_since) == (it.id, it.usable_since);
                it.usable_since.is_some() && !seen.presence.iter().any(is_same)
            };
            let returned = presence.iter().filter(is_back).map(|it| it.id);
            self.roster.control.unswept.lock().extend(returned);
            self.fs.store.space.refresh();
            self.fs.store.spans.wake_flushers();
            self.roster.control.note_change();
            // The metadata may have to be protected anew.
            let has_gone = |was: &Presence| {
                !disks.is_bucket(was.id) && was.usable_since.is_some() && !disks.is_present(was.id)
            };
            if seen.presence.iter().any(has_gone) {
                disks.uplink.preempt();
            }
        }
        seen.presence = presence;
        let (readable, members) = (disks.readable(), roster.ids());
        let is_short = readable.len() < members.len();
        let awaits = is_short && self.fs.store.awaiting_disks(&readable, &members).is_some();
        self.fs.syncer.awaits_disks.store(awaits, Relaxed);
    }

    /// Attaches the members that have come back, and lets go of disks that are none.
    fn attach_returned(&self, seen: &mut State, roster: &Roster, edited: Option<&Roster>) {
        let disks = &self.fs.store.disks;
        let is_known = |id| edited.into_iter().chain([roster]).any(|it| it.member(id).is_some());
        let is_stranger = |disk: &Arc<Disk>| disk.id().is_some_and(|id| !is_known(id));
        for stranger in disks.all().into_iter().filter(is_stranger) {
            stranger.detach();
            stranger.submit(Lane::Admin, |io| io.release());
        }
        let absent = Vec::from_iter(
            roster.members.iter().filter(|it| disks.get(it.id).is_none() && !it.is_bucket()),
        );
        // The mount need not have been told of every path at which one is expected.
        absent.iter().filter(|it| it.is_at_path).for_each(|it| drop(disks.at(it.path())));
        let mut vacant = disks.vacant();
        // A look would keep the file system of an offline disk busy for a moment.
        let is_offline = |id: DiskId| self.roster.records.is_offline(id);
        let offline = roster.members.iter().filter(|it| it.is_at_path && is_offline(it.id));
        let is_let_be = |disk: &Disk| offline.clone().any(|member| member.path() == disk.path());
        vacant.retain(|disk| !absent.is_empty() && !is_let_be(disk) && !disk.is_bucket());
        let (before, mut paths) = (self.roster.probed.lock().paths.clone(), HashMap::new());
        for reply in seen.path_probes.run(vacant, &self.fs.meta) {
            let state = match reply.result {
                Ok(PathState::Member(id)) if is_offline(id) => {
                    reply.disk.submit(Lane::Admin, |io| io.release());
                    PathState::Foreign("it is offline".into())
                }
                Ok(PathState::Member(id)) if disks.get(id).is_none() => {
                    let news = format!("{} is back", reply.disk);
                    self.fs.maintenance.events.announce(EventKind::DiskReturned, news);
                    reply.disk.attach(id);
                    continue;
                }
                Ok(PathState::Member(_)) => {
                    PathState::Foreign("it is a copy of another disk".into())
                }
                Ok(state) => state,
                Err(error) => PathState::Foreign(error.to_string()),
            };
            reply.disk.await_member(None);
            let was_so = before.get(reply.disk.path()).is_some_and(|(it, _)| *it == state);
            paths.insert(reply.disk.path().to_owned(), (state, was_so));
        }
        self.roster.probed.lock().paths = paths;
    }

    /// Gives disks that are back their vote again, and records where each disk is.
    fn note_returns(&self, roster: &Roster) -> io::Result<()> {
        let disks = &self.fs.store.disks;
        let update = |roster: &mut Roster| {
            let before = roster.clone();
            for member in &mut roster.members {
                let Some(disk) = disks.get(member.id) else { continue };
                if member.role == Role::Away && !disk.takes_writes() {
                    continue;
                } else if member.role == Role::Away {
                    // One that was replaced or removed meanwhile only hands over what it holds.
                    member.role = if member.is_at_path { Role::Active } else { Role::Draining };
                }
                *member = disk.member(member.id, member.role);
            }
            roster.rename_displaced(&before, |id| disks.get(id).is_none());
        };
        let mut updated = roster.clone();
        update(&mut updated);
        if updated == *roster { Ok(()) } else { self.roster.edit(update) }
    }
}
