//! One seed's run: a pool is made, and then mounted, used and stopped again and again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;

use super::daemon::{Daemon, Process};
use super::faults::Faults;
use super::folders::Choices;
use super::history::History;
use super::machine::{Limits, Machine};
use super::model::{Item, Model};
use super::observe::{Observed, observe};
use super::shape::Shape;
use super::{Rng, keys, one_in, skewed};
use crate::format::ROOT_INO;
use crate::fs::Attr;
use crate::meta::{Access, Meta, Refusal};
use crate::pool::Occasion;

const LIVES: usize = 5;

/// What all runs have done together.
#[derive(Debug, Default)]
pub struct Tally {
    pub power_cuts: AtomicU64,
    /// The power cuts that fell in the middle of a call, a mount or a job.
    pub interruptions: AtomicU64,
    pub mounts: AtomicU64,
    /// The mounts that went on from a savepoint, and those that found incremental checkpoints.
    pub resumed_mounts: AtomicU64,
    pub mounts_with_increments: AtomicU64,
    pub space_checks: AtomicU64,
    pub calls: AtomicU64,
    /// Pieces of background work.
    pub tasks: AtomicU64,
    /// Pauses, resumptions and cancellations, and the disks that were taken offline.
    pub steerings: AtomicU64,
    pub offline_disks: AtomicU64,
    /// How often a pool was brought back to full protection.
    pub healings: AtomicU64,
    /// How often that was done by parking, and how often a disk came back to its parked columns.
    pub parkings: AtomicU64,
    pub homecomings: AtomicU64,
    /// The conversions that only shed or add layers.
    pub layer_changes: AtomicU64,
    /// How often more disks dropped out than the pool can lose.
    pub outages: AtomicU64,
    pub working_copy_faults: AtomicU64,
    pub rollbacks: AtomicU64,
    pub transfers: AtomicU64,
    pub diffs: AtomicU64,
    /// The changes of folders' settings, and the calls that a quota has refused or cut short.
    pub settings: AtomicU64,
    pub quota_refusals: AtomicU64,
    /// What healed pools were found to hold.
    pub compressed_extents: AtomicU64,
    pub extents_in_classes: AtomicU64,
    /// What encrypted pools have gone through.
    pub nonces: AtomicU64,
    pub key_changes: AtomicU64,
    pub forgeries: AtomicU64,
    /// How often all buckets were out, and had to be claimed; and the segments read from them alone.
    pub bucket_outages: AtomicU64,
    pub claims: AtomicU64,
    pub salvaged_segments: AtomicU64,
}

#[derive(Clone)]
pub struct Run<'a> {
    pub rng: Rng,
    pub shape: Shape,
    pub machine: Arc<Mutex<Machine>>,
    pub faults: Faults,
    pub history: History,
    /// What `stat` showed of every file, if nothing has changed since that was durable.
    pub settled: Option<BTreeMap<u64, Attr>>,
    /// The settings and quotas, unless a change of them has not been acknowledged.
    pub choices: Option<Choices>,
    /// Whether worse than a power cut has happened to the state folder since it was last checked.
    pub is_copy_harmed: bool,
    /// How many buckets all data in them can do without.
    pub bucket_tolerance: usize,
    pub has_bucket_checkpoint: bool,
    pub tally: &'a Tally,
    /// What has happened, for the report of a failure.
    trace: &'a Mutex<Vec<String>>,
}

impl<'a> Run<'a> {
    pub fn new(seed: u64, tally: &'a Tally, trace: &'a Mutex<Vec<String>>) -> Self {
        let mut rng = Rng::with_seed(seed);
        let shape = Shape::draw(seed, &mut rng);
        let machine = Arc::new(Mutex::new(Machine::new(shape.disks, rng.fork())));
        machine.lock().limits = Limits::draw(&mut rng);
        let top = Item { mode: libc::S_IFDIR | 0o755, ..Item::default() };
        let history =
            History::starting_at(Model { live: [(ROOT_INO, top)].into(), ..Model::default() });
        let faults = Faults::none(&shape.spec, shape.disks);
        Self {
            rng,
            shape,
            machine,
            faults,
            history,
            settled: None,
            choices: Some(Choices::default()),
            is_copy_harmed: false,
            bucket_tolerance: usize::MAX,
            has_bucket_checkpoint: false,
            tally,
            trace,
        }
    }

    pub fn note(&self, event: impl Into<String>) {
        let event = event.into();
        log::debug!("{event}");
        self.trace.lock().push(event);
    }

