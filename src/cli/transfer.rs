//! `send` and `receive`: they pass a stream between the daemon and a pipe or a file.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufReader, IsTerminal, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};
use crossbeam::channel::bounded;
use indicatif::ProgressBar;

use super::jobs::progress_bar;
use super::snapshot::Done;
use super::{WrongUsage, inside, print};
use crate::daemon::{Client, Connection, Request, SnapshotRequest, StreamRequest};
use crate::format::stream::{Place, Record, StreamError, StreamReader};
use crate::fs::snapshots::{FolderState, Retention};

const PIPE_BYTES: usize = 1 << 20;
const BUFFER_BYTES: usize = 64 << 10;

#[derive(clap::Args)]
pub struct SendArgs {
    /// The mount point, or any path in the pool
    #[arg(value_name = "MNT")]
    point: PathBuf,
    /// The snapshot
    name: OsString,
    /// Send only what has changed since this snapshot, which the receiver has
    #[arg(long, short_alias = 'i', value_name = "BASE")]
    from: Option<OsString>,
    /// Send only this folder: a path in the pool, or one from the pool's top
    #[arg(long, value_name = "FOLDER")]
    path: Option<PathBuf>,
    /// Leave out what an interrupted `receive` has got; it prints the token
    #[arg(long, value_name = "TOKEN")]
    resume: Option<Place>,
}

#[derive(clap::Args)]
pub struct ReceiveArgs {
    /// A folder in a mounted pool: new or empty for a full stream, else the one that has the base
    folder: PathBuf,
    /// The name of the snapshot that it takes [default: the sender's]
    #[arg(long = "as", value_name = "NAME")]
    name: Option<OsString>,
    /// Then prune the snapshots that this folder has received with --keep, as by `snapshot_keep`
    #[arg(long, value_name = "RULES")]
    keep: Option<Retention>,
    /// Read no stream, and give up what an interrupted one has left
    #[arg(long, conflicts_with_all = ["name", "keep", "json"])]
    abort: bool,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    /// For `replicate`: read no stream, and say what the folder has
    #[arg(long, hide = true, conflicts_with = "abort")]
    state: bool,
    /// For `replicate`: without --keep, prune as the last time
    #[arg(long, hide = true)]
    replica: bool,
}

/// Why a stream has not been passed on whole.
pub enum RelayError {
    Sender(anyhow::Error),
    Output(io::Error),
}

/// Writes what is read through it.
struct Tee<R, W> {
    input: R,
    out: W,
    passed_bytes: u64,
    failure: Option<io::Error>,
}

impl<R: Read, W: Write> Read for Tee<R, W> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let len = self.input.read(bytes)?;
        self.failure = self.out.write_all(&bytes[..len]).err();
        self.passed_bytes += len as u64;
        if self.failure.is_some() { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(len) }
    }
}

/// Passes the daemon's stream on, and returns its length.
pub fn relay(
    from: Connection,
    out: impl Write + AsFd,
    bar: &ProgressBar,
) -> Result<u64, RelayError> {
    let _ = rustix::pipe::fcntl_setpipe_size(&out, PIPE_BYTES);
    let mut tee = Tee { input: from.input, out, passed_bytes: 0, failure: None };
    let followed = follow(BufReader::with_capacity(BUFFER_BYTES, &mut tee), bar);
    bar.finish_and_clear();
    match (tee.failure, followed) {
        (Some(error), _) => Err(RelayError::Output(error)),
        (None, Ok(None)) => Ok(tee.passed_bytes),
        (None, Ok(Some(why))) => Err(RelayError::Sender(anyhow!(why))),
        (None, Err(error)) => {
            Err(RelayError::Sender(anyhow!("the pool's daemon has stopped sending: {error}")))
        }
    }
}

/// Reads a stream to its end. Returns why its sender has given up, if it has.
fn follow(input: impl Read, bar: &ProgressBar) -> Result<Option<String>, StreamError> {
    let mut reader = StreamReader::new(input)?;
    loop {
        let frame = reader.read()?;
        match frame.record {
            Record::Header(header) => bar.set_length(header.data_bytes),
            Record::Share { len, .. } => bar.inc(len),
            Record::End => return Ok(None),
            Record::Abort(why) => return Ok(Some(why)),
            _ => frame.data.into_iter().for_each(|data| bar.inc(data.len() as u64)),
        }
    }
}

impl SendArgs {
    pub fn run(self) -> Result<()> {
        if io::stdout().is_terminal() {
            bail!(WrongUsage(
                "a stream is not for a terminal\n  Pipe it, or send it to a file.".into()
            ));
        }
        let client = Client::at(&self.point)?;
        let folder = inside::sent_folder(&client, &self.point, self.path.as_deref())?;
        let (name, base, start) = (self.name, self.from, self.resume.unwrap_or_default());
        let stream = client.open_stream(StreamRequest::Send { name, base, folder, start })?;
        // Rust's own handle would look for line ends in it.
        let out = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        match relay(stream, out, &progress_bar("send")) {
            Ok(_) => Ok(()),
            Err(RelayError::Sender(error)) => Err(error),
            Err(RelayError::Output(error)) => bail!("cannot write to standard output: {error}"),
        }
    }
}

impl ReceiveArgs {
    pub fn run(self) -> Result<()> {
        let (client, folder) = inside::folder(&self.folder)?;
        if self.state {
            let state: FolderState =
                client.ask(&Request::Snapshot(SnapshotRequest::FolderState(folder)))?;
            return Ok(writeln!(io::stdout(), "\n{}", serde_json::to_string(&state)?)?);
        } else if self.abort {
            return match client.ask(&Request::Snapshot(SnapshotRequest::Abort(folder)))? {
                true => Ok(()),
                false => bail!("{:?} has no unfinished transfer", self.folder),
            };
        } else if io::stdin().is_terminal() {
            bail!(WrongUsage("standard input is a terminal, and no stream\n  Pipe `flexfs send` into it, or a file.".into()));
        }
        let (name, keep, is_replica) = (self.name, self.keep, self.replica);
        let request = StreamRequest::Receive { folder, name, keep, is_replica };
        let mut connection = client.open_stream(request)?;
        let (mut socket, (sender, failure)) = (connection.input.get_ref().try_clone()?, bounded(1));
        // The daemon may refuse the stream while this waits for more of it.
        std::thread::spawn(move || {
            let _ = rustix::pipe::fcntl_setpipe_size(io::stdin(), PIPE_BYTES);
            let mut input = BufReader::with_capacity(PIPE_BYTES, io::stdin());
            let copied = io::copy(&mut input, &mut socket);
            if let Some(error) = copied.err().filter(|it| it.kind() != io::ErrorKind::BrokenPipe) {
                let _ = sender.send(error);
            }
            socket.shutdown(Shutdown::Write)
        });
        let name: String = connection.response().inspect_err(|_| {
            failure.try_iter().for_each(|error| log::warn!("the stream broke off: {error}"));
        })?;
        let summary = format!("{:?} has received the snapshot {name:?}", self.folder);
        print(&Done { name, summary }, self.json)
    }
}
