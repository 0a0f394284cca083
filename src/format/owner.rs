//! The end of a bucket's label, which says what mount may write there.

use serde::{Deserialize, Serialize};

use super::sector::{self, Magic};
use crate::buffer::Buffer;

const MAGIC: &Magic = b"FLEXOWNR";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    /// Random for each mount.
    pub mount: u64,
    /// Random for each label, and committed before it. An older copy of the pool does not know it.
    pub token: u64,
    pub site: Site,
}

/// Where a pool's own disks are, in hashes that a copy of them does not share.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Site {
    /// Of each disk's id, file system and inode.
    pub folders: Vec<u64>,
    /// Of the machine's id and each disk's path. Disks may swap those.
    pub places: Vec<u64>,
}

impl Owner {
    pub fn encode(&self) -> Buffer {
        sector::frame(MAGIC, &postcard::to_stdvec(self).expect("owners serialise"))
    }

    pub fn decode(frame: &[u8]) -> Option<Self> {
        postcard::from_bytes(sector::unframe(MAGIC, frame)?).ok()
    }
}

impl Site {
    /// How many of its folders, and how many of its places, another has too.
    fn shared_with(&self, other: &Self) -> [usize; 2] {
        [(&self.folders, &other.folders), (&self.places, &other.places)]
            .map(|(own, its)| own.iter().filter(|it| its.contains(it)).count())
    }

    /// Whether most of its disks were there earlier.
    pub fn continues(&self, earlier: &Self) -> bool {
        self.shared_with(earlier).iter().all(|shared| 2 * shared > self.folders.len())
    }

    pub fn is_within(&self, other: &Self) -> bool {
        self.shared_with(other) == [self.folders.len(); 2]
    }
}

#[test]
fn a_site_outlasts_a_new_disk_and_is_not_that_of_a_copy() {
    let site = |folders: [u64; 3], places: [u64; 3]| Site {
        folders: folders.into(),
        places: places.into(),
    };
    let first = site([1, 2, 3], [4, 5, 6]);
    let (replaced, swapped) = (site([1, 2, 9], [4, 5, 6]), site([1, 2, 3], [6, 4, 5]));
    assert!(replaced.continues(&first) && !replaced.is_within(&first) && swapped.is_within(&first));
    assert!(!site([1, 8, 9], [4, 5, 6]).continues(&first));
    assert!(!site([1, 2, 3], [4, 8, 9]).continues(&first));
}
