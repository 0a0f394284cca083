//! `snapshot create`, `delete`, `list`, `diff`, `rollback` and `mount`.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use serde::Serialize;
use unicode_width::UnicodeWidthStr;

use super::jobs::PoolArgs;
use super::{WrongUsage, inside, print, slips};
use crate::daemon::{
    ChangeInfo, Client, Request, SnapshotListing, SnapshotRequest, StreamRequest, paths,
};
use crate::fs::SNAPSHOTS_NAME;
use crate::text::{Bytes, name_of, printable, quoted};

#[derive(clap::Subcommand)]
pub enum SnapshotCommand {
    /// Freeze the pool as it is now, under MNT/.snapshots/NAME
    Create {
        #[command(flatten)]
        pool: PoolArgs,
        /// The snapshot's name [default: the time, which is printed]
        name: Option<OsString>,
    },
    /// Delete snapshots, and free what they alone hold
    #[command(alias = "destroy")]
    Delete {
        /// The mount point, or any path in the pool
        #[arg(value_name = "MNT")]
        point: PathBuf,
        /// If one of them cannot be deleted, none is
        #[arg(required = true, value_name = "NAME")]
        names: Vec<OsString>,
    },
    /// List the snapshots, oldest first, with what deleting each would free
    List(PoolArgs),
    /// Show what has been added, removed, renamed or modified between two snapshots
    Diff {
        #[command(flatten)]
        pool: PoolArgs,
        /// The snapshot to compare with
        #[arg(value_name = "A")]
        old: OsString,
        /// The other one [default: the pool as it is now]
        #[arg(value_name = "B")]
        new: Option<OsString>,
    },
    /// Make the pool, or one path in it, what it was in a snapshot; later snapshots stay
    Rollback {
        #[command(flatten)]
        pool: PoolArgs,
        /// The snapshot
        name: OsString,
        /// A file or a folder in the pool, or its path from the pool's top [default: all]
        path: Option<PathBuf>,
        /// Do not ask
        #[arg(long)]
        yes: bool,
    },
    /// Show a snapshot with the live inode numbers, for backup programs, until `flexfs unmount DIR`
    Mount {
        /// The mount point, or any path in the pool
        #[arg(value_name = "MNT")]
        point: PathBuf,
        /// The snapshot
        name: OsString,
        /// An empty or new folder outside the pool; use the same one for each backup
        dir: PathBuf,
    },
}

impl fmt::Display for SnapshotListing {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let names = Vec::from_iter(self.snapshots.iter().map(|it| printable(&it.name)));
        let widest = names.iter().map(|name| name.width()).max().unwrap_or(0);
        for (it, name) in self.snapshots.iter().zip(names) {
            let (room, used) = (" ".repeat(widest - name.width()), Bytes(it.used_bytes));
            let target = it.target.as_ref().map_or(String::new(), |it| format!(" to {it:?}"));
            writeln!(out, "{}  {name}{room}  {used:>9} used  {}{target}", it.taken, it.kind)?;
        }
        if self.snapshots.is_empty() {
            writeln!(out, "no snapshots")?;
        }
        for it in &self.unfinished {
            let (name, folder, used) = (&it.name, &it.folder, Bytes(it.used_bytes));
            writeln!(
                out,
                "unfinished: {name:?} into {folder:?}, {used} used, --resume {}",
                it.resume
            )?;
        }
        Ok(())
    }
}

#[derive(Serialize)]
struct Changes {
    changes: Vec<ChangeInfo>,
}

impl fmt::Display for Changes {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for ChangeInfo { path, kind, from } in &self.changes {
            let from = from.as_ref().map_or(String::new(), |from| printable(from) + " -> ");
            writeln!(out, "{:8}  {from}{}", name_of(kind), printable(path))?;
        }
        if self.changes.is_empty() { write!(out, "no changes") } else { Ok(()) }
    }
}

/// What a command has done with a snapshot.
#[derive(Serialize)]
pub struct Done {
    pub name: String,
    #[serde(skip)]
    pub summary: String,
}

impl fmt::Display for Done {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}", printable(&self.summary))
    }
}

impl SnapshotCommand {
    pub fn run(self) -> Result<()> {
        use SnapshotRequest::*;
        match self {
            Self::Create { pool, name: Some(name) } => {
                pool.client()?.ask::<()>(&Request::CreateSnapshot(name.clone()))?;
                let done = Done { name: name.to_string_lossy().into(), summary: String::new() };
                if pool.json { print(&done, true) } else { Ok(()) }
            }
            Self::Create { pool, name: None } => {
                let name: String = pool.client()?.ask(&Request::Snapshot(CreateTimed(None)))?;
                print(&Done { summary: name.clone(), name }, pool.json)
            }
            Self::Delete { point, names } => {
                Client::at(&point)?.ask(&Request::Snapshot(Delete(names)))
            }
            Self::List(pool) => {
                print(&pool.client()?.ask::<SnapshotListing>(&Request::Snapshot(List))?, pool.json)
            }
            Self::Diff { pool, old, new } => {
                let mut answers = pool.client()?.open_stream(StreamRequest::Diff { old, new })?;
                let changes = std::iter::from_fn(|| answers.response().transpose());
                let mut changes = changes.collect::<Result<Vec<ChangeInfo>>>()?;
                changes.sort();
                print(&Changes { changes }, pool.json)
            }
            Self::Rollback { pool, name, path, yes } => roll_back(&pool, name, path, yes),
            Self::Mount { point, name, dir } => {
                let mount = Mount { name, point: paths::resolve(&dir)?.into() };
                Client::at(&point)?.ask(&Request::Snapshot(mount))
            }
        }
    }
}

fn roll_back(pool: &PoolArgs, name: OsString, path: Option<PathBuf>, yes: bool) -> Result<()> {
    let client = pool.client()?;
    let top = quoted(&client.mounted.point);
    if path.is_none() && inside::is_below_the_top(&pool.point)? {
        bail!(WrongUsage(format!(
            "{:?} is only a part of the pool, and this would roll back all of it\n  \
             Give that path again after the snapshot's name, or for the whole pool give {top}.",
            pool.point
        )));
    }
    let path = path.map(|it| inside::path(&client, &it)).transpose()?.unwrap_or_default();
    // A path in the snapshot itself stands for the live one.
    let in_snapshot = Path::new(OsStr::from_bytes(SNAPSHOTS_NAME)).join(&name);
    let live = Path::new(&path).strip_prefix(in_snapshot).ok().filter(|it| *it != Path::new(""));
    let path: OsString = live.map_or(path.clone(), Into::into);
    let find = SnapshotRequest::Find { name: name.clone(), path: path.clone() };
    client.ask::<()>(&Request::Snapshot(find))?;
    if !yes {
        let what = if path.is_empty() { "the whole pool".into() } else { format!("{path:?}") };
        eprintln!(
            "This makes {what} at {top} what it was in the snapshot {name:?}.\n\
             What has changed there since is lost, unless a later snapshot has it."
        );
    }
    slips::require_consent(yes)?;
    let summary =
        client.ask(&Request::Snapshot(SnapshotRequest::RollBack { name: name.clone(), path }))?;
    print(&Done { name: name.to_string_lossy().into(), summary }, pool.json)
}
