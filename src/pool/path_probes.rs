//! Looks at the paths where no disk is attached, without waiting for those that answer slowly.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::disk::{Disk, Lane, Replies, Reply};
use crate::format::{DiskId, Member, Roster};
use crate::meta::{Meta, PathState, path_probe};

const ANSWER_WITHIN: Duration = Duration::from_millis(500);

/// Those that are still under way.
#[derive(Default)]
pub struct PathProbes(Vec<(Arc<Disk>, Replies<PathState>)>);

impl PathProbes {
    /// Returns what is at these paths, as far as it is known by now.
    pub fn run(&mut self, mut vacant: Vec<Arc<Disk>>, meta: &Meta) -> Vec<Reply<PathState>> {
        let (now, mut replies) = (meta.store.disks.clock.now(), Vec::new());
        self.0.retain_mut(|(disk, probe)| {
            let Some(at) = vacant.iter().position(|it| Arc::ptr_eq(it, disk)) else { return false };
            match probe.next_before(Some(now)) {
                // Of an answer that comes late, only a member's return still holds.
                Some(reply) if !matches!(reply.result, Ok(PathState::Member(_))) => return false,
                reply => replies.extend(reply),
            }
            vacant.remove(at);
            probe.waiting() > 0
        });
        let start = |disk| {
            let probe = Replies::from_all([&disk], Lane::Admin, path_probe(meta));
            (disk, probe)
        };
        for (disk, mut probe) in vacant.into_iter().map(start).collect::<Vec<_>>() {
            match probe.next_before(Some(now + ANSWER_WITHIN)) {
                Some(reply) => replies.push(reply),
                None => self.0.push((disk, probe)),
            }
        }
        replies
    }
}

/// What the last look showed, for those who must not wait for the next.
#[derive(Clone, Default)]
pub struct ProbeResults {
    /// What lies at the paths where no disk is attached, and whether it did at the look before.
    pub paths: HashMap<PathBuf, (PathState, bool)>,
    /// Disks that have taken another's place.
    pub replacements: HashSet<DiskId>,
    /// Since when each voter has been missing, or has taken no writes.
    pub out_since: HashMap<DiskId, Instant>,
    /// What lies at each bucket's URL.
    pub buckets: HashMap<PathBuf, PathState>,
    /// The buckets whose labels are another copy's.
    pub unowned: HashSet<DiskId>,
}

impl ProbeResults {
    pub fn count_unowned(&self, roster: &Roster) -> usize {
        roster.buckets().filter(|it| self.unowned.contains(&it.id)).count()
    }

    /// Whether a bucket has answered, and has no label.
    pub fn is_emptied(&self, member: &Member) -> bool {
        matches!(self.buckets.get(member.path()), Some(PathState::Vacant | PathState::Remains))
    }
}
