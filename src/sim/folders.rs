//! Folders get settings and disks get classes, and a healed pool must store all data by them.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, ensure};
use itertools::{Itertools, iproduct};

use super::actions::Action;
use super::life::Life;
use super::members::is_small;
use super::model::{Tree, reachable};
use super::shape::POOLS;
use super::workload::any_of_kind;
use super::{Rng, one_in, skewed};
use crate::format::{Account, Extent, FramesRow, JobRow, PolicyRow, ROOT_INO, View};
use crate::fs::Fs;
use crate::fs::settings::{Key, Setting, Settings, SettingsEditor};
use crate::jobs::JobName;
use crate::store::{Class, Policy};

const CLASSES: [&str; 3] = ["ssd", "cold", "default"];

/// All that has been set in a pool.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Choices {
    settings: BTreeMap<u64, Vec<Setting>>,
    pub limits: BTreeMap<Account, u64>,
}

impl Choices {
    pub fn of(fs: &Fs) -> Result<Self> {
        let editor = SettingsEditor(fs);
        let own = |folder| editor.own(folder).into_iter().sorted_by_key(Setting::key).collect();
        Ok(Self {
            settings: editor.folders().into_iter().map(|it| (it, own(it))).collect(),
            limits: editor.quotas()?.iter().map(|it| (it.account, it.limit_bytes)).collect(),
        })
    }

    fn in_folder(&self, tree: &Tree, folder: u64) -> Settings {
        let own = folders_down_to(tree, folder).into_iter().filter_map(|it| self.settings.get(&it));
        own.fold(Settings::default(), |settings, own| settings.with(own))
    }
}

/// The folder whose settings and quotas a file falls under. None if it has no name.
pub fn home_of(tree: &Tree, file: u64) -> Option<u64> {
    tree.iter().find(|(_, it)| it.entries.values().contains(&file)).map(|(ino, _)| *ino)
}

/// From the top.
pub fn folders_down_to(tree: &Tree, folder: u64) -> Vec<u64> {
    let mut all = std::iter::successors(Some(folder), |it| home_of(tree, *it)).collect_vec();
    all.reverse();
    all
}

/// All that data has or may get, however its folders are moved about.
fn policies(fs: &Fs) -> Result<Vec<Policy>> {
    let stored = fs.store.catalog.kinds();
    let (mut named, mut codes) = (vec![Class::DEFAULT], vec![None]);
    for setting in Choices::of(fs)?.settings.into_values().flatten() {
        named.extend(setting.class().cloned());
        codes.extend(if let Setting::Code(code) = setting { Some(code) } else { None });
    }
    let coming =
        iproduct!(named, codes).map(|(class, code)| Policy { class, code, ..Policy::DEFAULT });
    Ok(coming.chain(stored.into_keys().map(|kind| kind.policy)).collect())
}

/// The lost disks and bad sectors that all data on local disks bears.
pub fn weakest(fs: &Fs) -> Result<(usize, usize)> {
    let classes = fs.store.space.classes();
    let bears = policies(fs)?
        .into_iter()
        .map(|it| classes.route_from(&it, &Class::DEFAULT).spec)
        .map(|it| (it.tolerance(), it.spare_cells()));
    bears.reduce(|a, b| (a.0.min(b.0), a.1.min(b.1))).context("the pool has a code")
}

fn draw(rng: &mut Rng, scale_bytes: usize) -> (Key, String) {
    let keys = [&Key::ALL[..], &[Key::Compression, Key::Compression, Key::Class]].concat();
    let key = keys[rng.usize(..keys.len())];
    let codes = POOLS.iter().map(|(_, code)| *code).collect_vec();
    let values: &[&str] = match key {
        _ if one_in(rng, 7) => &["inherit"],
        Key::Compression => &["lz4", "lz4", "zstd", "zstd:1", "off"],
        Key::Code if rng.bool() => &["mirror", "mirror:3", "default"],
        Key::Code => &codes,
        Key::Class | Key::SmallClass | Key::ColdClass => &CLASSES,
        Key::ColdAfter => &["1s", "10s", "30d"],
        Key::SmallSize => return (key, (1 + skewed(rng, 2 * scale_bytes)).to_string()),
        Key::Quota => return (key, (1 + rng.usize(..6 * scale_bytes)).to_string()),
    };
    (key, values[rng.usize(..values.len())].into())
}

