//! The commands' side of the control socket.

use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{PidfdFlags, pidfd_open};
use serde::de::DeserializeOwned;

use super::paths;
use super::protocol::{Report, Request, Response};
use crate::fuse::Mounted;
use crate::text::quoted;

/// Only a thread that is stuck on a hung disk keeps a daemon from ending for so long.
const ENDS_WITHIN: Timespec = Timespec { tv_sec: 10, tv_nsec: 0 };

#[derive(Clone)]
pub struct Client {
    pub mounted: Mounted,
    /// How long it waits for an answer.
    patience: Option<Duration>,
}

impl Client {
    pub fn of(mounted: Mounted) -> Self {
        Self { mounted, patience: None }
    }

    /// For a pool that the user has not asked about, and whose daemon may be stuck.
    pub fn in_passing(mounted: Mounted) -> Self {
        Self { mounted, patience: Some(Duration::from_secs(2)) }
    }

    pub fn at(point: &Path) -> Result<Self> {
        // Resolving asks the daemon, which may be the trouble; the plain path usually does.
        let mounted = match Mounted::at(&std::path::absolute(point)?)? {
            Some(mounted) => Some(mounted),
            None => Mounted::at(&paths::resolve(point)?)?,
        };
        mounted.map(Self::of).ok_or_else(|| {
            anyhow!(
                "no pool is mounted at {point:?}\n  `flexfs status` shows those that are mounted."
            )
        })
    }

    pub fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        let Mounted { point, source, owner, .. } = &self.mounted;
        let me = rustix::process::geteuid().as_raw();
        ensure!(
            me == 0 || me == *owner,
            "only root and the user who mounted {point:?} can control it"
        );
        let connected = UnixStream::connect_addr(&SocketAddr::from_abstract_name(source)?);
        // Once a daemon has gone, anyone can take its socket's name.
        let is_the_owners = |stream: &UnixStream| {
            rustix::net::sockopt::socket_peercred(stream)
                .is_ok_and(|peer| peer.uid.as_raw() == *owner)
        };
        let Some(mut stream) = connected.ok().filter(is_the_owners) else {
            ensure!(
                self.mounted.is_dead(),
                "the daemon of {point:?} cannot be reached\n  \
                 Run this in the network namespace in which it was mounted."
            );
            bail!(
                "the daemon of {point:?} has gone\n  \
                 Mount the pool again, or clear the dead mount with: flexfs unmount {}",
                quoted(point)
            );
        };
        let process = matches!(request, Request::Unmount { .. }).then(|| process_of(&stream));
        stream.set_read_timeout(self.patience)?;
        let mut answer = Vec::new();
        let talk = writeln!(stream, "{}", serde_json::to_string(request)?)
            .and_then(|()| stream.read_to_end(&mut answer));
        ensure!(talk.is_ok_and(|len| len > 0), "the daemon of {point:?} ended before it answered");
        let response: Response = serde_json::from_slice(&answer)?;
        if let Some(process) = process.flatten().filter(|_| response.is_ok()) {
            // Its last descriptors close with it, and only then can its disks be unmounted.
            let wait = || poll(&mut [PollFd::new(&process, PollFlags::IN)], Some(&ENDS_WITHIN));
            if rustix::io::retry_on_intr(wait)? == 0 {
                log::warn!("the daemon waits for a disk that hangs, and keeps that one busy");
            }
        }
        serde_json::from_value(response.map_err(anyhow::Error::msg)?)
            .context("the daemon is another version of flexfs; mount the pool again with this one")
    }

    pub fn status(&self) -> Result<Report> {
        self.ask(&Request::Status)
    }
}

fn process_of(stream: &UnixStream) -> Option<OwnedFd> {
    pidfd_open(rustix::net::sockopt::socket_peercred(stream).ok()?.pid, PidfdFlags::empty()).ok()
}
