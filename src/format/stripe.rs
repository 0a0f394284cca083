//! The geometry of a segment's stripes: which sector of which shard holds what.
//!
//! A stripe's sectors are numbered column by column, in the order that they have in the shards.
//! Each symbol of the code is `slices` sectors long; the i-th sectors of all symbols form a slice,
//! which can be decoded on its own.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use flexfs::code::Code;

use super::sector::{self, HASH_BYTES};
use super::{BODY_BYTES, SECTOR_BYTES, SegmentInfo, ShardPart};
use crate::buffer::Buffer;

/// Users' bytes in a data sector.
pub const PAYLOAD_BYTES: usize = BODY_BYTES - HASH_BYTES;
const MAX_STRIPE_BYTES: usize = 64 << 20;
/// Narrow codes get shorter stripes rather than longer columns than this.
const USUAL_MAX_COLUMN_SECTORS: usize = 128;
/// Follows the spec in the description of a segment whose shards are split.
const SPLIT: &str = " split";

#[derive(Clone)]
pub struct Layout {
    pub code: Arc<Code>,
    pub slices: usize,
    /// Whether each shard keeps the lower layers in a file of their own.
    is_split: bool,
}

impl Layout {
    pub fn new(code: Arc<Code>, slices: usize) -> io::Result<Self> {
        let symbols = code.nodes() * code.rows() * code.sub_cells();
        let bytes = symbols.saturating_mul(slices).saturating_mul(SECTOR_BYTES);
        let problem = if code.data_cells().is_empty() || slices == 0 {
            "it does not store data as it is".into()
        } else if bytes > MAX_STRIPE_BYTES {
            format!("a stripe would take {} MiB, and the limit is 64 MiB", bytes.div_ceil(1 << 20))
        } else {
            return Ok(Self { code, slices, is_split: false });
        };
        Err(io::Error::other(format!("a pool cannot use the code {}: {problem}", code.spec())))
    }

    /// Stripes of about `data_sectors`.
    pub fn near(code: Arc<Code>, data_sectors: usize) -> io::Result<Self> {
        let least = Self::new(code, 1)?;
        let slices = (data_sectors / least.data_sectors())
            .min(USUAL_MAX_COLUMN_SECTORS / least.column_sectors());
        Self::new(least.code, slices.max(1))
    }

    /// As many stripes as this layout needs for `bytes`, shrunk until they barely hold them.
    pub fn fitted_to(&self, bytes: u64) -> Self {
        let bytes = bytes.max(1);
        let slice_bytes = self.payload_bytes() / self.slices as u64;
        let slices = bytes.div_ceil(self.stripes(bytes) * slice_bytes) as usize;
        Self { slices, ..self.clone() }
    }

    /// A code of one layer has nothing to split off.
    pub fn split_if(self, is_wanted: bool) -> Self {
        Self { is_split: is_wanted && self.code.layers().len() > 1, ..self }
    }

    /// What a segment's description says of its code.
    pub fn code_field(&self) -> String {
        format!("{}{}", self.code.spec(), if self.is_split { SPLIT } else { "" })
    }

    /// The spec in such a field, and whether the shards are split.
    pub fn parse_code_field(field: &str) -> (&str, bool) {
        field.strip_suffix(SPLIT).map_or((field, false), |spec| (spec, true))
    }

    pub fn columns(&self) -> usize {
        self.code.nodes()
    }

    pub fn cell_sectors(&self) -> usize {
        self.code.sub_cells() * self.slices
    }

    pub fn column_sectors(&self) -> usize {
        self.code.rows() * self.cell_sectors()
    }

    /// How many of a column's sectors lie in its shard's first file.
    pub fn first_file_sectors(&self) -> usize {
        let rows = if self.is_split { self.code.layers()[0].rows } else { self.code.rows() };
        rows * self.cell_sectors()
    }

    pub fn column_bytes(&self) -> usize {
        self.column_sectors() * SECTOR_BYTES
    }

    pub fn sectors(&self) -> usize {
        self.columns() * self.column_sectors()
    }

    pub fn data_sectors(&self) -> usize {
        self.code.data_cells().len() * self.cell_sectors()
    }

    pub fn payload_bytes(&self) -> u64 {
        (self.data_sectors() * PAYLOAD_BYTES) as u64
    }

    pub fn stripes(&self, payload_bytes: u64) -> u64 {
        payload_bytes.div_ceil(self.payload_bytes())
    }

    pub fn column_of(&self, sector: usize) -> usize {
        sector / self.column_sectors()
    }

    pub fn sectors_of_column(&self, column: usize) -> Range<usize> {
        column * self.column_sectors()..(column + 1) * self.column_sectors()
    }