    /// Once the pool is made, the disks ignore the syncs of files whose names start so.
    pub fn play(mut self, skips_syncs_of: Option<&'static str>) -> Result<()> {
        let limits = self.machine.lock().limits;
        self.note(format!("{} on {:?}, {limits:?}", self.shape.spec, self.shape));
        Process::start(&self.machine)?.create(&self.shape)?;
        self.cut_power();
        self.machine.lock().skips_syncs_of = skips_syncs_of;
        let mut past = Vec::new();
        for _ in 0..LIVES {
            past.push(self.machine.lock().clone());
            let (process, daemon) = self.mount()?;
            if self.live(process, daemon)? {
                self.fork().refuses_a_rollback(past.last().expect("it was just added"))?;
            }
            self.fork().stands_a_trial()?;
            if self.shape.has_buckets {
                self.fork().buckets_keep_their_checkpoint()?;
            }
            self.meddle(&past);
        }
        self.mount().map(drop)?;
        keys::conclude(&self)
    }

    /// A run that goes on from here on a copy of the machine.
    pub fn fork(&mut self) -> Self {
        let mut machine = self.machine.lock().clone();
        machine.stop_daemon();
        machine.end_slowness();
        // A trial may leave none of the disks that have a later key.
        machine.keys.iter_mut().for_each(|keys| keys.uses_the_first = true);
        Self { rng: self.rng.fork(), machine: Arc::new(machine.into()), ..self.clone() }
    }

    pub fn cut_power(&self) {
        self.note("power cut");
        self.tally.power_cuts.fetch_add(1, Relaxed);
        self.machine.lock().cut_power();
    }

    /// Has the daemon stop at one of its next calls that change a disk.
    pub fn light_fuse(&mut self) {
        let limit = self.shape.disks * [3, 12][self.rng.usize(..2)];
        self.machine.lock().set_fuse(Some(self.rng.usize(..limit)));
    }

    /// Follows a daemon's stop with a power cut, or leaves the page cache as `kill -9` does.
    pub fn crash(&mut self, was_busy: bool) {
        if one_in(&mut self.rng, 5) {
            return self.note("the daemon is killed");
        }
        self.tally.interruptions.fetch_add(was_busy.into(), Relaxed);
        self.cut_power();
    }

    /// Runs `work` in one process after another, until no crash interrupts it.
    pub fn despite_crashes<T>(
        &mut self,
        work: impl Fn(&Process, &Shape) -> T,
    ) -> Result<(Process, T)> {
        loop {
            let process = Process::start(&self.machine)?;
            if one_in(&mut self.rng, 3) {
                self.light_fuse();
            }
            let outcome = work(&process, &self.shape);
            self.machine.lock().set_fuse(None);
            if process.is_running() {
                return Ok((process, outcome));
            }
            drop((outcome, process));
            self.crash(true);
        }
    }

    /// Mounts the pool for writing, and checks what it holds. Only a mount that has an excuse gets
    /// its disks restored for another try.
    pub fn mount(&mut self) -> Result<(Process, Daemon)> {
        if self.faults.is_outage {
            self.restore();
        }
        let mut may_recover = 2 * self.faults.destroyed.len() >= self.faults.disks;
        loop {
            self.note("mount");
            let faults = self.faults.clone();
            let has_stragglers = self.limit_stragglers();
            let can_restore =
                faults.is_squeezed || (!faults.troubled.is_empty() && faults.lack_a_majority());
            let is_excused = can_restore || may_recover;
            match self.despite_crashes(|process, shape| process.mount(shape, Access::Write))? {
                (process, Ok(daemon)) => {
                    self.expect_repairs();
                    if has_stragglers {
                        self.machine.lock().end_slowness();
                        daemon.await_stragglers();
                    }
                    daemon.bring_disks_online();
                    daemon.pool.buckets.poll(Occasion::Timer);
                    let seen = self.check(&daemon)?;
                    if daemon.fs.meta.is_writer() {
                        self.history = History::starting_at(seen.model);
                        self.settled = Some(seen.attrs);
                        self.choices = Some(Choices::of(&daemon.fs)?);
                        self.is_copy_harmed = false;
                        return Ok((process, daemon));
                    }
                    ensure!(is_excused, "the mount is read-only");
                }
                (_, Err(Refusal::Unwritable(_))) if can_restore => {}
                (_, Err(refusal)) => bail!("the mount is refused: {refusal}"),
            }
            self.restore();
            if !can_restore && std::mem::take(&mut may_recover) {
                self.note("recover");
                self.despite_crashes(Process::recover)?.1?;
            }
        }
    }

