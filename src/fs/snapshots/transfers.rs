//! Decides whether a folder may take a stream, and keeps the rows of transfers to it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use uuid::Uuid;

use super::compare::{Comparison, Copies};
use super::draft::Draft;
use super::restore::{Outdated, decide};
use super::retention::Retention;
use super::tree::{Tree, join, shown, split};
use super::{
    Hold, SNAPSHOTS_NAME, lock, record_feature, refuse, require_generations, require_unused,
};
use crate::format::stream::{Header, Place};
use crate::format::{
    DraftRow, Inode, MAX_INO, Packed, Purpose, PurposeRow, Snapshot, Source, Transfer, View,
};
use crate::fs::flags::require_extensible;
use crate::fs::names::is_valid_name;
use crate::fs::tx::Tx;
use crate::fs::{Error, Fs, MAX_NAME_BYTES, Node, Result};
use crate::text::quoted;

pub struct Receiving<'a> {
    /// From the pool's top.
    pub folder: &'a [u8],
    /// For the snapshot, in place of the sender's.
    pub name: Option<&'a [u8]>,
    /// Whether [`Transfers::prune`] may delete it.
    pub expires: bool,
}

/// What a sender needs to know of a folder.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FolderState {
    pub pool: Uuid,
    pub folder: ByteBuf,
    /// Those of which the pool still has its own snapshot, oldest first.
    pub received: Vec<Source>,
    pub unfinished: Option<Unfinished>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unfinished {
    pub source: Source,
    pub base: Option<Source>,
    pub reached: Place,
}

pub struct Transfers<'a>(pub &'a Fs);

impl<'a> Transfers<'a> {
    /// With the generations of their drafts, oldest first.
    pub fn unfinished(&self) -> Result<Vec<(u32, Transfer)>> {
        let rows = self.0.meta.with(|rows| rows.all::<DraftRow>())?.into_iter();
        Ok(rows.filter_map(|row| Some((row.generation, *row.transfer.0?))).collect())
    }

    /// The folders whose transfers wait to be resumed. It never waits for a disk.
    pub fn interrupted(&self) -> Vec<Vec<u8>> {
        let rows =
            self.0.meta.totals(|rows| (!rows.is_damaged()).then(|| rows.all::<DraftRow>().ok())?);
        let idle =
            rows.into_iter().flatten().filter(|it| self.0.holds.user_of(it.generation).is_none());
        idle.filter_map(|row| Some(row.transfer.0?.folder.into_vec())).collect()
    }

    fn unfinished_in(&self, folder: &[u8]) -> Result<Vec<(Draft<'a>, Transfer)>> {
        let all = self.unfinished()?.into_iter().filter(|it| it.1.folder == folder);
        Ok(all.map(|(generation, it)| (Draft { fs: self.0, view: View(generation) }, it)).collect())
    }

    /// The snapshots that a folder has received, oldest first, with whether they expire.
    fn received(&self, top: Option<u64>) -> Result<Vec<(Snapshot, Source, bool)>> {
        let of_it = |(snapshot, purpose)| match purpose {
            Some(Purpose::Received { top: its, source, expires }) if Some(its) == top => {
                Some((snapshot, source, expires))
            }
            _ => None,
        };
        Ok(self.0.snapshots_with_purposes()?.into_iter().filter_map(of_it).collect())
    }

