//! A simulated pool, and the steps that scenarios are written in.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use flexfs::code::Spec;
use parking_lot::Mutex;

use crate::crypto::Cipher;
use crate::format::{CHECKPOINT_ID_BIT, SECTOR_BYTES, ShardPart};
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
        Self::with_cipher(disks, code, None)
    }

    pub fn encrypted(disks: usize, code: &str) -> Self {
        Self::with_cipher(disks, code, Some(Cipher::Aes256Gcm))
    }

    fn with_cipher(disks: usize, code: &str, cipher: Option<Cipher>) -> Self {
        let tuning = Tuning {
            backlog_bytes: 64 << 10,
            stripe_sectors: 1,
            bucket_stripe_sectors: 16,
            ..Tuning::default()
        };
        let spec = Spec::parse(code, disks).unwrap();
        let shape = Shape {
            disks,
            spec,
            tuning,
            scale_bytes: 0,
            is_concurrent: false,
            repair_after: None,
            keeps_atime: false,
            has_settings: false,
            has_buckets: false,
            cipher,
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

    /// Whether a new machine reads a file of [`store_noise`] without these bays.
    pub fn survives(&self, lost: impl IntoIterator<Item = usize>, name: &str, len: usize) -> bool {
        let pool = self.copy();
        pool.cut_power();
        pool.unplug(lost);
        pool.machine.lock().state_folder.clear();
        let process = Process::start(&pool.machine).unwrap();
        process.mount(&pool.shape, Access::Read).is_ok_and(|daemon| holds_noise(&daemon, name, len))
    }

    /// Runs `work` on one copy after another, with the power cut at each of its writes in turn, and
    /// has `check` look at what is left. Returns how many there were.
    pub fn cut_at_each_write(&self, work: impl Fn(&Pool, &Daemon), check: impl Fn(&Pool)) -> usize {
        let is_cut = |&calls: &usize| {
            let pool = self.copy();
            let (process, daemon) = pool.mount();
            pool.machine.lock().set_fuse(Some(calls));
            work(&pool, &daemon);
            let is_cut = !process.is_running();
            pool.cut_power();
            drop((daemon, process));
            pool.machine.lock().set_fuse(None);
            check(&pool);
            is_cut
        };
        (0..).take_while(is_cut).count()
    }

    /// The bay that holds a file.
    pub fn bay_of(&self, name: &str) -> usize {
        self.machine.lock().bays.iter().position(|bay| bay.drive.find(name).is_ok()).unwrap()
    }

    pub fn shard_bytes(&self) -> u64 {
        let machine = self.machine.lock();
        let files =
            machine.bays.iter().filter(|it| it.is_plugged_in).flat_map(|it| it.drive.files());
        let is_data = |name: &str| {
            ShardPart::parse_name(name).is_some_and(|it| it.0 & CHECKPOINT_ID_BIT == 0)
        };
        files
            .filter(|(name, _)| is_data(name))
            .map(|(_, sectors)| (sectors * SECTOR_BYTES) as u64)
            .sum()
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

    /// Flips a bit in a file's sector, on whichever disk has it.
    pub fn flip(&self, name: &str, sector: usize) {
        let bay = self.bay_of(name);
        let Machine { bays, rng, .. } = &mut *self.machine.lock();
        bays[bay].drive.rot(name, sector, Rot::FlippedBit, rng);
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

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

/// Like [`store`], with no two sectors alike.
pub fn store_noise(daemon: &Daemon, name: &str, len: usize) {
    daemon.fs.write(&write(daemon, name, 0), 0, &noise(len), false).unwrap();
    daemon.fs.store.appender.close_spans().unwrap();
    daemon.fs.syncer.sync().unwrap();
}

/// Reads it whole, and in small pieces from back to front.
pub fn holds_noise(Daemon { fs, .. }: &Daemon, name: &str, len: usize) -> bool {
    let (file, bytes) =
        (Handle::new(fs.lookup(Node::ROOT, name.as_bytes()).unwrap().node), noise(len));
    let reads = (0..len).step_by(9001).rev().map(|at| at..len.min(at + 3000)).chain(Some(0..len));
    reads
        .into_iter()
        .all(|it| fs.read(&file, it.start as u64, it.len()).is_ok_and(|found| *found == bytes[it]))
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
