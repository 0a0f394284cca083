//! What is stored, where, and how much of it is still of use, all as of one moment.

use std::collections::HashMap;
use std::sync::Arc;

use flexfs::code::Spec;

use crate::format::{DiskId, Role, Roster};
use crate::meta::Usage;
use crate::store::{Candidate, Segment, capacity_of};

pub struct SpanUsage {
    pub id: u64,
    pub segments: Vec<Arc<Segment>>,
    pub length: u64,
    pub usage: Usage,
    /// At most so many of its bytes are needed. Clones can make this too high, but never too low.
    pub used: u64,
    pub is_open: bool,
    pub has_losses: bool,
}

impl SpanUsage {
    pub fn dead(&self) -> u64 {
        self.length - self.used
    }

    /// Whether it has bytes that are of use, or may yet get some.
    pub fn is_needed(&self) -> bool {
        self.used > 0 || self.is_open
    }
}

pub struct Census {
    pub roster: Roster,
    /// The pool's code.
    pub spec: Spec,
    pub candidates: Vec<Candidate>,
    pub spans: Vec<SpanUsage>,
    /// The bytes of the shards on each disk.
    pub shares: HashMap<DiskId, u64>,
}

impl Census {
    pub fn segments(&self) -> impl Iterator<Item = &Arc<Segment>> {
        self.spans.iter().flat_map(|span| &span.segments)
    }

    pub fn used(&self) -> u64 {
        self.spans.iter().map(|span| span.used).sum()
    }

    pub fn dead(&self) -> u64 {
        self.spans.iter().map(SpanUsage::dead).sum()
    }

    pub fn share(&self, disk: DiskId) -> u64 {
        self.shares.get(&disk).copied().unwrap_or(0)
    }

    /// None for a disk that has left the pool.
    pub fn role(&self, disk: DiskId) -> Option<Role> {
        self.roster.member(disk).map(|member| member.role)
    }

    /// Whether some column is on a disk that is leaving the pool, or has left it.
    pub fn has_columns_to_move(&self) -> bool {
        let mut disks = self.segments().flat_map(|segment| &segment.disks);
        disks.any(|id| self.role(*id) != Some(Role::Active))
    }

    /// What these disks would hold under a code if everything were written anew.
    pub fn capacity(&self, spec: &Spec, disks: &[Candidate]) -> u64 {
        capacity_of(spec, disks, |disk| disk.fs_info.free_bytes + self.share(disk.id))
    }

    /// Whether the disks at hand can hold everything as well protected as the code demands, and
    /// stay under 85% full.
    pub fn fits_narrower(&self) -> bool {
        self.candidates.len() > self.spec.tolerance()
            && self.used() <= self.capacity(&self.spec, &self.candidates) / 100 * 85
    }
}
