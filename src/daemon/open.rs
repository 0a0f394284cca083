//! Finds the pool on the named disks, or makes one, and opens it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use flexfs::code::Spec;
use itertools::Itertools;

use super::holder::HolderSearch;
use super::keys::{self, KeyOptions, KeySource, NewKeys};
use super::{Blueprint, paths, state};
use crate::crypto::Secret;
use crate::disk::{BucketUrl, DescriptorBudget, Disk, Disks, Lane, RealHost, Replies, label};
use crate::format::{Role, Roster, is_bucket};
use crate::meta::{self, Access, DbFile, Discovery, Meta, OpenOptions, Refusal, Unlocking};
use crate::pool::Pool;
use crate::store::Tuning;
use crate::text::{counted, quoted};

/// `umount` returns while the daemon is still making its last commit.
const WAIT_FOR_LOCKS: Duration = Duration::from_secs(60);

/// Going on would store in the clear what the user takes to be safe, perhaps on disks that were swapped.
const NOT_ENCRYPTED: &str = "the pool on these disks is not encrypted\n  \
    To use it as it is, leave out --encrypt and the key. To encrypt its files, move them into a \
    new pool with `flexfs send` and `receive`.";

/// When a pool is made on disks that hold none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Creation {
    Never,
    /// Unless it looks as if a pool's disks were only not mounted.
    IfNew,
    Always,
}

pub struct Opening {
    pub disks: Vec<PathBuf>,
    pub spares: Vec<PathBuf>,
    pub code: Option<String>,
    pub creation: Creation,
    pub keys: KeyOptions,
    pub access: Access,
    pub working_copy: Option<PathBuf>,
    pub accept_rollback: bool,
    pub tuning: Tuning,
}

pub(super) struct Opened {
    pub meta: Arc<Meta>,
    pub working_copy: PathBuf,
    /// The id of the key that a file or a program has given.
    pub stored_key: Option<u32>,
    /// The disks, as they were made, if the pool is new.
    created: Option<Vec<Arc<Disk>>>,
    /// Of a new pool, until it has been shown.
    recovery_key: Option<Secret>,
}

/// Locks the disks, after waiting for a daemon that is on its way out. None if they hold no pool.
/// An encrypted one is found, but cannot be opened.
pub fn discover(paths: &[PathBuf]) -> Result<(Arc<Disks>, Option<Discovery>)> {
    let (disks, found) = lock_and_look(paths, &Unlocking::OutlineOnly)?;
    Ok((disks, found?))
}

/// The same with an encrypted pool's key. A person who is asked for it is told the pool's `name`.
pub fn discover_unlocked(
    paths: &[PathBuf],
    source: Option<&KeySource>,
    name: &Path,
) -> Result<(Arc<Disks>, Option<Discovery>)> {
    let (disks, found) = lock_and_look(paths, &Unlocking::None)?;
    let found = match found {
        Err(Refusal::Locked(locked)) => Some(keys::unlock(locked, &disks, source, name)?),
        Ok(Some(_)) if source.is_some() => bail!(NOT_ENCRYPTED),
        found => found?,
    };
    Ok((disks, found))
}

pub fn no_pool_on(first: &Path) -> String {
    let remedy = if is_bucket(first) {
        "Check the prefix, and the endpoint."
    } else {
        "Check that their file systems are mounted."
    };
    format!("there is no pool on {first:?} or the other disks\n  {remedy}")
}

type Look = Result<Option<Discovery>, Refusal>;

fn lock_and_look(paths: &[PathBuf], unlocking: &Unlocking) -> Result<(Arc<Disks>, Look)> {
    let (disks, began) = (Disks::new(RealHost::get(), paths), Instant::now());
    let mut holder = HolderSearch::default();
    DescriptorBudget::require(disks.host.max_descriptors(), paths.len())?;
    loop {
        match Discovery::run(&disks, unlocking) {
            Err(Refusal::InUse(path)) if began.elapsed() < WAIT_FOR_LOCKS => {
                disks.release();
                holder.require_none(&path)?;
                std::thread::sleep(Duration::from_millis(50 + fastrand::u64(..50)));
            }
            taken => return Ok((disks, taken)),
        }
    }
}

/// Takes a pool that has never been mounted off its disks again. They must still be locked.
fn undo_creation(disks: &[Arc<Disk>]) {
    // Backwards, since the first disk may have made a folder that holds the others.
    for disk in disks.iter().rev() {
        let _ = Replies::call(disk, Lane::Admin, |io| label::wipe(io).and(io.abandon()));
    }
}

