//! How many disks it takes to know the newest state, and to make a newer one.

use super::DiskId;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Quorum {
    pub voters: Vec<DiskId>,
    /// How many voters the metadata can do without.
    pub tolerance: usize,
    /// How many bad sectors it can bear besides.
    pub spare_sectors: usize,
}

impl Quorum {
    /// How many of these disks vote.
    pub fn count(&self, disks: impl IntoIterator<Item = DiskId>) -> usize {
        disks.into_iter().filter(|disk| self.voters.contains(disk)).count()
    }

    /// With this many voters, one of them holds the last commit.
    pub fn to_read(&self) -> usize {
        self.voters.len().saturating_sub(self.tolerance).max(1)
    }

    /// With this many, no other set of disks can start writing too.
    pub fn to_start_writing(&self) -> usize {
        self.to_read().max(self.voters.len() / 2 + 1)
    }

    /// Exactly half will do for a daemon that is running: the other half cannot start.
    pub fn to_keep_writing(&self) -> usize {
        self.to_read().max(self.half())
    }

    /// How many voters a commit is written to.
    pub fn copies(&self) -> usize {
        (self.tolerance + self.spare_sectors + 1).min(self.voters.len())
    }

    /// How many must hold a commit when no more take writes: every set that can start writing
    /// includes one of them.
    pub fn fewest_copies(&self) -> usize {
        (self.tolerance + 1).min(self.half())
    }

    fn half(&self) -> usize {
        self.voters.len().div_ceil(2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whoever_starts_writing_meets_the_last_commit_and_the_last_writer() {
        for disks in 1..=40 {
            for tolerance in 0..disks {
                let voters = (1..=disks as u64).map(DiskId).collect();
                let quorum = Quorum { voters, tolerance, spare_sectors: 0 };
                assert!(quorum.to_read() + quorum.copies() > disks);
                assert!(quorum.to_start_writing() + quorum.fewest_copies() > disks);
                assert!(quorum.to_start_writing() + quorum.to_keep_writing() > disks);
            }
        }
    }
}
