//! One shard on its way to a bucket. It is written from front to back, and each object is sent
//! as soon as it is full.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;

use super::medium::{Bucket, object_name};
use crate::disk::{Attempt, DiskFile};

pub struct Upload {
    bucket: Arc<Bucket>,
    name: String,
    /// None once it has failed, or has been completed.
    state: Mutex<Option<State>>,
}

#[derive(Default)]
struct State {
    /// How many objects have been sent off, and the start of the next.
    sent: u64,
    filling: Vec<u8>,
    in_flight: VecDeque<JoinHandle<io::Result<()>>>,
}

impl State {
    fn await_oldest(&mut self) -> io::Result<()> {
        self.in_flight.pop_front().map_or(Ok(()), |it| it.join().expect("it does not panic"))
    }
}

impl Drop for State {
    /// No object may arrive after its task has ended, when a sweep could miss it.
    fn drop(&mut self) {
        self.in_flight.drain(..).for_each(|it| drop(it.join()));
    }
}

impl Upload {
    pub fn new(bucket: Arc<Bucket>, name: &str) -> Self {
        Self { bucket, name: name.into(), state: Some(State::default()).into() }
    }

    fn take_state(&self) -> io::Result<State> {
        self.state.lock().take().ok_or_else(|| super::broken_off("the upload has ended"))
    }

    fn send(&self, state: &mut State) -> io::Result<()> {
        if state.sent == 0 {
            self.bucket.begin_writing(&self.name)?;
        }
        let (bucket, name) = (self.bucket.clone(), object_name(&self.name, state.sent));
        let (bytes, counted) = (std::mem::take(&mut state.filling), bucket.uplink.begin_object());
        let put = move || {
            let _counted = counted;
            bucket.objects.put(&name, bytes.into())
        };
        state.in_flight.push_back(std::thread::Builder::new().name("upload".into()).spawn(put)?);
        state.sent += 1;
        while state
            .in_flight
            .front()
            .is_some_and(|it| it.is_finished() || self.bucket.uplink.is_crowded())
        {
            state.await_oldest()?;
        }
        Ok(())
    }
}

fn unsupported<T>() -> io::Result<T> {
    Err(super::broken_off("an object is only ever written whole"))
}

impl DiskFile for Upload {
    fn write_at(&self, offset: u64, pieces: &[&[u8]]) -> io::Result<()> {
        let (mut state, object_bytes) = (self.take_state()?, self.bucket.object_bytes);
        if offset != state.sent * object_bytes as u64 + state.filling.len() as u64 {
            return unsupported();
        }
        for mut rest in pieces.iter().copied() {
            while !rest.is_empty() {
                let room = object_bytes - state.filling.len();
                state.filling.reserve_exact(room);
                state
                    .filling
                    .extend(rest.split_off(..room.min(rest.len())).expect("it has so many"));
                if state.filling.len() == object_bytes {
                    self.send(&mut state)?;
                }
            }
        }
        *self.state.lock() = Some(state);
        Ok(())
    }

    /// Completes it. The objects count only if the bucket is still this mount's afterwards.
    fn sync(&self) -> io::Result<()> {
        let mut state = self.take_state()?;
        if !state.filling.is_empty() {
            self.send(&mut state)?;
        }
        while !state.in_flight.is_empty() {
            state.await_oldest()?;
        }
        self.bucket.confirm_ownership()
    }

    fn read_at(&self, _: u64, _: &mut [u8]) -> io::Result<usize> {
        unsupported()
    }

    fn read_within(&self, _: u64, _: usize, _: Duration) -> Attempt {
        Attempt::Declined
    }

    fn preallocate(&self, _: Range<u64>) -> io::Result<()> {
        Ok(())
    }

    fn trim(&self) -> io::Result<()> {
        Ok(())
    }

    fn truncate(&self, _: u64) -> io::Result<()> {
        unsupported()
    }
}
