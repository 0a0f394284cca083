//! The port of the status page and the metrics, which can move, and can be waited for.

use std::net::{SocketAddr, TcpListener};

use anyhow::{Result, anyhow};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use super::{Samples, web};

pub struct Endpoint {
    runtime: Handle,
    samples: Samples,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    wanted: Option<SocketAddr>,
    /// With the port that it got.
    serving: Option<(SocketAddr, AbortHandle)>,
}

impl Endpoint {
    pub(super) fn new(samples: Samples) -> Self {
        Self { runtime: Handle::current(), samples, state: Mutex::default() }
    }

    pub fn listen(address: SocketAddr) -> Result<TcpListener> {
        let listener = TcpListener::bind(address).map_err(|error| {
            anyhow!(
                "cannot listen on {address}: {error}\n  Give `metrics` another address or port."
            )
        })?;
        Ok(listener.set_nonblocking(true).map(|()| listener)?)
    }

    /// Closes the port that it has. Without a listener, the wanted one is waited for.
    pub fn serve(&self, wanted: Option<SocketAddr>, listener: Option<TcpListener>) {
        self.serve_in(&mut self.state.lock(), wanted, listener);
    }

    fn serve_in(
        &self,
        state: &mut State,
        wanted: Option<SocketAddr>,
        listener: Option<TcpListener>,
    ) {
        let _inside = self.runtime.enter();
        let start = |listener: TcpListener| {
            let listener = tokio::net::TcpListener::from_std(listener).ok()?;
            let address = listener.local_addr().ok()?;
            Some((address, tokio::spawn(web::serve(listener, self.samples.clone())).abort_handle()))
        };
        let old = std::mem::replace(state, State { wanted, serving: listener.and_then(start) });
        old.serving.inspect(|(_, server)| server.abort());
    }

    /// Takes the port that is waited for, if it has come free.
    pub(super) fn retry(&self) {
        let mut state = self.state.lock();
        if let State { wanted: Some(address), serving: None } = *state
            && let Ok(listener) = Self::listen(address)
        {
            log::info!("serving the metrics on {address}");
            self.serve_in(&mut state, Some(address), Some(listener));
        }
    }

    pub fn wanted(&self) -> Option<SocketAddr> {
        self.state.lock().wanted
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.state.lock().serving.as_ref().map(|(address, _)| *address)
    }
}
