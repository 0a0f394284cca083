//! Adds up how the files of a tree are stored. It reads all of their rows, and none of their data.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use roaring::RoaringTreemap;

use super::{Settings, Wanted};
use crate::format::{Compression, Extent, Inode, View};
use crate::fs::reservations::policy_under;
use crate::fs::tx::Tx;
use crate::fs::{Error, Fs, Node, Result};
use crate::store::{Class, Policy, Stretch, joined};

/// A file with several names counts once, and each clone in full.
#[derive(Default)]
pub struct TreeUsage {
    pub files: u64,
    /// What their extents cover, and that after compression, and that with parity.
    pub used_bytes: u64,
    pub stored_bytes: u64,
    pub disk_bytes: u64,
    /// The stored bytes that have reached the disks of each class.
    pub classes: BTreeMap<Class, u64>,
    /// Of the used bytes, those that have another policy than they are to have.
    pub pending_bytes: u64,
    /// What those, and the room that is set aside, will take under each new policy, and how much of
    /// it may shrink by compression first.
    pub arriving: HashMap<Policy, (u64, u64)>,
    /// What they take on the disks of each class now.
    pub leaving: HashMap<Class, u64>,
}

/// Of a folder or of one file, with `settings` in place of those that hold there.
pub fn survey(fs: &Fs, top: u64, settings: Settings) -> Result<TreeUsage> {
    let (mut usage, mut seen) = (TreeUsage::default(), RoaringTreemap::new());
    fs.reservations.follow_settings()?;
    if !fs.txs.step(|tx| tx.inode(Node(top)))?.is_folder() {
        return usage.add_file(fs, (top, &settings), top).map(|()| usage);
    }
    let mut folders = vec![(top, 0, Arc::new(settings))];
    while let Some((folder, cookie, settings)) = folders.pop() {
        if fs.meta.log.is_stopping.load(Relaxed) {
            return Err(Error::Refused("the pool is being unmounted".into()));
        }
        let limit = fs.store.tuning.batch_rows;
        let (entries, next) =
            fs.meta.with(|rows| rows.entries(View::LIVE, folder, cookie, limit))?;
        folders.extend(next.map(|cookie| (folder, cookie, settings.clone())));
        for entry in entries.into_iter().filter(|entry| seen.insert(entry.ino)) {
            if entry.kind == libc::S_IFREG {
                usage.add_file(fs, (folder, &settings), entry.ino)?;
            } else if entry.kind == libc::S_IFDIR {
                let own = fs.txs.state.lock().rules.own.get(&entry.ino).cloned();
                let settings = own.map_or(settings.clone(), |own| settings.with(&own).into());
                folders.push((entry.ino, 0, settings));
            }
        }
    }
    Ok(usage)
}

impl TreeUsage {
    fn add_file(&mut self, fs: &Fs, (folder, settings): (u64, &Settings), ino: u64) -> Result<()> {
        let (mut at, look) = (0, |tx: &mut Tx, at| {
            let Some(file) = tx.tables.get::<Inode>(View::LIVE, &(ino,))? else { return Ok(None) };
            let wanted = match is_at_home(tx, &file, folder)? {
                true => settings.wanted(&file, file.size, tx.now),
                false => tx.wanted(&file)?,
            };
            let some = tx.tables.extents().of_file(View::LIVE, ino, at..u64::MAX, tx.budget)?;
            Ok(Some((wanted, some)))
        });
        self.files += 1;
        while at < u64::MAX
            && let Some((wanted, some)) = fs.txs.step(|tx| look(tx, at))?
        {
            some.extents.iter().try_for_each(|extent| self.add_extent(fs, &wanted, extent))?;
            at = some.until;
        }
        self.add_reserved(fs, (folder, settings), ino)
    }

    fn add_reserved(
        &mut self,
        fs: &Fs,
        (folder, settings): (u64, &Settings),
        ino: u64,
    ) -> Result<()> {
        let Some((old, bytes)) = fs.reservations.of(ino) else { return Ok(()) };
        let new = fs.txs.step(|tx| match tx.tables.get::<Inode>(View::LIVE, &(ino,))? {
            Some(file) if is_at_home(tx, &file, folder)? => policy_under(tx, &file, settings),
            _ => Ok(old.clone()),
        })?;
        let classes = fs.store.space.classes();
        let from = classes.own_route(&old);
        if from != classes.own_route(&new) {
            self.arriving.entry(new).or_default().0 += bytes;
            *self.leaving.entry(from.class).or_default() +=
                (bytes as f64 / from.spec.rate()) as u64;
        }
        Ok(())
    }

    fn add_extent(&mut self, fs: &Fs, wanted: &Wanted, extent: &Extent) -> Result<()> {
        let (store, bytes) = (&fs.store, (extent.address(), extent.len()));
        // A job may have moved it since it was seen.
        let stretches = fs.meta.with(|rows| rows.frames().stretches(store, bytes));
        let stretches = stretches.unwrap_or_else(|_| vec![Stretch::Stored(bytes.0, bytes.1)]);
        let pending = store.policy_of(extent.span).filter(|policy| !wanted.accepts(policy));
        let mut stored_bytes = 0;
        for (mut address, len) in joined(stretches.iter().filter_map(Stretch::share)) {
            let end = address.offset + len;
            stored_bytes += len;
            while let Some(segment) = store.catalog.find(address).filter(|_| address.offset < end) {
                let len = segment.offsets().end.min(end) - address.offset;
                let on_disks = (len as f64 / segment.spec().rate()) as u64;
                *self.classes.entry(segment.class.clone()).or_default() += len;
                if pending.is_some() {
                    *self.leaving.entry(segment.class.clone()).or_default() += on_disks;
                }
                (address, self.disk_bytes) = (address.plus(len), self.disk_bytes + on_disks);
            }
        }
        self.used_bytes += extent.len();
        self.stored_bytes += stored_bytes;
        if let Some(old) = pending {
            let (bytes, may_shrink) = self.arriving.entry(wanted.policy.clone()).or_default();
            let compresses = wanted.policy.compression != Compression::Off;
            *bytes += if compresses { stored_bytes } else { extent.len() };
            *may_shrink +=
                if compresses && old.compression == Compression::Off { stored_bytes } else { 0 };
            self.pending_bytes += extent.len();
        }
        Ok(())
    }
}

/// Whether a file has its settings from this one of its folders.
fn is_at_home(tx: &mut Tx, file: &Inode, folder: u64) -> Result<bool> {
    Ok(file.links == 1 || tx.tables.home_of(file)? == Some(folder))
}
