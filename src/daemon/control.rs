//! The control socket. It has no file: its name is the mount's source, and each side checks who
//! the other is.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::timeout;

use super::protocol::{Request, Response};
use super::requests::answer;
use super::{Daemon, streams};

pub const SOCKET_PREFIX: &str = "flexfs:";
const MAX_REQUEST_BYTES: u64 = 16 << 20;
const REQUEST_WITHIN: Duration = Duration::from_secs(10);
const LAST_ANSWERS_WITHIN: Duration = Duration::from_secs(2);

/// How the stop went, once it is over.
type Stopped = watch::Receiver<Option<Response>>;

pub struct Server {
    pub name: String,
    listener: UnixListener,
    signals: [Signal; 3],
}

impl Server {
    /// From here on, signals wait for [`Self::serve`].
    pub fn bind() -> io::Result<Self> {
        let name = format!("{SOCKET_PREFIX}{:012x}", crate::disk::random_id() >> 15);
        let listener =
            std::os::unix::net::UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
        listener.set_nonblocking(true)?;
        let signals = [
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
            signal(SignalKind::hangup())?,
        ];
        Ok(Self { name, listener: UnixListener::from_std(listener)?, signals })
    }

    /// Answers requests until the mount is gone, and then runs `stop`.
    pub async fn serve(
        self,
        daemon: Arc<Daemon>,
        stop: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let Self { listener, signals: [mut terminate, mut interrupt, mut hangup], .. } = self;
        let ((outcome, stopped), mut talks) = (watch::channel(None), JoinSet::new());
        let mut is_detaching = false;
        loop {
            tokio::select! {
                accepted = listener.accept() => {
                    match accepted {
                        Ok((stream, _)) => {
                            talks.spawn(talk(stream, daemon.clone(), stopped.clone()));
                        }
                        Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                    }
                    continue;
                }
                Some(_) = talks.join_next() => continue,
                () = daemon.unmounted.notified() => break,
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
                _ = hangup.recv() => {}
            }
            if !std::mem::replace(&mut is_detaching, true) {
                let daemon = daemon.clone();
                spawn_blocking(move || daemon.detach_mount());
            }
        }
        drop(listener);
        let result = spawn_blocking(stop).await?;
        outcome.send_replace(Some(
            result.as_ref().map(|()| Value::Null).map_err(|it| format!("{it:#}")),
        ));
        let _ = timeout(LAST_ANSWERS_WITHIN, talks.join_all()).await;
        result
    }
}

async fn talk(mut stream: UnixStream, daemon: Arc<Daemon>, mut stopped: Stopped) -> Result<()> {
    let caller = stream.peer_cred()?.uid();
    if caller != 0 && caller != rustix::process::geteuid().as_raw() {
        return Ok(());
    }
    let mut line = String::new();
    let mut reader = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES));
    timeout(REQUEST_WITHIN, reader.read_line(&mut line)).await??;
    let response: Response = match serde_json::from_str::<Request>(&line) {
        Err(_) => {
            Err("the daemon does not know this request; mount the pool again with this flexfs"
                .into())
        }
        Ok(Request::Stream(request)) => {
            let socket = stream.into_std()?;
            socket.set_nonblocking(false)?;
            return Ok(spawn_blocking(move || streams::serve(&daemon, request, socket)).await??);
        }
        Ok(request) => {
            let ends = matches!(request, Request::Unmount { .. });
            let answer = tokio::select! {
                answer = spawn_blocking(move || answer(&daemon, request)) => answer?,
                // The kernel ends the mount first, and may then need seconds to drop its cache.
                _ = stopped.wait_for(Option::is_some), if ends => Ok(Value::Null),
            };
            match answer {
                Ok(_) if ends => {
                    stopped.wait_for(Option::is_some).await?.clone().expect("it was waited for")
                }
                answer => answer.map_err(|error| format!("{error:#}")),
            }
        }
    };
    Ok(stream.write_all(&serde_json::to_vec(&response)?).await?)
}
