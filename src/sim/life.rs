//! From a mount to its end: calls, commits and faults in any order, each checked as it returns.

use std::collections::BTreeSet;
use std::mem::discriminant;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, bail, ensure};

use super::actions::Action;
use super::daemon::{Daemon, Process};
use super::members::MAX_TASKS;
use super::model::{Model, reachable};
use super::observe::observe;
use super::op::Op;
use super::quotas::Books;
use super::run::Run;
use super::space::{self, SpaceModel};
use super::workload::{Workload, any_of_kind};
use super::{keys, one_in, outages, skewed, snapshots, working_copy};
use crate::format::ROOT_INO;
use crate::fs::{self, Error, Handle, Node};
use crate::pool::Occasion;

const MAX_STEPS: usize = 70;

pub struct Life<'r, 'a> {
    pub run: &'r mut Run<'a>,
    pub process: Process,
    pub daemon: Daemon,
    /// The bays that have been worse than slow since the mount.
    pub harmed: BTreeSet<usize>,
    pub space: SpaceModel,
}

impl Run<'_> {
    /// Uses a mounted pool until it stops. Returns whether it was unmounted cleanly, with a working
    /// copy that knows so.
    pub fn live(&mut self, process: Process, daemon: Daemon) -> Result<bool> {
        self.is_copy_harmed = self.machine.lock().state_fault.is_some();
        let (harmed, space) = (self.faults.lost(), SpaceModel::of(&daemon.fs)?);
        let mut life = Life { run: self, process, daemon, harmed, space };
        for _ in 0..life.run.rng.usize(..MAX_STEPS) {
            life.step()?;
        }
        let was_clean = life.end()?;
        let was_busy = !life.process.is_running();
        drop(life);
        if !was_clean || self.rng.bool() {
            self.crash(was_busy);
        }
        Ok(was_clean && !self.is_copy_harmed)
    }
}

impl Life<'_, '_> {
    fn end(&mut self) -> Result<bool> {
        let ending = self.run.rng.u32(..8);
        if ending < 6 {
            self.run.light_fuse();
        }
        // Jobs are a small part of the steps, and have many moments at which to be cut off.
        if ending == 1 {
            let calls = self.run.rng.usize(..40 * self.run.shape.disks);
            self.run.machine.lock().set_fuse(Some(calls));
            self.change_members()?;
            self.change_settings()?;
            self.heal()?;
        } else if ending == 2 {
            let calls = self.run.rng.usize(..40 * self.run.shape.disks);
            self.run.machine.lock().set_fuse(Some(calls));
            self.put_shelved_disks_back();
            self.change_layers();
            self.perform(Action::Watch)?;
            self.perform(Action::Tasks(MAX_TASKS))?;
        }
        if matches!(ending, 0 | 7) {
            self.daemon.finish_background();
            self.run.note("unmount");
            let is_closed = self.is_acknowledged(self.daemon.fs.close()).context("unmount")?;
            if is_closed {
                self.acknowledge_all();
            }
            return Ok(is_closed);
        }
        for _ in 0..MAX_STEPS {
            if ending < 6 && self.process.is_running() {
                self.step()?;
            }
        }
        Ok(false)
    }

