//! The I/O seam of one daemon, leading to the simulated machine.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;

use super::drive::FileId;
use super::host::SimulatedHost;
use super::machine::{Bay, Delay, Machine};
use super::one_in;
use crate::buffer::Buffer;
use crate::disk::{Attempt, Backing, DiskFile, FsInfo, Medium};
use crate::format::Identity;
use crate::format::SECTOR_BYTES;

/// What a path leads to while its own disk is unplugged.
const SYSTEM_DISK: u64 = 1;

pub struct Port {
    host: SimulatedHost,
    path: PathBuf,
    claim: Mutex<Option<Claim>>,
    /// How often its files were closed.
    closings: Arc<AtomicU64>,
}

#[derive(Clone)]
struct Claim {
    host: SimulatedHost,
    bay: usize,
    session: u64,
    made_folder: bool,
}

struct OpenFile {
    claim: Claim,
    name: String,
    id: FileId,
    /// The port's count of closings, and what it was when this was opened.
    closings: (Arc<AtomicU64>, u64),
}

#[derive(Clone, Copy, PartialEq)]
enum Call {
    /// The kernel answers it from memory.
    Look,
    Open,
    Read,
    Write,
}

fn stopped() -> io::Error {
    io::Error::other("the daemon has stopped")
}

fn eio() -> io::Error {
    io::Error::from_raw_os_error(libc::EIO)
}

impl Claim {
    fn call<T>(
        &self,
        call: Call,
        work: impl FnOnce(&mut Machine) -> io::Result<T>,
    ) -> io::Result<T> {
        self.linger(call);
        self.call_at_once(&mut self.host.machine.lock(), call, work)
    }

    fn call_at_once<T>(
        &self,
        machine: &mut Machine,
        call: Call,
        work: impl FnOnce(&mut Machine) -> io::Result<T>,
    ) -> io::Result<T> {
        let daemon = self.host.daemon;
        if call == Call::Write && machine.is_running(daemon) {
            machine.note_change();
        }
        let Bay { session, flakiness, is_shut_down, .. } = machine.bays[self.bay];
        let chance = match call {
            Call::Look => 0.0,
            Call::Open | Call::Read => flakiness.reads,
            Call::Write => flakiness.writes,
        };
        let lacks_descriptors = self.host.limits.lacks_descriptors && one_in(&mut machine.rng, 8);
        if !machine.is_running(daemon) {
            Err(stopped())
        } else if lacks_descriptors && matches!(call, Call::Look | Call::Open) {
            Err(io::Error::from_raw_os_error(libc::EMFILE))
        } else if session != self.session {
            Err(io::Error::other("the disk was unplugged"))
        } else if is_shut_down || machine.rng.f64() < chance {
            Err(eio())
        } else {
            work(machine)
        }
    }

    /// Takes the time that the disk needs for a call.
    fn linger(&self, call: Call) {
        let mut machine = self.host.machine.lock();
        let (delay, rng) = (machine.bays[self.bay].delay, &mut machine.rng);
        // Disks that get ahead of each other make more kinds of moments to stop at.
        let yields = call == Call::Write && one_in(rng, 8);
        let time = match (delay, call) {
            (Delay::Hangs { even_looks }, _) if even_looks || call != Call::Look => Some(None),
            (Delay::Slow { time, one_in: count }, Call::Read | Call::Write) => {
                one_in(rng, count).then_some(Some(time))
            }
            (Delay::SpinUp(time), Call::Read | Call::Write) => Some(Some(time)),
            _ => None,
        };
        drop(machine);
        if let Some(time) = time {
            self.host.time.hold(time, || {
                let machine = self.host.machine.lock();
                let bay = &machine.bays[self.bay];
                !machine.is_running(self.host.daemon)
                    || (bay.delay, bay.session) != (delay, self.session)
            });
            let bay = &mut self.host.machine.lock().bays[self.bay];
            if bay.delay == delay && matches!(delay, Delay::SpinUp(_)) {
                bay.delay = Delay::None;
            }
        } else if yields {
            std::thread::yield_now();
        }
    }
}

