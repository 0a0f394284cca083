//! The commands' side of the control socket.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use crossbeam::channel::{Receiver, unbounded};
use itertools::Itertools;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt::socket_peercred;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::{PidfdFlags, pidfd_open};
use serde::de::DeserializeOwned;

use super::control::SOCKET_PREFIX;
use super::paths;
use super::protocol::{Report, Request, Response, StreamRequest};
use super::streams::widen;
use crate::fuse::Mounted;
use crate::text::quoted;

/// Only a thread that is stuck on a hung disk keeps a daemon from ending for so long.
const ENDS_WITHIN: Timespec = Timespec { tv_sec: 10, tv_nsec: 0 };
/// For a pool that the user has not named, and whose daemon may be stuck.
pub const IN_PASSING: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Client {
    pub mounted: Mounted,
    /// How long it waits for an answer.
    pub patience: Option<Duration>,
}

/// A daemon's process.
pub struct Process(OwnedFd);

impl Process {
    /// Its last descriptors close with it, and only then can its disks be unmounted.
    pub fn await_end(&self) -> io::Result<()> {
        let wait = || poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Some(&ENDS_WITHIN));
        if rustix::io::retry_on_intr(wait)? == 0 {
            log::warn!("the daemon waits for a disk that hangs, and keeps that one busy");
        }
        Ok(())
    }
}

impl Client {
    pub fn of(mounted: Mounted) -> Self {
        Self { mounted, patience: None }
    }

    /// For the pool that a path leads into.
    pub fn at(path: &Path) -> Result<Self> {
        // Resolving asks the daemon, which may be the trouble; the plain path usually does.
        let mounted = match Mounted::at(&std::path::absolute(path)?)? {
            Some(mounted) => Some(mounted),
            None => Mounted::holding(&paths::resolve(path)?)?,
        };
        mounted.map(Self::of).ok_or_else(|| {
            anyhow!(
                "no pool is mounted at {path:?}\n  `flexfs status` shows those that are mounted."
            )
        })
    }

    /// Asks every daemon that this user may control for its status, whether or not its mount is in
    /// our table. The answers come as they arrive.
    pub fn ask_all_daemons() -> Receiver<(Self, Report)> {
        let (sockets, (sender, answers)) =
            (std::fs::read("/proc/net/unix").unwrap_or_default(), unbounded());
        let sockets = String::from_utf8_lossy(&sockets);
        let names = sockets.lines().filter_map(|line| line.rsplit_once(" @")).map(|it| it.1);
        for name in names.filter(|name| name.starts_with(SOCKET_PREFIX)).unique() {
            let (name, sender) = (name.to_owned(), sender.clone());
            let ask = move || {
                let owner =
                    socket_peercred(connect(&name, Some(IN_PASSING)).ok()?).ok()?.uid.as_raw();
                let mounted = Mounted::detached(PathBuf::new(), name, owner);
                let mut client = Self { mounted, patience: Some(IN_PASSING) };
                let report = client.status().ok()?;
                (client.mounted.point, client.patience) = (report.mount.clone().into(), None);
                sender.send((client, report)).ok()
            };
            let _ = std::thread::Builder::new().spawn(ask);
        }
        answers
    }

    /// Once a daemon has gone, anyone can take its socket's name.
    fn connect(&self) -> io::Result<UnixStream> {
        let stream = connect(&self.mounted.source, self.patience)?;
        let is_the_owners = socket_peercred(&stream)?.uid.as_raw() == self.mounted.owner;
        if is_the_owners { Ok(stream) } else { Err(ErrorKind::ConnectionRefused.into()) }
    }

    /// None if the daemon takes no more requests.
    pub fn process(&self) -> Option<Process> {
        let pid = socket_peercred(self.connect().ok()?).ok()?.pid;
        pidfd_open(pid, PidfdFlags::empty()).ok().map(Process)
    }

