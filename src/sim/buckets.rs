//! A class of buckets beside the disks: its faults and outages, and what it alone must give back.

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;

use super::actions::Action;
use super::daemon::{Daemon, Process};
use super::life::Life;
use super::members::MAX_TASKS;
use super::object_store::Trouble;
use super::observe::observe_excusing;
use super::run::Run;
use super::{one_in, outages, skewed};
use crate::format::{Extent, Member, Role, View};
use crate::fs::settings::Key;
use crate::jobs::JobName;
use crate::meta::{Access, Refusal};
use crate::pool::{Departure, Occasion};
use crate::store::{Class, verify};

pub const CLASS: &str = "cloud";

fn class() -> Class {
    Class::named(CLASS.as_bytes())
}

impl Run<'_> {
    pub fn harmed_buckets(&self) -> usize {
        self.machine.lock().buckets.iter().filter(|it| it.is_harmed).count()
    }

    /// Does one thing to a bucket that the class can do without.
    fn strike_a_bucket(&mut self, members: &[Member]) {
        let (has_room, rng) = (self.harmed_buckets() < self.bucket_tolerance, &mut self.rng);
        let mut machine = self.machine.lock();
        let is_a_member = |url: &Path| members.iter().any(|it| it.path() == url);
        let victims = machine
            .buckets
            .iter_mut()
            .filter(|it| is_a_member(&it.url) && (has_room || it.is_harmed));
        let Some(bucket) = rng.choice(victims.collect_vec()) else { return };
        let object =
            rng.choice(bucket.objects.keys().filter(|it| *it != "label").cloned().collect_vec());
        bucket.is_harmed = true;
        let deed = match (rng.u32(..8), object) {
            (0, _) => {
                bucket.objects.clear();
                "is emptied".into()
            }
            (1, _) => {
                bucket.objects.remove("label");
                "loses its label".into()
            }
            (2, Some(name)) => {
                bucket.objects.remove(&name);
                format!("loses {name}")
            }
            (3 | 4, Some(name)) => {
                let bytes = &mut bucket.objects.get_mut(&name).expect("it was listed").0;
                let (mut changed, at) = (bytes.to_vec(), rng.usize(..=bytes.len()));
                match changed.get_mut(at).filter(|_| rng.bool()) {
                    Some(byte) => *byte ^= 1,
                    None => changed.truncate(at),
                }
                *bytes = changed.into();
                format!("has {name} changed at {at}")
            }
            _ => {
                let all = [
                    Trouble::Unreachable,
                    Trouble::Flaky(0.05),
                    Trouble::Flaky(0.4),
                    Trouble::RefusesWrites,
                ];
                bucket.trouble = all[rng.usize(..all.len())];
                format!("is {:?}", bucket.trouble)
            }
        };
        self.note(format!("{:?} {deed}", bucket.url));
    }

    /// Mounts a copy of the buckets alone, without all that the class can lose. None if they have
    /// no checkpoint.
    fn salvage_buckets(&mut self) -> Result<Option<(Process, Daemon)>> {
        let (mut machine, spare) = (self.machine.lock(), self.bucket_tolerance);
        self.rng.shuffle(&mut machine.buckets);
        let mut urls = machine
            .buckets
            .iter()
            .filter(|it| !it.objects.is_empty() || it.is_harmed)
            .sorted_by_key(|it| it.is_harmed)
            .collect_vec();
        urls.truncate(urls.len().saturating_sub(spare));
        let urls = urls.into_iter().map(|it| it.url.clone()).collect_vec();
        let changes = machine.changes;
        drop(machine);
        if urls.is_empty() {
            return Ok(None);
        }
        self.note(format!("(trial) only {urls:?} are left"));
        let process = Process::start_with(&self.machine, urls)?;
        let daemon = match process.mount(&self.shape, Access::Salvage) {
            Err(Refusal::NoCheckpoint(_) | Refusal::Remains(_)) => return Ok(None),
            daemon => daemon?,
        };
        ensure!(self.machine.lock().changes == changes, "a salvage has written");
        Ok(Some((process, daemon)))
    }

    /// Whatever has happened since the buckets' last checkpoint, all that it names there can be read.
    pub fn buckets_keep_their_checkpoint(mut self) -> Result<()> {
        if self.harmed_buckets() > self.bucket_tolerance {
            return Ok(());
        }
        let Some((_process, Daemon { fs, .. })) = &self.salvage_buckets()? else {
            ensure!(!self.has_bucket_checkpoint, "the buckets have lost their checkpoint");
            return Ok(());
        };
        for segment in fs.store.catalog.select(|it| it.kind.class == class()) {
            let gaps = verify(&fs.store.stripes, &segment, &|_| Ok(()))?;
            ensure!(gaps.is_empty(), "the buckets lack {gaps:?} of segment {:x}", segment.id);
            self.tally.salvaged_segments.fetch_add(1, Relaxed);
        }
        Ok(())
    }
}

