//! `replicate`: finds what a copy lacks, sends that, and prunes on both sides.
//!
//! It keeps no state of its own. The copy's pool says what it has received, and each snapshot here
//! says which copy it was taken for.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::jobs::{PoolArgs, progress_bar};
use super::remote::Remote;
use super::transfer::{RelayError, relay};
use super::{inside, print};
use crate::daemon::{Client, Request, SnapshotRequest, StreamRequest};
use crate::format::stream::Place;
use crate::format::{Destination, Purpose, Source};
use crate::fs::snapshots::{FolderState, Retention};
use crate::text::Bytes;

#[derive(clap::Args)]
pub struct ReplicateArgs {
    #[command(flatten)]
    pool: PoolArgs,
    /// A folder in another mounted pool, which is new or empty the first time
    #[arg(value_name = "[HOST:]FOLDER")]
    target: OsString,
    /// Copy only this folder: a path in the pool, or one from the pool's top
    #[arg(long, value_name = "FOLDER")]
    path: Option<PathBuf>,
    /// Which of its snapshots the copy keeps, as by `snapshot_keep`
    #[arg(long, value_name = "RULES", default_value_t)]
    keep: Retention,
    /// Run this in place of ssh, with the host and a shell's command line, as in "ssh -p 2222"
    #[arg(long, value_name = "PROGRAM")]
    via: Option<OsString>,
    /// flexfs on the other side, if it is not in the PATH there
    #[arg(long, value_name = "PROGRAM")]
    remote_flexfs: Option<OsString>,
}

#[derive(Serialize)]
struct Replicated {
    name: String,
    base: Option<String>,
    sent_bytes: u64,
    was_resumed: bool,
}

impl fmt::Display for Replicated {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let how = if self.base.is_some() { "as changes" } else { "whole" };
        write!(out, "sent {} {how}, in {}", self.name, Bytes(self.sent_bytes))?;
        if self.was_resumed {
            write!(out, " with the rest of an interrupted transfer")
        } else {
            Ok(())
        }
    }
}

impl ReplicateArgs {
    pub fn run(self) -> Result<()> {
        let remote = Remote::new(&self.target, self.via.as_deref(), self.remote_flexfs)?;
        let client = self.pool.client()?;
        let folder =
            self.path.map(|it| inside::path(&client, &it)).transpose()?.unwrap_or_default();
        let replication = Replication { client, remote, folder, keep: self.keep };
        let target = self.target;
        let outcome = replication.run().with_context(|| format!("cannot replicate to {target:?}"));
        let news = match &outcome {
            Ok(done) => Ok(format!("replicated to {target:?}: {done}")),
            Err(error) => Err(format!("{error:#}")
                .lines()
                .map(|it| it.trim().trim_end_matches('.'))
                .join(". ")),
        };
        let told = replication.ask::<()>(SnapshotRequest::Replicated(news));
        print(&outcome?, self.pool.json).and(told)
    }
}

struct Replication {
    client: Client,
    remote: Remote,
    folder: OsString,
    keep: Retention,
}

fn name_of(source: &Source) -> OsString {
    OsStr::from_bytes(&source.name).into()
}

impl Replication {
    fn ask<T: DeserializeOwned>(&self, request: SnapshotRequest) -> Result<T> {
        self.client.ask(&Request::Snapshot(request))
    }

    fn sources(&self) -> Result<Vec<(Source, Option<Purpose>)>> {
        self.ask(SnapshotRequest::Sources(self.folder.clone()))
    }

    fn run(&self) -> Result<Replicated> {
        let state = self.remote.receive(&["--state"], drop)?.1?;
        let FolderState { pool, folder, received, unfinished } = serde_json::from_str(&state)
            .context("the other side has not answered as flexfs does")?;
        let ours = self.sources()?;
        let has = |source: &Source| ours.iter().any(|it| it.0 == *source);
        let is_in_itself = self.client.status()?.status.pool == pool;
        ensure!(!is_in_itself, "that folder is in the same pool, or in a copy of its disks");
        let own_folder = self.folder.as_bytes().to_vec().into();
        let destination = Destination { own_folder, pool, folder };
        let (mut base, mut sent_bytes) = (received.into_iter().rfind(has), 0);
        let unfinished = unfinished.filter(|it| has(&it.source) && it.base.iter().all(has));
        if let Some(it) = &unfinished {
            sent_bytes += self.send(name_of(&it.source), it.base.as_ref(), it.reached)?;
            base = Some(it.source.clone());
        }
        // Runs that keep being refused must not pile snapshots up. With no base in common, the other
        // side may be one that is not whole at present, and is not believed.
        self.prune(&destination, base.as_ref().map(name_of), base.is_none())?;
        let name: String = self.ask(SnapshotRequest::CreateTimed(Some(destination.clone())))?;
        sent_bytes += self.send(name.clone().into(), base.as_ref(), Place::default())?;
        self.prune(&destination, Some(name.clone().into()), false)?;
        let base = base.map(|it| String::from_utf8_lossy(&it.name).into());
        Ok(Replicated { name, base, sent_bytes, was_resumed: unfinished.is_some() })
    }

    /// Returns the stream's length, once the other side has made it durable.
    fn send(&self, name: OsString, base: Option<&Source>, start: Place) -> Result<u64> {
        let (base, folder) = (base.map(name_of), self.folder.clone());
        let stream = self.client.open_stream(StreamRequest::Send { name, base, folder, start })?;
        let (options, bar) = (["--keep", &self.keep.to_string()], progress_bar("replicate"));
        match self.remote.receive(&options, |input| relay(stream, input, &bar))? {
            (Err(RelayError::Sender(error)), _) | (_, Err(error)) => Err(error),
            (Err(RelayError::Output(error)), _) => bail!("the stream was not taken: {error}"),
            (Ok(bytes), Ok(_)) => Ok(bytes),
        }
    }

    /// Deletes the snapshots that were taken for a destination, but for one, and perhaps the oldest.
    fn prune(&self, to: &Destination, needed: Option<OsString>, spares_oldest: bool) -> Result<()> {
        let purpose = Some(Purpose::Replication(to.clone()));
        let taken = self.sources()?.into_iter().filter(|it| it.1 == purpose);
        let names = taken.skip(spares_oldest.into()).map(|it| name_of(&it.0));
        for name in names.filter(|name| Some(name) != needed.as_ref()) {
            if let Err(error) = self.ask::<()>(SnapshotRequest::Delete(vec![name])) {
                log::warn!("an old snapshot stays for now: {error:#}");
            }
        }
        Ok(())
    }
}