    fn live(&self) -> Tree<'a> {
        Tree::whole(&self.0.meta, View::LIVE)
    }

    pub fn state(&self, folder: &[u8]) -> Result<FolderState> {
        let received = self.received(self.live().resolve(folder)?)?.into_iter().map(|it| it.1);
        let mut unfinished = None;
        if let Some((draft, transfer)) = self.unfinished_in(folder)?.pop()
            && is_accepted(require_unchanged(draft, &transfer))?
        {
            let Transfer { source, base, reached, .. } = transfer;
            unfinished = Some(Unfinished { source, base, reached });
        }
        let (pool, folder) = (self.0.meta.pool, folder.to_vec().into());
        Ok(FolderState { pool, folder, received: received.collect(), unfinished })
    }

    /// Gives up what has arrived. Returns whether there was anything.
    pub fn abort(&self, folder: &[u8]) -> Result<bool> {
        self.0.prepare_change()?;
        let (_alone, all) = (lock(self.0)?, self.idle_in(folder)?);
        all.iter().try_for_each(|(draft, _)| draft.discard())?;
        self.0.syncer.commit().map(|()| !all.is_empty())
    }

    fn idle_in(&self, folder: &[u8]) -> Result<Vec<(Draft<'a>, Transfer)>> {
        let all = self.unfinished_in(folder)?;
        if all.iter().any(|(draft, _)| self.0.holds.user_of(draft.view.0).is_some()) {
            let why =
                format!("{} is receiving a stream\n  Wait for that, or end it.", shown(folder));
            return Err(Error::InUse(why));
        }
        Ok(all)
    }

    /// Of the snapshots that a folder has received to expire, deletes those that are not kept.
    pub fn prune(&self, folder: &[u8], keep: &Retention) -> Result<()> {
        let received = self.received(self.live().resolve(folder)?)?.into_iter();
        let expiring: Vec<_> = received.filter(|it| it.2).map(|it| (it.0, false)).collect();
        super::schedule::prune(self.0, keep, &expiring)
    }

    /// The draft that is to take a stream: that of an unfinished transfer of it, or a new one, which
    /// takes the place of any other.
    pub(super) fn open(
        &self,
        to: &Receiving,
        header: &Header,
    ) -> Result<(Draft<'a>, Transfer, Hold)> {
        let (fs, name) = (self.0, to.name.unwrap_or(&header.source.name));
        record_feature(fs)?;
        let (_alone, earlier) = (lock(fs)?, self.idle_in(to.folder)?);
        let is_ours = |it: &Transfer| {
            (&it.source, &it.base) == (&header.source, &header.base) && header.start <= it.reached
        };
        let hold = |draft: Draft| fs.holds.add(draft.view.0, "being received");
        if let Some((draft, transfer)) = earlier.last().filter(|it| is_ours(&it.1)).cloned() {
            fs.syncer.sync()?;
            let checked = require_unchanged(draft, &transfer);
            if header.start > Place::default() || checked.is_ok() {
                checked.and_then(|()| fs.txs.step(|tx| require_free(tx, name)))?;
                let (name, expires) = (name.to_vec().into(), to.expires);
                return Ok((draft, Transfer { name, expires, ..transfer }, hold(draft)));
            }
        } else if header.start > Place::default() {
            refuse!(
                "the stream goes on with a transfer that {} has not got so far with\n  \
                 Send it without --resume.",
                shown(to.folder)
            );
        }
        let (draft, transfer) = self.open_new(to, name, header)?;
        let hold = hold(draft);
        if let Err(error) = self.require_base(draft, &transfer) {
            return draft.discard().and(Err(error));
        }
        earlier.iter().try_for_each(|(draft, _)| draft.discard())?;
        Ok((draft, transfer, hold))
    }

    fn open_new(
        &self,
        to: &Receiving,
        name: &[u8],
        header: &Header,
    ) -> Result<(Draft<'a>, Transfer)> {
        let (fs, live, (above, last)) = (self.0, self.live(), split(to.folder));
        let is_a_name = is_valid_name(last) && last.len() <= MAX_NAME_BYTES;
        if to.folder.split(|it| *it == b'/').next() == Some(SNAPSHOTS_NAME) {
            refuse!("{} is read-only", shown(SNAPSHOTS_NAME));
        } else if !to.folder.is_empty() && !is_a_name {
            refuse!("{} cannot name a folder", shown(last));
        }
        let Some(parent) = live.resolve_folder(above)?.map(|it| it.ino) else {
            refuse!("there is no folder {}\n  Make it first.", shown(above));
        };
        let top = live.resolve(to.folder)?;
        fs.change_at_rest(|tx| {
            require_generations(tx, 2)?;
            let transfer = Transfer {
                folder: to.folder.to_vec().into(),
                top: top.unwrap_or_else(|| tx.tables.new_ino()),
                parent,
                is_top_new: top.is_none(),
                name: name.to_vec().into(),
                began: tx.now,
                expires: to.expires,
                source: header.source.clone(),
                base: header.base.clone(),
                reached: Place::default(),
                runs: Vec::new(),
            };
            if transfer.top > MAX_INO {
                return Err(Error::NoSpace);
            }
            Ok((Draft { fs, view: tx.tables.open_draft(Some(transfer.clone()))? }, transfer))
        })
    }

    /// Fails unless the folder, as the draft has found it, is what the stream goes on from.
    fn require_base(&self, draft: Draft, transfer: &Transfer) -> Result<()> {
        let (meta, folder) = (&self.0.meta, shown(&transfer.folder));
        let (before, top) = (Tree::whole(meta, draft.before()), Some(transfer.top));
        require_in_place(&before, transfer)?;
        let received = self.received(top)?;
        match &transfer.base {
            None if before
                .inode(transfer.top)?
                .is_some_and(|it| !it.is_folder() || it.size > 0) =>
            {
                refuse!(
                    "the stream is a full one, and {folder} is not an empty folder\n  {}",
                    advice(&received)
                )
            }
            None => {}
            Some(base) => {
                let Some((snapshot, ..)) = received.iter().rfind(|it| it.1 == *base) else {
                    refuse!(
                        "the stream is meant for another base: it goes on from the snapshot {}, \
                         which {folder} has not received, or no longer has\n  {}",
                        shown(&base.name),
                        advice(&received)
                    );
                };
                let old = Tree::new(meta, View(snapshot.generation), top);
                let trees = Comparison { old, new: Tree::new(meta, draft.before(), top) };
                if let Some(path) = trees.first_difference(Copies::Equal)? {
                    let [name, whole] = [&snapshot.name[..], &transfer.folder]
                        .map(|it| quoted(OsStr::from_bytes(it).as_ref()));
                    refuse!(
                        "{folder} has changed since the stream's base {}, at {}\n  \
                         To give up those changes: flexfs snapshot rollback MNT {name} MNT/{whole}",
                        shown(&snapshot.name),
                        shown(&join(&transfer.folder, &path)),
                    );
                }
            }
        }
        self.0.txs.step(|tx| require_free(tx, &transfer.name))
    }
}