impl Life<'_, '_> {
    pub fn use_buckets(&mut self) -> Result<()> {
        let members = self.daemon.fs.meta.roster().buckets().cloned().collect_vec();
        match self.run.rng.u32(..16) {
            _ if !self.run.faults.is_within_bounds() => {}
            _ if members.is_empty() => self.add_buckets()?,
            0..3 => self.give_a_folder_to_buckets()?,
            3..8 => {
                let tasks = Action::Tasks(1 + skewed(&mut self.run.rng, 40));
                self.perform(Action::Order(JobName::Upload)).and_then(|_| self.perform(tasks))?;
            }
            8..11 => self.run.strike_a_bucket(&members),
            11 => self.lose_the_line()?,
            12 => self.change_buckets(&members)?,
            13 => self.run.fork().buckets_keep_their_checkpoint()?,
            _ => self.daemon.pool.buckets.poll(Occasion::Command),
        }
        Ok(())
    }

    fn add_buckets(&mut self) -> Result<()> {
        self.run.choices = None;
        for _ in 0..[1, 2, 3, 6, 6, 6][self.run.rng.usize(..6)] {
            let url = self.run.machine.lock().add_bucket();
            let outcome = self.daemon.pool.members.add_to(&class(), &url, false);
            self.run.note(format!("add {url:?}: {outcome:?}"));
        }
        self.give_a_folder_to_buckets()
    }

    fn give_a_folder_to_buckets(&mut self) -> Result<()> {
        let typed = match one_in(&mut self.run.rng, 4) {
            true => vec![(Key::ColdClass, CLASS.into()), (Key::ColdAfter, "1s".into())],
            false => vec![(Key::Class, CLASS.into())],
        };
        self.run.choices = None;
        self.set_on_any_folder(typed);
        self.expect_the_weakest()
    }

    /// Replaces, adds or removes one. Each counts as lost until the pool has healed.
    fn change_buckets(&mut self, members: &[Member]) -> Result<()> {
        let old = self.run.rng.choice(members).context("there are some")?.path();
        let (pool, active) =
            (self.daemon.pool.clone(), members.iter().filter(|it| it.role == Role::Active).count());
        let (is_sound, choice) = (self.run.harmed_buckets() == 0, self.run.rng.u32(..3));
        let outcome = match choice {
            _ if !is_sound => return Ok(()),
            0 if active > 1 => {
                pool.members.retire(old, Departure::new(None, self.run.rng.bool())).map(drop)
            }
            1 if active < 6 => {
                let new = self.run.machine.lock().add_bucket();
                pool.members.add_to(&class(), &new, false)
            }
            _ => {
                let new = self.run.machine.lock().add_bucket();
                pool.members.retire(old, Departure::Replace(&new)).map(drop)
            }
        };
        self.run.note(format!("change {choice} of the buckets, on {old:?}: {outcome:?}"));
        self.expect_the_weakest()
    }

    /// No bucket answers for a while. That is no excuse for any write, and loses nothing.
    fn lose_the_line(&mut self) -> Result<()> {
        self.daemon.finish_background();
        self.run.note("the line is down");
        self.run.tally.bucket_outages.fetch_add(1, Relaxed);
        let swap = |life: &Self, troubles: Vec<Trouble>| {
            let mut machine = life.run.machine.lock();
            let all = troubles.into_iter().chain(std::iter::repeat(Trouble::Unreachable));
            machine
                .buckets
                .iter_mut()
                .zip(all)
                .map(|(it, new)| std::mem::replace(&mut it.trouble, new))
                .collect_vec()
        };
        let before = swap(self, Vec::new());
        let job = [JobName::Upload, JobName::Repair, JobName::Scrub, JobName::Compact]
            [self.run.rng.usize(..4)];
        let mut endure = || {
            (0..self.run.rng.usize(..6)).try_for_each(|_| self.call())?;
            for action in [Action::Sync, Action::Order(job), Action::Tasks(MAX_TASKS)] {
                self.perform(action)?;
            }
            outages::pass_time(self)
        };
        let outcome = endure();
        let lost = self
            .daemon
            .pool
            .status(Path::new("mnt"))
            .map(|it| it.damaged_files)
            .unwrap_or_default();
        swap(self, before);
        self.run.note("the line is back");
        self.daemon.pool.buckets.poll(Occasion::Command);
        ensure!(
            lost.is_empty() || !self.run.faults.behind.is_empty(),
            "{lost:?} are taken for lost"
        );
        outcome
    }

