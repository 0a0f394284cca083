//! What one simulated disk holds: its files as calls see them, and as a power cut would leave them.
//!
//! It promises no more than [`crate::disk::DiskFile`] does. Clones share their sectors.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::{Arc, LazyLock};

use itertools::Itertools;

use super::{Rng, one_in};
use crate::format::SECTOR_BYTES;

type Sector = Arc<[u8]>;
pub type FileId = u64;

static ZEROS: LazyLock<Sector> = LazyLock::new(|| vec![0; SECTOR_BYTES].into());

#[derive(Clone, Default)]
struct File {
    cached: Vec<Sector>,
    durable: Vec<Sector>,
    /// In the order in which they were written.
    unsynced: Vec<(usize, Sector)>,
    /// Reading these fails until they are written again.
    unreadable: BTreeSet<usize>,
    /// It takes so many sectors even while it is shorter.
    preallocated: usize,
}

impl File {
    fn taken(&self) -> usize {
        self.cached.len().max(self.preallocated)
    }
}

#[derive(Clone, Default)]
pub struct Drive {
    /// Whether it has a `flexfs/` folder.
    pub has_folder: bool,
    names: BTreeMap<String, FileId>,
    durable_names: BTreeMap<String, FileId>,
    files: BTreeMap<FileId, File>,
    last_id: FileId,
}

/// How a sector goes bad.
#[derive(Clone, Copy, Debug)]
pub enum Rot {
    FlippedBit,
    Zeroed,
    Unreadable,
    /// It holds what was meant for another place on the disk.
    Misplaced,
}

impl Rot {
    pub const ALL: [Self; 4] = [Self::FlippedBit, Self::Zeroed, Self::Unreadable, Self::Misplaced];
}

fn put(sectors: &mut Vec<Sector>, at: usize, sector: Sector) {
    sectors.resize(sectors.len().max(at + 1), ZEROS.clone());
    sectors[at] = sector;
}

impl Drive {
    pub fn find(&self, name: &str) -> io::Result<FileId> {
        self.names.get(name).copied().ok_or(ErrorKind::NotFound.into())
    }

    /// Each file's name, and its length in sectors.
    pub fn files(&self) -> impl Iterator<Item = (&str, usize)> {
        self.names.iter().map(|(name, id)| (name.as_str(), self.files[id].cached.len()))
    }

    pub fn length(&self, name: &str) -> io::Result<u64> {
        Ok((self.files[&self.find(name)?].cached.len() * SECTOR_BYTES) as u64)
    }

    pub fn used_bytes(&self) -> u64 {
        self.names.values().map(|id| (self.files[id].taken() * SECTOR_BYTES) as u64).sum()
    }

    /// What is set aside beyond the files' ends.
    pub fn preallocated_bytes(&self) -> u64 {
        self.used_bytes()
            - self.files().map(|(_, sectors)| (sectors * SECTOR_BYTES) as u64).sum::<u64>()
    }

    /// As ext4 does, it keeps what it has got if that is not all.
    pub fn preallocate(&mut self, id: FileId, sectors: usize, free_bytes: u64) -> io::Result<()> {
        let file = self.files.get_mut(&id).expect("an open file is kept");
        let limit = file.taken() + free_bytes as usize / SECTOR_BYTES;
        file.preallocated = file.preallocated.max(sectors.min(limit));
        if sectors <= limit { Ok(()) } else { Err(ErrorKind::StorageFull.into()) }
    }

    pub fn trim(&mut self, id: FileId) {
        self.files.get_mut(&id).expect("an open file is kept").preallocated = 0;
    }

    pub fn list(&self, folder: &str) -> Vec<String> {
        let prefix = if folder.is_empty() { String::new() } else { format!("{folder}/") };
        let inside = self.names.keys().filter_map(|name| name.strip_prefix(&prefix));
        inside.filter_map(|rest| rest.split('/').next()).dedup().map(String::from).collect()
    }

    pub fn create(&mut self, name: &str) -> FileId {
        self.last_id += 1;
        self.files.insert(self.last_id, File::default());
        self.names.insert(name.into(), self.last_id);
        self.last_id
    }

    pub fn remove(&mut self, name: &str) -> io::Result<()> {
        if !self.list(name).is_empty() {
            return Err(ErrorKind::DirectoryNotEmpty.into());
        }
        self.names.remove(name);
        Ok(())
    }

    pub fn read(&self, id: FileId, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        let (file, first) = (&self.files[&id], offset as usize / SECTOR_BYTES);
        if file.unreadable.range(first..first + into.len() / SECTOR_BYTES).next().is_some() {
            return Err(io::Error::other("unreadable sector"));
        }
        let pairs = into.chunks_mut(SECTOR_BYTES).zip(file.cached.iter().skip(first));
        Ok(pairs.map(|(into, sector)| into.copy_from_slice(sector)).count() * SECTOR_BYTES)
    }

    /// Writes as much as `free_bytes` lets the file grow by.
    pub fn write(
        &mut self,
        id: FileId,
        offset: u64,
        bytes: &[u8],
        free_bytes: u64,
    ) -> io::Result<()> {
        let file = self.files.get_mut(&id).expect("an open file is kept");
        let limit = file.taken() + free_bytes as usize / SECTOR_BYTES;
        for (at, bytes) in (offset as usize / SECTOR_BYTES..).zip(bytes.chunks(SECTOR_BYTES)) {
            if at >= limit {
                return Err(ErrorKind::StorageFull.into());
            }
            let sector = if *bytes == **ZEROS { ZEROS.clone() } else { bytes.into() };
            put(&mut file.cached, at, sector.clone());
            file.unsynced.push((at, sector));
        }
        Ok(())
    }

