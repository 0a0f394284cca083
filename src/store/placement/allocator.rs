//! Gives a new segment its id, its disks, its code and the size of its stripes.

use std::cmp::Reverse;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use flexfs::code::{Code, Spec};
use itertools::Itertools;

use super::space::min_width;
use super::{Candidate, Class, FreeSpace, Policy, Purpose, Route, routes_at_hand};
use crate::disk::random_id;
use crate::format::{CHECKPOINT_ID_BIT, Layout, sector};
use crate::store::catalog::Catalog;
use crate::store::{Segment, Tuning};

const SPANS_PER_POOL: u64 = 12;
const SMALL_POOLS_SPAN_BYTES: u64 = 128 << 20;
/// A code whose shortest stripe is longer than this is not used for the last bytes of a span.
const MAX_PADDING_BYTES: u64 = 1 << 20;

/// How long a new segment's stripes are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sizing {
    Usual,
    /// As short as the code allows, for bytes that trickle in.
    Short,
    /// For so many bytes and no more, with little padding.
    Fitted(u64),
}

impl Sizing {
    /// The segment's length, if that is known.
    pub fn bytes(self) -> Option<u64> {
        if let Self::Fitted(bytes) = self { Some(bytes) } else { None }
    }
}

/// What a new segment is for, and where it may go, the best first. A checkpoint goes to all classes.
pub struct Target {
    pub policy: Policy,
    pub routes: Vec<Route>,
}

impl Target {
    pub fn only(policy: Policy, class: Class, spec: Spec) -> Self {
        Self { policy, routes: vec![Route { class, spec }] }
    }
}

pub struct Placement {
    pub route: Route,
    pub layout: Layout,
    /// By column.
    pub disks: Vec<Candidate>,
}

pub struct Allocator {
    pub space: Arc<FreeSpace>,
    pub catalog: Arc<Catalog>,
    /// How many segments are being written.
    pub writers: AtomicUsize,
    /// The encoded stripes that they have in the disks' queues.
    pub in_flight_bytes: Arc<AtomicUsize>,
    /// Whether the labels allow split shards.
    pub splits_shards: AtomicBool,
    next_id: AtomicU64,
    stripe_sectors: usize,
    min_span_bytes: u64,
    bucket_stripe_sectors: usize,
    pub bucket_span_bytes: u64,
}

impl Allocator {
    pub fn new(space: Arc<FreeSpace>, catalog: Arc<Catalog>, tuning: &Tuning) -> Self {
        let Tuning {
            stripe_sectors, min_span_bytes, bucket_stripe_sectors, bucket_span_bytes, ..
        } = *tuning;
        Self {
            space,
            catalog,
            writers: 0.into(),
            in_flight_bytes: Arc::default(),
            splits_shards: false.into(),
            next_id: 0.into(),
            stripe_sectors,
            min_span_bytes,
            bucket_stripe_sectors,
            bucket_span_bytes,
        }
    }

    /// Lets the store write. No other mount may ever have used this epoch.
    pub fn begin_epoch(&self, epoch: u32) {
        self.next_id.store(u64::from(epoch) << 32 | 1, Relaxed);
    }

    /// A name for a span, segment or journal file that was never used before.
    pub fn new_id(&self) -> u64 {
        let id = self.next_id.fetch_add(1, Relaxed);
        assert!(id >> 32 != 0 && id & CHECKPOINT_ID_BIT == 0, "ids are handed out within an epoch");
        id
    }

    /// Goes on with ids that a copy of the pool, which may be in the same epoch, is unlikely to use.
    pub fn skip_ids(&self) {
        let skipped = random_id() % (CHECKPOINT_ID_BIT / 8);
        let skip =
            |id: u64| (id % CHECKPOINT_ID_BIT < CHECKPOINT_ID_BIT / 4).then_some(id + skipped);
        let _ = self.next_id.fetch_update(Relaxed, Relaxed, skip);
    }

    /// How long a span may get: one segment's worth, and a small part of all that is stored, since
    /// a span and its copy exist side by side while it is compacted.
    pub fn max_span_bytes(&self, policy: &Policy) -> u64 {
        let share = (self.catalog.payload_bytes() / SPANS_PER_POOL).max(SMALL_POOLS_SPAN_BYTES);
        share.min(self.segment_bytes(policy)).max(self.min_span_bytes)
    }

    /// The same for a stream's span. On hard disks, each further shard costs several seeks whenever
    /// it is written, read, scrubbed or rebuilt.
    pub fn max_stream_span_bytes(&self, policy: &Policy) -> u64 {
        let least = if self.space.disks.seek() { self.segment_bytes(policy) } else { 0 };
        self.max_span_bytes(policy).max(least)
    }

    /// The same for a job's copy, which may go to buckets.
    pub fn max_copy_bytes(&self, policy: &Policy) -> u64 {
        if self.space.classes().uploads(policy) {
            self.bucket_span_bytes
        } else {
            self.max_span_bytes(policy)
        }
    }

