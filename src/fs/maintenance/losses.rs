//! Bytes that the code could not restore, and the files that they belong to.

use std::collections::{HashMap, hash_map};
use std::io;
use std::sync::Arc;

use itertools::Itertools;

use super::moves::Version;
use super::relocation::extents_at;
use crate::format::{Entry, Invariants, Life, Loss, ROOT_INO, Snapshot, View};
use crate::fs::SNAPSHOTS_NAME;
use crate::meta::Meta;
use crate::store::{Lost, Segment};

pub struct Losses(pub(super) Arc<Meta>);

impl Losses {
    pub fn add(&self, span: u64, lost: &Lost) -> io::Result<()> {
        for range in lost {
            self.0.with(|rows| {
                let known = rows.get::<Loss>(View::LIVE, &(span, range.start))?;
                if known.is_some_and(|known| known.end >= range.end) {
                    return Ok(());
                }
                log::error!(
                    "bytes {range:?} of span {span:016x} are lost; `flexfs status` names the files"
                );
                rows.put(Loss { span, start: range.start, end: range.end })
            })?;
        }
        Ok(())
    }

    /// Makes `lost`, which has been added, all that is lost of a segment.
    pub fn keep_only(&self, segment: &Segment, lost: &Lost) -> io::Result<()> {
        let (span, offsets) = (segment.start.span, segment.offsets());
        self.0.with(|rows| {
            // Lost padding is an empty range at the segment's end.
            let is_inside = |it: &Loss| {
                if it.start == it.end {
                    offsets.start < it.end && it.end <= offsets.end
                } else {
                    offsets.contains(&it.start)
                }
            };
            let is_over = |it: &&Loss| is_inside(it) && !lost.contains(&(it.start..it.end));
            rows.losses_in(span)?.iter().filter(is_over).try_for_each(|loss| rows.delete(loss))
        })?;
        // A loss that has shrunk went with the others.
        self.add(span, lost)
    }

    pub fn in_span(&self, span: u64) -> io::Result<Vec<Loss>> {
        self.0.with(|rows| rows.losses_in(span))
    }

    /// Whether some file has bytes among those that a span has lost.
    pub fn hit_a_file(&self, span: u64) -> io::Result<bool> {
        Ok(!extents_in(&self.0, &self.in_span(span)?)?.is_empty())
    }
}

/// Losses by the offsets that extents name, in their order. A compressed frame is lost whole.
pub fn as_extents_see(meta: &Meta, losses: &[Loss]) -> io::Result<Vec<Loss>> {
    let mut all = losses.to_vec();
    for (span, losses) in
        losses.iter().filter(|it| it.start < it.end).into_group_map_by(|it| it.span)
    {
        let (mut from, limit) = (Some(0), meta.store.tuning.batch_rows);
        while let Some(start) = from {
            let rows = meta.with(|rows| rows.frames().rows(span, start, limit))?;
            from = rows.last().map(|last| last.start + 1);
            for frame in rows.iter().filter(|row| row.is_plausible()).flat_map(|row| row.frames()) {
                let hits = |it: &&&Loss| it.start < frame.stored().end && frame.offset < it.end;
                let lost =
                    losses.iter().filter(hits).map(|it| frame.depending_on(&(it.start..it.end)));
                all.extend(lost.map(|lost| Loss { span, start: lost.start, end: lost.end }));
            }
        }
    }
    all.sort_by_key(|loss| (loss.span, loss.start));
    Ok(all)
}

fn extents_in(meta: &Meta, losses: &[Loss]) -> io::Result<Vec<Version>> {
    let losses = as_extents_see(meta, losses)?;
    let ranges = losses.iter().filter(|it| it.start < it.end).map(|it| (it.span, it.start..it.end));
    extents_at(meta, ranges, usize::MAX, |_| Ok(true))
}

/// The paths, from the top folder, of the files that have bytes in these losses.
pub fn damaged_files(meta: &Meta, losses: &[Loss]) -> io::Result<Vec<String>> {
    let extents = extents_in(meta, losses)?.into_iter().into_group_map_by(|(_, it)| it.ino);
    if extents.is_empty() {
        return Ok(Vec::new());
    }
    // Of the files, and of every folder that has been above them.
    let mut names: HashMap<u64, Vec<(Life, Entry)>> = HashMap::new();
    let mut wanted: Vec<u64> = extents.keys().copied().collect();
    while let Some(ino) = wanted.pop() {
        if let hash_map::Entry::Vacant(place) = names.entry(ino) {
            let found = place.insert(meta.with(|rows| rows.names_of(ino))?);
            wanted.extend(found.iter().map(|(_, entry)| entry.parent));
        }
    }
    let snapshots = meta.with(|rows| rows.all::<Snapshot>())?;
    let views = snapshots
        .iter()
        .map(|it| (View(it.generation), [SNAPSHOTS_NAME, b"/", &it.name, b"/"].concat()));
    let mut paths = Vec::new();
    for (view, top) in views.chain([(View::LIVE, Vec::new())]) {
        let names_of = |ino: u64| {
            let all = names.get(&ino).into_iter().flatten();
            all.filter(move |(life, _)| life.is_seen_in(view)).map(|(_, entry)| entry)
        };
        let damaged = extents.iter().filter(|(_, all)| all.iter().any(|it| it.0.is_seen_in(view)));
        for entry in damaged.flat_map(|(ino, _)| names_of(*ino)) {
            let above = |it: &&Entry| names_of(it.parent).next().filter(|_| it.parent != ROOT_INO);
            // Folders that were renamed between two steps could seem to contain each other.
            let upwards = std::iter::successors(Some(entry), above).take(names.len());
            let mut parts: Vec<&[u8]> = upwards.map(|entry| &entry.name[..]).collect();
            parts.reverse();
            paths.push(String::from_utf8_lossy(&[&top[..], &parts.join(&b'/')].concat()).into());
        }
    }
    paths.sort_unstable();
    paths.dedup();
    Ok(paths)
}
