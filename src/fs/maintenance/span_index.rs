//! The spans that have segments, in the orders in which jobs look for them. Pure.

use std::collections::{BTreeSet, HashMap};

use crate::meta::Usage;
use crate::store::Policy;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct SpanUsage {
    pub id: u64,
    /// Of its segments.
    pub length: u64,
    pub usage: Usage,
    /// So many of those bytes are needed. In an open span, the backlog can make this too high.
    pub used: u64,
    pub is_open: bool,
    pub is_in_buckets: bool,
}

impl SpanUsage {
    pub fn dead(&self) -> u64 {
        self.length - self.used
    }

    /// What a rewrite has to go through, and cuts into spans: the needed bytes before compression.
    pub fn bytes_to_copy(&self) -> u64 {
        self.used + self.usage.savings().saved_bytes
    }

    pub fn dead_percent(&self) -> u64 {
        self.dead() * 100 / self.length
    }

    /// Whether it has bytes that are of use, or may yet get some.
    pub fn is_needed(&self) -> bool {
        self.usage.extents > 0 || self.is_open
    }
}

#[derive(Default)]
pub struct SpanIndex {
    spans: HashMap<u64, SpanUsage>,
    /// Of the spans that have another than the default one, and what they use under each.
    policies: HashMap<u64, Policy>,
    pub used_by_policy: HashMap<Policy, u64>,
    /// What is needed of the spans in buckets.
    pub used_in_buckets: u64,
    /// Nothing tells when these close, so they are looked at each time.
    pub open: BTreeSet<u64>,
    unneeded: BTreeSet<u64>,
    by_dead_percent: BTreeSet<(u64, u64)>,
    by_length: BTreeSet<(u64, u64)>,
}

impl SpanIndex {
    /// One of no length is forgotten.
    pub fn set(&mut self, span: SpanUsage, policy: Policy) {
        let id = span.id;
        if let Some(old) = self.spans.remove(&id) {
            self.open.remove(&id);
            self.unneeded.remove(&id);
            self.used_in_buckets -= old.used * u64::from(old.is_in_buckets);
            self.by_dead_percent.remove(&(old.dead_percent(), id));
            self.by_length.remove(&(old.length, id));
            if let Some(policy) = self.policies.remove(&id) {
                let used = self.used_by_policy.remove(&policy).unwrap_or(0) - old.used;
                self.used_by_policy.extend((used > 0).then_some((policy, used)));
            }
        }
        if span.length == 0 {
            return;
        } else if span.is_needed() {
            self.open.extend(span.is_open.then_some(id));
            self.by_dead_percent.insert((span.dead_percent(), id));
            self.by_length.insert((span.length, id));
        } else {
            self.unneeded.insert(id);
        }
        if !policy.is_default() {
            *self.used_by_policy.entry(policy.clone()).or_default() += span.used;
            self.policies.insert(id, policy);
        }
        self.used_in_buckets += span.used * u64::from(span.is_in_buckets);
        self.spans.insert(id, span);
    }

    pub fn get(&self, id: u64) -> Option<SpanUsage> {
        self.spans.get(&id).copied()
    }

    pub fn unneeded(&self) -> impl Iterator<Item = u64> {
        self.unneeded.iter().copied()
    }

    pub fn sparse(&self, dead_percent: u64) -> impl Iterator<Item = SpanUsage> {
        self.by_dead_percent.range((dead_percent, 0)..).rev().map(|(_, id)| self.spans[id])
    }

    pub fn shorter_than(&self, length: u64) -> impl Iterator<Item = SpanUsage> {
        self.by_length.range(..(length, 0)).map(|(_, id)| self.spans[id])
    }
}
