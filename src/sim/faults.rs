//! Harms the disks, and keeps count so that the harm stays within what the pool promises to bear.

use std::collections::BTreeSet;
use std::time::Duration;

use flexfs::code::Spec;

use super::drive::{Drive, Rot};
use super::machine::{Bay, Delay, Flakiness, Machine};
use super::object_store::Trouble;
use super::{Rng, one_in, skewed};

/// Sets of bays.
#[derive(Clone, Default)]
pub struct Faults {
    /// Unplugged, or failing calls, until they are restored.
    pub troubled: BTreeSet<usize>,
    /// They have lost bytes, until they are repaired.
    pub damaged: BTreeSet<usize>,
    /// Those of the damaged that have lost everything, their vote included.
    pub destroyed: BTreeSet<usize>,
    /// They missed writes that the others were too few to protect in full, or lost their vote.
    pub behind: BTreeSet<usize>,
    /// They have been lost at some time since the pool last healed.
    pub were_lost: BTreeSet<usize>,
    /// More disks are away than the pool can lose, so any call may fail.
    pub is_outage: bool,
    /// Disks are full, so changes may fail.
    pub is_squeezed: bool,
    /// The pool has at least so many active disks, counting the lost ones.
    pub disks: usize,
    /// The lost disks, and the bad sectors on top, that all of the pool bears.
    pub tolerance: usize,
    pub spare_cells: usize,
}

impl Faults {
    /// For a pool that is fully protected.
    pub fn none(spec: &Spec, disks: usize) -> Self {
        let (tolerance, spare_cells) = (spec.tolerance(), spec.spare_cells());
        let mut faults = Self { disks, tolerance, spare_cells, ..Self::default() };
        faults.note_narrowing();
        faults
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
        let bays: Vec<usize> = machine.in_use().into_iter().filter(is_spare).collect();
        machine.rng.choice(bays).filter(|_| self.is_within_bounds())
    }

    /// Does one of the things that can happen at any time, and says which.
    pub fn strike(&mut self, machine: &mut Machine) -> Option<String> {
        let bay = self.victim(machine)?;
        let Machine { bays, rng, .. } = machine;
        let deed = match rng.u32(..12) {
            0 if rng.bool() => {
                bays[bay].scrap(rng);
                self.note_destruction(bay);
                return Some(format!("disk {bay} dies"));
            }
            0 => {
                bays[bay].drive.delete_all();
                self.note_destruction(bay);
                return Some(format!("disk {bay} is wiped"));
            }
            1..4 => {
                self.damaged.insert(bay);
                self.note_narrowing();
                let harms =
                    (0..=skewed(rng, 20)).filter_map(|_| harm(&mut bays[bay].drive, rng, ""));
                return Some(format!("on disk {bay}: {}", harms.collect::<Vec<_>>().join(", ")));
            }
            4..6 => Dropout::Unplugged.strike(&mut bays[bay], rng),
            6..9 => Dropout::draw(rng).strike(&mut bays[bay], rng),
            _ => {
                let mut chance = || [0.0, 0.0, 0.05, 0.3, 1.0][rng.usize(..5)];
                bays[bay].flakiness =
                    Flakiness { reads: chance(), writes: chance(), syncs: chance() };
                format!("has {:?}", bays[bay].flakiness)
            }
        };
        self.troubled.insert(bay);
        self.note_narrowing();
        Some(format!("disk {bay} {deed}"))
    }

    pub fn note_destruction(&mut self, bay: usize) {
        self.damaged.insert(bay);
        self.destroyed.insert(bay);
        self.note_narrowing();
    }

    /// Whether the disks that work are too few for a mount to write.
    pub fn lack_a_majority(&self) -> bool {
        2 * self.lost().len() >= self.disks
    }

    /// Lowers what is promised when too few disks are left to write to. A disk whose files are
    /// tampered with may get no writes either.
    pub fn note_narrowing(&mut self) {
        let (lost, width) = (self.lost(), self.disks.saturating_sub(self.lost().len()));
        self.were_lost.extend(&lost);
        if width <= self.tolerance + self.spare_cells {
            self.spare_cells = 0;
        }
        if width <= self.tolerance {
            self.behind = lost;
        }
    }