impl Opening {
    /// The named disks that are none of the pool's.
    pub(super) fn strangers(&self, roster: &Roster) -> impl Iterator<Item = &PathBuf> {
        let is_a_member = |url: BucketUrl| {
            roster
                .buckets()
                .filter_map(|it| BucketUrl::parse(it.path()).ok())
                .any(|it| (&it.bucket, &it.prefix) == (&url.bucket, &url.prefix))
        };
        self.disks.iter().filter(move |path| {
            !roster.has_path(path) && !BucketUrl::parse(path).is_ok_and(is_a_member)
        })
    }

    pub(super) fn open(&self, point: &Path) -> Result<Opened> {
        ensure!(
            !self.spares.iter().any(|it| is_bucket(it)),
            "a spare bucket needs a class\n  Add it with: flexfs disk add MNT URL --spare --class NAME"
        );
        let named = [&self.disks[..], &self.spares].concat();
        named.iter().try_for_each(|disk| paths::require_apart(point, disk))?;
        let state = self.working_copy.clone().map_or_else(state::folder, Ok)?;
        ensure!(
            !paths::resolve(&state)?.starts_with(point)
                && !state::folder().is_ok_and(|it| it.starts_with(point)),
            "the working copy or the state folder would be inside the mount point {point:?}\n  \
             Name other places with --meta and XDG_STATE_HOME."
        );
        let (disks, found) = discover_unlocked(&named, self.keys.source.as_ref(), point)?;
        if let Some(discovery) = found {
            return self.open_found(discovery, point);
        }
        let blueprint = self.blueprint(disks)?;
        let (encryption, recovery_key) =
            NewKeys::make(&self.keys)?.map(|it| (it.encryption, it.recovery_key)).unzip();
        let first_key = encryption.as_ref().map(|it| it.keyring.slots[0].id);
        let unlocking = Unlocking::with(encryption.as_ref().map(|it| it.key.clone()));
        // The disks stay locked from here on, so no other mount can have written what is undone.
        let disks = blueprint.build(&self.tuning, encryption)?;
        let created = disks.all();
        let open = || {
            let mut discovery =
                Discovery::run(&disks, &unlocking)?.context("the new pool cannot be found")?;
            discovery.unlocked_by = first_key;
            self.open_found(discovery, point)
        };
        let opened = open().inspect_err(|_| undo_creation(&created))?;
        Ok(Opened { created: Some(created), recovery_key: recovery_key.flatten(), ..opened })
    }

    fn open_found(&self, discovery: Discovery, point: &Path) -> Result<Opened> {
        self.require_same_code(&discovery, point)?;
        self.require_same_cipher(&discovery)?;
        let working_copy =
            self.working_copy.clone().map_or_else(|| state::working_copy(discovery.pool()), Ok)?;
        let options = OpenOptions {
            access: self.access,
            // A mount that writes nothing makes no working copy either.
            working_copy: Some(working_copy.clone())
                .filter(|it| self.access == Access::Write || it.exists()),
            accept_rollback: self.accept_rollback,
            tuning: self.tuning.clone(),
        };
        let stored_key = discovery.unlocked_by.filter(|_| self.keys.source.is_some());
        let meta = meta::open(discovery, &options)?;
        self.warn(&meta, point);
        Ok(Opened { meta, working_copy, stored_key, created: None, recovery_key: None })
    }

    fn blueprint(&self, found: Arc<Disks>) -> Result<Blueprint> {
        ensure!(
            self.creation != Creation::Never && self.access == Access::Write,
            no_pool_on(&self.disks[0])
        );
        let forced = self.creation == Creation::Always;
        Blueprint::on(found, &self.disks, self.code.as_deref(), forced)
    }

    fn require_same_cipher(&self, discovery: &Discovery) -> Result<()> {
        match (&discovery.key, self.keys.cipher) {
            (None, cipher) if self.keys.encrypt || cipher.is_some() => bail!(NOT_ENCRYPTED),
            (Some(key), Some(other)) if key.cipher != other => bail!(
                "this pool's cipher is {}, not {other}, and cannot change\n  \
                 Leave out --cipher, or `cipher` in the config file.",
                key.cipher
            ),
            _ => Ok(()),
        }
    }

    fn require_same_code(&self, discovery: &Discovery, point: &Path) -> Result<()> {
        let (Some(code), roster) = (&self.code, discovery.roster()) else { return Ok(()) };
        let (spec, voters) = (roster.spec()?, roster.voters().count());
        // The words that made the pool stay right when it has since gained or lost disks.
        let means_it = |disks: usize| Spec::parse(code, disks).is_ok_and(|it| it == spec);
        if ![voters, spec.nodes(), self.disks.len()].into_iter().any(means_it) {
            let other = Spec::parse(code, voters)?;
            bail!(
                "this pool's code is {spec}, not {other}\n  \
                 Leave out --code, or `code` in the config file. To change it, then run: flexfs convert {} --code {other}",
                quoted(point)
            );
        }
        Ok(())
    }

