//! The files of a shard: their names, their seeds, and where in them a stripe's sectors lie.
//!
//! A split shard keeps the code's lower layers in a second file. A healthy read then has nothing to
//! skip, and the first file is just what the top layer alone would store.

use std::ops::Range;
use std::sync::Arc;

use itertools::Itertools;

use super::payload::nonce;
use super::{BODY_BYTES, Layout, SECTOR_BYTES, SegmentInfo, sector};
use crate::crypto::{Nonce, Subkey};

pub const SHARD_FOLDER: &str = "shards";
/// Follows a shard's name in that of an empty file, while the shard is rebuilt in place.
pub const UNFINISHED: &str = ".unfinished";

/// One file of a shard. It begins with the shard's head.
#[derive(Clone, Debug)]
pub struct ShardPart {
    pub name: String,
    /// Those of each stripe's sectors that it holds.
    pub sectors: Range<usize>,
    seed: u64,
    /// The hash of the code in a second file, and zero in a first.
    layers: u64,
}

impl ShardPart {
    /// The files of a column, the top layer's first.
    pub fn all(segment: &SegmentInfo, layout: &Layout, column: usize) -> Vec<Self> {
        let Range { start, end } = layout.sectors_of_column(column);
        let firsts = [start, start + layout.second_file_start()];
        firsts.into_iter().filter(|&it| it < end).map(|it| Self::of(segment, layout, it)).collect()
    }

    /// The file that holds one of a stripe's sectors.
    pub fn of(segment: &SegmentInfo, layout: &Layout, sector: usize) -> Self {
        let (id, salt, column) = (segment.id, segment.salt, layout.column_of(sector));
        let Range { start, end } = layout.sectors_of_column(column);
        let split = start + layout.second_file_start();
        let name = Self::first_name(id, column);
        if sector < split {
            return Self {
                name,
                sectors: start..start + layout.first_file_sectors(),
                seed: sector::seed(&[id, salt, column as u64]),
                layers: 0,
            };
        }
        // Other lower layers for the same top one would have another name, and other checksums.
        let dimensions = layout.code.layers()[1..].iter().map(|it| it.dimension).join("-");
        let code = sector::hash(0, segment.code.as_bytes());
        let seed = sector::seed(&[id, salt, column as u64, code]);
        Self { name: format!("{name}.k{dimensions}"), sectors: split..end, seed, layers: code }
    }

    pub fn first_name(id: u64, column: usize) -> String {
        // Neighbours share a folder, which keeps a small pool's folders few.
        let folder = ((id >> 32) + (id >> 8)) & 0xFF;
        format!("{SHARD_FOLDER}/{folder:02x}/{id:016x}.{column}")
    }

    /// The segment and column that a file's name or path stands for.
    pub fn parse_name(name: &str) -> Option<(u64, usize)> {
        let name = name.strip_suffix(UNFINISHED).unwrap_or(name);
        let (id, rest) = name.rsplit('/').next()?.split_once('.').filter(|it| it.0.len() == 16)?;
        let (column, dimensions) = rest.split_once(".k").unwrap_or((rest, "1"));
        dimensions.split('-').all(|it| it.parse::<u8>().is_ok()).then_some(())?;
        Some((u64::from_str_radix(id, 16).ok()?, column.parse().ok()?))
    }

    /// The number that a stripe's sector has in the file, whose head is number 0.
    pub fn number(&self, stripe: u64, sector: usize) -> u64 {
        1 + stripe * self.sectors.len() as u64 + (sector - self.sectors.start) as u64
    }

    /// The seed of the checksum of the sector with this number.
    pub fn seed(&self, number: u64) -> u64 {
        self.seed.wrapping_add(number)
    }

    /// The file's length with so many stripes.
    pub fn bytes(&self, stripes: u64) -> u64 {
        self.number(stripes, self.sectors.start) * SECTOR_BYTES as u64
    }
}

/// Sets and tests the last bytes of one file's sectors.
///
/// In an encrypted pool, parity has a MAC there. It has no tag of its own, and a sector that passed
/// for right would spoil every decode that took it, with nothing to say which one it was.
pub struct Checksums {
    pub part: ShardPart,
    parity_key: Option<(Arc<Subkey>, Layout)>,
}

impl Checksums {
    pub fn of(segment: &SegmentInfo, layout: &Layout, part: ShardPart) -> Self {
        let key =
            layout.key.as_ref().map(|it| it.for_parity(segment.id, segment.salt, part.layers));
        Self { part, parity_key: key.map(|key| (key, layout.clone())) }
    }

    fn mac_key(&self, stripe: u64, sector: usize) -> Option<(&Subkey, Nonce)> {
        let (key, layout) =
            self.parity_key.as_ref().filter(|it| it.1.data_index(sector).is_none())?;
        Some((key, nonce(self.part.number(stripe, sector), layout.column_of(sector) as u32)))
    }

    pub fn set(&self, stripe: u64, sector: usize, bytes: &mut [u8]) {
        match self.mac_key(stripe, sector) {
            None => sector::set_checksum(bytes, self.part.seed(self.part.number(stripe, sector))),
            Some((key, nonce)) => {
                let (body, mac) = bytes.split_at_mut(BODY_BYTES);
                mac.copy_from_slice(&key.mac(nonce, body));
            }
        }
    }

