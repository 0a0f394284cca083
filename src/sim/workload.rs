//! Draws the next call. Names are few, so that calls meet each other's files.

use super::model::{Model, Tree};
use super::op::{Bytes, Op, Place};
use super::{Rng, one_in, skewed};
use crate::format::Time;
use crate::fs::{Allocate, RenameMode, SetAttr, XattrMode};

const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];
const MAX_ITEMS: usize = 12;
/// Longer than the journal takes unflushed, and than it takes to make a stream.
const HUGE_WRITE_BYTES: usize = 1200 << 10;

pub struct Workload<'a> {
    pub rng: &'a mut Rng,
    pub model: &'a Model,
    /// What the longer of the usual writes and files come to.
    pub scale_bytes: usize,
}

pub fn any_of_kind(rng: &mut Rng, tree: &Tree, kind: u32) -> Option<u64> {
    rng.choice(tree.iter().filter(|(_, it)| it.is(kind)).map(|(ino, _)| *ino).collect::<Vec<_>>())
}

impl Workload<'_> {
    pub fn draw(&mut self) -> Op {
        loop {
            if let Some(op) = self.try_draw() {
                return op;
            }
        }
    }

    fn try_draw(&mut self) -> Option<Op> {
        let any = *self.rng.choice(self.model.live.keys())?;
        Some(match self.rng.u32(..100) {
            0..14 => self.make()?,
            14..18 => Op::Link { ino: any, to: self.place()? },
            18..24 => Op::Remove { place: self.used_place()?, as_folder: one_in(self.rng, 4) },
            24..34 => {
                use RenameMode::{Exchange, NoReplace, Replace};
                let mode = self.rng.choice([Replace, Replace, NoReplace, Exchange])?;
                Op::Rename { from: self.used_place()?, to: self.place()?, mode }
            }
            34..68 => {
                let (ino, offset) = self.spot(None)?;
                let len = if one_in(self.rng, 60) { HUGE_WRITE_BYTES } else { self.len() };
                Op::Write { ino, offset, bytes: self.bytes(len) }
            }
            68..73 => {
                let (ino, size) = self.spot(None)?;
                let size = Some(if one_in(self.rng, 3) { 0 } else { size as u64 });
                Op::SetAttr { ino, set: SetAttr { size, ..SetAttr::default() } }
            }
            73..78 => {
                let (ino, offset) = self.spot(None)?;
                let (clear, extend, keep_room) =
                    (self.rng.bool(), self.rng.bool(), self.rng.bool());
                let how = Allocate { clear, extend, keep_room };
                Op::Allocate { ino, offset, len: self.len(), how }
            }
            78..85 => {
                let snapshot = self.rng.choice(self.model.snapshots.keys()).cloned();
                let snapshot = snapshot.filter(|_| one_in(self.rng, 3));
                let (from, to) = (self.spot(snapshot.as_deref())?, self.spot(None)?);
                Op::Clone { snapshot, from, to, len: self.len() }
            }
            85..89 => Op::SetAttr { ino: any, set: self.attributes() },
            89..93 => {
                use XattrMode::{Any, Create, Replace};
                let (how, len) =
                    (self.rng.choice([Any, Any, Create, Replace])?, skewed(self.rng, 9000));
                Op::SetXattr { ino: any, name: self.name("user."), value: self.bytes(len), how }
            }
            93..95 => Op::RemoveXattr { ino: any, name: self.name("user.") },
            95..98 => Op::CreateSnapshot(self.rng.choice(["s", "t"])?.into()),
            _ => Op::DeleteSnapshot(self.rng.choice(["s", "t"])?.into()),
        })
    }

    fn make(&mut self) -> Option<Op> {
        use libc::{S_IFDIR, S_IFIFO, S_IFLNK, S_IFREG};
        let (folder, name) = self.place().filter(|_| self.model.live.len() < MAX_ITEMS)?;
        let kind =
            self.rng.choice([[S_IFREG; 4], [S_IFDIR, S_IFDIR, S_IFLNK, S_IFIFO]].concat())?;
        let name = (kind != S_IFREG || !one_in(self.rng, 8)).then_some(name);
        let target = if kind == S_IFLNK { self.name("../") } else { String::new() };
        Some(Op::Make { folder, name, mode: kind | self.rng.u32(..0o1000), target })
    }

    fn attributes(&mut self) -> SetAttr {
        // Only the first few owners get quotas.
        let owners = if self.rng.bool() { 3 } else { u32::MAX };
        let mut maybe = |limit: u32| self.rng.bool().then(|| self.rng.u32(..limit));
        SetAttr {
            mode: maybe(0o1000),
            uid: maybe(owners),
            gid: maybe(owners),
            mtime: maybe(u32::MAX).map(|nanos| Time(nanos.into())),
            ..SetAttr::default()
        }
    }

    fn name(&mut self, prefix: &str) -> String {
        format!("{prefix}{}", NAMES[self.rng.usize(..NAMES.len())])
    }

    fn place(&mut self) -> Option<Place> {
        Some((any_of_kind(self.rng, &self.model.live, libc::S_IFDIR)?, self.name("")))
    }

    /// Most often one that has something in it.
    fn used_place(&mut self) -> Option<Place> {
        self.place().filter(|place| self.model.at(place).is_some() || one_in(self.rng, 20))
    }

    /// A file, and an offset within it, at its end, or beyond.
    fn spot(&mut self, snapshot: Option<&str>) -> Option<(u64, usize)> {
        let tree = self.model.tree(snapshot);
        let ino = any_of_kind(self.rng, tree, libc::S_IFREG)?;
        let size = tree[&ino].bytes.0.len().min(2 * self.scale_bytes);
        let beyond = size + self.len();
        let offsets = [0, size, size, beyond, self.rng.usize(..=size), self.rng.usize(..=size)];
        Some((ino, self.rng.choice(offsets)?))
    }

    fn len(&mut self) -> usize {
        1 + match self.rng.bool() {
            true => self.rng.usize(..self.scale_bytes),
            false => skewed(self.rng, self.scale_bytes),
        }
    }

    /// Noise, in which some stretches repeat a few bytes over and over, so that they compress.
    fn bytes(&mut self, len: usize) -> Bytes {
        let (mut bytes, mut at) = (vec![0; len], 0);
        self.rng.fill(&mut bytes);
        while at < len {
            let (end, period) =
                (len.min(at + 1 + self.rng.usize(..2 * len)), 1 + skewed(self.rng, 300));
            if self.rng.bool() {
                (at + period..end).for_each(|at| bytes[at] = bytes[at - period]);
            }
            at = end;
        }
        Bytes(bytes.into())
    }
}