    fn warn(&self, meta: &Meta, point: &Path) {
        let (roster, disks, point) = (meta.roster(), &meta.store.disks, quoted(point));
        self.keys
            .source
            .iter()
            .for_each(|it| it.warn_if_within(roster.members.iter().map(|it| it.path())));
        if let Some(why) = meta.rebuilt_because.filter(|_| meta.is_writer()) {
            log::info!("rebuilt the working copy from the disks: {why}");
        }
        let out =
            roster.buckets().filter(|it| it.is_in_service() && !disks.is_present(it.id)).count();
        if out > 0 {
            log::warn!("the pool lacks {}; see: flexfs status {point}", counted(out, "bucket"));
        }
        if disks.attached().is_empty() {
            log::info!(
                "this is the pool as of its last checkpoint in the buckets; files on other disks give EIO"
            );
            return;
        }
        let missing: Vec<_> = roster.voters().filter(|it| !disks.is_present(it.id)).collect();
        if !missing.is_empty() {
            let (count, of) = (missing.len(), roster.voters().count());
            let paths = missing.iter().map(|member| format!("{:?}", member.path())).join(", ");
            log::warn!(
                "{count} of {of} disks are missing or offline ({paths}); see: flexfs status {point}"
            );
        }
        for path in self.strangers(&roster) {
            let there = disks.at(path).fs_info();
            let is_bare =
                there.is_system && disks.attached().iter().any(|it| !it.fs_info().is_system);
            let remedy = match (there.has_folder, is_bare) {
                _ if is_bucket(path) => "so leave it out of the disks".into(),
                (false, _) => "and does not exist; correct the list of disks".into(),
                (_, true) => "and is on the system disk; is its own drive mounted there?".into(),
                _ => format!(
                    "so leave it out of the disks, or if it is empty, add it with: flexfs disk add {point} {}",
                    quoted(path)
                ),
            };
            log::warn!("{path:?} is not part of the pool, {remedy}");
        }
        if self.access == Access::Write && !meta.is_writer() {
            log::warn!(
                "these disks are no majority of the pool, so it is read-only; \
                 see: flexfs status {point}"
            );
        }
    }

    pub(super) fn add_spares(&self, pool: &Pool) -> Result<()> {
        let roster = pool.fs.meta.roster();
        for spare in &self.spares {
            if pool.fs.syncer.is_writable() && !roster.has_path(spare) {
                pool.members.add(spare, true)?;
            }
        }
        Ok(())
    }
}

impl Opened {
    /// Lets go of a pool that could not be mounted. A new one is taken off its disks and spares.
    pub fn abandon(&self) {
        // The roster lacks a spare that was labelled and never committed.
        let attached = self.meta.store.disks.attached();
        let _ = self.meta.close();
        if let Some(disks) = &self.created {
            let labelled = disks.iter().cloned().chain(attached).unique_by(Arc::as_ptr);
            undo_creation(&labelled.collect_vec());
        }
        self.meta.release();
        if self.is_new() {
            let _ = DbFile::remove(
                &self.working_copy,
                self.meta.pool,
                self.meta.store.disks.host.clone(),
            );
        }
    }

    pub fn is_new(&self) -> bool {
        self.created.is_some()
    }

    pub fn announce(&mut self) {
        let (roster, spec) = (self.meta.roster(), self.meta.store.spec());
        if self.is_new() {
            let (disks, losses) = (roster.ids_with(Role::Active).len(), spec.tolerance());
            log::info!(
                "created a pool on {disks} disks with the code {spec}; \
                 it can lose any {losses} of them"
            );
        }
        if let Some(Err(error)) = self.recovery_key.take().map(|key| keys::show_recovery_key(&key))
        {
            log::warn!("{error:#}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::jobs::Settings;

    #[test]
    fn a_new_pool_that_cannot_be_mounted_leaves_nothing_on_its_spares() {
        let home = tempfile::tempdir().unwrap();
        let at = |name: &str| home.path().join(name);
        let opening = Opening {
            disks: vec![at("d1"), at("d2")],
            spares: vec![at("spare")],
            code: None,
            creation: Creation::Always,
            keys: KeyOptions::default(),
            access: Access::Write,
            working_copy: Some(at("meta.db")),
            accept_rollback: false,
            tuning: Tuning::default(),
        };
        let opened = opening.open(&at("mnt")).unwrap();
        let pool = Pool::new(opened.meta.clone(), Settings::default()).unwrap();
        opening.add_spares(&pool).unwrap();
        assert!(at("spare").exists());
        opened.abandon();
        for disk in ["d1", "d2", "spare", "meta.db"] {
            assert!(!at(disk).exists(), "{disk}");
        }
    }
}