fn advice(received: &[(Snapshot, Source, bool)]) -> String {
    match received.last() {
        Some((_, source, _)) => {
            format!("The last that it has received is {}: send --from that.", shown(&source.name))
        }
        None => "Receive a full stream into a new or empty folder.".into(),
    }
}

fn is_accepted(checked: Result<()>) -> Result<bool> {
    match checked {
        Err(Error::Refused(_)) => Ok(false),
        checked => checked.map(|()| true),
    }
}

fn require_free(tx: &Tx, name: &[u8]) -> Result<()> {
    match require_unused(tx, name) {
        Err(Error::Exists) => {
            refuse!("there is a snapshot {} already\n  Choose another name with --as.", shown(name))
        }
        Err(Error::Invalid) => refuse!("{} cannot name a snapshot", shown(name)),
        checked => checked,
    }
}

/// Fails unless the folder, or the free name for it, is where the transfer has it.
fn require_in_place(pool: &Tree, transfer: &Transfer) -> Result<()> {
    let parent = pool.resolve_folder(split(&transfer.folder).0)?;
    let top = Some(transfer.top).filter(|_| !transfer.is_top_new);
    match parent.filter(|it| it.ino == transfer.parent) {
        Some(parent) if pool.resolve(&transfer.folder)? == top => {
            if transfer.is_top_new {
                require_extensible(&parent)
            } else {
                Ok(())
            }
        }
        _ => refuse!(
            "{} has changed since the transfer began: it was made, moved or removed",
            shown(&transfer.folder)
        ),
    }
}

fn require_unchanged(draft: Draft, transfer: &Transfer) -> Result<()> {
    let (meta, top) = (&draft.fs.meta, Some(transfer.top));
    require_in_place(&Tree::whole(meta, View::LIVE), transfer)?;
    let [old, new] = [draft.before(), View::LIVE].map(|view| Tree::new(meta, view, top));
    if !transfer.is_top_new
        && let Some(path) = (Comparison { old, new }).first_difference(Copies::Differ)?
    {
        let (folder, path) = (shown(&transfer.folder), shown(&join(&transfer.folder, &path)));
        refuse!("{folder} has changed since the transfer began, at {path}");
    }
    Ok(())
}

/// Decides on the restore of a draft that is complete. All live inodes are fenced.
pub(super) fn accept(draft: Draft, transfer: &Transfer, outdated: &mut Outdated) -> Result<()> {
    require_unchanged(draft, transfer)?;
    let name = split(&transfer.folder).1;
    draft.fs.txs.step(|tx| {
        require_free(tx, &transfer.name)?;
        if transfer.is_top_new {
            // The folder above is no part of the restore, since others may have changed it.
            let mut parent: Inode = tx.tables.expect(View::LIVE, &(transfer.parent,))?;
            let top: Inode = tx.tables.expect(draft.view, &(transfer.top,))?;
            tx.enter(&mut parent, name, &top, None)?;
            tx.put(parent)?;
        }
        decide(tx, draft.view)
    })?;
    if transfer.is_top_new {
        outdated.names.push((Node(transfer.parent), name.into()));
        outdated.nodes.push(Node(transfer.parent));
    }
    Ok(())
}

/// Makes a draft that has been restored the snapshot of its transfer.
pub(super) fn conclude(tx: &mut Tx, draft: Draft, transfer: &Transfer) -> Result<()> {
    let (Transfer { top, name, began, source, expires, .. }, generation) =
        (transfer.clone(), draft.view.0);
    if transfer.is_top_new {
        draft.set_entry_in(tx, transfer.parent, split(&transfer.folder).1, Some(top))?;
    }
    tx.tables.put(Snapshot { name, generation, taken: began })?;
    tx.tables.put(PurposeRow {
        generation,
        purpose: Packed(Purpose::Received { top, source, expires }),
    })?;
    draft.close(tx, true)
}
