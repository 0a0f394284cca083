//! What the kernel believes of live files that a restore has changed behind its back.
//!
//! It is told as soon as it can be. But calls that are under way by then were made on the old
//! state, and it keeps a file's size whatever it is told.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{Error, Node, Result};

type Name = (Node, Vec<u8>);

/// What the kernel has to be told of one restore. Dropping it says that it has been.
#[derive(Default)]
pub struct Outdated {
    pub nodes: Mutex<Vec<Node>>,
    /// Each with whether the kernel has looked it up again.
    pub names: Mutex<HashMap<Name, bool>>,
}

impl Outdated {
    pub fn add_name(&self, folder: u64, name: &[u8]) {
        self.names.lock().insert((Node(folder), name.into()), false);
    }
}

#[derive(Default)]
pub struct KernelBeliefs {
    untold: Vec<Weak<Outdated>>,
    /// Files for which it may choose a wrong offset to append at.
    pub resized: HashSet<u64>,
    /// Folders that have lost their names by a restore, and not by a call of its own.
    pub taken_away: HashSet<u64>,
}

impl KernelBeliefs {
    pub fn begin_restore(&mut self) -> Arc<Outdated> {
        let outdated = Arc::default();
        self.untold.retain(|it| it.strong_count() > 0);
        self.untold.push(Arc::downgrade(&outdated));
        outdated
    }

    fn untold(&self) -> impl Iterator<Item = Arc<Outdated>> {
        self.untold.iter().filter_map(Weak::upgrade)
    }

    pub fn are_outdated(&self) -> bool {
        self.untold().next().is_some()
    }

    /// The kernel answers this error by looking the name up again, and repeats its call.
    pub fn require_current(&self, folder: Node, name: &[u8]) -> Result<()> {
        let is_stale =
            |it: Arc<Outdated>| it.names.lock().get(&(folder, name.into())) == Some(&false);
        if self.untold().any(is_stale) { Err(Error::Stale) } else { Ok(()) }
    }

    pub fn note_lookup(&self, folder: Node, name: &[u8]) {
        for outdated in self.untold() {
            outdated.names.lock().entry((folder, name.into())).and_modify(|it| *it = true);
        }
    }

    pub fn forget(&mut self, ino: u64) {
        self.resized.remove(&ino);
        self.taken_away.remove(&ino);
    }
}