impl Port {
    pub fn new(host: SimulatedHost, path: &Path) -> Self {
        Self { host, path: path.into(), claim: None.into(), closings: Arc::default() }
    }

    fn claimed(&self) -> io::Result<Claim> {
        self.claim.lock().clone().ok_or_else(|| io::Error::other("the disk is not attached"))
    }

    fn on_bay<T>(&self, call: Call, work: impl FnOnce(&mut Bay) -> io::Result<T>) -> io::Result<T> {
        let claim = self.claimed()?;
        claim.call(call, |machine| work(&mut machine.bays[claim.bay]))
    }

    fn file(&self, name: &str, id: FileId) -> io::Result<Arc<dyn DiskFile>> {
        let closings = (self.closings.clone(), self.closings.load(SeqCst));
        Ok(Arc::new(OpenFile { claim: self.claimed()?, name: name.into(), id, closings }))
    }

    fn find_bay(&self, machine: &Machine) -> io::Result<Option<usize>> {
        let is_here = |bay: &Bay| bay.path == self.path && bay.is_plugged_in;
        machine
            .is_running(self.host.daemon)
            .then(|| machine.bays.iter().position(is_here))
            .ok_or_else(stopped)
    }
}

impl Medium for Port {
    fn folder_id(&self) -> u64 {
        0
    }

    fn fs_info(&self) -> io::Result<FsInfo> {
        let machine = self.host.machine.lock();
        let Some(index) = self.find_bay(&machine)? else {
            let bare = FsInfo { has_folder: true, is_system: true, ..FsInfo::default() };
            return Ok(FsInfo { file_system: SYSTEM_DISK, alias: SYSTEM_DISK, ..bare });
        };
        let bay = &machine.bays[index];
        let file_system = SYSTEM_DISK + 1 + index as u64;
        Ok(FsInfo {
            file_system,
            alias: file_system,
            device: file_system,
            mount_depth: 1,
            has_folder: true,
            is_system: false,
            is_read_only: false,
            total_bytes: bay.size_bytes,
            free_bytes: bay.free_bytes(),
        })
    }

    fn backing(&self) -> Backing {
        let bay = self.find_bay(&self.host.machine.lock()).ok().flatten();
        let device = bay.map(|index| format!("drive {index}"));
        let identity = Identity { device: device.clone(), ..Identity::default() };
        Backing { identity, drives: Vec::from_iter(device), is_system: false }
    }

    fn claim(&self, create: bool) -> io::Result<()> {
        let mut machine = self.host.machine.lock();
        let absent = if create { ErrorKind::PermissionDenied } else { ErrorKind::NotFound };
        let bay = self.find_bay(&machine)?.ok_or(absent)?;
        let Bay { drive, session, .. } = &mut machine.bays[bay];
        let made_folder = !drive.has_folder;
        drive.has_folder |= create;
        if !drive.has_folder {
            return Err(ErrorKind::NotFound.into());
        }
        let (host, session) = (self.host.clone(), *session);
        *self.claim.lock() = Some(Claim { host, bay, session, made_folder });
        Ok(())
    }

    fn release(&self) {
        *self.claim.lock() = None;
        self.close_files();
    }

    fn close_files(&self) {
        self.closings.fetch_add(1, SeqCst);
    }

    fn abandon(&self) -> io::Result<()> {
        if !self.claimed().is_ok_and(|claim| claim.made_folder) {
            return Ok(());
        }
        self.on_bay(Call::Write, |bay| {
            bay.drive.delete_all();
            Ok(())
        })
    }