    pub fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        let process = matches!(request, Request::Unmount { .. }).then(|| self.process()).flatten();
        let answer = self.call(request)?.response()?;
        process.map_or(Ok(()), |process| process.await_end())?;
        Ok(answer)
    }

    /// Returns once the daemon has agreed to it.
    pub fn open_stream(&self, request: StreamRequest) -> Result<Connection> {
        let mut connection = self.call(&Request::Stream(request))?;
        widen(connection.input.get_ref());
        connection.response().map(|()| connection)
    }

    fn call(&self, request: &Request) -> Result<Connection> {
        let Mounted { point, owner, .. } = &self.mounted;
        let me = rustix::process::geteuid().as_raw();
        ensure!(
            me == 0 || me == *owner,
            "only root and the user who mounted {point:?} can control it\n  Run this with sudo."
        );
        let line = serde_json::to_string(request)? + "\n";
        let call = self.connect().and_then(|mut it| it.write_all(line.as_bytes()).map(|()| it));
        match call.map_err(|error| error.kind()) {
            Ok(stream) => Ok(Connection { input: BufReader::new(stream), point: point.clone() }),
            Err(ErrorKind::ConnectionRefused) if self.mounted.is_dead() => bail!(
                "the daemon of {point:?} has gone\n  \
                 Mount the pool again, or clear the dead mount with: flexfs unmount {}",
                quoted(point)
            ),
            Err(ErrorKind::ConnectionRefused) => bail!(
                "the daemon of {point:?} cannot be reached\n  \
                 Run this in the network namespace in which it was mounted."
            ),
            Err(kind) => Err(no_answer(point, kind)),
        }
    }

    pub fn status(&self) -> Result<Report> {
        self.ask(&Request::Status)
    }
}

/// A request that has been made.
pub struct Connection {
    pub input: BufReader<UnixStream>,
    point: PathBuf,
}

impl Connection {
    /// The next one.
    pub fn response<T: DeserializeOwned>(&mut self) -> Result<T> {
        let (point, mut line) = (&self.point, Vec::new());
        match self.input.read_until(b'\n', &mut line) {
            Ok(1..) => {}
            Ok(0) => return Err(no_answer(point, ErrorKind::UnexpectedEof)),
            Err(error) => return Err(no_answer(point, error.kind())),
        }
        let response: Response = serde_json::from_slice(&line)
            .map_err(|_| no_answer(point, ErrorKind::UnexpectedEof))?;
        serde_json::from_value(response.map_err(|why| anyhow!(with_point(&why, point)))?)
            .context("the daemon is another version of flexfs; mount the pool again with this one")
    }
}

fn no_answer(point: &Path, why: ErrorKind) -> anyhow::Error {
    match why {
        ErrorKind::WouldBlock => anyhow!("the daemon of {point:?} does not answer"),
        _ => anyhow!("the daemon of {point:?} ended before it answered"),
    }
}

/// Even connecting waits, once a daemon has stopped taking connections.
fn connect(name: &str, patience: Option<Duration>) -> io::Result<UnixStream> {
    let socket = rustix::net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC,
        None,
    )?;
    let stream = UnixStream::from(socket);
    stream.set_read_timeout(patience).and(stream.set_write_timeout(patience))?;
    rustix::net::connect(&stream, &SocketAddrUnix::new_abstract_name(name.as_bytes())?)?;
    Ok(stream)
}

/// The pool does not know where it is mounted, and says `MNT` in the command that it advises.
fn with_point(error: &str, point: &Path) -> String {
    match error.rsplit_once(": flexfs ").filter(|(cause, _)| cause.contains('\n')) {
        Some((cause, command)) => {
            let command = command.replacen(" MNT ", &format!(" {} ", quoted(point)), 1);
            let command = command.replacen(" MNT/", &format!(" {}/", quoted(point)), 1);
            format!("{cause}: flexfs {command}")
        }
        None => error.into(),
    }
}