    fn step(&mut self) -> Result<()> {
        self.run.expect_repairs();
        if self.run.shape.has_buckets && one_in(&mut self.run.rng, 5) {
            self.use_buckets()?;
        }
        match self.run.rng.u32(..272) {
            0..110 => self.call()?,
            110..160 => self.action()?,
            160..170 => self.read()?,
            170..178 => self.open_or_close()?,
            178..184 => self.run.strike(),
            184..186 => self.change_members()?,
            186..188 => self.heal()?,
            188..193 => self.restore()?,
            193 if !self.run.faults.is_outage => outages::outage(self)?,
            194 => {
                let deed = self.run.faults.squeeze(&mut self.run.machine.lock());
                self.run.note(deed);
            }
            195..197 if !self.run.faults.is_outage => working_copy::harm(self)?,
            197..199 => self.settle()?,
            199..203 => outages::pass_time(self)?,
            203..206 => {
                let deed = self.run.faults.slow_down(&mut self.run.machine.lock());
                self.run.note(deed);
            }
            206..212 => space::check(self)?,
            212..218 => self.steer()?,
            218..221 => self.take_a_disk_offline(),
            221..224 => self.heal_without_spares()?,
            224..226 => self.put_shelved_disks_back(),
            226..228 => self.change_layers(),
            228..233 => snapshots::roll_back(self)?,
            233..238 => snapshots::transfer(self)?,
            238..242 => snapshots::check_diff(self)?,
            242..258 => self.change_settings()?,
            258..264 => keys::change(self)?,
            264..268 => keys::forge(self.run),
            _ => self.compare()?,
        }
        self.run.expect_repairs();
        self.harmed.extend(self.run.faults.lost());
        outages::expect_no_false_alarms(self, &self.harmed)
    }

    /// Whether a call that writes has succeeded. Fails if it has failed without an excuse.
    pub fn is_acknowledged(&self, outcome: fs::Result<()>) -> Result<bool> {
        match outcome {
            _ if !self.process.is_running() => Ok(false),
            Err(Error::NoSpace) if !self.run.faults.is_squeezed => bail!("the pool seems full"),
            Err(error @ (Error::Io(_) | Error::NoSpace | Error::ReadOnly))
                if self.run.faults.excuse_changes() =>
            {
                self.run.note(format!("  fails: {error}"));
                Ok(false)
            }
            outcome => Ok(outcome.map(|()| true)?),
        }
    }

    pub fn acknowledge_all(&mut self) {
        let model = self.run.history.now().clone();
        self.run.history.acknowledge(model.live.keys().copied());
    }

    pub fn call(&mut self) -> Result<()> {
        let (before, scale_bytes) = (self.run.history.now().clone(), self.run.shape.scale_bytes);
        let op = Workload { rng: &mut self.run.rng, model: &before, scale_bytes }.draw();
        self.make_call(op)
    }

    pub fn make_call(&mut self, asked: Op) -> Result<()> {
        let (mut op, before) = (asked.clone(), self.run.history.now().clone());
        let (books, space) = (Books::of(&self.daemon.fs)?, self.space.clone());
        self.run.note(format!("{op:?}"));
        self.run.tally.calls.fetch_add(1, Relaxed);
        let (fs, objections) = (self.daemon.fs.clone(), before.objections(&op));
        let outcome = op.perform(&fs);
        let is_expected =
            |error| objections.iter().any(|it| discriminant(it) == discriminant(error));
        let (referenced, is_done) = match outcome {
            Err(ref error) if is_expected(error) => return Ok(()),
            Ok(_) if !objections.is_empty() => bail!("it should fail with {objections:?}"),
            Ok(referenced) => (referenced, true),
            Err(ref refusal @ (Error::OverQuota { .. } | Error::AcrossQuotas)) => {
                return books.expect_justified(self, &op, refusal);
            }
            Err(error) => (None, self.is_acknowledged(Err(error)).context("the last call")?),
        };
        if matches!((&op, &asked), (Op::Clone { len, .. }, Op::Clone { len: all, .. }) if len < all)
        {
            books.expect_justified(self, &asked, &Error::OverQuota { may_pass: false })?;
        }
        let commits = matches!(op, Op::CreateSnapshot(_) | Op::DeleteSnapshot(_));
        // A call whose commit fails has made its change all the same.
        if is_done || (commits && fs.snapshots()?.len() != before.snapshots.len()) {
            self.apply(&op, referenced)?;
            books.expect_kept(self, (&before, &space))?;
        }
        if is_done && commits && self.process.is_running() {
            self.run.history.acknowledge([]);
        }
        Ok(())
    }