    /// What the longest segment holds. One that waits for its upload is no more than one task's work.
    fn segment_bytes(&self, policy: &Policy) -> u64 {
        let spec = self.space.spec_at_hand(policy);
        let stored_bytes = self.space.max_shard_bytes() * spec.nodes() as u64;
        let bytes = (stored_bytes as f64 * self.space.efficiency(&spec)) as u64;
        if self.space.classes().uploads(policy) { bytes.min(self.bucket_span_bytes) } else { bytes }
    }

    /// The usual stripes of a code.
    pub fn layout(&self, spec: &Spec) -> io::Result<Layout> {
        // The journal holds open stripes whole, and must fit in a small disk's reserve.
        let most = self.space.shard_bytes_by_disks() as usize / 2 / sector::SECTOR_BYTES;
        let layout = Layout::near(self.catalog.code(spec)?, self.stripe_sectors.min(most))?;
        Ok(layout.with_key(self.catalog.key.clone()))
    }

    pub fn short_layout(&self, spec: &Spec) -> io::Result<Layout> {
        Ok(Layout::new(self.catalog.code(spec)?, 1)?.with_key(self.catalog.key.clone()))
    }

    /// Stripes for `bytes` and no more, which pad little.
    fn fitted_layout(&self, spec: &Spec, bytes: u64) -> io::Result<Layout> {
        let fitted = self.layout(spec)?.fitted_to(bytes);
        let padding = fitted.stripes(bytes) * fitted.payload_bytes() - bytes;
        if padding <= MAX_PADDING_BYTES.max(bytes / 8) {
            return Ok(fitted);
        }
        let tolerance = (spec.tolerance() + spec.spare_cells()).min(spec.nodes() - 1);
        let plain = Spec::mds(spec.nodes(), tolerance).map_err(io::Error::other)?;
        Ok(self.layout(&plain)?.fitted_to(bytes))
    }

    /// What a segment of so many bytes would take on the disks.
    pub fn stored_bytes(&self, spec: &Spec, bytes: u64) -> io::Result<u64> {
        let layout = self.fitted_layout(spec, bytes)?.split_if(self.splits_shards.load(Relaxed));
        Ok(layout.stored_bytes(bytes))
    }

    /// Whether a segment has the code that it would get under `spec`, if the disks had the room.
    pub fn is_coded_as(&self, segment: &Segment, spec: &Spec) -> bool {
        let fitted = || self.fitted_layout(spec, segment.length);
        segment.spec() == spec || fitted().is_ok_and(|it| it.code.spec() == segment.spec())
    }

    /// On local disks.
    pub fn target(&self, policy: &Policy) -> Target {
        Target { policy: policy.clone(), routes: self.space.classes().routes(policy) }
    }

    /// With no shard split, so that each is few objects. It is never narrowed for buckets that are
    /// out, since widening it would cost a download.
    fn place_in_buckets(&self, route: &Route, bytes: u64) -> io::Result<Placement> {
        let spec = route.spec.narrowed(self.space.classes().active_in(&route.class).len());
        let (mut disks, turn) = (self.space.candidates_in(&route.class), self.new_id());
        if disks.len() < spec.nodes() {
            return Err(awaits_buckets(&route.class));
        }
        let layout =
            Layout::near_for_buckets(self.catalog.code(&spec)?, self.bucket_stripe_sectors)?;
        let layout = layout.with_key(self.catalog.key.clone()).fitted_to(bytes);
        disks.sort_by_key(|it| sector::seed(&[it.id.0, turn]));
        disks.truncate(spec.nodes());
        Ok(Placement { route: route.clone(), layout, disks })
    }

    /// On the first route that has room.
    pub fn place(
        &self,
        target: &Target,
        sizing: Sizing,
        purpose: Purpose,
    ) -> io::Result<Placement> {
        if self.space.classes().is_remote(&target.routes[0].class) {
            return self
                .place_in_buckets(&target.routes[0], sizing.bytes().expect("only jobs upload"));
        }
        let candidates = self.space.with_a_quorum(match purpose {
            // It may have been given the reserves since the disks were found full.
            Purpose::Checkpoint => FreeSpace::candidates_even_if_full,
            _ => FreeSpace::candidates,
        });
        let Some(candidates) = candidates else {
            return Err(io::Error::new(ErrorKind::ReadOnlyFilesystem, "too many disks are away"));
        };
        if target.routes.len() > 1 {
            // No class gives of its reserves while another has room.
            let is_full = |route: &&Route| self.space.room_on(route) < sizing.bytes().unwrap_or(1);
            for route in routes_at_hand(&target.routes, &candidates).sorted_by_key(is_full) {
                let disks = route.class.among(&candidates);
                if let Ok(placement) = self.place_on(target, route, disks, sizing, purpose) {
                    return Ok(placement);
                }
            }
        }
        let own = &target.routes[0];
        let disks = match purpose {
            Purpose::Checkpoint => candidates,
            _ => own.class.among(&candidates),
        };
        if disks.is_empty() {
            let why = format!("no disk of the class {} takes writes", own.class);
            return Err(io::Error::new(ErrorKind::ReadOnlyFilesystem, why));
        }
        self.place_on(target, own, disks, sizing, purpose)
    }

