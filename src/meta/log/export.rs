//! Copies the checkpoints to a class of buckets, and gives each bucket a root that names the copies.
//!
//! It holds no lock meanwhile, so a slow line keeps no commit or checkpoint waiting.

use std::io;
use std::sync::Arc;

use flexfs::code::Spec;

use super::Log;
use super::checkpoint_segment::{ChangeWriter, for_each_change};
use crate::disk::{Io, Lane, Replies};
use crate::format::{Address, Root};
use crate::store::{
    Class, Policy, Purpose, Segment, SegmentStream, Store, Target, awaits_buckets, read_segment,
};

const MAX_COLUMNS: usize = 16;

/// Returns the copies. `go_on` is asked between rows.
pub fn export_checkpoint(
    log: &Log,
    class: &Class,
    go_on: &dyn Fn() -> io::Result<()>,
) -> io::Result<Vec<Arc<Segment>>> {
    let (store, writer) = (&log.store, log.writer.lock());
    let (mut root, sources) = (writer.roots.root.clone(), log.durable.checkpoints());
    drop(writer);
    let copies = sources.iter().map(|source| copy(store, source, class, go_on));
    let copies = copies.collect::<io::Result<Vec<_>>>()?;
    let checkpoints =
        [&mut root.checkpoints.full].into_iter().chain(&mut root.checkpoints.increments);
    checkpoints.zip(&copies).for_each(|(checkpoint, copy)| checkpoint.segment = copy.info.clone());
    let (mark, roster, features) =
        (root.checkpoints.last().position, log.durable.roster(), log.durable.features());
    let frame = Arc::new(Root { mark, roster, features, ..root }.encode(store.key().as_deref()));

    let buckets = Vec::from_iter(store.space.candidates_in(class).into_iter().map(|it| it.disk));
    if buckets.len() < store.space.classes().active_in(class).len() {
        return Err(awaits_buckets(class));
    }
    let write = move |io: &Io| io.bucket()?.write_root(&frame);
    for reply in Replies::from_all(&buckets, Lane::Commit, write).wait_for_all() {
        reply.result.inspect_err(|error| reply.disk.note_write_error(error))?;
    }
    Ok(copies)
}

/// A third of the buckets are enough for it, and so are as few as any of their data needs.
fn spec(store: &Store, class: &Class) -> io::Result<Spec> {
    let columns = store.space.classes().active_in(class).len().clamp(1, MAX_COLUMNS);
    let stored = store.catalog.kinds().into_keys().filter(|kind| kind.class == *class);
    let tolerance = stored.map(|kind| kind.spec.tolerance()).max().unwrap_or(0);
    let dimension = columns.div_ceil(3).min(columns.saturating_sub(tolerance)).max(1);
    format!("mds:n={columns},k={dimension}").parse().map_err(io::Error::other)
}

fn copy(
    store: &Store,
    source: &Arc<Segment>,
    class: &Class,
    go_on: &dyn Fn() -> io::Result<()>,
) -> io::Result<Arc<Segment>> {
    let start = Address { span: store.allocator.new_id(), offset: 0 };
    let target = Target::only(Policy::DEFAULT, class.clone(), spec(store, class)?);
    let stream =
        SegmentStream::begin(&store.allocator, start, &target, source.length, Purpose::Checkpoint)?;
    let mut writer = ChangeWriter::new(stream);
    for_each_change(read_segment(&store.stripes, source), &mut |change| {
        go_on().and_then(|()| writer.write(change))
    })?;
    let copy = writer.out.finish()?;
    // It is about to be the only one there.
    let read_back = for_each_change(read_segment(&store.stripes, &copy), &mut |_| go_on());
    store.damage.forget_segment(&copy);
    if read_back? != writer.hash {
        return Err(io::Error::other("the checkpoint does not read back from the buckets"));
    }
    Ok(copy)
}
