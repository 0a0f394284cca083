//! Decides whether a folder is what a stream goes on from, and whether it has stayed so.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::compare::{Comparison, Copies};
use super::draft::Draft;
use super::refuse;
use super::tree::{Tree, join, shown, split};
use crate::format::{Purpose, PurposeRow, Snapshot, Source, Transfer, View};
use crate::fs::flags::require_extensible;
use crate::fs::{Fs, Result};
use crate::text::quoted;

fn own_source(fs: &Fs, snapshot: &Snapshot, folder: &[u8]) -> Source {
    let Snapshot { name, generation, taken } = snapshot.clone();
    Source { pool: fs.meta.pool, generation, taken, name, folder: folder.to_vec().into() }
}

/// What a folder of a snapshot is to other pools: itself, and then what it has received, if that
/// has made the snapshot.
pub fn sources_of(fs: &Fs, snapshot: &Snapshot, folder: &[u8]) -> Result<Vec<Source>> {
    let mut sources = vec![own_source(fs, snapshot, folder)];
    let row = fs.meta.with(|rows| rows.get::<PurposeRow>(View::LIVE, &(snapshot.generation,)))?;
    if let Some(Purpose::Received { top, source, .. }) = row.map(|row| row.purpose.0)
        && Tree::whole(&fs.meta, View(snapshot.generation)).resolve(folder)? == Some(top)
    {
        sources.push(source);
    }
    Ok(sources)
}

/// Each source that a stream to a folder could go on from, with the snapshot that shows it, oldest
/// first. A folder that has been renamed keeps what it has received.
pub fn bases_of(fs: &Fs, folder: &[u8], top: u64) -> Result<Vec<(Source, Snapshot)>> {
    let mut bases = Vec::new();
    for (snapshot, purpose) in fs.snapshots_with_purposes()? {
        if Tree::whole(&fs.meta, View(snapshot.generation)).resolve(folder)? == Some(top) {
            bases.push((own_source(fs, &snapshot, folder), snapshot.clone()));
        }
        if let Some(Purpose::Received { top: its, source, .. }) = purpose {
            bases.extend((its == top).then_some((source, snapshot)));
        }
    }
    Ok(bases)
}

/// Fails unless the folder, as the draft has found it, is what the stream goes on from.
pub fn require_base(draft: Draft, transfer: &Transfer) -> Result<()> {
    let (meta, folder, top) = (&draft.fs.meta, shown(&transfer.folder), Some(transfer.top));
    let before = Tree::whole(meta, draft.before());
    require_in_place(&before, transfer)?;
    let bases = bases_of(draft.fs, &transfer.folder, transfer.top)?;
    let last = bases.iter().map(|it| &it.0).rfind(|it| it.pool != meta.pool);
    let advice = match last {
        Some(Source { name, folder, .. }) => format!(
            "The last that it has received is the folder {} of the snapshot {}: \
             send with that as --path and --from.",
            shown(folder),
            shown(name)
        ),
        None => "Receive a full stream into a new or empty folder.".into(),
    };
    let Some(base) = transfer.base.first() else {
        if before.inode(transfer.top)?.is_some_and(|it| !it.is_folder() || it.size > 0) {
            refuse!("the stream is a full one, and {folder} is not an empty folder\n  {advice}");
        }
        return Ok(());
    };
    let Some((_, snapshot)) = bases.iter().rfind(|it| transfer.base.contains(&it.0)) else {
        refuse!(
            "the stream is meant for another base: it goes on from the folder {} of the snapshot {}, \
             which {folder} has not received, or no longer has\n  {advice}",
            shown(&base.folder),
            shown(&base.name),
        );
    };
    let [old, new] = [View(snapshot.generation), draft.before()].map(|it| Tree::new(meta, it, top));
    let trees = Comparison { old, new };
    if let Some(path) = trees.first_difference(Copies::Equal)? {
        let file = trees.new.resolve(&path)?.map(|ino| trees.new.named_inode(ino)).transpose()?;
        if file.map(|it| trees.new.has_name_outside(&it)).transpose()? == Some(true) {
            refuse!(
                "{folder} has changed since the stream's base: {} has a hard link outside it\n  \
                 Remove such links. `cp -a` makes copies that take no space either.",
                shown(&join(&transfer.folder, &path)),
            );
        }
        let [name, whole] =
            [&snapshot.name[..], &transfer.folder].map(|it| quoted(OsStr::from_bytes(it).as_ref()));
        refuse!(
            "{folder} has changed since the stream's base {}, at {}\n  \
             To give up those changes: flexfs snapshot rollback MNT {name} MNT/{whole}",
            shown(&snapshot.name),
            shown(&join(&transfer.folder, &path)),
        );
    }
    Ok(())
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

pub fn require_unchanged(draft: Draft, transfer: &Transfer) -> Result<()> {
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