    /// Makes any number of disks slow, or stall now and then. That is no excuse for anything.
    pub fn slow_down(&self, machine: &mut Machine) -> String {
        let Machine { bays, rng, .. } = machine;
        let count = if rng.bool() { 1 } else { rng.usize(1..=bays.len()) };
        let slow = rng.choose_multiple(0..bays.len(), count);
        let (millis, one_in) = [(150, 1), (1500, 3), (3000, 10), (15_000, 30)][rng.usize(..4)];
        let time = Duration::from_millis(millis);
        let delay =
            if rng.u32(..5) == 0 { Delay::SpinUp(time) } else { Delay::Slow { time, one_in } };
        for &bay in slow.iter().filter(|bay| !self.troubled.contains(bay)) {
            bays[bay].delay = delay;
        }
        format!("disks {slow:?} are {delay:?}")
    }

    /// Has more disks drop out than the pool can lose.
    pub fn begin_outage(&mut self, machine: &mut Machine) -> String {
        let (all, Machine { bays, rng, .. }) = (machine.in_use(), machine);
        let count = rng.usize((self.tolerance + 1).min(all.len())..=all.len());
        let gone = rng.choose_multiple(all, count);
        let how = Dropout::draw(rng);
        gone.iter().for_each(|&bay| drop(how.strike(&mut bays[bay], rng)));
        self.troubled.extend(&gone);
        self.were_lost.extend(&gone);
        (self.is_outage, self.spare_cells) = (true, 0);
        // A commit takes half of the disks or f+1, whichever is less.
        let half = self.disks.saturating_sub(self.behind.len() + self.destroyed.len()).div_ceil(2);
        // Until it reads from them, the pool takes disks that stay present for readable.
        if half <= self.tolerance || matches!(how, Dropout::GivesEio | Dropout::FailsWrites) {
            self.behind.extend(&self.troubled);
        }
        format!("disks {gone:?} drop out: {how:?}")
    }

    /// Has other programs take nearly all the free space of some disks.
    pub fn squeeze(&mut self, machine: &mut Machine) -> String {
        let Machine { bays, rng, .. } = machine;
        let count = if rng.bool() { bays.len() } else { rng.usize(1..=bays.len()) };
        let full = rng.choose_multiple(0..bays.len(), count);
        // Users' writes end at 3 MiB, and the rest is kept for jobs and commits.
        let free = &[0..1, 0..64 << 10, 0..3 << 20, 3 << 20..3300 << 10][rng.usize(..4)];
        for &bay in &full {
            bays[bay].room_bytes = bays[bay].drive.used_bytes() + rng.u64(free.clone());
        }
        (self.is_squeezed, self.spare_cells) = (true, 0);
        format!("disks {full:?} have {free:?} bytes free")
    }

    /// Plugs in every disk, and lets every call succeed. What was damaged stays so.
    pub fn restore(&mut self, machine: &mut Machine) {
        machine.bays.iter_mut().for_each(|bay| bay.restore());
        machine.buckets.iter_mut().for_each(|bucket| bucket.trouble = Trouble::None);
        machine.state_fault = None;
        self.troubled.clear();
        (self.is_outage, self.is_squeezed) = (false, false);
    }
}

/// How a disk goes for a while, with all that it had synced intact.
#[derive(Clone, Copy, Debug)]
pub enum Dropout {
    Unplugged,
    ShutDown,
    /// What the kernel has cached still answers, so it seems to be there.
    GivesEio,
    FailsWrites,
    Hangs,
}

impl Dropout {
    fn draw(rng: &mut Rng) -> Self {
        use Dropout::{FailsWrites, GivesEio, Hangs, ShutDown, Unplugged};
        [Unplugged, ShutDown, GivesEio, GivesEio, FailsWrites, Hangs][rng.usize(..6)]
    }

    pub fn strike(self, bay: &mut Bay, rng: &mut Rng) -> String {
        match self {
            Self::Unplugged => bay.unplug(rng),
            Self::ShutDown => bay.shut_down(rng),
            Self::GivesEio => bay.flakiness = Flakiness { reads: 1.0, writes: 1.0, syncs: 1.0 },
            Self::FailsWrites => bay.flakiness.writes = 1.0,
            Self::Hangs => bay.delay = Delay::Hangs { even_looks: rng.bool() },
        }
        format!("drops out: {self:?}")
    }
}

/// Damages one file whose name starts so. The label keeps its last copy, so that the disk stays a member.
pub fn harm(drive: &mut Drive, rng: &mut Rng, prefix: &str) -> Option<String> {
    let (name, sectors) = any_file(drive, rng, |name| name.starts_with(prefix))?;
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
