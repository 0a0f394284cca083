//! The policy that a file's bytes are to have, and the marks on files whose bytes may have another.
//!
//! A mark is made in the same step as what calls for it, so no crash parts them.

use std::sync::Arc;

use super::Settings;
use super::rules::InEffect;
use crate::format::{Inode, JobRow, Time, View};
use crate::fs::tx::Tx;
use crate::fs::{Node, Result};
use crate::store::{Class, Policy};

/// How a file is to be stored at present.
pub struct Wanted {
    pub policy: Policy,
    pub is_cold: bool,
    /// What has cooled is not brought back for having been read.
    also: Option<Policy>,
}

impl Wanted {
    pub fn accepts(&self, policy: &Policy) -> bool {
        *policy == self.policy || Some(policy) == self.also.as_ref()
    }
}

impl Settings {
    fn policy_in(&self, class: &Class) -> Policy {
        Policy { compression: self.compression, class: class.clone(), code: self.code.clone() }
    }

    /// Whether a file of this size belongs in a class for small ones.
    pub fn keeps_apart(&self, size: u64) -> bool {
        self.small_class.is_some() && size < self.small_bytes
    }

    /// For new bytes of a file of this size.
    pub fn for_writes(&self, size: u64) -> Policy {
        let small = self.small_class.as_ref().filter(|_| self.keeps_apart(size));
        self.policy_in(small.unwrap_or(&self.class))
    }

    pub fn wanted(&self, file: &Inode, size: u64, now: Time) -> Wanted {
        let cold = self.cold_class.as_ref().filter(|_| !self.keeps_apart(size));
        let cold_by = |time: Time| {
            let is_old = self.cold_after.is_some_and(|after| now.since(time) >= after);
            cold.filter(|_| is_old).map(|class| self.policy_in(class))
        };
        match cold_by(file.mtime.max(file.atime)) {
            Some(policy) => Wanted { policy, is_cold: true, also: None },
            None => {
                Wanted { policy: self.for_writes(size), is_cold: false, also: cold_by(file.mtime) }
            }
        }
    }

    /// Those that its files may get.
    pub fn policies(&self) -> impl Iterator<Item = Policy> {
        let cold = self.cold_class.iter().filter(|_| self.cold_after.is_some());
        let classes = [&self.class].into_iter().chain(&self.small_class).chain(cold);
        classes.map(|class| self.policy_in(class))
    }
}

pub fn mark_name(ino: u64) -> Vec<u8> {
    [JobRow::MISPLACED, format!("{ino:010x}").as_bytes()].concat()
}

impl Tx<'_> {
    /// None in a pool without settings, and for what holds no data.
    pub fn in_effect(&mut self, inode: &Inode) -> Result<Option<Arc<InEffect>>> {
        let applies =
            self.state.rules.are_on && (inode.is_folder() || inode.kind() == libc::S_IFREG);
        Ok(applies.then(|| self.state.rules.over(self.tables, inode)).transpose()?)
    }

    /// The same for an inode that is about to lose a name. None if that is its only one.
    pub fn in_effect_for_other_names(&mut self, inode: &Inode) -> Result<Option<Arc<InEffect>>> {
        if inode.is_folder() || inode.links < 2 { Ok(None) } else { self.in_effect(inode) }
    }

    /// For a live regular file.
    pub fn wanted(&mut self, file: &Inode) -> Result<Wanted> {
        let in_effect = self.state.rules.over(self.tables, file)?;
        Ok(in_effect.settings.wanted(file, self.size(Node(file.ino), file), self.now))
    }

    /// Has a job look at a file's bytes, or at those of all files in a folder's tree.
    pub fn mark_misplaced(&mut self, ino: u64) -> Result<()> {
        let name = mark_name(ino).into();
        // The job removes only the mark that it has seen.
        let seen = self.tables.get::<JobRow>(View::LIVE, &(Clone::clone(&name),))?;
        let cursor = seen.map_or(1, |mark| mark.cursor + 1);
        Ok(self.tables.put(JobRow { name, cursor, finished: Time(0) })?)
    }

    /// For a live file that has got bytes of a span.
    pub fn note_bytes(&mut self, file: &Inode, span: u64) -> Result<()> {
        let Some(in_effect) = self.in_effect(file)? else { return Ok(()) };
        let (settings, size) = (&in_effect.settings, self.size(Node(file.ino), file));
        let is_right = |policy: Policy| {
            policy == settings.for_writes(size)
                || settings.wanted(file, size, self.now).accepts(&policy)
        };
        if self.store.policy_of(span).is_none_or(is_right) {
            Ok(())
        } else {
            self.mark_misplaced(file.ino)
        }
    }

    /// For a live file whose row is about to get another size.
    pub fn note_resize(&mut self, file: &Inode, size: u64) -> Result<()> {
        if file.allocated > 0
            && size > 0
            && size != file.size
            && let Some(in_effect) = self.in_effect(file)?
            && in_effect.settings.keeps_apart(size) != in_effect.settings.keeps_apart(file.size)
        {
            self.mark_misplaced(file.ino)?;
        }
        Ok(())
    }

    /// For an inode whose names have changed since [`Self::in_effect`] gave `before`.
    pub fn note_move(&mut self, ino: u64, before: Option<Arc<InEffect>>) -> Result<()> {
        let Some(before) = before else { return Ok(()) };
        let inode: Inode = self.tables.expect(View::LIVE, &(ino,))?;
        if inode.is_folder() {
            self.state.rules.forget_cached();
        }
        let after = self.state.rules.over(self.tables, &inode)?;
        let has_data =
            inode.links > 0 && if inode.is_folder() { inode.size } else { inode.allocated } > 0;
        if has_data && (before.settings != after.settings || self.state.rules.is_walking) {
            self.mark_misplaced(ino)?;
        }
        self.state.rules.have_changed_for_files |= before.settings != after.settings;
        if before.trees != after.trees {
            self.recharge(Some(ino).filter(|_| !inode.is_folder()))?;
        }
        Ok(())
    }
}
