//! The requests that keep their connection: `snapshot diff`, `send`, `receive` and `key add`.

use std::ffi::OsStr;
use std::io::{self, BufReader, BufWriter, Write};
use std::net::Shutdown;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use crossbeam::channel::{self, RecvTimeoutError, bounded};
use serde::Serialize;

use super::protocol::{ChangeInfo, StreamRequest};
use super::snapshots::{conclude, patiently};
use super::{Daemon, keys};
use crate::format::stream::{Frame, Place, Record, StreamError, StreamReader};
use crate::fs::EventKind;
use crate::fs::snapshots::{
    self, PathChange, Receiver, Receiving, Sender, Sending, Transfers, shown,
};
use crate::text::{printable, quoted};

const BUFFER_BYTES: usize = 256 << 10;
const SOCKET_BYTES: usize = 2 << 20;
const FRAMES_AHEAD: usize = 8;
/// What has come is applied when the sender has been silent for so long.
const DRAIN_AFTER: Duration = Duration::from_secs(2);

type Frames = channel::Receiver<Result<Frame, StreamError>>;

fn respond(mut out: impl Write, response: Result<impl Serialize>) -> io::Result<()> {
    let response = response.map_err(|error| format!("{error:#}"));
    out.write_all(&[serde_json::to_vec(&response)?, b"\n".into()].concat())
}

/// Only root can raise it beyond the system's limit.
pub fn widen(socket: &UnixStream) {
    use rustix::net::sockopt::{set_socket_send_buffer_size, set_socket_send_buffer_size_force};
    let _ = set_socket_send_buffer_size_force(socket, SOCKET_BYTES)
        .or_else(|_| set_socket_send_buffer_size(socket, SOCKET_BYTES));
}

pub(super) fn serve(daemon: &Daemon, request: StreamRequest, socket: UnixStream) -> io::Result<()> {
    let (fs, socket) = (&daemon.pool.fs, Arc::new(socket));
    let mut out = BufWriter::with_capacity(BUFFER_BYTES, &*socket);
    let _running = match daemon.commands.begin(Some(&socket)) {
        Ok(running) => running,
        Err(error) => return respond(&*socket, Err::<(), _>(error)),
    };
    match request {
        StreamRequest::Diff { old, new } => {
            respond(&mut out, Ok(()))?;
            daemon.collect_mapped_pages();
            let (old, new) = (old.as_bytes(), new.as_deref().map(OsStr::as_bytes));
            let done = snapshots::diff(fs, old, new, |it| respond(&mut out, Ok(change_info(it))));
            respond(&mut out, done.map_err(Into::into))?;
        }
        StreamRequest::Send { name, base, folder, start } => {
            let (name, base) = (name.as_bytes(), base.as_deref().map(OsStr::as_bytes));
            match Sender::new(fs, Sending { name, base, folder: folder.as_bytes(), start }) {
                Ok(sender) => {
                    respond(&mut out, Ok(()))?;
                    widen(&socket);
                    // The stream itself tells the command.
                    sender.run(&mut out).unwrap_or_else(|error| {
                        log::debug!("a send ends: {}", fs.meta.for_log(error))
                    });
                }
                Err(error) => respond(&mut out, Err::<(), _>(error.into()))?,
            }
        }
        StreamRequest::Receive { folder, name, mut keep, is_replica } => {
            let (folder, name) = (folder.as_bytes(), name.as_deref().map(OsStr::as_bytes));
            if is_replica && keep.is_none() {
                keep = Transfers(fs).retention(folder).ok();
            }
            respond(&*socket, Ok(()))?;
            let to = Receiving { folder, name, keep };
            let received = with_frames(&socket, |frames| receive(daemon, &to, is_replica, frames));
            if let Some(keep) = keep.filter(|_| received.is_ok())
                && let Err(error) = Transfers(fs).prune(folder, &keep)
            {
                let why = fs.meta.for_log(format_args!("of {}: {error}", shown(folder)));
                log::warn!("cannot prune the snapshots {why}");
            }
            respond(&mut out, received)?;
        }
        StreamRequest::AddKey => {
            respond(&*socket, Ok(()))?;
            respond(&mut out, keys::add(fs, &*socket))?;
        }
        StreamRequest::Claim(to) if daemon.commands.claim(&to, &socket) => {
            respond(&*socket, Ok(()))?;
            io::copy(&mut &*socket, &mut io::sink())?;
        }
        StreamRequest::Claim(_) => {
            respond(&mut out, Err::<(), _>(anyhow!("another run to that folder is under way")))?
        }
    }
    out.flush()
}

