//! How many disks it takes to know the newest state, and to make a newer one.

use std::io;

use super::{Disk, Fault};
use crate::format::{DiskId, Roster};

/// What became of a record or a root that was meant for a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Holds,
    /// The disk is counted on, and has not taken it yet.
    Pending,
    Full,
    Out,
}

impl Answer {
    pub fn holders(answers: &[(DiskId, Self)]) -> Vec<DiskId> {
        answers.iter().filter(|it| it.1 == Self::Holds).map(|it| it.0).collect()
    }

    /// Takes in a disk's reply, and notes a fault if that is an error.
    pub fn of(disk: &Disk, result: &io::Result<()>) -> Self {
        let Err(error) = result else { return Self::Holds };
        disk.note_write_error(error);
        match Fault::of_write(error) {
            Some(Fault::Full) => Self::Full,
            None | Some(Fault::Late) if disk.takes_writes() => Self::Pending,
            _ => Self::Out,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Quorum {
    pub voters: Vec<DiskId>,
    /// How many voters the metadata can do without.
    pub tolerance: usize,
    /// How many bad sectors it can bear besides.
    pub spare_sectors: usize,
}

impl Quorum {
    pub fn of(roster: &Roster) -> Self {
        let voters: Vec<DiskId> = roster.voters().map(|member| member.id).collect();
        let tolerance = (roster.tolerance as usize).min(voters.len().saturating_sub(1));
        Self { voters, tolerance, spare_sectors: roster.spare_sectors as usize }
    }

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

    /// With this many, a mount need not wait for drives that are spinning up: it sees the last commit
    /// twice, and can keep all its copies even if further disks fail.
    pub fn to_start_early(&self) -> usize {
        self.to_start_writing().max(self.to_read() + 1).max(self.copies() + self.tolerance)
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

    /// Whether a commit may be acknowledged. Only disks that are out excuse fewer copies: a late
    /// one is waited for, and full ones may cost the spare sectors but no more. Voters without an
    /// answer are out.
    pub fn is_met(&self, answers: &[(DiskId, Answer)]) -> bool {
        let count = |answer| self.count(answers.iter().filter(|it| it.1 == answer).map(|it| it.0));
        let holders = count(Answer::Holds);
        let able = holders + count(Answer::Pending);
        holders >= self.fewest_copies()
            && holders >= self.copies().min(able)
            && holders >= (self.tolerance + 1).min(able + count(Answer::Full))
    }

    /// Why [`Self::is_met`] is false.
    pub fn shortfall(answers: &[(DiskId, Answer)], what: &str) -> io::Error {
        let why = format!("only {} disks took {what}", Answer::holders(answers).len());
        let is_full = answers.iter().any(|it| it.1 == Answer::Full);
        io::Error::new(if is_full { io::ErrorKind::StorageFull } else { io::ErrorKind::Other }, why)
    }

    fn half(&self) -> usize {
        self.voters.len().div_ceil(2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mirror_commits_to_one_disk_only_when_the_other_is_out() {
        let quorum = Quorum { voters: vec![DiskId(1), DiskId(2)], tolerance: 1, spare_sectors: 0 };
        let is_met = |other| quorum.is_met(&[(DiskId(1), Answer::Holds), (DiskId(2), other)]);
        let others = [Answer::Holds, Answer::Out, Answer::Pending, Answer::Full];
        assert_eq!(others.map(is_met), [true, true, false, false]);
    }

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
