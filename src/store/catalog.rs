//! Which segments exist, what they add up to, and which have changed since the last commit.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::io;
use std::sync::{Arc, Weak};

use flexfs::code::{Code, Spec};
use parking_lot::{Mutex, RwLock};

use super::segment::Lease;
use super::{Classes, Footprint, Kind, Parked, Policy, Segment};
use crate::crypto::PoolKey;
use crate::format::{
    Address, DiskId, Layout, MAX_SPAN_OFFSET, ParkedInfo, SECTOR_BYTES, SegmentInfo,
};
use crate::lock::{Rank, Ranked};

/// What the rows say of a segment.
pub type Description = (SegmentInfo, Vec<ParkedInfo>, Policy);

pub struct Catalog {
    /// Of an encrypted pool.
    pub(super) key: Option<Arc<PoolKey>>,
    segments: Ranked<RwLock<Segments>>,
    codes: Mutex<HashMap<Spec, Arc<Code>>>,
    leases: Mutex<HashMap<u64, Weak<Lease>>>,
}

#[derive(Default)]
struct Segments {
    /// With the carriers, each of which has a span of its own.
    by_start: BTreeMap<Address, Arc<Segment>>,
    /// By a carrier's id, the start of the segment whose column it holds.
    owners: HashMap<u64, Address>,
    /// By id; none for a segment that is gone.
    changed: BTreeMap<u64, Option<Description>>,
    /// The spans whose segments have changed since someone last took these.
    changed_spans: HashSet<u64>,
    /// Most pools have only a few such groups.
    groups: HashMap<Footprint, BTreeSet<Address>>,
    /// The payload of each kind that there is.
    kinds: HashMap<Kind, u64>,
    /// The bytes of the shards' second files, by code.
    lower_bytes: HashMap<Spec, u64>,
    /// The bytes of the shards on each disk that has any.
    shares: HashMap<DiskId, u64>,
    payload_bytes: u64,
    /// Of the carriers' shards.
    parked_bytes: u64,
}

impl Segments {
    fn set(&mut self, start: Address, segment: Option<Arc<Segment>>) {
        if let Some(old) = self.by_start.remove(&start) {
            self.count(&old, -1);
            for carrier in old.carriers() {
                self.by_start.remove(&carrier.start);
                self.owners.remove(&carrier.id);
            }
        }
        if let Some(new) = segment {
            self.count(&new, 1);
            for carrier in new.carriers() {
                self.by_start.insert(carrier.start, carrier.clone());
                self.owners.insert(carrier.id, start);
            }
            self.by_start.insert(start, new);
        }
        self.changed_spans.insert(start.span);
    }

    fn owner_of(&self, carrier: u64) -> Option<(&Arc<Segment>, &Parked)> {
        let owner = &self.by_start[self.owners.get(&carrier)?];
        Some((owner, owner.parked.iter().find(|it| it.carrier.id == carrier)?))
    }

    /// Adds a segment to the totals, or with a `sign` of -1 takes it out.
    fn count(&mut self, segment: &Segment, sign: i64) {
        self.payload_bytes = self.payload_bytes.wrapping_add_signed(sign * segment.length as i64);
        add(&mut self.kinds, Kind::of(segment), sign * segment.length.max(1) as i64);
        add(&mut self.lower_bytes, segment.spec().clone(), sign * segment.lower_bytes() as i64);
        for it in segment.carriers().map(Arc::as_ref).chain([segment]) {
            let shard_bytes = sign * it.shard_bytes() as i64;
            it.shards().for_each(|(_, disk)| add(&mut self.shares, disk, shard_bytes));
        }
        let parked_bytes: u64 = segment.carriers().map(|it| it.stored_bytes()).sum();
        self.parked_bytes = self.parked_bytes.wrapping_add_signed(sign * parked_bytes as i64);

        let key = Footprint::of(segment);
        if sign > 0 {
            self.groups.entry(key).or_default().insert(segment.start);
        } else if let Some(group) = self.groups.get_mut(&key)
            && group.remove(&segment.start)
            && group.is_empty()
        {
            self.groups.remove(&key);
        }
    }
}

fn add<K: std::hash::Hash + Eq>(totals: &mut HashMap<K, u64>, key: K, amount: i64) {
    let total = totals.remove(&key).unwrap_or(0).wrapping_add_signed(amount);
    totals.extend((total > 0).then_some((key, total)));
}

