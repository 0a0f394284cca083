//! Which segments exist, and which have changed since the last commit.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::{Arc, Weak};

use flexfs::code::{Code, Spec};
use parking_lot::{Mutex, RwLock};

use super::Segment;
use super::segment::Lease;
use crate::format::{Address, DiskId, Layout, MAX_SPAN_OFFSET, SegmentInfo};
use crate::lock::{Rank, Ranked};

pub struct Catalog {
    segments: Ranked<RwLock<Segments>>,
    codes: Mutex<HashMap<Spec, Arc<Code>>>,
    leases: Mutex<HashMap<u64, Weak<Lease>>>,
}

#[derive(Default)]
struct Segments {
    by_start: BTreeMap<Address, Arc<Segment>>,
    /// By id; none for a segment that is gone.
    changed: BTreeMap<u64, Option<SegmentInfo>>,
    payload_bytes: u64,
}

impl Segments {
    fn set(&mut self, start: Address, segment: Option<Arc<Segment>>) {
        self.payload_bytes += segment.as_ref().map_or(0, |new| new.length);
        let old = match segment {
            Some(segment) => self.by_start.insert(start, segment),
            None => self.by_start.remove(&start),
        };
        self.payload_bytes -= old.map_or(0, |old| old.length);
    }
}

impl Catalog {
    pub fn new() -> Self {
        let (codes, leases) = Default::default();
        Self { segments: Ranked::new(Rank::Catalog, Segments::default()), codes, leases }
    }

    pub fn code(&self, spec: &Spec) -> io::Result<Arc<Code>> {
        let mut codes = self.codes.lock();
        if !codes.contains_key(spec) {
            codes.insert(spec.clone(), Code::new(spec).map_err(io::Error::other)?.into());
        }
        Ok(codes[spec].clone())
    }

    /// Makes a stored description readable, and shields its shards from the sweep.
    pub fn load(&self, info: SegmentInfo) -> io::Result<Arc<Segment>> {
        let code = self.code(&info.code.parse().map_err(io::Error::other)?)?;
        let layout = Layout::new(code, info.slices as usize)?;
        let end = info.start.offset.checked_add(info.length);
        if info.disks.len() != layout.columns() || end.is_none_or(|it| it > MAX_SPAN_OFFSET) {
            return Err(io::Error::other("a segment's description contradicts itself"));
        }
        let lease = self.lease(info.id);
        Ok(Arc::new(Segment { info, layout, lease }))
    }

    pub fn lease(&self, id: u64) -> Arc<Lease> {
        let mut leases = self.leases.lock();
        if leases.len() == leases.capacity() {
            leases.retain(|_, lease| lease.strong_count() > 0);
        }
        leases.get(&id).and_then(Weak::upgrade).unwrap_or_else(|| {
            let lease = Arc::default();
            leases.insert(id, Arc::downgrade(&lease));
            lease
        })
    }

    /// Whether anything uses the shards of this segment. Once false, it stays so.
    pub fn is_leased(&self, id: u64) -> bool {
        self.leases.lock().get(&id).is_some_and(|lease| lease.strong_count() > 0)
    }

    /// Adds a segment that the metadata knows already.
    pub fn restore(&self, segment: Arc<Segment>) {
        self.segments.write().set(segment.start, Some(segment));
    }

    /// Adds a segment, or a newer description of one, for the next commit to record.
    pub fn install(&self, segment: Arc<Segment>) {
        self.replace(&[], &[segment]);
    }

    /// Swaps segments at one stroke. The caller holds on to the old ones until a commit has
    /// recorded that, and discards them then.
    pub fn replace(&self, old: &[Arc<Segment>], new: &[Arc<Segment>]) {
        let mut segments = self.segments.write();
        for segment in old {
            segments.set(segment.start, None);
            segments.changed.insert(segment.id, None);
        }
        for segment in new {
            segments.set(segment.start, Some(segment.clone()));
            segments.changed.insert(segment.id, Some(segment.info.clone()));
        }
    }

    /// Hands the changes to `record`, and forgets them if it succeeds.
    pub fn drain_changes<E>(
        &self,
        record: impl FnOnce(&BTreeMap<u64, Option<SegmentInfo>>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut segments = self.segments.write();
        record(&segments.changed)?;
        segments.changed.clear();
        Ok(())
    }

    /// The segment that holds an address.
    pub fn find(&self, address: Address) -> Option<Arc<Segment>> {
        let segments = self.segments.read();
        let (start, segment) = segments.by_start.range(..=address).next_back()?;
        (start.span == address.span && segment.offsets().contains(&address.offset))
            .then(|| segment.clone())
    }

    pub fn payload_bytes(&self) -> u64 {
        self.segments.read().payload_bytes
    }

    pub fn of_span(&self, span: u64) -> Vec<Arc<Segment>> {
        let addresses = Address { span, offset: 0 }..=Address { span, offset: u64::MAX };
        self.segments.read().by_start.range(addresses).map(|(_, segment)| segment.clone()).collect()
    }

    /// In the order of their addresses.
    pub fn all(&self) -> Vec<Arc<Segment>> {
        self.segments.read().by_start.values().cloned().collect()
    }

    /// A segment that cannot be read from the disks at hand, and could if all members were there.
    pub fn awaiting_disks(&self, at_hand: &[DiskId], members: &[DiskId]) -> Option<Arc<Segment>> {
        self.all().into_iter().find(|it| !it.is_readable_on(at_hand) && it.is_readable_on(members))
    }
}
