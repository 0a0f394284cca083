//! What the rows say of snapshots that no person took, and of transfers that have not ended.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use uuid::Uuid;

use super::Time;
use super::stream::Place;

/// A folder of a snapshot, told from that of any other snapshot of any pool.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    pub pool: Uuid,
    pub generation: u32,
    /// Copies of a pool share its id, and count their generations alike.
    pub taken: Time,
    pub name: ByteBuf,
    /// From the pool's top.
    pub folder: ByteBuf,
}

/// Where a folder is replicated to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Destination {
    pub own_folder: ByteBuf,
    pub pool: Uuid,
    pub folder: ByteBuf,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    Scheduled {
        was_sent: bool,
    },
    Replication {
        to: Destination,
        /// As the user has written it.
        target: String,
    },
    Received {
        /// The inode of the folder that took the stream.
        top: u64,
        source: Source,
        /// The rules of retention that it came with. Only then may a later transfer prune it.
        keep: Option<String>,
    },
}

/// A stream that is being received.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transfer {
    /// From the pool's top.
    pub folder: ByteBuf,
    /// The inodes of that folder, and of the one above it.
    pub top: u64,
    pub parent: u64,
    /// The folder is made when the transfer ends.
    pub is_top_new: bool,
    /// Of the snapshot that it is to become.
    pub name: ByteBuf,
    pub began: Time,
    pub keep: Option<String>,
    pub source: Source,
    pub base: Vec<Source>,
    pub reached: Place,
    /// The first inode number of each run that is set aside for new files. Run `i` has 2^`i`.
    pub runs: Vec<u64>,
}

impl Transfer {
    /// The live folder whose settings and quotas it falls under.
    pub fn settled_folder(&self) -> u64 {
        if self.is_top_new { self.parent } else { self.top }
    }
}