fn change_info(PathChange { path, kind, from }: PathChange) -> ChangeInfo {
    let text = |path: Vec<u8>| String::from_utf8_lossy(&path).into();
    ChangeInfo { path: text(path), kind, from: from.map(text) }
}

/// Reads and verifies frames on another thread, while `work` takes them.
fn with_frames<T>(socket: &UnixStream, work: impl FnOnce(Frames) -> T) -> T {
    let (sender, frames) = bounded(FRAMES_AHEAD);
    let read = move || {
        let mut reader = match StreamReader::new(BufReader::with_capacity(BUFFER_BYTES, socket)) {
            Ok(reader) => reader,
            Err(error) => return drop(sender.send(Err(error))),
        };
        loop {
            let frame = reader.read();
            let is_last = !frame.as_ref().is_ok_and(|it| it.record != Record::End);
            if sender.send(frame).is_err() || is_last {
                return;
            }
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(read);
        let outcome = work(frames);
        let _ = socket.shutdown(Shutdown::Read);
        outcome
    })
}

/// Returns the snapshot's name.
fn receive(daemon: &Daemon, to: &Receiving, is_replica: bool, frames: Frames) -> Result<String> {
    let header = match frames.recv()??.record {
        Record::Header(header) => header,
        Record::Abort(why) => bail!("the sender has failed: {}", printable(&why)),
        _ => bail!("the stream is refused, since it has no header"),
    };
    daemon.collect_mapped_pages();
    let mut receiver = patiently(|| Receiver::begin(&daemon.pool.fs, to, &header))?;
    let outcome = take_all(&mut receiver, &frames).and_then(|()| {
        daemon.collect_mapped_pages();
        Ok(conclude(daemon, receiver.finish())?)
    });
    if let Err(error) = outcome {
        return Err(pause(daemon, receiver, is_replica, error));
    }
    let name = to.name.unwrap_or(&header.source.name);
    let news = format!("{} has received the snapshot {}", shown(to.folder), shown(name));
    daemon.pool.fs.maintenance.events.announce(EventKind::Received, news);
    Ok(String::from_utf8_lossy(name).into())
}

fn take_all(receiver: &mut Receiver, frames: &Frames) -> Result<()> {
    loop {
        match frames.recv_timeout(DRAIN_AFTER) {
            Err(RecvTimeoutError::Timeout) => receiver.drain()?,
            frame => match frame?? {
                Frame { record: Record::End, .. } => return Ok(()),
                Frame { record: Record::Abort(why), .. } => {
                    bail!("the sender has failed: {}", printable(&why))
                }
                frame => receiver.take(frame)?,
            },
        }
    }
}

/// Keeps what has come, and adds to the error how to go on.
fn pause(
    daemon: &Daemon,
    mut receiver: Receiver,
    is_replica: bool,
    error: anyhow::Error,
) -> anyhow::Error {
    if let Err(error) = receiver.pause() {
        log::warn!(
            "not all that has been received is kept: {}",
            daemon.pool.fs.meta.for_log(error)
        );
    }
    let Some(transfer) = receiver.transfer() else { return error };
    let folder = quoted(&daemon.point.join(OsStr::from_bytes(&transfer.folder)));
    let resume = match transfer.reached {
        _ if is_replica => "The next run goes on from there".into(),
        place if place == Place::default() => "Send the stream again".into(),
        place => format!("Send the stream again, or only its rest with `send --resume {place}`"),
    };
    anyhow!(
        "{error:#}\n  The folder is as it was, and what has come is kept. {resume}.\n  \
         To give it up: flexfs receive --abort {folder}"
    )
}
