//! The geometry of a segment's stripes: which sector of which shard holds what.
//!
//! A stripe's sectors are numbered column by column, in the order that they have in the shards.
//! Each symbol of the code is `slices` sectors long; the i-th sectors of all symbols form a slice,
//! which can be decoded on its own.
//!
//! Layers that are added later group the top layer's sectors into rows. Where those do not come out
//! even, the code is shortened: each column's top layer ends in zeros that are not stored.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use flexfs::code::{Code, Spec};

use super::{
    BODY_BYTES, Checksums, PayloadCodec, SECTOR_BYTES, SegmentInfo, ShardPart, sector_payload_bytes,
};
use crate::buffer::Buffer;
use crate::crypto::PoolKey;

const MAX_STRIPE_BYTES: usize = 64 << 20;
/// Narrow codes get shorter stripes rather than longer columns than this.
const USUAL_MAX_COLUMN_SECTORS: usize = 128;
const MAX_BUCKET_COLUMN_SECTORS: usize = 1024;
/// Follows the spec in the description of a segment whose shards are split.
const SPLIT: &str = " split";
/// Follows that, before the number of sectors by which the top layer is shortened.
const SHORTENED: &str = " shortened ";

#[derive(Clone)]
pub struct Layout {
    pub code: Arc<Code>,
    pub slices: usize,
    /// Whether each shard keeps the lower layers in a file of their own.
    is_split: bool,
    /// How many sectors at the end of each column's top layer are not stored.
    shortened_by: usize,
    /// Of an encrypted pool, whose sectors hold less.
    pub key: Option<Arc<PoolKey>>,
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
            return Ok(Self { code, slices, is_split: false, shortened_by: 0, key: None });
        };
        Err(io::Error::other(format!("a pool cannot use the code {}: {problem}", code.spec())))
    }

    /// Stripes of about `data_sectors`.
    pub fn near(code: Arc<Code>, data_sectors: usize) -> io::Result<Self> {
        Self::near_within(code, data_sectors, USUAL_MAX_COLUMN_SECTORS)
    }

    /// The same for buckets, where each request costs money and a round trip.
    pub fn near_for_buckets(code: Arc<Code>, data_sectors: usize) -> io::Result<Self> {
        Self::near_within(code, data_sectors, MAX_BUCKET_COLUMN_SECTORS)
    }

    fn near_within(
        code: Arc<Code>,
        data_sectors: usize,
        column_sectors: usize,
    ) -> io::Result<Self> {
        let least = Self::new(code, 1)?;
        let slices =
            (data_sectors / least.data_sectors()).min(column_sectors / least.column_sectors());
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

    pub fn with_key(self, key: Option<Arc<PoolKey>>) -> Self {
        Self { key, ..self }
    }

    /// The layout under another code that has the same first files, if there is one.
    pub fn with_layers_of(&self, code: Arc<Code>) -> Option<Self> {
        let is_top_apart = self.is_split || self.code.layers().len() == 1;
        if !is_top_apart || self.code.spec().top_layer()? != code.spec().top_layer()? {
            return None;
        }
        let (sectors, rows) = (self.first_file_sectors(), code.layers()[0].rows);
        let layout = Self::new(code, sectors.div_ceil(rows)).ok()?.split_if(true);
        let layout = layout.with_key(self.key.clone());
        Some(Self { shortened_by: sectors.next_multiple_of(rows) - sectors, ..layout })
    }

    /// What a segment's description says of its code.
    pub fn code_field(&self) -> String {
        let field = format!("{}{}", self.code.spec(), if self.is_split { SPLIT } else { "" });
        match self.shortened_by {
            0 => field,
            sectors => format!("{field}{SHORTENED}{sectors}"),
        }
    }

    /// The layout that a description stands for.
    pub fn of(
        segment: &SegmentInfo,
        code_of: impl FnOnce(&Spec) -> io::Result<Arc<Code>>,
    ) -> io::Result<Self> {
        let (field, sectors) = segment.code.split_once(SHORTENED).unwrap_or((&segment.code, "0"));
        let (spec, is_split) = field.strip_suffix(SPLIT).map_or((field, false), |it| (it, true));
        let code = code_of(&spec.parse().map_err(io::Error::other)?)?;
        let layout = Self::new(code, segment.slices as usize)?.split_if(is_split);
        let can_be_shortened = layout.is_split && layout.code.spec().top_layer().is_some();
        let limit = if can_be_shortened { layout.code.layers()[0].rows } else { 1 };
        match sectors.parse() {
            Ok(shortened_by) if shortened_by < limit => Ok(Self { shortened_by, ..layout }),
            _ => Err(io::Error::other(format!("{:?} is no segment's code", segment.code))),
        }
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

    /// Where in a column the sectors of its shard's second file begin.
    pub fn second_file_start(&self) -> usize {
        let rows = if self.is_split { self.code.layers()[0].rows } else { self.code.rows() };
        rows * self.cell_sectors()
    }

    /// How many of a column's sectors lie in its shard's first file.
    pub fn first_file_sectors(&self) -> usize {
        self.second_file_start() - self.shortened_by
    }

    pub fn second_file_sectors(&self) -> usize {
        self.column_sectors() - self.second_file_start()
    }

    /// How many of a column's sectors lie in either.
    pub fn stored_sectors(&self) -> usize {
        self.column_sectors() - self.shortened_by
    }

    /// How many of its column's stored sectors come before one.
    pub fn stored_index(&self, sector: usize) -> usize {
        let at = sector % self.column_sectors();
        if at < self.second_file_start() { at } else { at - self.shortened_by }
    }

    /// The sectors that are zeros, and are not stored.
    pub fn unstored(&self) -> impl Iterator<Item = Range<usize>> {
        let columns = if self.shortened_by > 0 { self.columns() } else { 0 };
        let end = |column| self.sectors_of_column(column).start + self.second_file_start();
        (0..columns).map(end).map(|end| end - self.shortened_by..end)
    }

    fn is_stored(&self, sector: usize) -> bool {
        self.shortened_by == 0
            || !(self.first_file_sectors()..self.second_file_start())
                .contains(&(sector % self.column_sectors()))
    }

    /// What a stripe adds to a shard.
    pub fn column_bytes(&self) -> usize {
        self.stored_sectors() * SECTOR_BYTES
    }

    pub fn sectors(&self) -> usize {
        self.columns() * self.column_sectors()
    }

    pub fn data_sectors(&self) -> usize {
        self.code.data_cells().len() * self.cell_sectors()
            - self.code.layers()[0].dimension * self.shortened_by
    }

    /// Users' bytes in a data sector.
    pub fn sector_payload_bytes(&self) -> usize {
        sector_payload_bytes(self.key.is_some())
    }

    pub fn payload_bytes(&self) -> u64 {
        (self.data_sectors() * self.sector_payload_bytes()) as u64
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
    pub fn data_sector(&self, mut index: usize) -> usize {
        if self.shortened_by > 0 {
            index += index / self.first_file_sectors() * self.shortened_by;
        }
        let cell_sectors = self.cell_sectors();
        self.code.data_cells()[index / cell_sectors] * cell_sectors + index % cell_sectors
    }

    /// The inverse of [`Self::data_sector`]; none for parity, and for what is not stored.
    pub fn data_index(&self, sector: usize) -> Option<usize> {
        let cell_sectors = self.cell_sectors();
        let cell = self.code.data_cells().binary_search(&(sector / cell_sectors)).ok()?;
        let index = cell * cell_sectors + sector % cell_sectors;
        self.is_stored(sector).then(|| index - index / self.second_file_start() * self.shortened_by)
    }

    /// The number that a stripe's `index`-th data sector has in its segment.
    pub fn data_number(&self, stripe: u64, index: usize) -> u64 {
        stripe * self.data_sectors() as u64 + index as u64
    }

    /// What a shard of so many stripes takes, with the head of each of its files.
    pub fn shard_bytes(&self, stripes: u64) -> u64 {
        (1 + u64::from(self.is_split)) * SECTOR_BYTES as u64 + stripes * self.column_bytes() as u64
    }

    /// What all shards take together.
    pub fn stored_bytes(&self, payload_bytes: u64) -> u64 {
        self.shard_bytes(self.stripes(payload_bytes)) * self.columns() as u64
    }

    /// Joins those of some ascending sectors that are stored into runs that one call to one disk
    /// can read.
    pub fn runs(&self, sectors: impl IntoIterator<Item = usize>) -> Vec<Range<usize>> {
        let (column, second_file) = (self.column_sectors(), self.second_file_start());
        let begins_a_file = |sector: usize| [0, second_file].contains(&(sector % column));
        let mut runs: Vec<Range<usize>> = Vec::new();
        for sector in sectors.into_iter().filter(|&sector| self.is_stored(sector)) {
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
        let each = self.sector_payload_bytes();
        let data = bytes.start / each..bytes.end.div_ceil(each);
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
    let (codec, each) =
        (PayloadCodec::of(segment, layout.key.as_deref()), layout.sector_payload_bytes());
    encode_stripe_from(segment, layout, index, |data, body| {
        let used = len.saturating_sub(data * each).min(each);
        if used > 0 {
            fill(data * each, &mut body[..used]);
        }
        body[used..].fill(0);
        codec.seal(layout.data_number(index, data), body);
    })
}

/// The same from the bodies of its data sectors, which `fill` gives by their indexes.
pub fn encode_stripe_from(
    segment: &SegmentInfo,
    layout: &Layout,
    index: u64,
    fill: impl Fn(usize, &mut [u8]),
) -> Buffer {
    let mut stripe = Buffer::dirty(layout.sectors() * SECTOR_BYTES);
    for data in 0..layout.data_sectors() {
        fill(data, &mut stripe[layout.data_sector(data) * SECTOR_BYTES..][..BODY_BYTES]);
    }
    layout.unstored().for_each(|it| stripe[it.start * SECTOR_BYTES..it.end * SECTOR_BYTES].fill(0));
    // The code runs over whole sectors. It works byte by byte, so what it makes of the place of
    // the final hashes touches nothing else.
    layout.code.encoder().run(&mut stripe, layout.slices * SECTOR_BYTES);
    for part in (0..layout.columns()).flat_map(|column| ShardPart::all(segment, layout, column)) {
        let checksums = Checksums::of(segment, layout, part);
        for at in checksums.part.sectors.clone() {
            checksums.set(index, at, &mut stripe[at * SECTOR_BYTES..][..SECTOR_BYTES]);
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