    /// The widest form of a route's code that the disks have room for: for the segment's length if
    /// that is known, and else for one stripe.
    fn place_on(
        &self,
        Target { policy, .. }: &Target,
        route: &Route,
        mut candidates: Vec<Candidate>,
        sizing: Sizing,
        purpose: Purpose,
    ) -> io::Result<Placement> {
        let spec = &route.spec;
        if purpose == Purpose::Job {
            // The room that accepted writes were promised is not to be had.
            let spec = spec.narrowed(candidates.len());
            let promised = *self.space.backlog_bytes.lock() as f64
                / self.space.efficiency(&spec)
                / spec.nodes() as f64;
            for it in &mut candidates {
                it.fs_info.free_bytes = it.fs_info.free_bytes.saturating_sub(promised as u64);
            }
        }
        let (turn, step) = (self.new_id(), self.space.max_shard_bytes());
        // Disks that are about equally empty take turns.
        candidates.sort_by_key(|it| {
            (Reverse(it.room_bytes(purpose) / step), sector::seed(&[it.id.0, turn]))
        });
        // Nobody waits for a late disk while the others protect as well. More than the code can lose
        // are no stragglers, though: they are spinning up, or share a busy controller.
        let prompt: Vec<_> = candidates.iter().filter(|it| !it.disk.is_late()).cloned().collect();
        let late = candidates.len() - prompt.len();
        if late > 0
            && (late <= spec.tolerance() || prompt.len() >= spec.nodes())
            && prompt.len() > spec.tolerance() + spec.spare_cells()
            && (purpose == Purpose::Checkpoint
                || self.space.available_for(policy) > self.max_span_bytes(policy))
            && let Ok(placement) = self.place_among(&prompt, route, sizing, purpose, turn)
        {
            return Ok(placement);
        }
        // Users do not wait for a far slower disk; background work gives it its share later.
        // It keeps up with a trickle, though.
        let mut quick = candidates.clone();
        let slow_writers = if purpose == Purpose::UserWrite && sizing != Sizing::Short {
            self.space.disks.slow_writers()
        } else {
            Vec::new()
        };
        quick.retain(|it| !slow_writers.contains(&it.id));
        if quick.len() < candidates.len()
            && slow_writers.len() <= spec.tolerance()
            && quick.len() > spec.tolerance() + spec.spare_cells() + 1
            && self.space.available_for(policy) > 8 * self.max_span_bytes(policy)
            && let Ok(placement) = self.place_among(&quick, route, sizing, purpose, turn)
        {
            return Ok(placement);
        }
        self.place_among(&candidates, route, sizing, purpose, turn)
    }

    fn place_among(
        &self,
        candidates: &[Candidate],
        route: &Route,
        sizing: Sizing,
        purpose: Purpose,
        turn: u64,
    ) -> io::Result<Placement> {
        let (spec, widest) = (&route.spec, candidates.len().min(route.spec.nodes()));
        for width in (min_width(spec, candidates.len())..=widest).rev() {
            let narrowed = spec.narrowed(width);
            let layout = match sizing {
                Sizing::Usual => self.layout(&narrowed)?,
                Sizing::Short => self.short_layout(&narrowed)?,
                Sizing::Fitted(bytes) => self.fitted_layout(&narrowed, bytes)?,
            };
            let layout = layout.split_if(self.splits_shards.load(Relaxed));
            let stripes = sizing.bytes().map_or(1, |bytes| layout.stripes(bytes));
            let shard_bytes = layout.shard_bytes(stripes);
            let roomy = candidates.iter().filter(|it| it.room_bytes(purpose) >= shard_bytes);
            let mut disks: Vec<_> = roomy.take(layout.columns()).cloned().collect();
            if disks.len() == layout.columns() {
                // The data columns move from segment to segment, so that all disks serve reads.
                disks.sort_by_key(|it| sector::seed(&[it.id.0, turn]));
                return Ok(Placement { route: route.clone(), layout, disks });
            }
        }
        Err(io::Error::new(ErrorKind::StorageFull, "too few disks have room for a segment"))
    }
}

pub fn awaits_buckets(class: &Class) -> io::Error {
    io::Error::other(format!(
        "not all buckets of the class {class} take writes: one is out, or they must be claimed with `flexfs disk claim`; `flexfs status` says which"
    ))
}

/// Fails, with the reason, for a code that a pool cannot use.
pub fn check_code(spec: &Spec) -> io::Result<()> {
    let code = Arc::new(Code::new(spec).map_err(io::Error::other)?);
    Layout::new(code.clone(), 1)?;
    code.prove().map_err(io::Error::other)
}
