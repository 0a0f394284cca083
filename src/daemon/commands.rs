//! The commands that must have ended before the pool is closed.

use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Weak};

use anyhow::{Result, ensure};
use parking_lot::{Mutex, RwLock};
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};

use crate::format::Destination;

#[derive(Default)]
pub struct Commands {
    /// Each command holds it for reading.
    running: RwLock<()>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    is_stopping: bool,
    connections: Vec<Weak<UnixStream>>,
    claims: Vec<(Destination, Weak<UnixStream>)>,
}

impl Commands {
    /// It counts as running until the result is dropped. A stop cuts its connection.
    pub fn begin(&self, connection: Option<&Arc<UnixStream>>) -> Result<impl Sized> {
        let mut state = self.state.lock();
        ensure!(!state.is_stopping, "the pool is being unmounted");
        state.connections.retain(|it| it.strong_count() > 0);
        state.connections.extend(connection.map(Arc::downgrade));
        Ok(self.running.read())
    }

    /// Returns whether no other connection has it.
    pub fn claim(&self, destination: &Destination, connection: &Arc<UnixStream>) -> bool {
        let claims = &mut self.state.lock().claims;
        claims.retain(|(_, owner)| owner.upgrade().is_some_and(|it| is_open(&it)));
        let is_free = claims.iter().all(|it| it.0 != *destination);
        claims.extend(is_free.then(|| (destination.clone(), Arc::downgrade(connection))));
        is_free
    }

    pub fn stop(&self) {
        let mut state = self.state.lock();
        state.is_stopping = true;
        for connection in state.connections.iter().filter_map(Weak::upgrade) {
            let _ = connection.shutdown(Shutdown::Both);
        }
        drop(state);
        drop(self.running.write());
    }
}

/// Its thread may not have noticed yet that the command has ended.
fn is_open(connection: &UnixStream) -> bool {
    recv(connection, &mut [0], RecvFlags::PEEK | RecvFlags::DONTWAIT) == Err(Errno::AGAIN)
}
