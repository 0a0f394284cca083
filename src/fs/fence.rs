//! Keeps calls away from live inodes whose rows are being restored, and may disagree meanwhile.

use std::sync::Arc;

use roaring::RoaringTreemap;

use super::{Error, Result};

#[derive(Clone, Default)]
pub enum Fence {
    #[default]
    Down,
    All,
    Around(Arc<RoaringTreemap>),
}

impl Fence {
    /// A step must ask before it changes any row.
    pub fn admit(&self, ino: u64) -> Result<()> {
        match self {
            Self::Down => Ok(()),
            Self::Around(inodes) if !inodes.contains(ino) => Ok(()),
            _ => Err(Error::Fenced(ino)),
        }
    }
}
