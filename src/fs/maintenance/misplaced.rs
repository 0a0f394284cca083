//! Has stored data follow its settings: that of marked files and trees, and that which has cooled.
//!
//! Only the marks are in the rows. A walk that a crash cuts off begins again, and passes over what
//! has been moved. Bytes are moved for the files that want the copy, with their snapshots, so a
//! clone under other settings keeps the old ones.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::moves::Version;
use super::relocation::EXTENTS_PER_PASS;
use super::walk::Walk;
use super::{Moves, Relocator};
use crate::disk::is_broken_off;
use crate::format::{Inode, JobRow, Life, NEVER, View};
use crate::fs::fence::Fence;
use crate::fs::settings::Key;
use crate::fs::tx::{Transactions, Tx};
use crate::store::{Policy, Store};

/// One task looks at about so many rows.
const ROWS_PER_TASK: usize = EXTENTS_PER_PASS / 4;
const LEAST_BATCH_BYTES: u64 = 256 << 10;
/// With so many marks waiting for another try, the others wait too.
const MAX_STUCK: usize = 1024;
/// A folder is looked over for cold files eight times in its `cold_after`, within these bounds.
const COOLING_EVERY: std::ops::RangeInclusive<Duration> =
    Duration::from_secs(1)..=Duration::from_secs(24 * 60 * 60);

pub struct MisplacedData {
    txs: Arc<Transactions>,
    relocator: Arc<Relocator>,
}

/// What lasts from one task to the next.
#[derive(Default)]
pub struct Following {
    current: Option<Order>,
    /// Policies under which a copy has failed, and why. Bytes that want them are passed over.
    failures: HashMap<Policy, String>,
    /// The inodes whose marks stay for that, or for a repair.
    stuck: HashSet<u64>,
    /// The folders in which files may cool, as of a version of the rules, and when each is next due.
    cooling: HashMap<u64, Instant>,
    version: Option<u64>,
}

/// A walk, and what it is for.
struct Order {
    top: u64,
    /// None if it is for cold files.
    mark: Option<JobRow>,
    walk: Walk,
    /// Those for which it has found bytes.
    policies: HashSet<Policy>,
    awaits_repair: bool,
}

/// What one task moves under each policy, and how many more bytes it could.
type Batch = HashMap<Policy, (Vec<Version>, u64)>;

impl Order {
    fn new(top: u64, mark: Option<JobRow>) -> Self {
        let walk = Walk::new(top, mark.is_none());
        Self { top, mark, walk, policies: HashSet::new(), awaits_repair: false }
    }
}

impl Following {
    pub fn is_cooling(&self) -> bool {
        self.current.as_ref().is_some_and(|order| order.mark.is_none())
    }

    /// Why some data cannot follow.
    pub fn obstacle(&self) -> Option<String> {
        let damage =
            || "some data cannot follow its settings until the damaged files are gone".into();
        self.failures.values().next().cloned().or((!self.stuck.is_empty()).then(damage))
    }

    /// Has all that has failed tried again.
    pub fn retry(&mut self) {
        if !self.failures.is_empty() {
            // It makes the walks for cold files due.
            self.version = None;
        }
        if self.obstacle().is_some() {
            (self.current, self.failures, self.stuck) = Default::default();
        }
    }
}

impl MisplacedData {
    pub(super) fn new(txs: Arc<Transactions>, relocator: Arc<Relocator>) -> Self {
        Self { txs, relocator }
    }

    /// False in a pool without settings, and while a restore has the rows in disorder.
    pub fn may_work(&self) -> bool {
        let state = self.txs.state.lock();
        state.rules.are_on && matches!(state.fence, Fence::Down)
    }

    pub fn has_marks(&self, following: &Following) -> io::Result<bool> {
        Ok(following.current.as_ref().is_some_and(|order| order.mark.is_some())
            || !self.marks(following, 1)?.is_empty())
    }

    fn marks(
        &self,
        Following { stuck, .. }: &Following,
        limit: usize,
    ) -> io::Result<Vec<(u64, JobRow)>> {
        if stuck.len() >= MAX_STUCK {
            return Ok(Vec::new());
        }
        let rows = self
            .relocator
            .meta
            .with(|it| it.jobs_named_like(JobRow::MISPLACED, stuck.len() + limit))?;
        let with_ino = |row: JobRow| {
            let digits = String::from_utf8_lossy(&row.name[JobRow::MISPLACED.len()..]);
            (u64::from_str_radix(&digits, 16).unwrap_or(0), row)
        };
        Ok(rows.into_iter().map(with_ino).filter(|it| !stuck.contains(&it.0)).collect())
    }

    /// Begins a walk for cold files, if one is due and no other is under way.
    pub fn begin_cooling(&self, following: &mut Following) -> io::Result<()> {
        let (state, now) = (self.txs.state.lock(), self.relocator.meta.store.disks.clock.now());
        if following.version.replace(state.rules.version) != Some(state.rules.version) {
            let may_cool = |key: Key| [Key::ColdClass, Key::ColdAfter].contains(&key);
            let folders =
                state.rules.own.iter().filter(|it| it.1.iter().any(|it| may_cool(it.key())));
            following.cooling = folders.map(|(folder, _)| (*folder, now)).collect();
        }
        drop(state);
        for (&top, due) in following.cooling.iter_mut().filter(|it| *it.1 <= now) {
            if following.current.is_some() {
                break;
            }
            let in_effect = self.txs.step(|tx| Ok(tx.state.rules.in_folder(tx.tables, top)?))?;
            let after = in_effect.settings.cold_after;
            *due = now
                + (after.unwrap_or(Duration::MAX) / 8)
                    .clamp(*COOLING_EVERY.start(), *COOLING_EVERY.end());
            if after.is_some() && in_effect.settings.cold_class.is_some() {
                following.current = Some(Order::new(top, None));
            }
        }
        Ok(())
    }