    pub fn sync(&mut self, name: &str, id: FileId) -> io::Result<()> {
        let file = self.files.get_mut(&id).expect("an open file is kept");
        for (at, sector) in file.unsynced.drain(..) {
            put(&mut file.durable, at, sector);
            file.unreadable.remove(&at);
        }
        if self.find(name)? != id {
            return Err(ErrorKind::NotFound.into());
        }
        self.durable_names.insert(name.into(), id);
        Ok(())
    }

    /// As Linux does after a failed sync: reads still see the writes, and no later sync saves them.
    pub fn drop_unsynced(&mut self, id: FileId) {
        self.files.get_mut(&id).expect("an open file is kept").unsynced.clear();
    }

    /// Each unsynced sector and name is kept, lost or torn, whatever became of those before it.
    pub fn lose_power(&mut self, rng: &mut Rng) {
        let kept_share = [0.0, 0.0, 0.5, 0.9, 1.0][rng.usize(..5)];
        for name in self.names.keys().chain(self.durable_names.keys()).cloned().collect_vec() {
            let (new, old) = (self.names.get(&name), self.durable_names.get(&name));
            // A file that takes another's name removes that one first.
            let between = old.filter(|_| new == old || !one_in(rng, 4));
            match if rng.f64() < kept_share { new } else { between }.copied() {
                Some(id) => self.durable_names.insert(name, id),
                None => self.durable_names.remove(&name),
            };
        }
        self.names = self.durable_names.clone();
        let named: BTreeSet<&FileId> = self.names.values().collect();
        self.files.retain(|id, _| named.contains(id));
        for file in self.files.values_mut() {
            for (at, mut sector) in std::mem::take(&mut file.unsynced) {
                if rng.f64() < kept_share {
                    if kept_share < 1.0 && one_in(rng, 8) {
                        let (old, tear) = (file.durable.get(at).unwrap_or(&ZEROS), rng.usize(1..8));
                        sector = [&sector[..tear * 512], &old[tear * 512..]].concat().into();
                    }
                    put(&mut file.durable, at, sector);
                }
            }
            file.cached = file.durable.clone();
        }
    }

    pub fn rot(&mut self, name: &str, at: usize, how: Rot, rng: &mut Rng) {
        let id = self.names[name];
        let mut sector = self.files[&id].cached[at].to_vec();
        match how {
            Rot::FlippedBit => sector[rng.usize(..SECTOR_BYTES)] ^= 1 << rng.u8(..8),
            Rot::Zeroed | Rot::Unreadable => sector.fill(0),
            Rot::Misplaced => {
                let other = rng.choice(self.files.values()).map(|file| &file.cached);
                sector.copy_from_slice(other.and_then(|it| rng.choice(it)).unwrap_or(&ZEROS));
            }
        }
        self.replace(name, at, &sector);
        let file = self.files.get_mut(&id).expect("it has a name");
        file.unreadable.extend(matches!(how, Rot::Unreadable).then_some(at));
    }

    /// Changes a sector behind the daemon's back.
    pub fn replace(&mut self, name: &str, at: usize, sector: &[u8]) {
        let (file, sector) =
            (self.files.get_mut(&self.names[name]).expect("it has a name"), Sector::from(sector));
        file.cached[at] = sector.clone();
        file.durable.get_mut(at).into_iter().for_each(|durable| *durable = sector.clone());
    }

    pub fn cut_short(&mut self, name: &str, sectors: usize) {
        self.truncate(self.names[name], sectors);
    }

    pub fn truncate(&mut self, id: FileId, sectors: usize) {
        let file = self.files.get_mut(&id).expect("an open file is kept");
        file.preallocated = 0;
        file.cached.truncate(sectors);
        file.durable.truncate(sectors);
        file.unsynced.retain(|(at, _)| *at < sectors);
        file.unreadable.retain(|at| *at < sectors);
    }

    /// Deletes a file behind the engine's back, for good.
    pub fn delete(&mut self, name: &str) {
        self.names.remove(name);
        self.durable_names.remove(name);
    }

    /// `rm -rf`. Files that are open still take writes.
    pub fn delete_all(&mut self) {
        self.has_folder = false;
        self.names.clear();
        self.durable_names.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_power_cut_keeps_what_was_synced_and_keeps_loses_or_tears_the_rest() {
        let mut drive = Drive::default();
        let id = drive.create("synced");
        drive.write(id, 0, &[1; 2 * SECTOR_BYTES], u64::MAX).unwrap();
        drive.sync("synced", id).unwrap();
        drive.write(id, SECTOR_BYTES as u64, &[2; SECTOR_BYTES], u64::MAX).unwrap();
        drive.create("unsynced");

        let (mut ends, mut name_counts) = (BTreeSet::new(), BTreeSet::new());
        for seed in 0..200 {
            let (mut after, mut bytes) = (drive.clone(), [0; 2 * SECTOR_BYTES]);
            after.lose_power(&mut Rng::with_seed(seed));
            after.read(after.find("synced").unwrap(), 0, &mut bytes).unwrap();
            assert_eq!(bytes[..SECTOR_BYTES], [1; SECTOR_BYTES]);
            ends.insert((bytes[SECTOR_BYTES], bytes[2 * SECTOR_BYTES - 1]));
            name_counts.insert(after.files().count());
        }
        assert_eq!(ends, [(1, 1), (2, 1), (2, 2)].into());
        assert_eq!(name_counts, [1, 2].into());
    }
}
