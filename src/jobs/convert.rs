//! Brings the segments to their policy's code that are under another, or narrower than need be: by
//! a change of their lower layers where that is all they lack, and else by rewriting their spans.
//! What has spilled over goes back to its class once that has room.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use itertools::Itertools;

use super::ops::{LayerChanger, Rewriter};
use super::scheduler::{Job, Task, Throttle};
use super::{JobControl, JobName};
use crate::format::{JobRow, Layout, Role, SECTOR_BYTES};
use crate::fs::{Census, Maintenance, target_of};
use crate::store::{Class, Kind, Policy, Purpose, Segment, Store, changed_layout, routes_at_hand};

/// So many segments share a commit when they shed their layers.
const SHED_PER_TASK: usize = 64;

pub struct Convert {
    pub store: Arc<Store>,
    pub fs: Arc<Maintenance>,
    pub control: Arc<JobControl>,
    pub layers: Arc<LayerChanger>,
    pub rewriter: Arc<Rewriter>,
}

impl Job for Convert {
    fn plan(self: Arc<Self>, census: &Census) -> io::Result<Vec<Task>> {
        // With a disk out or late, the result would be too narrow and have to be rewritten again.
        let whole = census.classes.all().filter(|class| census.of_class(class).has_all_disks());
        let whole: Vec<Class> = whole.collect();
        if whole.is_empty() {
            return Ok(Vec::new());
        }
        // A rewrite would empty those disks behind the back of whoever has paused that.
        let is_held_back = |(job, role)| {
            self.control.is_paused(job) && !census.segments_on(|it| it == Some(role)).is_empty()
        };
        if [(JobName::Drain, Role::Draining), (JobName::Repair, Role::Away)]
            .into_iter()
            .any(is_held_back)
        {
            return Ok(Vec::new());
        }
        let mut segments = census.unconverted();
        if segments.is_empty() && !self.fs.cursors.names_after(JobRow::CONVERT_FROM)?.is_empty() {
            // From here on there is nothing to cancel.
            let finish = Task::new(JobName::Convert, "finish convert", 0, move |_| {
                self.fs.cursors.keep_only(JobRow::CONVERT_FROM, None)?;
                Ok(self.fs.syncer.commit()?)
            });
            return Ok(vec![finish.routine().essential()]);
        }
        let is_whole = |policy: &Policy, from: &Class| {
            whole.contains(&census.classes.route_from(policy, from).class)
        };
        segments.retain(|it| whole.contains(&it.class) && is_whole(&it.policy, &it.class));
        let mut tasks = self.tasks(census, segments);
        tasks.extend(self.returns(census, |policy| is_whole(policy, &Class::DEFAULT)));
        Ok(tasks)
    }

    fn reset(&self) {
        self.rewriter.fresh.lock().clear();
    }
}

impl Convert {
    /// Shedding comes first, since it needs no room and makes some.
    fn tasks(&self, census: &Census, segments: Vec<Arc<Segment>>) -> Vec<Task> {
        let Store { catalog, damage, .. } = &*self.store;
        let by_span: HashMap<_, _> = segments.into_iter().into_group_map_by(|it| it.start.span);
        let (mut shed, mut tasks, mut rooms) = (Vec::new(), Vec::new(), HashMap::new());
        let mut has_room = |segment: &Segment| {
            *rooms.entry((segment.policy.clone(), segment.class.clone())).or_insert_with_key(
                |(policy, class)| {
                    let routes = census.classes.routes_from(policy, class);
                    let mut at_hand = routes_at_hand(&routes, &census.candidates);
                    let first =
                        at_hand.find(|it| self.store.space.room_on(it) > 0).unwrap_or(&routes[0]);
                    census.of_class(&first.class).has_room_to_rewrite(&first.spec)
                },
            )
        };
        for span in census.needed_spans(by_span.keys().copied()) {
            if census.has_losses(span.id) {
                continue;
            }
            let (mut added, mut needs_a_rewrite) = (Vec::new(), false);
            for segment in &by_span[&span.id] {
                match self.layout_in_place(census, segment) {
                    None => needs_a_rewrite = true,
                    Some(_) if !damage.has_all_columns(segment) => {}
                    Some(layout) if layout.second_file_sectors() == 0 => shed.push(segment),
                    Some(_) => added.push(segment),
                }
            }
            if !needs_a_rewrite {
                tasks.extend(added.into_iter().map(|segment| self.adding(segment)));
            } else if has_room(&by_span[&span.id][0])
                && !self.rewriter.fresh.lock().contains(&span.id)
            {
                let margin = catalog.of_span(span.id).iter().map(|it| damage.margin(it)).min();
                let rewrite = self.rewriter.task(JobName::Convert, &[span]);
                tasks.push(Task { margin: margin.unwrap_or(0), ..rewrite });
            }
        }
        shed.chunks(SHED_PER_TASK).map(|some| self.shedding(some)).chain(tasks).collect()
    }

    /// For the spans that have spilled over, as far as their classes have room to spare.
    fn returns(&self, census: &Census, is_whole: impl Fn(&Policy) -> bool) -> Vec<Task> {
        let Store { space, allocator, .. } = &*self.store;
        // With less left, the next writes would spill over again.
        let room = |policy: &Policy| {
            let own = space.room_on(&census.classes.route_from(policy, &Class::DEFAULT));
            own.saturating_sub(2 * allocator.max_span_bytes(policy))
        };
        let has_the_disks = |policy: &Policy| {
            let routes = census.classes.routes(policy);
            routes_at_hand(&routes[..1], &census.candidates).next().is_some()
        };
        let spilled = census.spilled(|it| is_whole(it) && has_the_disks(it) && room(it) > 0);
        let (mut tasks, mut planned) = (Vec::new(), 0);
        for span in census.needed_spans(spilled.iter().map(|segment| segment.start.span)) {
            if !census.has_losses(span.id)
                && planned + span.used <= room(&census.policy_of(span.id))
            {
                planned += span.used;
                tasks.push(self.rewriter.task(JobName::Convert, &[span]));
            }
        }
        tasks
    }

    /// None if the segment's data has to move, as it also does when its own disks are full.
    fn layout_in_place(&self, census: &Census, segment: &Segment) -> Option<Layout> {
        let target = target_of(&Kind::of(segment), &census.classes);
        let layout = changed_layout(&self.store.allocator, segment, &target)?;
        let bytes = segment.stripes() * (layout.second_file_sectors() * SECTOR_BYTES) as u64;
        let is_full = |id| {
            census.candidates.iter().any(|it| it.id == id && it.room_bytes(Purpose::Job) < bytes)
        };
        (!segment.shards().any(|(_, disk)| is_full(disk))).then_some(layout)
    }

    fn shedding(&self, segments: &[&Arc<Segment>]) -> Task {
        let (starts, layers) =
            (segments.iter().map(|it| it.start).collect_vec(), self.layers.clone());
        let (key, bytes) = (("shed", starts.clone()), segments.iter().map(|it| it.length).sum());
        Task::new(JobName::Convert, key, bytes, move |throttle| layers.shed(&starts, throttle))
    }

    fn adding(&self, segment: &Segment) -> Task {
        let (start, layers) = (segment.start, self.layers.clone());
        let add = move |throttle: &Throttle| layers.add(start, throttle);
        let task = Task::new(JobName::Convert, ("add layers", start), segment.length, add);
        Task { margin: self.store.damage.margin(segment), parallel_on: Some(start), ..task }
    }
}
