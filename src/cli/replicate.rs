//! `replicate`: finds what a copy lacks, sends that, and prunes on both sides.
//!
//! It keeps no state of its own. The copy's pool says what it has received, and each snapshot here
//! says which copy it was taken for.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};
use itertools::Itertools;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_bytes::ByteBuf;

use super::jobs::{PoolArgs, progress_bar};
use super::remote::{Failure, Remote};
use super::transfer::{RelayError, relay};
use super::{inside, print};
use crate::daemon::{Client, Connection, Request, SnapshotRequest, StreamRequest};
use crate::format::stream::Place;
use crate::format::{Destination, Purpose, Source};
use crate::fs::snapshots::{FolderState, Retention, Unfinished};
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
    /// Which of its snapshots the copy keeps, as by `snapshot_keep` [default: as in the last run, and at
    /// first hourly=24,daily=30,monthly=12]
    #[arg(long, value_name = "RULES")]
    keep: Option<Retention>,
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
        let folder = inside::sent_folder(&client, &self.pool.point, self.path.as_deref())?;
        let target = self.target.to_string_lossy().into_owned();
        let replication = Replication { client, remote, target: &target, folder, keep: self.keep };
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

struct Replication<'a> {
    client: Client,
    remote: Remote,
    target: &'a str,
    folder: OsString,
    keep: Option<Retention>,
}

/// The snapshots here, oldest first, each with what its folder is to other pools.
struct Snapshots(Vec<(Vec<Source>, Option<Purpose>)>);

fn name_of(sources: &[Source]) -> OsString {
    OsStr::from_bytes(&sources[0].name).into()
}

impl Snapshots {
    fn showing(&self, source: &Source) -> Option<OsString> {
        self.0.iter().rfind(|it| it.0.contains(source)).map(|it| name_of(&it.0))
    }

    fn taken_for(&self, destination: &Destination) -> impl Iterator<Item = OsString> {
        let is_its = move |it: &&(_, _)| matches!(&it.1, Some(Purpose::Replication { to, .. }) if to == destination);
        self.0.iter().filter(is_its).map(|it| name_of(&it.0))
    }

    /// The snapshot and the base of a transfer that can go on.
    fn resuming(&self, transfer: &Unfinished) -> Option<(OsString, Option<OsString>)> {
        let name =
            |source: &Source| self.0.iter().find(|it| it.0[0] == *source).map(|it| name_of(&it.0));
        let base = transfer.base.first().map_or(Some(None), |base| name(base).map(Some))?;
        Some((name(&transfer.source)?, base))
    }
}

impl Replication<'_> {
    fn ask<T: DeserializeOwned>(&self, request: SnapshotRequest) -> Result<T> {
        self.client.ask(&Request::Snapshot(request))
    }

    fn snapshots(&self) -> Result<Snapshots> {
        self.ask(SnapshotRequest::Sources(self.folder.clone())).map(Snapshots)
    }

    fn state(&self) -> Result<FolderState> {
        let state = self.remote.receive(&["--state"], drop)?.1?;
        serde_json::from_str(&state).context("the other side has not answered as flexfs does")
    }

    /// Asks the other side what it has, at a time when no other run can change that or prune here.
    fn claim(&self) -> Result<(Connection, Destination, FolderState)> {
        let own_folder = ByteBuf::from(self.folder.as_bytes());
        let destination_of = |it: &FolderState| Destination {
            own_folder: own_folder.clone(),
            pool: it.pool,
            folder: it.folder.clone(),
        };
        let destination = destination_of(&self.state()?);
        let is_in_itself = self.client.status()?.status.pool == destination.pool;
        ensure!(!is_in_itself, "that folder is in the same pool, or in a copy of its disks");
        let claim = self.client.open_stream(StreamRequest::Claim(destination.clone()))?;
        let state = self.state()?;
        ensure!(destination_of(&state) == destination, "another pool has been mounted there");
        Ok((claim, destination, state))
    }

    fn run(&self) -> Result<Replicated> {
        let (_claim, destination, state) = self.claim()?;
        let (ours, mut sent_bytes) = (self.snapshots()?, 0);
        let mut base = state.bases.iter().rev().find_map(|it| ours.showing(it));
        let resumed = state.unfinished.and_then(|it| Some((ours.resuming(&it)?, it.reached)));
        if let Some(((name, its_base), start)) = resumed.clone() {
            sent_bytes += self.send(name.clone(), its_base, start).map_err(|error| {
                let advice = "To start anew from the files as they are now, give that transfer up \
                    with `flexfs receive --abort` on the other side.";
                match error.is::<Failure>() {
                    true => error,
                    false => anyhow!("while resuming {name:?}: {error:#}\n  {advice}"),
                }
            })?;
            base = Some(name);
        }
        ensure!(
            base.is_some() || state.is_empty,
            "that folder is not empty, and has no snapshot of this --path in common with this pool\n  \
             Name a new or an empty folder."
        );
        // Runs that keep failing must not pile snapshots up. The last one's may still be on its way.
        let spared = [base.clone(), ours.taken_for(&destination).last()];
        self.delete(ours.taken_for(&destination).filter(|it| !spared.contains(&Some(it.clone()))));
        let take = SnapshotRequest::CreateTimed(Some((destination.clone(), self.target.into())));
        let name: String = self.ask(take)?;
        let sent = self.send(name.clone().into(), base.clone(), Place::default());
        sent_bytes += sent.inspect_err(|error| self.withdraw(&name, error))?;
        self.delete(self.snapshots()?.taken_for(&destination).filter(|it| *it != *name));
        let base = base.map(|name| name.to_string_lossy().into());
        Ok(Replicated { name, base, sent_bytes, was_resumed: resumed.is_some() })
    }

    /// Returns the stream's length, once the other side has made it durable.
    fn send(&self, name: OsString, base: Option<OsString>, start: Place) -> Result<u64> {
        let folder = self.folder.clone();
        let stream = self.client.open_stream(StreamRequest::Send { name, base, folder, start })?;
        let keep = self.keep.map(|rules| format!("--keep={rules}"));
        let options = Vec::from_iter(keep.as_deref().into_iter().chain(["--replica"]));
        let bar = progress_bar("replicate");
        match self.remote.receive(&options, |input| relay(stream, input, &bar))? {
            (Err(RelayError::Sender(error)), _) => Err(error),
            (_, Err(failure)) => Err(failure.into()),
            (Err(RelayError::Output(error)), _) => bail!("the stream was not taken: {error}"),
            (Ok(bytes), Ok(_)) => Ok(bytes),
        }
    }

    /// Deletes the snapshot of a run that has failed, if the other side has no use for it. After a
    /// lost connection it may yet receive it.
    fn withdraw(&self, name: &str, error: &anyhow::Error) {
        let is_needed = |FolderState { bases, unfinished, .. }| {
            let mut known = bases.into_iter().chain(unfinished.map(|it| it.source));
            known.any(|source| source.name == name.as_bytes())
        };
        let has_ended = error.downcast_ref::<Failure>().is_none_or(|it| it.is_refusal);
        if has_ended && self.state().is_ok_and(|state| !is_needed(state)) {
            self.delete([name.into()].into_iter());
        }
    }

    fn delete(&self, names: impl Iterator<Item = OsString>) {
        for name in names {
            if let Err(error) = self.ask::<()>(SnapshotRequest::Delete(vec![name])) {
                log::warn!("an old snapshot stays for now: {error:#}");
            }
        }
    }
}
