//! Changes the pool's code, and changes it back. What is stored follows by the job.

use std::io;
use std::path::Path;
use std::sync::Arc;

use flexfs::code::Spec;

use super::drives::named;
use super::fit::{estimate, require_fit};
use super::roster::{RosterEditor, refusal};
use crate::format::{JobRow, Member};
use crate::fs::{EventKind, Fs};
use crate::jobs::Estimate;
use crate::meta::found_room;
use crate::store::{Class, check_code};

pub struct Converter {
    pub(super) fs: Arc<Fs>,
    pub(super) roster: Arc<RosterEditor>,
}

impl Converter {
    /// A pool with parked columns is wider than its disks are many, and may change its layers so.
    fn parse(&self, code: &str, disks: usize) -> io::Result<Spec> {
        let (old, is_wide) = (self.fs.store.spec(), self.fs.store.catalog.parked_bytes() > 0);
        let has_its_top = |new: &Spec| *new == old || has_the_top_of(new, &old);
        match Spec::parse(code, old.nodes()) {
            Ok(spec) if is_wide && disks < old.nodes() && has_its_top(&spec) => Ok(spec),
            _ => Spec::parse(code, disks).map_err(io::Error::other),
        }
    }

    fn check_conversion(&self, code: &str) -> io::Result<Spec> {
        self.roster.control.require_writable()?;
        let roster = self.fs.meta.roster();
        let active = self.fs.store.space.classes().active_in(&Class::DEFAULT);
        let spec = self.parse(code, active.len())?;
        check_code(&spec)?;
        let candidates = self.fs.store.space.candidates();
        let is_out = |it: &&Member| {
            active.contains(&it.id) && candidates.iter().all(|disk| disk.id != it.id)
        };
        let out: Vec<&Path> = roster.members.iter().filter(is_out).map(Member::path).collect();
        if !out.is_empty() {
            return refusal(format!(
                "some disks are out ({}), and the code changes only with all of them\n  \
                 Bring them back, replace them or remove them; `flexfs status` says how.",
                named(&out)
            ));
        }
        self.require_room(&spec).map(|()| spec)
    }

    /// Whether going over to a code only sheds layers, or makes them smaller.
    fn sheds(&self, spec: &Spec) -> bool {
        let old = self.fs.store.spec();
        has_the_top_of(spec, &old) && spec.rate() > old.rate()
    }

    /// Shedding needs none, and is the way out of a pool that is too full to sync.
    fn require_room(&self, spec: &Spec) -> io::Result<()> {
        if self.sheds(spec) {
            return found_room(self.fs.syncer.sync().map_err(io::Error::from)).map(drop);
        }
        require_fit(&self.fs, spec, None, None)
    }

    /// What [`Self::convert`] would come to. It refuses the same.
    pub fn estimate_conversion(&self, code: &str) -> io::Result<Estimate> {
        let _roster = self.roster.lock.lock();
        estimate(&self.fs, &self.check_conversion(code)?, None, false, true)
    }

    /// Makes a code the pool's.
    pub fn convert(&self, code: &str) -> io::Result<()> {
        let _roster = self.roster.lock.lock();
        let (old, spec) = (self.fs.store.spec(), self.check_conversion(code)?);
        self.set_code(&spec)?;
        if spec != old {
            self.fs.maintenance.cursors.keep_only(JobRow::CONVERT_FROM, Some(&old.to_string()))?;
            self.fs
                .maintenance
                .events
                .announce(EventKind::JobOrdered, format!("converting from {old} to {spec}"));
        }
        Ok(self.fs.syncer.commit()?)
    }

    /// Goes back to the code from before a conversion that is under way, and returns it.
    pub fn revert_code(&self) -> io::Result<Option<String>> {
        let (_roster, cursors) = (self.roster.lock.lock(), &self.fs.maintenance.cursors);
        let Some(code) = cursors.names_after(JobRow::CONVERT_FROM)?.pop() else { return Ok(None) };
        // It may be wider than the disks are many, as it was before.
        let spec: Spec = code.parse().map_err(io::Error::other)?;
        self.require_room(&spec)?;
        self.set_code(&spec)?;
        cursors.keep_only(JobRow::CONVERT_FROM, None).map(|()| Some(code))
    }

    fn set_code(&self, spec: &Spec) -> io::Result<()> {
        let sheds = self.sheds(spec);
        self.roster.edit(|roster| roster.code = spec.to_string())?;
        // The commit timer tries again.
        let _ = crate::meta::adopt_features(&self.fs.meta.log);
        // Segments that are being written have the old code.
        let closed =
            self.fs.store.appender.close_spans().and_then(|()| Ok(self.fs.syncer.sync()?));
        if sheds { found_room(closed).map(drop) } else { closed }
    }

    /// How much is stored under another code than the best that the disks allow.
    pub fn unconverted_bytes(&self) -> io::Result<u64> {
        let census = self.fs.maintenance.usage.census()?;
        Ok(census.unconverted().iter().map(|it| it.length).sum())
    }
}

fn has_the_top_of(one: &Spec, other: &Spec) -> bool {
    one.top_layer().is_some_and(|top| Some(top) == other.top_layer())
}