    /// Goes on for about one span of each policy. `copy` makes a new span durable, and puts it in
    /// the catalog.
    pub fn advance(
        &self,
        following: &mut Following,
        copy: impl Fn(&Moves) -> io::Result<()>,
    ) -> io::Result<()> {
        let outcome = self.gather(following).and_then(|(batch, ended)| {
            for (policy, (extents, _)) in batch {
                match self.relocate(extents, &policy, &copy) {
                    Err(error) if is_broken_off(&error) => return Err(error),
                    Err(error) => drop(following.failures.insert(policy, error.to_string())),
                    Ok(()) => {}
                }
            }
            ended.into_iter().try_for_each(|order| self.conclude(following, order))
        });
        // It may have passed bytes that have not been moved.
        following.current.take_if(|_| outcome.is_err());
        self.txs.state.lock().rules.is_walking = following.current.is_some();
        outcome
    }

    /// A pool that is nearly full goes in small steps, between which compaction gives room back.
    fn batch_bytes(&self, policy: &Policy) -> u64 {
        let Store { allocator, space, .. } = &*self.relocator.meta.store;
        if space.classes().uploads(policy) {
            return allocator.bucket_span_bytes;
        }
        allocator.max_span_bytes(policy).min(space.available_for(policy) / 2).max(LEAST_BATCH_BYTES)
    }

    /// Also returns the orders whose walks have ended.
    fn gather(&self, following: &mut Following) -> io::Result<(Batch, Vec<Order>)> {
        let store = &self.relocator.meta.store;
        let (mut batch, mut ended, mut rows) = (Batch::new(), Vec::new(), 0);
        let mut marks = self.marks(following, store.tuning.batch_rows)?;
        marks.retain(|it| following.current.as_ref().is_none_or(|order| order.top != it.0));
        let mut orders = marks.into_iter().map(|(top, mark)| Order::new(top, Some(mark)));
        while rows < ROWS_PER_TASK
            && let Some(mut order) = following.current.take().or_else(|| orders.next())
        {
            let has_failed = |policy: &Policy| following.failures.contains_key(policy);
            let room = |policy: &Policy| match batch.get(policy) {
                _ if has_failed(policy) => u64::MAX,
                Some((_, room)) => *room,
                None => self.batch_bytes(policy),
            };
            let look = |tx: &mut Tx| match tx.state.fence {
                Fence::Down => {
                    tx.state.rules.is_walking = true;
                    order.walk.look(tx, room).map(Some)
                }
                _ => Ok(None),
            };
            let Some(mut found) = self.txs.step(look)? else {
                following.current = Some(order);
                break;
            };
            order.walk.pass(&mut found);
            rows += found.rows + 1;
            order.awaits_repair |= found.awaits_repair;
            if let Some((policy, extents)) = found.misplaced {
                order.policies.insert(policy.clone());
                if !has_failed(&policy) {
                    let new = |policy: &Policy| (Vec::new(), self.batch_bytes(policy));
                    let (all, room) = batch.entry(policy).or_insert_with_key(new);
                    *room = room.saturating_sub(extents.iter().map(|extent| extent.len()).sum());
                    all.extend(extents.into_iter().map(|it| (Life { born: 0, died: NEVER }, it)));
                    rows = if *room == 0 { usize::MAX } else { rows };
                }
            }
            if order.walk.is_done() { ended.push(order) } else { following.current = Some(order) }
        }
        Ok((batch, ended))
    }

    fn relocate(
        &self,
        mut extents: Vec<Version>,
        policy: &Policy,
        copy: impl Fn(&Moves) -> io::Result<()>,
    ) -> io::Result<()> {
        extents.sort_by_key(|(_, extent)| extent.address());
        let span = self.relocator.meta.store.allocator.new_id();
        let moves = Moves::new(&extents, u64::MAX, span, policy.clone());
        copy(&moves)?;
        let mut known = HashMap::new();
        self.relocator.follow(&moves, |ino| {
            let wants_it = |tx: &mut Tx| match tx.tables.get::<Inode>(View::LIVE, &(ino,))? {
                Some(file) if file.links > 0 => Ok(tx.wanted(&file)?.policy == *policy),
                _ => Ok(true),
            };
            let wants_it = known.get(&ino).map_or_else(|| self.txs.step(wants_it), |it| Ok(*it))?;
            known.insert(ino, wants_it);
            Ok(wants_it)
        })
    }

    /// Removes an order's mark, unless some of it has failed, or it has been made again.
    fn conclude(&self, following: &mut Following, order: Order) -> io::Result<()> {
        let Some(mark) = order.mark else { return Ok(()) };
        if order.awaits_repair
            || order.policies.iter().any(|policy| following.failures.contains_key(policy))
        {
            following.stuck.insert(order.top);
            return Ok(());
        }
        self.relocator.meta.with(|rows| {
            match rows.get::<JobRow>(View::LIVE, &(mark.name.clone(),))? {
                Some(now) if now == mark => rows.delete(&mark),
                _ => Ok(()),
            }
        })
    }
}
