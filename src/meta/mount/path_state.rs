//! Tells a running daemon what has turned up at a path, and keeps only members claimed.

use std::io;

use uuid::Uuid;

use super::discover::read_label_and_root;
use crate::crypto::PoolKey;
use crate::disk::{Io, LabelObject};
use crate::format::{DiskId, LabelState, Roster};
use crate::meta::Meta;

/// What a running daemon finds at a path where no disk is attached.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PathState {
    /// A member of the pool, which is claimed and ready to be attached.
    Member(DiskId),
    /// Nothing, or only the label of a disk that never joined.
    Vacant,
    /// Files without a label: a disk that is being wiped, or has lost its label.
    Remains,
    /// Something that must not be touched, and why.
    Foreign(String),
}

/// A request for a disk's own threads that looks at a path where no disk is attached.
pub fn path_probe(
    meta: &Meta,
) -> impl Fn(&Io) -> io::Result<PathState> + Clone + Send + 'static + use<> {
    let (pool, epoch, roster) = (meta.pool, meta.newest_epoch, meta.roster());
    let key = meta.store.key();
    move |io: &Io| {
        if io.disk().is_bucket() {
            return Ok(examine_bucket(io, pool, &roster)?.0);
        }
        let state = examine(io, (pool, key.as_deref()), epoch, &roster);
        if !matches!(state, Ok(PathState::Member(_))) {
            io.release();
        }
        state
    }
}

/// Also returns its label.
pub fn examine_bucket(
    io: &Io,
    pool: Uuid,
    roster: &Roster,
) -> io::Result<(PathState, LabelObject)> {
    let (bucket, foreign) = (io.bucket()?, |why: &str| PathState::Foreign(why.into()));
    let seen = io.statfs().and_then(|_| bucket.read_label())?;
    let state = match &seen.state {
        LabelState::Nothing => PathState::Vacant,
        LabelState::Unlabelled => PathState::Remains,
        LabelState::Unsupported(what) => PathState::Foreign(format!("it has {what}")),
        LabelState::Labelled(label) if label.pool != pool => foreign("it belongs to another pool"),
        LabelState::Labelled(label) if roster.member(label.disk).is_some() => {
            PathState::Member(label.disk)
        }
        LabelState::Labelled(_) if bucket.has_shards()? => {
            foreign("it has left the pool, or belongs to a copy of it")
        }
        LabelState::Labelled(_) => PathState::Vacant,
    };
    Ok((state, seen))
}

fn examine(
    io: &Io,
    (pool, key): (Uuid, Option<&PoolKey>),
    epoch: u32,
    roster: &Roster,
) -> io::Result<PathState> {
    let (found, root) = read_label_and_root(io, key)?;
    let root = root?;
    let foreign = |why: &str| PathState::Foreign(why.into());
    Ok(match found {
        LabelState::Nothing => PathState::Vacant,
        LabelState::Unlabelled => PathState::Remains,
        LabelState::Unsupported(what) => PathState::Foreign(format!("it has {what}")),
        LabelState::Labelled(label) if label.pool != pool => foreign("it belongs to another pool"),
        LabelState::Labelled(label) => match (roster.member(label.disk), root) {
            (Some(_), Some(root)) if root.epoch > epoch => foreign("a later mount has used it"),
            (Some(_), _) => PathState::Member(label.disk),
            (None, None) => PathState::Vacant,
            (None, Some(_)) => foreign("it is no longer part of the pool"),
        },
    })
}
