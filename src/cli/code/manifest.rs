//! `manifest.json`: how a file was cut up, and the hashes that tell sound rows from damaged ones.
//! It is input like any other, so nothing in it is believed unchecked.

use std::fs::File;
use std::hash::Hasher;
use std::io::{BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use flexfs::code::Code;
use twox_hash::XxHash3_64;

pub const NAME: &str = "manifest.json";
const FORMAT: u32 = 1;
const MAX_MANIFEST_BYTES: u64 = 1 << 20;
/// A larger file is cut into several stripes, which bounds the memory in use.
const MAX_STRIPE_BYTES: usize = 16 << 20;

#[derive(serde::Serialize, serde::Deserialize)]
pub struct Manifest {
    format: u32,
    code: String,
    pub file_bytes: u64,
    pub symbol_bytes: usize,
    pub file_xxh3: String,
    /// For each node, the hash of each of its rows.
    pub rows_xxh3: Vec<Vec<String>>,
}

/// A running hash, in the form that a manifest holds.
#[derive(Clone, Default)]
pub struct Digest(XxHash3_64);

impl Digest {
    pub fn add(&mut self, bytes: &[u8]) {
        self.0.write(bytes);
    }

    pub fn text(&self) -> String {
        format!("{:016x}", self.0.finish())
    }
}

impl Manifest {
    /// A manifest without its hashes. It has the fewest stripes, and the least padding for those.
    pub fn new(code: &Code, file_bytes: u64) -> Manifest {
        let data_symbols = (code.data_cells().len() * code.sub_cells()) as u64;
        let bytes_per_symbol = file_bytes.div_ceil(data_symbols).max(1);
        let stripes = bytes_per_symbol.div_ceil(max_symbol_bytes(code) as u64);
        Manifest {
            format: FORMAT,
            code: code.spec().to_string(),
            file_bytes,
            symbol_bytes: bytes_per_symbol.div_ceil(stripes) as usize,
            file_xxh3: String::new(),
            rows_xxh3: Vec::new(),
        }
    }

    pub fn read(dir: &Path) -> Result<(Manifest, Code)> {
        let path = dir.join(NAME);
        Manifest::parse(&path).map_err(|error| {
            anyhow!(
                "cannot use {}: {error:#}\n  \
                 Name a folder that `flexfs code encode` wrote, or restore this file from a copy",
                path.display()
            )
        })
    }

    fn parse(path: &Path) -> Result<(Manifest, Code)> {
        ensure!(path.metadata()?.is_file(), "it is not a regular file");
        let text = BufReader::new(File::open(path)?.take(MAX_MANIFEST_BYTES));
        let fields: serde_json::Value = serde_json::from_reader(text).context("it is not JSON")?;
        if let Some(format) = fields["format"].as_u64() {
            ensure!(
                format == u64::from(FORMAT),
                "it has format {format}, and this flexfs reads {FORMAT}"
            );
        }
        let manifest: Manifest = serde_json::from_value(fields)?;
        let code = Code::new(&manifest.code.parse()?)?;
        let sizes = 1..=max_symbol_bytes(&code);
        ensure!(sizes.contains(&manifest.symbol_bytes), "symbol_bytes is out of range");
        ensure!(i64::try_from(manifest.file_bytes).is_ok(), "file_bytes is out of range");
        let hashes = &manifest.rows_xxh3;
        let fits = hashes.len() == code.nodes() && hashes.iter().all(|h| h.len() == code.rows());
        ensure!(fits, "it does not have one hash for each row of each node");
        Ok((manifest, code))
    }

    pub fn cell_bytes(&self, code: &Code) -> usize {
        code.sub_cells() * self.symbol_bytes
    }

    pub fn stripes(&self, code: &Code) -> u64 {
        self.file_bytes.div_ceil((code.data_cells().len() * self.cell_bytes(code)) as u64)
    }

    /// The size of a row's file, which holds its cell of each stripe in turn.
    pub fn row_bytes(&self, code: &Code) -> u64 {
        self.stripes(code) * self.cell_bytes(code) as u64
    }
}

fn max_symbol_bytes(code: &Code) -> usize {
    MAX_STRIPE_BYTES / (code.nodes() * code.rows() * code.sub_cells())
}
