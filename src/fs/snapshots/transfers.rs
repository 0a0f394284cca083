//! Keeps the rows of transfers: it opens their drafts, gives them up, and makes snapshots of them.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use uuid::Uuid;

use super::bases::{bases_of, require_base, require_unchanged};
use super::draft::Draft;
use super::restore::{decide, require_room_for};
use super::retention::Retention;
use super::schedule::prune;
use super::tree::{Tree, shown, split};
use super::{
    Hold, SNAPSHOTS_NAME, lock, record_feature, refuse, require_generations, require_unused,
};
use crate::format::stream::{Header, Place};
use crate::format::{
    DraftRow, Inode, MAX_INO, Packed, Purpose, PurposeRow, Snapshot, Source, Transfer, View,
};
use crate::fs::names::is_valid_name;
use crate::fs::settings::SettingsEditor;
use crate::fs::tx::Tx;
use crate::fs::{Error, Fs, MAX_NAME_BYTES, Node, Outdated, Result};
use crate::text::Bytes;
use roaring::RoaringTreemap;

pub struct Receiving<'a> {
    /// From the pool's top.
    pub folder: &'a [u8],
    /// For the snapshot, in place of the sender's.
    pub name: Option<&'a [u8]>,
    /// With rules, [`Transfers::prune`] may delete the snapshot.
    pub keep: Option<Retention>,
}

/// What a sender needs to know of a folder.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FolderState {
    pub pool: Uuid,
    pub folder: ByteBuf,
    /// Oldest first.
    pub bases: Vec<Source>,
    /// Whether it could take a full stream.
    pub is_empty: bool,
    pub unfinished: Option<Unfinished>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unfinished {
    pub source: Source,
    pub base: Vec<Source>,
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

    fn live(&self) -> Tree<'a> {
        Tree::whole(&self.0.meta, View::LIVE)
    }

    /// A sender deletes snapshots by this, so it is durable, and no transfer is about to change it.
    pub fn state(&self, folder: &[u8]) -> Result<FolderState> {
        self.0.prepare_change()?;
        let (_alone, mut earlier) = (lock(self.0)?, self.idle_in(folder)?);
        self.0.syncer.commit()?;
        let top =
            self.live().resolve(folder)?.map(|ino| self.live().named_inode(ino)).transpose()?;
        let bases = top.as_ref().map(|top| bases_of(self.0, folder, top.ino)).transpose()?;
        let bases = bases.into_iter().flatten().map(|it| it.0).collect();
        let is_empty = top.is_none_or(|it| it.is_folder() && it.size == 0);
        let mut unfinished = None;
        if let Some((draft, transfer)) = earlier.pop()
            && is_accepted(require_unchanged(draft, &transfer))?
        {
            let Transfer { source, base, reached, .. } = transfer;
            unfinished = Some(Unfinished { source, base, reached });
        }
        let (pool, folder) = (self.0.meta.pool, folder.to_vec().into());
        Ok(FolderState { pool, folder, bases, is_empty, unfinished })
    }

    /// Gives up what has arrived. Returns whether there was anything.
    pub fn abort(&self, folder: &[u8]) -> Result<bool> {
        self.0.prepare_change()?;
        let (_alone, all) = (lock(self.0)?, self.idle_in(folder)?);
        all.iter().try_for_each(|(draft, _)| draft.discard())?;
        self.0.syncer.commit().map(|()| !all.is_empty())
    }

    /// A folder's unfinished transfers. Fails if one is under way.
    fn idle_in(&self, folder: &[u8]) -> Result<Vec<(Draft<'a>, Transfer)>> {
        let its = self.unfinished()?.into_iter().filter(|it| it.1.folder == folder);
        let all = Vec::from_iter(its.map(|(at, it)| (Draft { fs: self.0, view: View(at) }, it)));
        if all.iter().any(|(draft, _)| self.0.holds.user_of(draft.view.0).is_some()) {
            let why =
                format!("{} is receiving a stream\n  Wait for that, or end it.", shown(folder));
            return Err(Error::InUse(why));
        }
        Ok(all)
    }

    /// The snapshots that a folder has received with rules of retention, oldest first.
    fn expiring(&self, folder: &[u8]) -> Result<Vec<(Snapshot, String)>> {
        let its_top = self.live().resolve(folder)?;
        let of_it = |(snapshot, purpose)| match purpose {
            Some(Purpose::Received { top, keep, .. }) if Some(top) == its_top => {
                Some((snapshot, keep?))
            }
            _ => None,
        };
        Ok(self.0.snapshots_with_purposes()?.into_iter().filter_map(of_it).collect())
    }

    /// The rules that a folder was last given, or else the usual ones.
    pub fn retention(&self, folder: &[u8]) -> Result<Retention> {
        let last = self.expiring(folder)?.pop();
        last.map_or(Ok(Retention::default()), |(_, rules)| rules.parse().map_err(Error::Refused))
    }

    pub fn prune(&self, folder: &[u8], keep: &Retention) -> Result<()> {
        let expiring: Vec<_> = self.expiring(folder)?.into_iter().map(|it| (it.0, false)).collect();
        prune(self.0, keep, &expiring)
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
                let (name, keep) = (name.to_vec().into(), to.keep.map(|it| it.to_string()));
                return Ok((draft, Transfer { name, keep, ..transfer }, hold(draft)));
            }
        } else if header.start > Place::default() {
            refuse!(
                "the stream is only the rest of one, and {} lacks what comes before it\n  \
                 `flexfs snapshot list` shows the snapshot and the token of each unfinished transfer.",
                shown(to.folder)
            );
        }
        let (draft, transfer) = self.open_new(to, name, header)?;
        let hold = hold(draft);
        let checked = require_base(draft, &transfer);
        if let Err(error) = checked.and_then(|()| fs.txs.step(|tx| require_free(tx, name))) {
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
                keep: to.keep.map(|it| it.to_string()),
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

/// Decides on the restore of a draft that is complete. All live inodes are fenced.
pub(super) fn accept(draft: Draft, transfer: &Transfer, outdated: &Outdated) -> Result<()> {
    require_unchanged(draft, transfer)?;
    let edited = draft.edited()?;
    require_room_for(draft.fs, draft.view, &edited)?;
    require_quotas(draft, transfer, &edited)?;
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
        outdated.add_name(transfer.parent, name);
        outdated.nodes.lock().push(Node(transfer.parent));
    }
    Ok(())
}

