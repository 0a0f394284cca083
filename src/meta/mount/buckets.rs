//! Attaches a pool's buckets when it is opened. It can do without any of them.

use std::io;
use std::time::Duration;

use super::{PathState, path_probe};
use crate::disk::{Lane, Replies};
use crate::format::{DiskId, DiskRow};
use crate::meta::Meta;

const ANSWER_WITHIN: Duration = Duration::from_secs(5);

/// A URL that the mount was given counts before the one that is remembered.
pub(super) fn attach_buckets(meta: &Meta) -> io::Result<()> {
    let (disks, roster) = (&meta.store.disks, meta.roster());
    if roster.buckets().next().is_none() {
        return Ok(());
    }
    let rows = meta.with(|rows| rows.all::<DiskRow>())?;
    let is_offline = |id: DiskId| rows.iter().any(|row| row.id == id.0 && row.record.0.is_offline);
    let is_wanted = |id: DiskId| !is_offline(id) && disks.get(id).is_none();
    let attach_watched = |mut asked: Vec<_>| {
        let new = disks.vacant().into_iter().filter(|it| it.is_bucket());
        let new = Vec::from_iter(new.filter(|it| !asked.contains(&it.path().to_owned())));
        let mut replies = Replies::from_all(&new, Lane::Admin, path_probe(meta));
        let deadline = disks.clock.now() + ANSWER_WITHIN;
        while let Some(reply) = replies.next_before(Some(deadline)) {
            if let Ok(PathState::Member(id)) = reply.result
                && is_wanted(id)
            {
                reply.disk.attach(id);
            }
        }
        asked.extend(new.iter().map(|it| it.path().to_owned()));
        asked
    };
    let named = attach_watched(Vec::new());
    let remembered = roster.buckets().filter(|it| it.is_at_path && is_wanted(it.id));
    remembered.for_each(|member| drop(disks.at(member.path())));
    attach_watched(named);
    Ok(())
}