    /// For a pool that is being healed, with all its buckets well again.
    pub fn take_buckets_back(&mut self) -> Result<()> {
        let (pool, roster) = (&self.daemon.pool, self.daemon.fs.meta.roster());
        pool.buckets.poll(Occasion::Repair);
        let is_ours =
            |it: &Member| self.daemon.fs.store.disks.get(it.id).is_some_and(|it| it.takes_writes());
        if !roster.buckets().filter(|it| it.is_at_path).all(is_ours) {
            // Most of the disks may have been replaced or moved while a bucket was out.
            self.run.note("claim");
            self.run.tally.claims.fetch_add(1, Relaxed);
            pool.buckets.claim()?;
        }
        pool.monitor.poll();
        Ok(())
    }

    /// For a pool that has healed: the buckets hold nothing else than they must, and give all of
    /// their files back by themselves.
    pub fn expect_buckets_to_suffice(&mut self) -> Result<()> {
        let fs = self.daemon.fs.clone();
        if fs.store.space.classes().remote().next().is_none() {
            return Ok(());
        }
        // Reads that have just ended may still hold the segments that the first would sweep.
        self.finish(JobName::Upload).and_then(|()| self.finish(JobName::Upload))?;
        let roster = fs.meta.roster();
        // One that has left while it was out keeps its objects, and nobody names it.
        self.run.machine.lock().buckets.retain_mut(|it| {
            it.is_harmed = false;
            roster.has_path(&it.url)
        });
        self.run.has_bucket_checkpoint = true;
        let segments =
            fs.store.catalog.all().into_iter().filter(|it| it.class == class()).collect_vec();
        let mut trial = self.run.fork();
        let Some((_process, salvage)) = trial.salvage_buckets()? else {
            bail!("the buckets have no checkpoint")
        };

        let needed = segments
            .iter()
            .chain(&salvage.fs.meta.log.durable.checkpoints())
            .flat_map(|it| it.shards().map(|(column, _)| it.parts(column).remove(0).name))
            .collect::<HashSet<_>>();
        let names = self
            .run
            .machine
            .lock()
            .buckets
            .iter()
            .flat_map(|it| it.objects.keys().cloned())
            .collect_vec();
        let stray =
            names.iter().filter_map(|it| it.rsplit_once('/')).find(|it| !needed.contains(it.0));
        ensure!(stray.is_none(), "nothing needs {stray:?}, and it costs money");

        let spans: HashSet<u64> = segments.iter().map(|it| it.start.span).collect();
        let extents = fs.meta.with(|rows| rows.page::<Extent>(None, usize::MAX))?;
        let is_local = |it: &&(crate::format::Life, Extent)| !spans.contains(&it.1.span);
        let local: BTreeSet<_> = extents
            .iter()
            .filter(is_local)
            .map(|it| (it.0.is_seen_in(View::LIVE), it.1.ino))
            .collect();
        let model = self.run.history.now().clone();
        let excuse = |snapshot: Option<&str>, ino, range: Range<usize>| {
            let is_excused = local.contains(&(true, ino))
                || (snapshot.is_some() && local.contains(&(false, ino)));
            let tree = snapshot
                .map_or(Some(&model.live), |name| model.snapshots.get(name).map(|it| &**it))?;
            Some(tree.get(&ino).filter(|_| is_excused)?.bytes.0.get(range)?.to_vec())
        };
        let seen = observe_excusing(&salvage.fs, &excuse).context("from the buckets alone")?;
        self.run.history.expect_now(&seen.model).context("the buckets show a wrong state")
    }
}
