//! A proxy for plain HTTP/1.1 on loopback, which records requests and injects a store's faults.
//!
//! It passes requests on unchanged, so their signatures hold. The benchmark builds it without
//! Cargo, so it uses only the standard library.

mod faults;
mod http;
mod link;
mod pages;
mod relay;

use std::collections::HashMap;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};

use faults::Dice;
pub use faults::{Fault, Faults, Outage};
use pages::Pages;
use relay::Relay;

/// It is recorded as it arrives, and completed when the reply begins.
#[derive(Clone, Debug, Default)]
pub struct Request {
    pub method: String,
    /// The path and the query.
    pub target: String,
    pub body_bytes: u64,
    /// Zero without a reply.
    pub status: u16,
    /// The whole body's, even if the client does not wait for it.
    pub reply_bytes: u64,
    pub fault: Option<Fault>,
}

#[derive(Default)]
struct State {
    faults: Faults,
    dice: Dice,
    pages: Pages,
    requests: Vec<Request>,
    /// How many of the requests are forgotten. They stay, as replies find theirs by its index.
    forgotten: usize,
    in_flight: usize,
    peak_in_flight: usize,
    clients: HashMap<usize, TcpStream>,
    is_stopped: bool,
}

impl State {
    fn disconnect(&mut self) {
        self.clients.drain().for_each(|(_, client)| _ = client.shutdown(Shutdown::Both));
    }
}

pub struct Proxy {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Proxy {
    pub fn before(store: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { address: listener.local_addr().unwrap(), state: Arc::default() };
        let state = proxy.state.clone();
        std::thread::spawn(move || accept(&listener, store, &state));
        proxy
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Replaces all earlier faults.
    pub fn set(&self, faults: Faults) {
        let mut state = self.state();
        let was_silent = state.faults.outage == Some(Outage::BlackHole);
        if was_silent || faults.outage == Some(Outage::Reset) {
            state.disconnect();
        }
        (state.dice, state.faults) = (Dice::new(faults.seed), faults);
    }

    pub fn go_out(&self, outage: Outage) {
        self.set(Faults { outage: Some(outage), ..Faults::default() });
    }

    pub fn heal(&self) {
        self.set(Faults::default());
    }

    /// Those since the last [`Self::forget`].
    pub fn requests(&self) -> Vec<Request> {
        let state = self.state();
        state.requests[state.forgotten..].to_vec()
    }

    /// The most requests that were served at once, since the last [`Self::forget`].
    pub fn peak_concurrency(&self) -> usize {
        self.state().peak_in_flight
    }

    pub fn forget(&self) {
        let mut state = self.state();
        (state.forgotten, state.peak_in_flight) = (state.requests.len(), 0);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let mut state = self.state();
        state.is_stopped = true;
        state.disconnect();
        // This wakes the thread that accepts.
        let _ = TcpStream::connect(self.address);
    }
}

fn accept(listener: &TcpListener, store: SocketAddr, shared: &Arc<Mutex<State>>) {
    for (number, client) in listener.incoming().flatten().enumerate() {
        let mut state = shared.lock().unwrap();
        if state.is_stopped {
            return;
        }
        if state.faults.outage == Some(Outage::Reset) {
            continue;
        }
        state.clients.insert(number, client.try_clone().unwrap());
        let shared = shared.clone();
        std::thread::spawn(move || {
            // Any error ends the connection, which is how the client learns of it.
            let _ = Relay::new(client, store, &shared).and_then(Relay::serve);
            shared.lock().unwrap().clients.remove(&number);
        });
    }
}