    /// Where the stripe's `index`-th data sector lies.
    pub fn data_sector(&self, index: usize) -> usize {
        let cell_sectors = self.cell_sectors();
        self.code.data_cells()[index / cell_sectors] * cell_sectors + index % cell_sectors
    }

    /// The inverse of [`Self::data_sector`]; none for parity.
    pub fn data_index(&self, sector: usize) -> Option<usize> {
        let cell_sectors = self.cell_sectors();
        let cell = self.code.data_cells().binary_search(&(sector / cell_sectors)).ok()?;
        Some(cell * cell_sectors + sector % cell_sectors)
    }

    /// What a shard of so many stripes takes, with the head of each of its files.
    pub fn shard_bytes(&self, stripes: u64) -> u64 {
        (1 + u64::from(self.is_split)) * SECTOR_BYTES as u64 + stripes * self.column_bytes() as u64
    }

    /// Joins ascending sectors into runs that one call to one disk can read.
    pub fn runs(&self, sectors: impl IntoIterator<Item = usize>) -> Vec<Range<usize>> {
        let (column, first_file) = (self.column_sectors(), self.first_file_sectors());
        let begins_a_file = |sector: usize| [0, first_file].contains(&(sector % column));
        let mut runs: Vec<Range<usize>> = Vec::new();
        for sector in sectors {
            match runs.last_mut() {
                Some(run) if run.end == sector && !begins_a_file(sector) => {
                    run.end += 1;
                }
                _ => runs.push(sector..sector + 1),
            }
        }
        runs
    }

    /// The runs that hold some of a stripe's payload.
    pub fn payload_runs(&self, bytes: Range<usize>) -> Vec<Range<usize>> {
        let data = bytes.start / PAYLOAD_BYTES..bytes.end.div_ceil(PAYLOAD_BYTES);
        self.runs(data.map(|index| self.data_sector(index)))
    }
}

/// A whole stripe as it goes to the disks, column after column.
pub fn encode_stripe(
    segment: &SegmentInfo,
    layout: &Layout,
    index: u64,
    len: usize,
    fill: impl Fn(usize, &mut [u8]),
) -> Buffer {
    let mut stripe = Buffer::dirty(layout.sectors() * SECTOR_BYTES);
    let first_seed = segment.payload_seed().wrapping_add(index * layout.data_sectors() as u64);
    for data in 0..layout.data_sectors() {
        let coded = &mut stripe[layout.data_sector(data) * SECTOR_BYTES..][..BODY_BYTES];
        let offset = data * PAYLOAD_BYTES;
        let used = len.saturating_sub(offset).min(PAYLOAD_BYTES);
        if used > 0 {
            fill(offset, &mut coded[..used]);
        }
        coded[used..].fill(0);
        sector::set_checksum(coded, first_seed.wrapping_add(data as u64));
    }
    // The code runs over whole sectors. It works byte by byte, so what it makes of the place of
    // the final hashes touches nothing else.
    layout.code.encoder().run(&mut stripe, layout.slices * SECTOR_BYTES);
    for part in (0..layout.columns()).flat_map(|column| ShardPart::all(segment, layout, column)) {
        for at in part.sectors.clone() {
            let sector = &mut stripe[at * SECTOR_BYTES..][..SECTOR_BYTES];
            sector::set_checksum(sector, part.seed(part.number(index, at)));
        }
    }
    stripe
}

#[cfg(test)]
mod tests {
    use super::*;

    fn layout(spec: &str) -> Layout {
        Layout::near(Code::new(&spec.parse().unwrap()).unwrap().into(), 640).unwrap()
    }

    #[test]
    fn the_default_code_has_cells_of_64_kib_and_fills_column_by_column() {
        let layout = layout("mds:n=12,k=10/8");
        assert_eq!(layout.cell_sectors() * SECTOR_BYTES, 64 << 10);
        let runs = layout.runs((0..layout.data_sectors()).map(|index| layout.data_sector(index)));
        assert_eq!(runs, (0..10).map(|column| column * 80..column * 80 + 64).collect::<Vec<_>>());
        assert_eq!(layout.data_index(80), Some(64));
        assert_eq!(layout.data_index(64), None);
    }

    #[test]
    fn a_fitted_layout_pads_less_than_one_slice_a_stripe() {
        let usual = layout("mds:n=12,k=10/8");
        for bytes in [1, 163_200, 163_201, 2_611_200, 2_611_201, 9_000_000] {
            let fitted = usual.fitted_to(bytes);
            let stripes = fitted.stripes(bytes);
            assert_eq!(stripes, usual.stripes(bytes));
            assert!(stripes * fitted.payload_bytes() - bytes < stripes * 163_200);
        }
    }
}