    /// A mount may start without slow disks, which then count as lost until it has attached them.
    /// Returns whether any are left slow.
    fn limit_stragglers(&self) -> bool {
        let mut machine = self.machine.lock();
        let slow = machine.bays.iter().filter(|bay| bay.is_slow()).count();
        if self.faults.lost().len() + slow > self.faults.tolerance {
            machine.end_slowness();
        }
        machine.bays.iter().any(|bay| bay.is_slow())
    }

    /// With `repair_after`, the disks that are lost may lose their votes at any look.
    pub fn expect_repairs(&mut self) {
        if self.shape.repair_after.is_some() {
            self.faults.behind = self.faults.lost();
        }
    }

    /// Reads all of a pool that has just been mounted.
    pub fn check(&self, daemon: &Daemon) -> Result<Observed> {
        self.tally.mounts.fetch_add(1, Relaxed);
        let Meta { mended, rebuilt_because, log, copy, .. } = &*daemon.fs.meta;
        self.tally.resumed_mounts.fetch_add(rebuilt_because.is_none().into(), Relaxed);
        let has_increments = log.durable.checkpoints().len() > 1;
        self.tally.mounts_with_increments.fetch_add(has_increments.into(), Relaxed);
        ensure!(mended.is_empty(), "the journal was poisoned: {mended:?}");
        keys::check(self, daemon)?;
        let seen = observe(&daemon.fs).context("after the mount")?;
        self.history.allows(&seen.model).context("the mount shows a wrong state")?;
        for (node, attr) in self.settled.iter().flatten() {
            let found = seen.attrs.get(node);
            // Looking at a file renews its access time, which waits for a later commit.
            let atime = found.filter(|_| self.shape.keeps_atime).map_or(attr.atime, |it| it.atime);
            ensure!(found == Some(&Attr { atime, ..*attr }), "{attr:?} has become {found:?}");
        }
        let choices = Choices::of(&daemon.fs)?;
        let are_kept = self.choices.as_ref().is_none_or(|it| *it == choices);
        ensure!(are_kept, "{:?} have become {choices:?}", self.choices);
        daemon.fs.meta.read_all_pages().context("rebuilding the working copy")?;
        ensure!(copy.health().failures == 0 || self.is_copy_harmed, "a savepoint was not whole");
        Ok(seen)
    }

    pub fn restore(&mut self) {
        self.note("the disks are restored");
        self.faults.restore(&mut self.machine.lock());
    }

    pub fn strike(&mut self) {
        let deed = self.faults.strike(&mut self.machine.lock());
        deed.into_iter().for_each(|deed| self.note(deed));
    }

    pub fn shuffle_paths(&mut self) {
        self.note("the disks change places");
        let bays = &mut self.machine.lock().bays;
        let mut paths: Vec<_> = bays.iter().map(|bay| bay.path.clone()).collect();
        self.rng.shuffle(&mut paths);
        bays.iter_mut().zip(paths).for_each(|(bay, path)| bay.path = path);
    }

    /// What may happen while no daemon runs. `past` has the machine as it was before each mount.
    fn meddle(&mut self, past: &[Machine]) {
        if self.rng.bool() || self.faults.is_outage {
            self.restore();
        }
        (0..skewed(&mut self.rng, 5)).for_each(|_| self.strike());
        if one_in(&mut self.rng, 5) {
            self.shuffle_paths();
        }
        let (past, mut machine) = (&past[self.rng.usize(..past.len())], self.machine.lock());
        let label = |machine: &Machine, bay: usize| machine.bays.get(bay)?.drive.find("label").ok();
        if let Some(bay) = self.faults.victim(&mut machine).filter(|_| one_in(&mut self.rng, 10))
            && label(past, bay) == label(&machine, bay)
            && bay < past.bays.len()
        {
            self.note(format!("disk {bay} is put back from a backup"));
            machine.bays[bay].drive = past.bays[bay].drive.clone();
            self.faults.damaged.insert(bay);
            self.faults.note_narrowing();
        }
        let (fate, files) = (self.rng.u32(..8), &mut machine.state_folder);
        match (fate, self.rng.choice(files.iter_mut())) {
            (0, Some((_, bytes))) => *bytes = bytes[..self.rng.usize(..=bytes.len())].into(),
            (1, Some((_, bytes))) => {
                let noise =
                    (0..bytes.len()).map(|at| bytes[at] ^ u8::from(one_in(&mut self.rng, 3000)));
                *bytes = noise.collect();
            }
            (2, _) => files.clear(),
            (3, _) => files.clone_from(&past.state_folder),
            _ => return,
        }
        self.is_copy_harmed = true;
        let fates = ["cut short", "damaged", "deleted", "stale"];
        self.note(format!("the working copy is {}", fates[fate as usize]));
    }
}