impl Catalog {
    pub fn new(key: Option<Arc<PoolKey>>) -> Self {
        let (codes, leases) = Default::default();
        Self { key, segments: Ranked::new(Rank::Catalog, Segments::default()), codes, leases }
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
        let layout = Layout::of(&info, |spec| self.code(spec))?.with_key(self.key.clone());
        let end = info.start.offset.checked_add(info.length);
        if info.disks.len() != layout.columns() || end.is_none_or(|it| it > MAX_SPAN_OFFSET) {
            return Err(io::Error::other("a segment's description contradicts itself"));
        }
        let lease = self.lease(info.id);
        Ok(Arc::new(Segment::new(info, layout, lease)))
    }

    /// The same for a segment of file data, which may have parked columns.
    pub fn load_with_parked(
        &self,
        (info, parked, policy): Description,
        classes: &Classes,
    ) -> io::Result<Arc<Segment>> {
        // A disk that has left the pool is in no class, and so passes for the default one.
        let disks = info.disks.iter().chain(parked.iter().flat_map(|it| &it.carrier.disks));
        let class = disks.map(|disk| classes.of(*disk)).max().unwrap_or_default();
        let load = |info| {
            let (segment, policy) = (Arc::unwrap_or_clone(self.load(info)?), policy.clone());
            io::Result::Ok(Arc::new(Segment { policy, class: class.clone(), ..segment }))
        };
        parked.into_iter().try_fold(load(info)?, |segment, info| {
            let (column, sectors) = (info.column as usize, info.sectors as usize);
            let bytes = segment.stripes().checked_mul((sectors * SECTOR_BYTES) as u64);
            if column >= segment.disks.len()
                || sectors < segment.layout.stored_sectors()
                || Some(info.carrier.length) != bytes
                || info.carrier.start.span == segment.start.span
            {
                return Err(io::Error::other("a parked column does not fit its segment"));
            }
            Ok(segment.with_parked(vec![Parked { column, sectors, carrier: load(info.carrier)? }]))
        })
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
        // A carrier is described as a part of its owner.
        let owner = self.segments.read().owner_of(segment.id).map(|(owner, parked)| {
            owner.with_parked(vec![Parked { carrier: segment.clone(), ..*parked }])
        });
        self.replace(&[], &[owner.unwrap_or(segment)]);
    }

