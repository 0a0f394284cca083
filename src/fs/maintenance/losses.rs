//! Bytes that the code could not restore, and the files that they belong to.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::sync::Arc;

use itertools::Itertools;

use super::moves::Version;
use crate::format::{Entry, Life, Loss, ROOT_INO, Snapshot, View};
use crate::fs::SNAPSHOTS_NAME;
use crate::meta::Meta;
use crate::store::{Lost, Segment};

const ENTRIES_PER_STEP: usize = 4096;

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
            let is_over = |it: &&Loss| {
                it.span == span && is_inside(it) && !lost.contains(&(it.start..it.end))
            };
            rows.all::<Loss>()?.iter().filter(is_over).try_for_each(|loss| rows.delete(loss))
        })?;
        // A loss that has shrunk went with the others.
        self.add(span, lost)
    }

    pub fn in_span(&self, span: u64) -> io::Result<Vec<Loss>> {
        let mut losses = self.0.with(|rows| rows.all::<Loss>())?;
        losses.retain(|loss| loss.span == span);
        Ok(losses)
    }

    /// Whether some file has bytes among those that a span has lost.
    pub fn hit_a_file(&self, span: u64) -> io::Result<bool> {
        Ok(!extents_in(&self.0, &self.in_span(span)?)?.is_empty())
    }
}

fn extents_in(meta: &Meta, losses: &[Loss]) -> io::Result<Vec<Version>> {
    let mut found = Vec::new();
    for (span, losses) in losses.iter().into_group_map_by(|loss| loss.span) {
        let is_hit = |(_, extent): &Version| {
            losses
                .iter()
                .any(|it| it.start.max(extent.offset) < it.end.min(extent.offset + extent.len()))
        };
        let extents = meta.with(|rows| rows.extents_in_span(span, usize::MAX))?;
        found.extend(extents.into_iter().filter(is_hit));
    }
    Ok(found)
}

fn is_seen_in(life: Life, view: View) -> bool {
    (life.born..life.died).contains(&view.0)
}

/// The paths, from the top folder, of the files that have bytes in these losses. Reads every name.
pub fn damaged_files(meta: &Meta, losses: &[Loss]) -> io::Result<Vec<String>> {
    let extents = extents_in(meta, losses)?.into_iter().into_group_map_by(|(_, it)| it.ino);
    if extents.is_empty() {
        return Ok(Vec::new());
    }
    let mut names: HashMap<u64, Vec<(Life, Entry)>> = HashMap::new();
    let mut last = None;
    loop {
        let page = meta.with(|rows| rows.page::<Entry>(last.as_ref(), ENTRIES_PER_STEP))?;
        last = page.last().cloned();
        let matters = |it: &Entry| it.kind == libc::S_IFDIR || extents.contains_key(&it.ino);
        for name in page.into_iter().filter(|(_, entry)| matters(entry)) {
            names.entry(name.1.ino).or_default().push(name);
        }
        if last.is_none() {
            break;
        }
    }
    let snapshots = meta.with(|rows| rows.all::<Snapshot>())?;
    let views = snapshots
        .iter()
        .map(|it| (View(it.generation), [SNAPSHOTS_NAME, b"/", &it.name, b"/"].concat()));
    let mut paths = BTreeSet::new();
    for (view, top) in views.chain([(View::LIVE, Vec::new())]) {
        let names_of = |ino: u64| {
            let all = names.get(&ino).into_iter().flatten();
            all.filter(move |(life, _)| is_seen_in(*life, view)).map(|(_, entry)| entry)
        };
        let damaged = extents.iter().filter(|(_, all)| all.iter().any(|it| is_seen_in(it.0, view)));
        for entry in damaged.flat_map(|(ino, _)| names_of(*ino)) {
            let above = |it: &&Entry| names_of(it.parent).next().filter(|_| it.parent != ROOT_INO);
            // Folders that were renamed between two pages could seem to contain each other.
            let upwards = std::iter::successors(Some(entry), above).take(names.len());
            let mut parts: Vec<&[u8]> = upwards.map(|entry| &entry.name[..]).collect();
            parts.reverse();
            paths.insert(
                String::from_utf8_lossy(&[top.clone(), parts.join(&b'/')].concat()).into_owned(),
            );
        }
    }
    Ok(paths.into_iter().collect())
}
