//! Harms the disks, and keeps count so that the harm stays within what the pool promises to bear.

use std::collections::BTreeSet;

use flexfs::code::Spec;

use super::drive::{Drive, Rot};
use super::machine::{Flakiness, Machine};
use super::{Rng, one_in, skewed};

/// Sets of bays.
#[derive(Clone, Default)]
pub struct Faults {
    /// Unplugged, or failing calls, until they are restored.
    pub troubled: BTreeSet<usize>,
    /// They have lost bytes, until they are repaired.
    pub damaged: BTreeSet<usize>,
    /// They missed writes that the others were too few to protect in full.
    pub behind: BTreeSet<usize>,
    /// More disks are away than the pool can lose, so any call may fail.
    pub is_outage: bool,
    /// Disks are full, so changes may fail.
    pub is_squeezed: bool,
    /// Some writes went to too few disks to bear bad sectors on top of lost disks.
    pub has_spent_spare_cells: bool,
    tolerance: usize,
    /// With fewer disks than this to write to, protection drops.
    full_width: usize,
}

impl Faults {
    pub fn for_code(spec: &Spec) -> Self {
        let tolerance = spec.tolerance();
        Self { tolerance, full_width: tolerance + spec.spare_cells() + 1, ..Self::default() }
    }

    pub fn excuse_changes(&self) -> bool {
        self.is_outage || self.is_squeezed
    }

    /// The disks that count as lost.
    pub fn lost(&self) -> BTreeSet<usize> {
        &(&self.troubled | &self.damaged) | &self.behind
    }

    pub fn is_within_bounds(&self) -> bool {
        !self.is_outage && self.lost().len() <= self.tolerance
    }

    /// A disk that the pool can do without, on top of those that it does without already.
    pub fn victim(&self, machine: &mut Machine) -> Option<usize> {
        let lost = self.lost();
        let is_spare = |bay: &usize| lost.len() < self.tolerance || lost.contains(bay);
        let bays: Vec<usize> = (0..machine.bays.len()).filter(is_spare).collect();
        machine.rng.choice(bays).filter(|_| self.is_within_bounds())
    }

    /// Does one of the things that can happen at any time, and says which.
    pub fn strike(&mut self, machine: &mut Machine) -> Option<String> {
        let bay = self.victim(machine)?;
        let Machine { bays, rng, .. } = machine;
        let deed = match rng.u32(..3) {
            0 => {
                self.damaged.insert(bay);
                let harms = (0..=skewed(rng, 20)).filter_map(|_| harm(&mut bays[bay].drive, rng));
                return Some(format!("on disk {bay}: {}", harms.collect::<Vec<_>>().join(", ")));
            }
            1 => {
                bays[bay].unplug(rng);
                "is unplugged".into()
            }
            _ => {
                let mut chance = || [0.0, 0.0, 0.05, 0.3, 1.0][rng.usize(..5)];
                bays[bay].flakiness =
                    Flakiness { reads: chance(), writes: chance(), syncs: chance() };
                format!("has {:?}", bays[bay].flakiness)
            }
        };
        self.troubled.insert(bay);
        self.note_narrowing(bays.len());
        Some(format!("disk {bay} {deed}"))
    }

    /// A disk whose files are tampered with may be barred from writes too.
    pub fn note_narrowing(&mut self, disks: usize) {
        let idle = &self.troubled | &self.damaged;
        self.has_spent_spare_cells |= disks - idle.len() < self.full_width;
        if disks - idle.len() <= self.tolerance {
            self.behind.extend(idle);
        }
    }

    /// Unplugs more disks than the pool can lose.
    pub fn begin_outage(&mut self, machine: &mut Machine) -> String {
        let Machine { bays, rng, .. } = machine;
        let count = rng.usize(self.tolerance + 1..=bays.len());
        let gone = rng.choose_multiple(0..bays.len(), count);
        gone.iter().for_each(|&bay| bays[bay].unplug(rng));
        self.troubled.extend(&gone);
        (self.is_outage, self.has_spent_spare_cells) = (true, true);
        // A commit takes half of the disks or f+1, whichever is less.
        if bays.len().div_ceil(2) <= self.tolerance {
            self.behind.extend(&self.troubled);
        }
        format!("disks {gone:?} are unplugged")
    }

    /// Has other programs take nearly all the free space of some disks.
    pub fn squeeze(&mut self, machine: &mut Machine) -> String {
        let Machine { bays, rng, .. } = machine;
        let count = if rng.bool() { bays.len() } else { rng.usize(1..=bays.len()) };
        let full = rng.choose_multiple(0..bays.len(), count);
        let most = [1, 64 << 10, 4 << 20][rng.usize(..3)];
        for &bay in &full {
            bays[bay].room_bytes = bays[bay].drive.used_bytes() + rng.u64(..most);
        }
        (self.is_squeezed, self.has_spent_spare_cells) = (true, true);
        format!("disks {full:?} have less than {most} bytes free")
    }

    /// Plugs in every disk, and lets every call succeed. What was damaged stays so.
    pub fn restore(&mut self, machine: &mut Machine) {
        machine.bays.iter_mut().for_each(|bay| bay.restore());
        self.troubled.clear();
        (self.is_outage, self.is_squeezed) = (false, false);
    }
}

/// Damages one file. The label keeps its last copy, so that the disk stays a member.
fn harm(drive: &mut Drive, rng: &mut Rng) -> Option<String> {
    let (name, sectors) = any_file(drive, rng, |_| true)?;
    if name == "label" || !one_in(rng, 5) {
        let sectors = sectors - usize::from(name == "label");
        return Some(rot(drive, rng, &name, sectors));
    } else if rng.bool() {
        drive.delete(&name);
        return Some(format!("{name} is deleted"));
    }
    drive.cut_short(&name, rng.usize(..sectors));
    Some(format!("{name} is cut short"))
}

/// A file that is not empty, and its length in sectors.
pub fn any_file(
    drive: &Drive,
    rng: &mut Rng,
    admits: impl Fn(&str) -> bool,
) -> Option<(String, usize)> {
    let files: Vec<_> = drive.files().filter(|(name, len)| *len > 0 && admits(name)).collect();
    rng.choice(files).map(|(name, sectors)| (name.into(), sectors))
}

/// Damages one of a file's first so many sectors.
pub fn rot(drive: &mut Drive, rng: &mut Rng, name: &str, sectors: usize) -> String {
    let (at, how) = (rng.usize(..sectors), Rot::ALL[rng.usize(..Rot::ALL.len())]);
    drive.rot(name, at, how, rng);
    format!("sector {at} of {name} is {how:?}")
}
