//! The I/O seam of one daemon, leading to the simulated machine.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::drive::FileId;
use super::machine::{Bay, Machine};
use super::one_in;
use crate::disk::sector::SECTOR_BYTES;
use crate::disk::{DiskFile, Host, Medium, Site};

/// What a path leads to while its own disk is unplugged.
const SYSTEM_DISK: u64 = 1;

pub fn host(machine: &Arc<Mutex<Machine>>, daemon: u64) -> Host {
    let machine = machine.clone();
    Arc::new(move |path: &Path| {
        Arc::new(Port { machine: machine.clone(), daemon, path: path.into(), claim: None.into() })
    })
}

struct Port {
    machine: Arc<Mutex<Machine>>,
    daemon: u64,
    path: PathBuf,
    claim: Mutex<Option<Claim>>,
}

#[derive(Clone)]
struct Claim {
    machine: Arc<Mutex<Machine>>,
    daemon: u64,
    bay: usize,
    session: u64,
    made_folder: bool,
}

struct OpenFile {
    claim: Claim,
    name: String,
    id: FileId,
}

#[derive(Clone, Copy, PartialEq)]
enum Call {
    /// The kernel answers it from memory.
    Look,
    Read,
    Write,
}

fn stopped() -> io::Error {
    io::Error::other("the daemon has stopped")
}

impl Claim {
    fn call<T>(
        &self,
        call: Call,
        work: impl FnOnce(&mut Machine) -> io::Result<T>,
    ) -> io::Result<T> {
        // Disks that get ahead of each other make more kinds of moments to stop at.
        if call == Call::Write && one_in(&mut self.machine.lock().rng, 8) {
            std::thread::yield_now();
        }
        let mut machine = self.machine.lock();
        if call == Call::Write && machine.is_running(self.daemon) {
            machine.note_change();
        }
        let Bay { session, flakiness, .. } = machine.bays[self.bay];
        let chance = match call {
            Call::Look => 0.0,
            Call::Read => flakiness.reads,
            Call::Write => flakiness.writes,
        };
        if !machine.is_running(self.daemon) {
            Err(stopped())
        } else if session != self.session {
            Err(io::Error::other("the disk was unplugged"))
        } else if machine.rng.f64() < chance {
            Err(io::Error::other("input/output error"))
        } else {
            work(&mut machine)
        }
    }
}

impl Port {
    fn claimed(&self) -> io::Result<Claim> {
        self.claim.lock().clone().ok_or_else(|| io::Error::other("the disk is not attached"))
    }

    fn on_bay<T>(&self, call: Call, work: impl FnOnce(&mut Bay) -> io::Result<T>) -> io::Result<T> {
        let claim = self.claimed()?;
        claim.call(call, |machine| work(&mut machine.bays[claim.bay]))
    }

    fn file(&self, name: &str, id: FileId) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(OpenFile { claim: self.claimed()?, name: name.into(), id }))
    }

    fn find_bay(&self, machine: &Machine) -> io::Result<Option<usize>> {
        let is_here = |bay: &Bay| bay.path == self.path && bay.is_plugged_in;
        machine
            .is_running(self.daemon)
            .then(|| machine.bays.iter().position(is_here))
            .ok_or_else(stopped)
    }
}

impl Medium for Port {
    fn site(&self) -> io::Result<Site> {
        let machine = self.machine.lock();
        let Some(index) = self.find_bay(&machine)? else {
            let bare = Site { has_folder: true, is_system: true, ..Site::default() };
            return Ok(Site { file_system: SYSTEM_DISK, ..bare });
        };
        let bay = &machine.bays[index];
        Ok(Site {
            file_system: SYSTEM_DISK + 1 + index as u64,
            has_folder: true,
            is_system: false,
            total_bytes: bay.total_bytes(),
            free_bytes: bay.free_bytes(),
        })
    }

    fn claim(&self, create: bool) -> io::Result<()> {
        self.release();
        let mut machine = self.machine.lock();
        let absent = if create { ErrorKind::PermissionDenied } else { ErrorKind::NotFound };
        let bay = self.find_bay(&machine)?.ok_or(absent)?;
        let Bay { drive, session, .. } = &mut machine.bays[bay];
        let made_folder = !drive.has_folder;
        drive.has_folder |= create;
        if !drive.has_folder {
            return Err(ErrorKind::NotFound.into());
        }
        let (machine, daemon) = (self.machine.clone(), self.daemon);
        *self.claim.lock() = Some(Claim { machine, daemon, bay, session: *session, made_folder });
        Ok(())
    }

    fn release(&self) {
        *self.claim.lock() = None;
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
        self.file(name, self.on_bay(Call::Read, |bay| bay.drive.find(name))?)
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

impl DiskFile for OpenFile {
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        assert_whole_sectors(offset, into);
        self.claim.call(Call::Read, |machine| {
            machine.bays[self.claim.bay].drive.read(self.id, offset, into)
        })
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        assert_whole_sectors(offset, bytes);
        self.claim.call(Call::Write, |machine| {
            let bay = &mut machine.bays[self.claim.bay];
            bay.drive.write(self.id, offset, bytes, bay.free_bytes())
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.claim.call(Call::Write, |Machine { bays, rng, skips_syncs_of, changes, .. }| {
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