    fn apply(&mut self, op: &Op, referenced: Option<u64>) -> Result<()> {
        let mut model = Model::clone(self.run.history.now());
        let is_new = |ino| !model.live.contains_key(&ino);
        ensure!(
            !matches!(op, Op::Make { .. }) || referenced.is_some_and(is_new),
            "a number is reused"
        );
        self.space.apply(op, &model);
        let mut tied = model.apply(op, referenced);
        match (op, referenced) {
            (Op::Make { name: None, .. }, Some(ino)) => drop(self.daemon.open.insert(ino)),
            (_, Some(ino)) => self.daemon.fs.forget(Node(ino), 1)?,
            _ => {}
        }
        // A file that loses its last name while it is open cannot be given another.
        model.reap(&self.daemon.open);
        // Names commit without the bytes that find no disks, so that deletes can.
        tied.retain(|_| !self.run.faults.excuse_changes());
        self.run.history.push(model, tied);
        self.run.settled = None;
        Ok(())
    }

    pub fn may_reads_fail(&self) -> bool {
        self.run.faults.is_outage || !self.process.is_running()
    }

    /// Reads a piece of a file, which may be one that has no name.
    fn read(&mut self) -> Result<()> {
        let (model, rng) = (self.run.history.now().clone(), &mut self.run.rng);
        let Some(ino) = any_of_kind(rng, &model.live, libc::S_IFREG) else { return Ok(()) };
        let bytes = &model.live[&ino].bytes.0;
        let (offset, len) = (rng.usize(..=bytes.len()), skewed(rng, 1 << 20));
        let expected = &bytes[offset..bytes.len().min(offset + len)];
        match self.daemon.fs.read(&Handle::new(Node(ino)), offset as u64, len) {
            Ok(found) => ensure!(*found == *expected, "inode {ino} reads wrong from {offset} on"),
            Err(Error::Io(_)) if self.may_reads_fail() => {}
            Err(error) => bail!("inode {ino} cannot be read from {offset} on: {error}"),
        }
        Ok(())
    }

    fn open_or_close(&mut self) -> Result<()> {
        let mut model = Model::clone(self.run.history.now());
        let Some(ino) = any_of_kind(&mut self.run.rng, &model.live, libc::S_IFREG) else {
            return Ok(());
        };
        if self.daemon.open.insert(ino) {
            self.run.note(format!("open {ino}"));
            return Ok(self.daemon.fs.lookup(Node(ino), b".").map(drop)?);
        }
        self.run.note(format!("close {ino}"));
        self.daemon.open.remove(&ino);
        self.daemon.fs.forget(Node(ino), 1)?;
        if !reachable(&model.live, ROOT_INO).contains(&ino) {
            ensure!(self.daemon.fs.attr(Node(ino)).is_err(), "inode {ino} outlives its last use");
            model.reap(&self.daemon.open);
            self.run.history.push(model, Vec::new());
        }
        Ok(())
    }

    pub fn restore(&mut self) -> Result<()> {
        self.daemon.finish_background();
        self.run.restore();
        ensure!(self.daemon.await_disks() || !self.process.is_running(), "a disk is not let back");
        self.daemon.pool.buckets.poll(Occasion::Command);
        if self.daemon.bring_disks_online() {
            self.daemon.pool.monitor.poll();
        }
        Ok(())
    }

    /// Compares all that the pool shows with the model.
    pub fn compare(&mut self) -> Result<()> {
        match observe(&self.daemon.fs) {
            Err(_) if self.may_reads_fail() => Ok(()),
            seen => {
                self.run.history.expect_now(&seen?.model).context("the pool shows a wrong state")
            }
        }
    }

    /// Makes everything durable and marks it, so that no later mount may show anything else.
    fn settle(&mut self) -> Result<()> {
        if !(self.perform(Action::Sync)? && self.perform(Action::Mark)?) {
            return Ok(());
        }
        match observe(&self.daemon.fs) {
            Err(_) if self.may_reads_fail() => return Ok(()),
            seen => self.run.settled = Some(seen?.attrs),
        }
        if self.run.faults.is_within_bounds() && !one_in(&mut self.run.rng, 3) {
            self.run.fork().never_shows_wrong_bytes()?;
        }
        Ok(())
    }
}