    pub fn is_right(&self, stripe: u64, sector: usize, bytes: &[u8]) -> bool {
        match self.mac_key(stripe, sector) {
            None => sector::has_checksum(bytes, self.part.seed(self.part.number(stripe, sector))),
            Some((key, nonce)) => {
                bytes.split_last_chunk().is_some_and(|(body, mac)| key.has_mac(nonce, body, mac))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use flexfs::code::Code;

    use super::*;
    use crate::format::{Address, encode_stripe};

    fn segment(spec: &str, slices: usize, is_split: bool) -> (SegmentInfo, Layout) {
        let code = Code::new(&spec.parse().unwrap()).unwrap().into();
        let layout = Layout::new(code, slices).unwrap().split_if(is_split);
        let (start, code) = (Address { span: 1, offset: 0 }, layout.code_field());
        let (slices, disks) = (slices as u32, Vec::new());
        (SegmentInfo { id: 2, salt: 3, start, length: 0, code, slices, disks }, layout)
    }

    /// Each column's first file, for two stripes of the same payload.
    fn first_files(segment: &SegmentInfo, layout: &Layout) -> Vec<Vec<u8>> {
        let fill = |at: usize, into: &mut [u8]| fastrand::Rng::with_seed(at as u64).fill(into);
        let bytes = layout.payload_bytes() as usize;
        let stripes = [0, 1].map(|index| encode_stripe(segment, layout, index, bytes, fill));
        let file = |column| {
            let Range { start, end } = ShardPart::all(segment, layout, column)[0].sectors;
            stripes
                .iter()
                .flat_map(|it| &it[start * SECTOR_BYTES..end * SECTOR_BYTES])
                .copied()
                .collect()
        };
        (0..layout.columns()).map(file).collect()
    }

    #[test]
    fn other_lower_layers_leave_the_first_files_as_they_are_however_long_the_stripes() {
        let families = [
            &["mds:n=12,k=10", "mds:n=12,k=10/8", "mds:n=12,k=10/9", "mds:n=12,k=10/8/5"][..],
            &["mds:n=8,k=7", "mds:n=8,k=7/6"],
            &["lrc:n=12,k=10,r=5", "lrc:n=12,k=10/8,r=5"],
            &["lrc:n=12,k=6,r=2", "lrc:n=12,k=6/4,r=2"],
        ];
        let pairs = families.iter().flat_map(|specs| specs.iter().permutations(2));
        for (pair, slices) in pairs.cartesian_product([1, 2, 7]) {
            let (old, layout) = segment(pair[0], slices, true);
            let changed = layout.with_layers_of(segment(pair[1], 1, true).1.code).unwrap();
            let (code, slices) = (changed.code_field(), changed.slices as u32);
            let new = SegmentInfo { code, slices, ..old.clone() };
            let loaded = Layout::of(&new, |_| Ok(changed.code.clone())).unwrap();
            assert!(first_files(&old, &layout) == first_files(&new, &loaded), "{}", new.code);
            assert!(
                new.is_shard_head(3, &old.shard_head(3))
                    && !new.is_shard_head(2, &old.shard_head(3))
            );
            let data = (0..loaded.sectors()).filter_map(|sector| loaded.data_index(sector));
            assert!(data.eq(0..loaded.data_sectors()), "{}", new.code);
        }
    }

    #[test]
    fn layers_change_only_under_one_top_layer_that_is_a_file_of_its_own() {
        for (old, is_split, new) in [
            ("mds:n=12,k=10/8", false, "mds:n=12,k=10"),
            ("mds:n=12,k=10/8", true, "mds:n=12,k=8"),
            ("mds:n=12,k=10/8", true, "mds:n=11,k=10"),
            ("mds:n=12,k=10", true, "lrc:n=12,k=10/8,r=5"),
            ("pmds:n=6,k=4/3,s=1", true, "pmds:n=6,k=4,s=1"),
            ("msr:n=6,k=4/3", true, "msr:n=6,k=4"),
        ] {
            let code = segment(new, 1, true).1.code;
            assert!(segment(old, 4, is_split).1.with_layers_of(code).is_none(), "{old} to {new}");
        }
    }

    #[test]
    fn a_code_that_is_shortened_by_an_impossible_number_is_refused() {
        let (sound, layout) = segment("mds:n=12,k=10/8", 1, true);
        for ending in ["split shortened 4", "split shortened -1", "split shortened", "shortened 1"]
        {
            let segment =
                SegmentInfo { code: format!("mds:n=12,k=10/8 {ending}"), ..sound.clone() };
            assert!(Layout::of(&segment, |_| Ok(layout.code.clone())).is_err(), "{ending}");
        }
    }

    #[test]
    fn both_files_are_known_by_their_names_and_other_files_are_not() {
        let (segment, layout) = segment("mds:n=6,k=4/3/2", 1, true);
        let names =
            ShardPart::all(&segment, &layout, 5).into_iter().map(|it| it.name).collect_vec();
        assert_eq!(names, ["shards/00/0000000000000002.5", "shards/00/0000000000000002.5.k3-2"]);
        assert!(names.iter().all(|name| ShardPart::parse_name(name) == Some((2, 5))));
        for ending in [".keep", ".bak", ".k"] {
            assert_eq!(ShardPart::parse_name(&format!("{}{ending}", names[0])), None);
        }
    }
}