    /// If a segment is a carrier: the one whose column it holds, and that column.
    pub fn owner_of(&self, carrier: &Segment) -> Option<(Arc<Segment>, usize)> {
        let segments = self.segments.read();
        segments.owner_of(carrier.id).map(|(owner, parked)| (owner.clone(), parked.column))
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
            let parked = segment.parked.iter().map(Parked::info).collect();
            let description = (segment.info.clone(), parked, segment.policy.clone());
            segments.changed.insert(segment.id, Some(description));
        }
    }

    /// Hands the changes to `record` until it declines one, and forgets those that it has taken,
    /// unless it fails. Returns whether it has taken all.
    pub fn drain_changes(
        &self,
        mut record: impl FnMut(u64, Option<&Description>) -> io::Result<bool>,
    ) -> io::Result<bool> {
        let changed = &mut self.segments.write().changed;
        for (&id, segment) in &*changed {
            if !record(id, segment.as_ref())? {
                *changed = changed.split_off(&id);
                return Ok(false);
            }
        }
        changed.clear();
        Ok(true)
    }

    pub fn take_changed_spans(&self) -> HashSet<u64> {
        std::mem::take(&mut self.segments.write().changed_spans)
    }

    /// The segment that holds an address.
    pub fn find(&self, address: Address) -> Option<Arc<Segment>> {
        let segments = self.segments.read();
        let (start, segment) = segments.by_start.range(..=address).next_back()?;
        (start.span == address.span && segment.offsets().contains(&address.offset))
            .then(|| segment.clone())
    }

    /// How far segments hold the bytes from an address on, looking no further than `end`.
    pub fn held_until(&self, mut address: Address, end: u64) -> u64 {
        while let Some(segment) = self.find(address).filter(|_| address.offset < end) {
            address.offset = segment.offsets().end;
        }
        address.offset
    }

    pub fn payload_bytes(&self) -> u64 {
        self.segments.read().payload_bytes
    }

    /// What the carriers take on the disks.
    pub fn parked_bytes(&self) -> u64 {
        self.segments.read().parked_bytes
    }

    /// What shedding all layers below this one would free on the disks.
    pub fn bytes_below(&self, top: &Spec) -> u64 {
        let is_below = |spec: &Spec| spec.top_layer().as_ref() == Some(top);
        self.segments.read().lower_bytes.iter().filter(|it| is_below(it.0)).map(|it| it.1).sum()
    }

    pub fn of_span(&self, span: u64) -> Vec<Arc<Segment>> {
        let addresses = Address { span, offset: 0 }..=Address { span, offset: u64::MAX };
        self.segments.read().by_start.range(addresses).map(|(_, segment)| segment.clone()).collect()
    }

    /// With the carriers, in the order of their addresses.
    pub fn all(&self) -> Vec<Arc<Segment>> {
        self.segments.read().by_start.values().cloned().collect()
    }

    /// The bytes of the shards on each disk that has any.
    pub fn shares(&self) -> HashMap<DiskId, u64> {
        self.segments.read().shares.clone()
    }

    /// Those whose footprint `admits` admits, in no order. Carriers count as parts of their owners.
    pub fn select(&self, admits: impl Fn(&Footprint) -> bool) -> Vec<Arc<Segment>> {
        let segments = self.segments.read();
        let groups = segments.groups.iter().filter(|(footprint, _)| admits(footprint));
        groups.flat_map(|(_, starts)| starts).map(|it| segments.by_start[it].clone()).collect()
    }

    /// Whether [`Self::select`] would find any.
    pub fn has(&self, admits: impl Fn(&Footprint) -> bool) -> bool {
        self.segments.read().groups.keys().any(admits)
    }

    /// The payload of each kind that there is.
    pub fn kinds(&self) -> HashMap<Kind, u64> {
        self.segments.read().kinds.clone()
    }

    /// Those whose kind `admits` admits.
    pub fn of_kinds(&self, admits: impl Fn(&Kind) -> bool) -> Vec<Arc<Segment>> {
        let kinds: Vec<_> = self.kinds().into_keys().filter(admits).collect();
        if kinds.is_empty() { Vec::new() } else { self.select(|it| kinds.contains(&it.kind)) }
    }

    /// How many more disks the weakest segment of each kind can lose, with only these at hand.
    pub fn margins(&self, at_hand: &[DiskId]) -> HashMap<Kind, isize> {
        let segments = self.segments.read();
        let whole = |kind: &Kind| (kind.clone(), kind.spec.tolerance() as isize);
        let mut margins: HashMap<_, _> = segments.kinds.keys().map(whole).collect();
        if !segments.shares.keys().all(|it| at_hand.contains(it)) || !segments.owners.is_empty() {
            for group in segments.groups.keys() {
                let least = margins.get_mut(&group.kind).expect("every kind is counted");
                *least = group.margin(&|disk| at_hand.contains(&disk)).min(*least);
            }
        }
        margins
    }

    /// None for a span that has no segment.
    pub fn policy_of(&self, span: u64) -> Option<Policy> {
        let addresses = Address { span, offset: 0 }..=Address { span, offset: u64::MAX };
        self.segments.read().by_start.range(addresses).next().map(|(_, it)| it.policy.clone())
    }

    /// How many more disks the weakest segment can lose, with only these at hand.
    pub fn least_margin(&self, at_hand: &[DiskId]) -> isize {
        self.margins(at_hand).into_values().fold(isize::MAX, isize::min)
    }

    /// Those that cannot be read from these disks.
    pub fn unreadable_on(&self, disks: &[DiskId]) -> impl Iterator<Item = Arc<Segment>> {
        let doubtful = match self.least_margin(disks) {
            0.. => Vec::new(),
            _ => self.select(|it| it.margin(&|disk| disks.contains(&disk)) < 0),
        };
        doubtful.into_iter().filter(|segment| !segment.is_readable_on(disks))
    }

    /// A segment that cannot be read from the disks at hand, and could if all members were there.
    pub fn awaiting_disks(&self, at_hand: &[DiskId], members: &[DiskId]) -> Option<Arc<Segment>> {
        self.unreadable_on(at_hand).find(|segment| segment.is_readable_on(members))
    }
}