    fn confirm(&self, name: &str) -> io::Result<()> {
        self.on_bay(Call::Look, |bay| bay.drive.find(name).map(drop))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let create = |bay: &mut Bay| match bay.drive.has_folder {
            true => Ok(bay.drive.create(name)),
            false => Err(ErrorKind::NotFound.into()),
        };
        self.file(name, self.on_bay(Call::Write, create)?)
    }

    fn open(&self, name: &str, _writable: bool) -> io::Result<Arc<dyn DiskFile>> {
        self.file(name, self.on_bay(Call::Open, |bay| bay.drive.find(name))?)
    }

    fn length(&self, name: &str) -> io::Result<u64> {
        self.on_bay(Call::Open, |bay| bay.drive.length(name))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.on_bay(Call::Write, |bay| bay.drive.remove(name))
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.on_bay(Call::Read, |bay| Ok(bay.drive.list(folder)))
    }
}

fn assert_whole_sectors(offset: u64, bytes: &[u8]) {
    let numbers = [offset as usize, bytes.len(), bytes.as_ptr().addr()];
    assert!(numbers.iter().all(|it| it % SECTOR_BYTES == 0), "direct I/O refuses {numbers:?}");
}

impl OpenFile {
    fn change(&self, work: impl FnOnce(&mut Machine) -> io::Result<()>) -> io::Result<()> {
        if self.closings.0.load(SeqCst) != self.closings.1 {
            return Err(io::Error::other("the file was closed"));
        }
        self.claim.call(Call::Write, work)
    }
}

impl DiskFile for OpenFile {
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        assert_whole_sectors(offset, into);
        self.claim.call(Call::Read, |machine| {
            machine.bays[self.claim.bay].drive.read(self.id, offset, into)
        })
    }

    fn read_within(&self, offset: u64, len: usize, _: Duration) -> Attempt {
        let (claim, mut bytes) = (self.claim.clone(), Buffer::dirty(len));
        let mut machine = claim.host.machine.lock();
        if machine.bays[claim.bay].delay != Delay::None {
            drop(machine);
            return Attempt::Late(Box::new(move || claim.linger(Call::Read)));
        }
        let read = |it: &mut Machine| it.bays[claim.bay].drive.read(self.id, offset, &mut bytes);
        match claim.call_at_once(&mut machine, Call::Read, read) {
            Ok(count) if count == len => Attempt::Read(bytes),
            _ => Attempt::Declined,
        }
    }

    fn preallocate(&self, bytes: Range<u64>) -> io::Result<()> {
        self.change(|machine| {
            let bay = &mut machine.bays[self.claim.bay];
            bay.drive.preallocate(self.id, bytes.end as usize / SECTOR_BYTES, bay.free_bytes())
        })
    }

    fn trim(&self) -> io::Result<()> {
        self.change(|machine| {
            machine.bays[self.claim.bay].drive.trim(self.id);
            Ok(())
        })
    }

    fn write_at(&self, offset: u64, pieces: &[&[u8]]) -> io::Result<()> {
        pieces.iter().for_each(|piece| assert_whole_sectors(offset, piece));
        let bytes = &pieces.concat();
        self.change(|machine| {
            let bay = &mut machine.bays[self.claim.bay];
            bay.drive.write(self.id, offset, bytes, bay.free_bytes())
        })
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.change(|machine| {
            machine.bays[self.claim.bay].drive.truncate(self.id, len as usize / SECTOR_BYTES);
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.change(|Machine { bays, rng, skips_syncs_of, changes, .. }| {
            let bay = &mut bays[self.claim.bay];
            if skips_syncs_of.is_some_and(|start| self.name.starts_with(start)) {
                Ok(())
            } else if rng.f64() < bay.flakiness.syncs {
                bay.drive.drop_unsynced(self.id);
                Err(io::Error::other("the sync failed"))
            } else {
                if self.name.starts_with("journal") {
                    bay.committed_at = *changes;
                }
                bay.drive.sync(&self.name, self.id)
            }
        })
    }
}
