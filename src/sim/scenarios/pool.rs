//! A simulated pool, and the steps that scenarios are written in.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use flexfs::code::Spec;
use parking_lot::Mutex;

use crate::fs::{Handle, NewNode, Node};
use crate::jobs::JobName;
use crate::meta::Access;
use crate::pool::Status;
use crate::sim::Rng;
use crate::sim::daemon::{Daemon, Process};
use crate::sim::drive::Rot;
use crate::sim::faults::Dropout;
use crate::sim::machine::{Delay, Machine};
use crate::sim::shape::Shape;
use crate::store::{Segment, Tuning};

pub struct Pool {
    pub machine: Arc<Mutex<Machine>>,
    pub shape: Shape,
}

impl Pool {
    pub fn new(disks: usize, code: &str) -> Self {
        let tuning = Tuning { backlog_bytes: 64 << 10, stripe_sectors: 1, ..Tuning::default() };
        let spec = Spec::parse(code, disks).unwrap();
        let shape = Shape {
            disks,
            spec,
            tuning,
            scale_bytes: 0,
            is_concurrent: false,
            repair_after: None,
            keeps_atime: false,
        };
        let machine = Arc::new(Mutex::new(Machine::new(disks, Rng::with_seed(0))));
        Process::start(&machine).unwrap().create(&shape).unwrap();
        Self { machine, shape }
    }

    /// The same disks in another machine.
    pub fn copy(&self) -> Self {
        Self { machine: Arc::new(self.machine.lock().clone().into()), shape: self.shape.clone() }
    }

    pub fn mount(&self) -> (Process, Daemon) {
        let process = Process::start(&self.machine).unwrap();
        let daemon = process.mount(&self.shape, Access::Write).unwrap();
        (process, daemon)
    }

    pub fn unplug(&self, bays: impl IntoIterator<Item = usize>) {
        let Machine { bays: all, rng, .. } = &mut *self.machine.lock();
        bays.into_iter().for_each(|bay| all[bay].unplug(rng));
    }

    pub fn drop_out(&self, bays: impl IntoIterator<Item = usize>, how: Dropout) {
        let Machine { bays: all, rng, .. } = &mut *self.machine.lock();
        bays.into_iter().for_each(|bay| drop(how.strike(&mut all[bay], rng)));
    }

    /// Every read and write takes so many seconds.
    pub fn slow_down(&self, bay: usize, seconds: u64) {
        let time = Duration::from_secs(seconds);
        self.machine.lock().bays[bay].delay = Delay::Slow { time, one_in: 1 };
    }

    /// The next read or write takes so many seconds.
    pub fn spin_down(&self, bay: usize, seconds: u64) {
        self.machine.lock().bays[bay].delay = Delay::SpinUp(Duration::from_secs(seconds));
    }

    pub fn add_spare(&self, daemon: &Daemon) {
        let path = self.machine.lock().add_bay();
        daemon.pool.members.add(&path, true).unwrap();
    }

    /// As other programs do.
    pub fn fill_disks(&self) {
        self.machine.lock().bays.iter_mut().for_each(|bay| bay.room_bytes = bay.drive.used_bytes());
    }

    pub fn cut_power(&self) {
        self.machine.lock().cut_power();
    }

    pub fn restore(&self) {
        self.machine.lock().bays.iter_mut().for_each(|bay| bay.restore());
    }

    pub fn rot(&self, bay: usize, name: &str, how: Rot) {
        let Machine { bays, rng, .. } = &mut *self.machine.lock();
        bays[bay].drive.rot(name, 0, how, rng);
    }
}

pub fn write(daemon: &Daemon, name: &str, len: usize) -> Handle {
    let new = NewNode { mode: libc::S_IFREG, ..NewNode::default() };
    let file = Handle::new(daemon.fs.make(Node::ROOT, Some(name.as_bytes()), &new).unwrap().node);
    daemon.fs.write(&file, 0, &vec![7; len], false).unwrap();
    file
}

/// Makes empty files whose long names are these numbers.
pub fn make_many(Daemon { fs, .. }: &Daemon, numbers: Range<usize>) {
    let new = NewNode { mode: libc::S_IFREG, ..NewNode::default() };
    for number in numbers {
        fs.forget(fs.make(Node::ROOT, Some(&long_name(number)), &new).unwrap().node, 1).unwrap();
    }
}

pub fn long_name(number: usize) -> Vec<u8> {
    format!("{number:0200}").into_bytes()
}

/// How many of them exist.
pub fn count_many(Daemon { fs, .. }: &Daemon, numbers: Range<usize>) -> usize {
    numbers.filter(|number| fs.lookup(Node::ROOT, &long_name(*number)).is_ok()).count()
}

/// On all disks, since the mount.
pub fn written_bytes(daemon: &Daemon) -> u64 {
    daemon.fs.store.disks.all().iter().map(|it| it.counters.written_bytes.load(Relaxed)).sum()
}

pub fn delete(Daemon { fs, .. }: &Daemon, name: &str) {
    fs.forget(fs.lookup(Node::ROOT, name.as_bytes()).unwrap().node, u64::MAX).unwrap();
    fs.remove(Node::ROOT, name.as_bytes(), false).unwrap();
    fs.syncer.sync().unwrap();
}

pub fn is_intact(daemon: &Daemon, file: &Handle, len: usize) -> bool {
    *daemon.fs.read(file, 0, len + 1).unwrap() == vec![7; len]
}

/// Like [`write`], and puts all of it in segments.
pub fn store(daemon: &Daemon, name: &str, len: usize) -> Handle {
    let file = write(daemon, name, len);
    daemon.fs.store.appender.close_spans().unwrap();
    daemon.fs.syncer.sync().unwrap();
    file
}

/// The name of each column's first file.
pub fn shard_names(segment: &Segment) -> Vec<String> {
    (0..segment.disks.len()).map(|column| segment.parts(column).remove(0).name).collect()
}

pub fn status(daemon: &Daemon) -> Status {
    daemon.pool.status(Path::new("mnt")).unwrap()
}

/// Orders a job, which the pool may refuse, and does all the work that can be done.
pub fn work(daemon: &Daemon, job: JobName) {
    let _ = daemon.pool.steering.order(job);
    while daemon.pool.jobs.step() {}
}
