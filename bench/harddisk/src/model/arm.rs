//! Where the head is, what it has read ahead, and what an access costs in unstretched seconds.

use super::Extent;

const BYTES_PER_SECOND: f64 = 200e6;
const SETTLE_SECONDS: f64 = 0.001;
const FULL_STROKE_SECONDS: f64 = 0.014;
const HALF_TURN_SECONDS: f64 = 60.0 / 7200.0 / 2.0;
const READ_AHEAD_BYTES: u64 = 1 << 20;
/// About as much as passes under the head during the shortest seek.
const SHORT_GAP_BYTES: u64 = 1_000_000;

pub struct Access {
    pub seconds: f64,
    /// What was spent on these bytes while reading ahead.
    pub earlier_seconds: f64,
    pub is_seek: bool,
}

pub struct Arm {
    size_bytes: u64,
    head: u64,
    /// The end of the last access, if that was a read. The buffer reaches from there to the head.
    buffer_start: Option<u64>,
    /// Whether the platter has turned on under a head that did nothing.
    has_rested: bool,
}

impl Arm {
    pub fn new(size_bytes: u64) -> Self {
        Self { size_bytes, head: 0, buffer_start: None, has_rested: false }
    }

    /// Orders offsets by the time to reach them.
    pub fn remoteness(&self, offset: u64) -> u64 {
        let next = self.buffer_start.unwrap_or(self.head);
        if (next..=self.head + SHORT_GAP_BYTES).contains(&offset) {
            offset - next
        } else {
            READ_AHEAD_BYTES + SHORT_GAP_BYTES + offset.abs_diff(self.head)
        }
    }

    pub fn idle(&mut self, seconds: f64) {
        let limit = self.buffer_start.map_or(self.head, |it| it + READ_AHEAD_BYTES);
        let reach = self.head.saturating_add((seconds * BYTES_PER_SECOND) as u64);
        self.has_rested |= reach > limit;
        self.head = reach.min(limit);
    }

    pub fn read(&mut self, extent: Extent) -> Access {
        let start = self.buffer_start.replace(extent.end());
        if !start.is_some_and(|it| (it..=self.head).contains(&extent.offset)) {
            return self.access(extent);
        }
        let lacking = extent.end().saturating_sub(self.head);
        self.head += lacking;
        self.has_rested = false;
        let earlier_seconds = transfer(extent.bytes - lacking);
        Access { seconds: transfer(lacking), earlier_seconds, is_seek: false }
    }

    pub fn write(&mut self, extent: Extent) -> Access {
        self.buffer_start = None;
        self.access(extent)
    }

    fn access(&mut self, extent: Extent) -> Access {
        let gap = extent.offset.checked_sub(self.head).filter(|&it| it <= SHORT_GAP_BYTES);
        let positioning = match gap {
            // Or a log that is flushed after each append would never wait for the platter.
            Some(_) if self.has_rested => HALF_TURN_SECONDS,
            Some(gap) => transfer(gap),
            None => {
                let share = extent.offset.abs_diff(self.head) as f64 / self.size_bytes as f64;
                SETTLE_SECONDS + FULL_STROKE_SECONDS * share.min(1.0).sqrt() + HALF_TURN_SECONDS
            }
        };
        self.head = extent.end();
        self.has_rested = false;
        let seconds = positioning + transfer(extent.bytes);
        Access { seconds, earlier_seconds: 0.0, is_seek: gap.is_none() }
    }
}

fn transfer(bytes: u64) -> f64 {
    bytes as f64 / BYTES_PER_SECOND
}
