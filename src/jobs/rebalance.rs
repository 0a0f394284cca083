//! Moves shards, on order, until the disks of each class are about equally full.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use super::JobName;
use super::ops::Rebuilder;
use super::scheduler::{Job, Task, Throttle};
use crate::format::{DiskId, JobRow};
use crate::fs::{Census, Maintenance};
use crate::store::{Purpose, Segment};

/// The pool's bytes on a disk, and what the disk could hold of them.
#[derive(Clone, Copy)]
struct Load {
    bytes: u64,
    capacity: u64,
}

impl Load {
    fn fullness(self, change: i64) -> f64 {
        (self.bytes as f64 + change as f64) / self.capacity.max(1) as f64
    }
}

pub struct Rebalance {
    pub fs: Arc<Maintenance>,
    pub rebuilder: Arc<Rebuilder>,
}

impl Job for Rebalance {
    fn plan(self: Arc<Self>, census: &Census) -> io::Result<Vec<Task>> {
        if self.fs.cursors.get(JobRow::REBALANCE)? == 0 {
            return Ok(Vec::new());
        }
        let task = |(segment, column, to): (&Segment, usize, DiskId)| {
            let (start, rebuilder) = (segment.start, self.rebuilder.clone());
            let run = move |it: &Throttle| rebuilder.move_column(start, column, to, it);
            Task::new(JobName::Rebalance, (start, column, to), segment.length, run)
        };
        let fs = self.fs.clone();
        let finish = move |_: &Throttle| fs.cursors.finish(JobRow::REBALANCE);
        let finish = Task::new(JobName::Rebalance, "finish rebalance", 0, finish).routine();
        Ok(moves(census, &census.all_segments()).into_iter().map(task).chain([finish]).collect())
    }
}

/// Each move leaves its source at least as full as its target, so none is ever undone.
pub fn moves<'a>(
    census: &Census,
    segments: &'a [Arc<Segment>],
) -> Vec<(&'a Segment, usize, DiskId)> {
    let mut loads: HashMap<DiskId, Load> = HashMap::new();
    for disk in &census.candidates {
        let bytes = census.share(disk.id);
        loads
            .insert(disk.id, Load { bytes, capacity: bytes + disk.room_bytes(Purpose::UserWrite) });
    }
    let mut moves = Vec::new();
    // A repair brings parked columns to any disk that is free for them.
    let can_move = |it: &&Arc<Segment>| !census.has_losses(it.start.span) && it.parked.is_empty();
    for segment in segments.iter().filter(can_move) {
        let (mut disks, bytes) = (segment.disks.clone(), segment.shard_bytes());
        loop {
            let ranked = |is_used: bool, disks: &[DiskId]| {
                let is_peer = |id: DiskId| census.classes.of(id) == segment.class;
                let some =
                    loads.iter().filter(|(id, _)| disks.contains(id) == is_used && is_peer(**id));
                let mut some: Vec<_> = some.map(|(id, load)| (load.fullness(0), *id)).collect();
                some.sort_by(|a, b| a.partial_cmp(b).expect("no capacity is zero"));
                some
            };
            let (used, unused) = (ranked(true, &disks), ranked(false, &disks));
            let Some((&(_, from), &(_, to))) = used.last().zip(unused.first()) else { break };
            if loads[&from].fullness(-(bytes as i64)) < loads[&to].fullness(bytes as i64) {
                break;
            }
            let column = disks.iter().position(|id| *id == from).expect("it is one of them");
            disks[column] = to;
            loads.entry(from).and_modify(|load| load.bytes -= bytes);
            loads.entry(to).and_modify(|load| load.bytes += bytes);
            moves.push((&**segment, column, to));
        }
    }
    moves
}