/// Fails unless the quotas over a transfer's folder have room for what it adds.
fn require_quotas(draft: Draft, transfer: &Transfer, edited: &RoaringTreemap) -> Result<()> {
    let quotas = SettingsEditor(draft.fs).quotas_over(transfer.settled_folder())?;
    let Some(free) = quotas.iter().map(|quota| quota.free_bytes()).min() else { return Ok(()) };
    let mut bytes = [0, 0];
    for ino in edited {
        for (view, bytes) in [View::LIVE, draft.view].into_iter().zip(&mut bytes) {
            let inode = draft.fs.meta.with(|rows| rows.get::<Inode>(view, &(ino,)))?;
            *bytes += inode.map_or(0, |it| it.allocated);
        }
    }
    if bytes[1].saturating_sub(bytes[0]) > free {
        refuse!(
            "it adds {}, and a quota leaves {}\n  Raise the quota, and send it again.",
            Bytes(bytes[1] - bytes[0]),
            Bytes(free)
        );
    }
    Ok(())
}

/// Makes a draft that has been restored the snapshot of its transfer.
pub(super) fn conclude(tx: &mut Tx, draft: Draft, transfer: &Transfer) -> Result<()> {
    let (Transfer { top, name, began, source, keep, .. }, generation) =
        (transfer.clone(), draft.view.0);
    if transfer.is_top_new {
        draft.set_entry_in(tx, transfer.parent, split(&transfer.folder).1, Some(top))?;
    }
    tx.tables.put(Snapshot { name, generation, taken: began })?;
    tx.tables
        .put(PurposeRow { generation, purpose: Packed(Purpose::Received { top, source, keep }) })?;
    draft.close(tx, true)
}