impl Life<'_, '_> {
    /// The pool may refuse any of these, or a crash undo it, so the worse outcome is assumed.
    pub fn change_settings(&mut self) -> Result<()> {
        if !self.run.shape.has_settings || !self.run.faults.is_within_bounds() {
            return Ok(());
        }
        let before = self.run.choices.take();
        let is_acknowledged = match self.run.rng.u32(..10) {
            0 => {
                let class = CLASSES[self.run.rng.usize(..2)];
                self.add_disks(class, 1);
                before.is_some()
            }
            1 => self.limit_an_owner(),
            _ => self.set_up_a_folder(),
        };
        if is_acknowledged && self.process.is_running() {
            self.run.choices = Some(Choices::of(&self.daemon.fs)?);
        }
        self.expect_the_weakest()
    }

    /// Lowers what is promised to what the settings and the classes now come to.
    pub fn expect_the_weakest(&mut self) -> Result<()> {
        let ((tolerance, spare_cells), faults) = (weakest(&self.daemon.fs)?, &mut self.run.faults);
        faults.tolerance = faults.tolerance.min(tolerance);
        faults.spare_cells = faults.spare_cells.min(spare_cells);
        let (fs, classes) = (&self.daemon.fs, self.daemon.fs.store.space.classes());
        for class in classes.remote() {
            let codes = policies(fs)?.into_iter().map(|it| it.code).chain([None]);
            let coming = codes.map(|code| {
                classes.own_route(&Policy { class: class.clone(), code, ..Policy::DEFAULT }).spec
            });
            let stored = fs
                .store
                .catalog
                .kinds()
                .into_keys()
                .filter(|it| it.class == class)
                .map(|it| it.spec);
            self.run.bucket_tolerance = coming
                .chain(stored)
                .map(|it| it.tolerance())
                .fold(self.run.bucket_tolerance, usize::min);
        }
        Ok(())
    }

    fn add_disks(&mut self, class: &str, count: usize) {
        let class = Class::named(class.as_bytes());
        for _ in 0..count {
            let (new, as_spare) = (self.run.machine.lock().add_bay(), one_in(&mut self.run.rng, 8));
            let outcome = self.daemon.pool.members.add_to(&class, &new, as_spare);
            self.run.note(format!("add {new:?} to {class}, as_spare: {as_spare}: {outcome:?}"));
        }
    }

    fn limit_an_owner(&mut self) -> bool {
        let (rng, scale_bytes) = (&mut self.run.rng, self.run.shape.scale_bytes as u64);
        let account = [Account::User, Account::Group][rng.usize(..2)](rng.u32(..3));
        let limit = Some(1 + rng.u64(..8 * scale_bytes)).filter(|_| !one_in(rng, 3));
        let outcome = self.daemon.pool.folders.set_quota(account, limit);
        self.run.note(format!("limit {account:?} to {limit:?}: {outcome:?}"));
        outcome.is_ok()
    }

    fn set_up_a_folder(&mut self) -> bool {
        let (model, rng) = (self.run.history.now().clone(), &mut self.run.rng);
        let folder = any_of_kind(rng, &model.live, libc::S_IFDIR).unwrap_or(ROOT_INO);
        let count = rng.usize(1..=3);
        let typed = (0..count).map(|_| draw(rng, self.run.shape.scale_bytes));
        let typed = typed.unique_by(|(key, _)| *key).collect_vec();
        // With more than one disk lost, a weaker setting would put the pool beyond its promise.
        let may_weaken = self.run.faults.lost().len() <= 1 && self.run.harmed_buckets() <= 1;
        let is_harmless = |key| [Key::Compression, Key::Quota, Key::SmallSize].contains(&key);
        let typed = typed.into_iter().filter(|it| may_weaken || is_harmless(it.0)).collect_vec();
        for (_, class) in typed.iter().filter(|it| CLASSES[..2].contains(&&*it.1)) {
            if self.daemon.fs.store.space.classes().size(&Class::named(class.as_bytes())) == 0 {
                let count = self.run.rng.usize(2..=5);
                self.add_disks(class, count);
            }
        }
        self.set_on(folder, typed)
    }

