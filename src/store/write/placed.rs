//! Bytes that have been appended, and what a commit must record before an extent may name them.

use std::ops::Range;
use std::sync::Arc;

use super::backlog::OpenSpan;
use crate::format::{Address, FramesRow, Tail};
use crate::store::Policy;

/// Where some appended bytes went. While it lives, they are not reclaimed.
#[derive(Clone)]
pub struct Placed {
    pub address: Address,
    pub len: u64,
    pub(super) span: Arc<OpenSpan>,
}

impl Placed {
    /// The part that lies `skip` bytes in and is `len` long.
    pub fn part(&self, skip: u64, len: u64) -> Self {
        Self { address: self.address.plus(skip), len, span: self.span.clone() }
    }

    pub fn policy(&self) -> &Policy {
        &self.span.policy
    }

    fn offsets(&self) -> Range<u64> {
        self.address.offset..self.address.offset + self.len
    }

    /// How many of the bytes, at the end, are in memory alone.
    pub fn unstored_len(&self) -> u64 {
        let durable = match &self.span.framer {
            Some(framer) => framer.durable_until(&self.span),
            None => self.span.backlog.lock().durable,
        };
        self.offsets().end.saturating_sub(durable).min(self.len)
    }

    /// Has them compressed now, if they are to be.
    pub fn seal(&self) {
        self.span.framer.iter().for_each(|framer| framer.seal(&self.span, self.offsets().end));
    }

    /// The rows that lead from their addresses to where they are stored. It seals them.
    pub fn frames(&self) -> Vec<FramesRow> {
        self.seal();
        self.span.framer.as_ref().map_or_else(Vec::new, |framer| framer.rows(&self.offsets()))
    }

    /// The stored offsets that they need and that may be in memory alone: each compressed frame
    /// whole, and on its own. They must be sealed.
    pub fn unstored(&self) -> Vec<Range<u64>> {
        let Range { end, .. } = self.offsets();
        let offsets = end - self.unstored_len()..end;
        match &self.span.framer {
            _ if offsets.is_empty() => Vec::new(),
            Some(framer) => {
                framer.frames(&offsets).iter().map(|it| it.needed_for(&offsets)).collect()
            }
            None => vec![offsets],
        }
    }

    /// What is still in memory alone of such offsets.
    pub fn tail(&self, Range { start, end }: Range<u64>) -> Option<Tail> {
        let backlog = self.span.backlog.lock();
        let offset = start.max(backlog.durable);
        let mut bytes = vec![0; end.checked_sub(offset).filter(|&len| len > 0)? as usize];
        backlog.copy(offset, &mut bytes);
        Some(Tail { span: self.address.span, end, bytes: bytes.into() })
    }
}
