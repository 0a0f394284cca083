//! What waits for the arm, and which of it goes next.

use std::collections::VecDeque;
use std::time::Duration;

use super::Extent;
use super::arm::Arm;

const READS_CONSIDERED: usize = 32;

pub struct Entry<T> {
    /// Rises in the order of arrival.
    pub number: u64,
    queued_at: Duration,
    pub extent: Extent,
    /// A write has none, since it was answered when it entered the cache.
    pub reader: Option<T>,
}

pub struct Queue<T> {
    entries: VecDeque<Entry<T>>,
    next_number: u64,
    /// Entries with lower numbers go before all others. Taking the overdue ones strictly by age
    /// would cost a seek each, and a drive that had once fallen behind would never catch up.
    overdue_below: u64,
}

impl<T> Queue<T> {
    pub fn new() -> Self {
        Self { entries: VecDeque::new(), next_number: 0, overdue_below: 0 }
    }

    pub fn push(&mut self, now: Duration, extent: Extent, reader: Option<T>) {
        self.entries.push_back(Entry { number: self.next_number, queued_at: now, extent, reader });
        self.next_number += 1;
    }

    pub fn next_number(&self) -> u64 {
        self.next_number
    }

    pub fn oldest_write(&self) -> Option<&Entry<T>> {
        self.entries.iter().find(|it| it.reader.is_none())
    }

    pub fn pop(&mut self, arm: &Arm, now: Duration, patience: Duration) -> Option<Entry<T>> {
        let oldest = self.entries.front()?.number;
        if oldest >= self.overdue_below {
            let overdue = self.entries.iter().take_while(|it| it.queued_at + patience <= now);
            self.overdue_below = overdue.last().map_or(0, |it| it.number + 1);
        }
        let limit = if oldest < self.overdue_below { self.overdue_below } else { u64::MAX };
        let mut reads = 0;
        let (index, _) = (self.entries.iter().enumerate())
            .take_while(|(_, it)| it.number < limit)
            .filter(|(_, it)| {
                reads += usize::from(it.reader.is_some());
                it.reader.is_none() || reads <= READS_CONSIDERED
            })
            .min_by_key(|(_, it)| arm.remoteness(it.extent.offset))?;
        self.entries.remove(index)
    }
}
