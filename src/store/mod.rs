//! The store: bytes appended to spans of addresses, and kept in erasure-coded segments.
//!
//! It knows nothing of files. An address holds the same bytes for ever, and a byte counts as
//! durable only once every column of its stripe is.

mod catalog;
mod damage;
mod footprint;
mod memory;
mod placement;
mod read;
mod repair;
mod segment;
mod shard_writer;
mod tuning;
mod write;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use flexfs::code::Spec;

use crate::crypto::PoolKey;
use crate::disk::{Disks, Membership};
use crate::format::{DiskId, sector_payload_bytes};
use crate::wakeup::Wakeup;
use catalog::Catalog;
use damage::DamageLog;
use memory::Memory;
use placement::Allocator;
use read::{Reader, StripeCache, StripeReader};
use write::{Appender, OpenSpans};

pub use damage::Damage;
pub use footprint::{Footprint, Kind};
pub use placement::{
    Candidate, Class, Classes, FreeSpace, Policy, Purpose, Route, Target, awaits_buckets,
    capacity_of, check_code, routes_at_hand,
};
pub use read::{
    DiskLoad, HedgeBudget, ReadPlanner, ReadPolicy, ReadRequest, Sectors, Stretch, Window, joined,
    read_segment,
};
pub use repair::{
    Gaps, Lost, ShardFile, carrier_bytes, changed_layout, has_its_head, is_whole_at_home,
    park_columns, rebuild_columns, rebuild_sectors, report_short_shards, trim, verify,
    verify_sample, write_lower_layers,
};
pub use segment::{Parked, Segment};
pub use tuning::Tuning;
pub use write::{IMPATIENT_ATTEMPTS, Placed, SegmentStream, SpanWriter};

/// The store's parts. Each holds only those that it needs.
pub struct Store {
    pub disks: Arc<Disks>,
    pub catalog: Arc<Catalog>,
    pub damage: Arc<DamageLog>,
    pub space: Arc<FreeSpace>,
    pub allocator: Arc<Allocator>,
    pub spans: Arc<OpenSpans>,
    pub appender: Appender,
    pub stripes: Arc<StripeReader>,
    pub reader: Reader,
    pub tuning: Tuning,
    /// Rung when there may be new work for the jobs.
    pub wakeup: Wakeup,
}

impl Store {
    pub fn new(
        disks: Arc<Disks>,
        spec: Spec,
        tuning: Tuning,
        key: Option<Arc<PoolKey>>,
    ) -> Arc<Self> {
        let sector_bytes = sector_payload_bytes(key.is_some());
        let (catalog, wakeup) = (Arc::new(Catalog::new(key)), Wakeup::default());
        let damage = Arc::new(DamageLog::new(disks.clone(), wakeup.clone()));
        let space =
            Arc::new(FreeSpace::new(disks.clone(), spec, tuning.max_shard_bytes, sector_bytes));
        let allocator = Allocator::new(space.clone(), catalog.clone(), &tuning);
        let allocator = Arc::new(allocator);
        let memory = Arc::new(Memory::new(space.clone(), &tuning));
        let spans = Arc::new(OpenSpans::new(allocator.clone(), memory.clone()));
        let stripes = Arc::new(StripeReader::new(disks.clone(), damage.clone(), memory.clone()));
        let reader = Reader {
            catalog: catalog.clone(),
            spans: spans.clone(),
            stripes: stripes.clone(),
            cache: StripeCache::new(memory),
            unpacker: Default::default(),
            streams: Default::default(),
            policy: tuning.read_policy.into(),
            calls: 0.into(),
        };
        let appender = Appender::new(spans.clone());
        Self {
            disks,
            catalog,
            damage,
            space,
            allocator,
            spans,
            appender,
            stripes,
            reader,
            tuning,
            wakeup,
        }
        .into()
    }

    /// The pool's code, which new segments get where nothing else is set.
    pub fn spec(&self) -> Spec {
        self.space.spec()
    }

    /// None unless the pool is encrypted.
    pub fn key(&self) -> Option<Arc<PoolKey>> {
        self.catalog.key.clone()
    }

    pub fn configure(&self, spec: Spec, membership: Membership) {
        self.space.set_code(spec, &membership);
        self.disks.set_membership(membership);
        self.space.refresh();
    }

    /// Looks at every disk, and takes in its free space.
    pub fn probe(&self, may_write: bool) {
        self.disks.probe(may_write);
        self.space.refresh();
    }

    /// None for a span that is neither open nor has a segment.
    pub fn policy_of(&self, span: u64) -> Option<Policy> {
        // In this order, a span that closes meanwhile is found.
        self.spans.get(span).map(|it| it.policy.clone()).or_else(|| self.catalog.policy_of(span))
    }

    pub fn is_in_buckets(&self, segment: &Segment) -> bool {
        self.space.classes().is_remote(&segment.class)
    }

    /// Whether some data on the pool's own disks cannot be read from those at hand, and could if all
    /// members were there. Returns a segment of it.
    pub fn awaiting_disks(&self, at_hand: &[DiskId], members: &[DiskId]) -> Option<Arc<Segment>> {
        let buckets =
            members.iter().filter(|id| self.disks.is_bucket(**id) && !at_hand.contains(id));
        self.catalog
            .awaiting_disks(&Vec::from_iter(at_hand.iter().chain(buckets).copied()), members)
    }

    /// A number that changes whenever a user reads or writes.
    pub fn user_activity(&self) -> u64 {
        self.appender.calls.load(Relaxed) + self.reader.calls.load(Relaxed)
    }

    /// Deletes a segment's shards once no read uses them. Nothing durable may name it any more.
    pub fn discard(&self, segment: &Segment) {
        segment.lease.delete_on_drop(&self.disks, segment);
        self.reader.cache.forget(|(id, _)| id == segment.id);
        self.damage.forget_segment(segment);
        segment.carriers().for_each(|carrier| self.discard(carrier));
    }
}
