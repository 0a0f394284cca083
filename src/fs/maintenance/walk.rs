//! Goes through a live file or tree in short steps, and finds the extents of another policy than
//! their file is to have.

use crate::format::{Extent, Inode, View};
use crate::fs::Result;
use crate::fs::tx::Tx;
use crate::store::Policy;

pub struct Walk {
    /// Inodes, each with the offset or the cookie from which on it has yet to be looked at.
    left: Vec<(u64, u64)>,
    /// It looks only at files that have been left alone for long enough.
    only_cold: bool,
}

/// What one step has found.
#[derive(Default)]
pub struct Found {
    /// With the policy that they are to get.
    pub misplaced: Option<(Policy, Vec<Extent>)>,
    /// Some more lie in spans with losses. Repairs come first, and keep a span's policy.
    pub awaits_repair: bool,
    pub rows: usize,
    next: Vec<(u64, u64)>,
}

impl Walk {
    pub fn new(top: u64, only_cold: bool) -> Self {
        Self { left: vec![(top, 0)], only_cold }
    }

    pub fn is_done(&self) -> bool {
        self.left.is_empty()
    }

    /// It finds no more bytes than `room` gives their policy, and moves on only by [`Self::pass`].
    pub fn look(&self, tx: &mut Tx, room: impl Fn(&Policy) -> u64) -> Result<Found> {
        let Some(&(ino, from)) = self.left.last() else { return Ok(Found::default()) };
        match tx.tables.get::<Inode>(View::LIVE, &(ino,))?.filter(|it| it.links > 0) {
            Some(folder) if folder.is_folder() => {
                let (entries, more) = tx.tables.entries(View::LIVE, ino, from, tx.budget)?;
                let kinds = [libc::S_IFDIR, libc::S_IFREG];
                let below = entries.iter().rev().filter(|it| kinds.contains(&it.kind));
                let next =
                    more.map(|cookie| (ino, cookie)).into_iter().chain(below.map(|it| (it.ino, 0)));
                Ok(Found { rows: entries.len(), next: next.collect(), ..Found::default() })
            }
            Some(file) if file.allocated > 0 => self.look_at_file(tx, &file, from, room),
            _ => Ok(Found::default()),
        }
    }

    fn look_at_file(
        &self,
        tx: &mut Tx,
        file: &Inode,
        from: u64,
        room: impl Fn(&Policy) -> u64,
    ) -> Result<Found> {
        let wanted = tx.wanted(file)?;
        if self.only_cold && !wanted.is_cold {
            return Ok(Found::default());
        }
        let some = tx.tables.extents().of_file(View::LIVE, file.ino, from..u64::MAX, tx.budget)?;
        let (mut misplaced, mut room, mut until) = (Vec::new(), room(&wanted.policy), some.until);
        let mut awaits_repair = false;
        for extent in some.extents.iter().map(|extent| extent.within(&(from..u64::MAX))) {
            if tx.store.policy_of(extent.span).is_none_or(|it| wanted.accepts(&it)) {
                continue;
            } else if !tx.tables.losses_in(extent.span)?.is_empty() {
                awaits_repair = true;
                continue;
            }
            let len = extent.len().min(room);
            misplaced.extend((len > 0).then(|| extent.within(&(0..extent.start + len))));
            room -= len;
            if len < extent.len() {
                until = extent.start + len;
                break;
            }
        }
        let next = Vec::from_iter((until < file.size).then_some((file.ino, until)));
        let misplaced = (!misplaced.is_empty()).then_some((wanted.policy, misplaced));
        Ok(Found { misplaced, awaits_repair, rows: some.extents.len(), next })
    }

    pub fn pass(&mut self, found: &mut Found) {
        self.left.pop();
        self.left.append(&mut found.next);
    }
}