    pub fn set_on_any_folder(&mut self, typed: Vec<(Key, String)>) -> bool {
        let model = self.run.history.now().clone();
        let folder = any_of_kind(&mut self.run.rng, &model.live, libc::S_IFDIR).unwrap_or(ROOT_INO);
        self.set_on(folder, typed)
    }

    fn set_on(&mut self, folder: u64, typed: Vec<(Key, String)>) -> bool {
        let folders = &self.daemon.pool.folders;
        let outcome = folders.parse(folder, &typed).and_then(|changes| {
            if changes
                .iter()
                .any(|it| matches!(&it.1, Some(Setting::Code(Some(it))) if !is_small(it)))
            {
                return Err(std::io::Error::other("it is left out"));
            }
            folders.forecast(folder, &changes)?;
            folders.set(folder, &changes)
        });
        self.run.note(format!("set {typed:?} on {folder}: {outcome:?}"));
        self.run.tally.settings.fetch_add(outcome.is_ok().into(), Relaxed);
        outcome.is_ok()
    }

    /// For a pool that has healed: nothing waits to be moved, and all lies where it is to lie.
    pub fn expect_data_in_place(&mut self) -> Result<()> {
        if !self.run.shape.has_settings {
            return Ok(());
        }
        ensure!(self.perform(Action::Sync)?, "it cannot sync");
        self.finish(JobName::Repair)?;
        if self.run.shape.has_buckets {
            self.finish(JobName::Upload)?;
        }
        let (fs, tree) = (&self.daemon.fs, &self.run.history.now().live);
        let marks = fs.meta.with(|rows| rows.jobs_named_like(JobRow::MISPLACED, 1))?;
        ensure!(marks.is_empty(), "{marks:?} is left");

        let (choices, named) = (Choices::of(fs)?, reachable(tree, ROOT_INO));
        let extents = fs.meta.with(|rows| rows.page::<Extent>(None, usize::MAX))?;
        let is_live = |it: &&(crate::format::Life, Extent)| it.0.is_seen_in(View::LIVE);
        for (_, extent) in extents.iter().filter(is_live).filter(|it| named.contains(&it.1.ino)) {
            let home = home_of(tree, extent.ino).context("it has a name")?;
            let (wanted, size) = (choices.in_folder(tree, home), tree[&extent.ino].bytes.0.len());
            let small = wanted.small_class.as_ref().filter(|_| (size as u64) < wanted.small_bytes);
            let cold = wanted.cold_class.as_ref().filter(|_| small.is_none());
            let found = fs.store.policy_of(extent.span).context("an extent has no span")?;
            let is_right = (found.compression, &found.code) == (wanted.compression, &wanted.code)
                && [small.or(Some(&wanted.class)), cold].contains(&Some(&found.class));
            ensure!(is_right, "{extent:?} is under {found:?}, in a folder with {wanted:?}");
            let tally = self.run.tally;
            tally.compressed_extents.fetch_add(extent.address().is_framed().into(), Relaxed);
            tally.extents_in_classes.fetch_add((!found.class.is_default()).into(), Relaxed);
        }
        expect_segments_in_place(fs)
    }
}

/// Each lies in its own class alone and has its code, and no row speaks of a span that is gone.
fn expect_segments_in_place(fs: &Fs) -> Result<()> {
    let (classes, segments) = (fs.store.space.classes(), fs.store.catalog.select(|_| true));
    for segment in &segments {
        let (own, id) = (classes.own_route(&segment.policy), segment.id);
        let found = segment.disks.iter().map(|disk| classes.of(*disk)).unique().collect_vec();
        ensure!(found == [own.class.clone()], "segment {id:x} lies in {found:?}, not {own:?}");
        let is_as_good = segment.spec().tolerance() >= own.spec.tolerance();
        ensure!(is_as_good, "segment {id:x} has {}, not {own:?}", segment.spec());
    }
    let spans: HashSet<u64> = segments.iter().map(|segment| segment.start.span).collect();
    let policies = fs.meta.with(|rows| rows.all::<PolicyRow>())?.into_iter().map(|it| it.span);
    let frames = fs.meta.with(|rows| rows.all::<FramesRow>())?.into_iter().map(|it| it.span);
    let strays = policies.chain(frames).filter(|span| !spans.contains(span)).collect_vec();
    ensure!(strays.is_empty(), "rows of the spans {strays:x?} are left");
    Ok(())
}
