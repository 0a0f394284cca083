//! A folder of row files, as `decode` and `repair` read it, and files that appear whole or not at
//! all.

use std::fs::{File, Permissions};
use std::io::Write;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use flexfs::code::{CellSet, Code, Unrecoverable};
use itertools::Itertools;
use tempfile::NamedTempFile;

use super::manifest::{Digest, Manifest, NAME};

pub fn node_path(dir: &Path, node: usize) -> PathBuf {
    dir.join(format!("node-{}", node + 1))
}

pub fn row_path(dir: &Path, code: &Code, cell: usize) -> PathBuf {
    node_path(dir, cell / code.rows()).join(format!("row-{}", cell % code.rows() + 1))
}

/// Why one try at restoring something did not succeed.
pub enum Setback {
    TooFewRows,
    /// A row could not be read, or the result does not match the manifest.
    Damage,
    Fatal(anyhow::Error),
}

impl From<Unrecoverable> for Setback {
    fn from(_: Unrecoverable) -> Setback {
        Setback::TooFewRows
    }
}

impl From<anyhow::Error> for Setback {
    fn from(error: anyhow::Error) -> Setback {
        Setback::Fatal(error)
    }
}

pub struct Folder {
    pub dir: PathBuf,
    pub manifest: Manifest,
    pub code: Code,
    /// For each cell, its row's file, unless that is known to be missing or damaged.
    rows: Vec<Option<File>>,
    /// For each node, the bytes read from it so far.
    pub read_bytes: Vec<u64>,
}

impl Folder {
    pub fn open(dir: &Path) -> Result<Folder> {
        let (manifest, code) = Manifest::read(dir)?;
        let open = |cell| {
            let path = row_path(dir, &code, cell);
            let status = path.metadata().ok()?;
            let fits = status.is_file() && status.len() == manifest.row_bytes(&code);
            fits.then(|| File::open(path).ok())?
        };
        let rows = (0..code.nodes() * code.rows()).map(open).collect();
        Ok(Folder { dir: dir.to_owned(), read_bytes: vec![0; code.nodes()], manifest, code, rows })
    }

    pub fn cell_bytes(&self) -> usize {
        self.manifest.cell_bytes(&self.code)
    }

    pub fn stripes(&self) -> u64 {
        self.manifest.stripes(&self.code)
    }

    pub fn usable(&self) -> CellSet {
        self.rows.iter().positions(Option::is_some).collect()
    }

    /// The rows that are known to be missing or damaged, as paths within the folder.
    pub fn lost_rows(&self) -> Vec<String> {
        let name = |cell| row_path(Path::new(""), &self.code, cell).display().to_string();
        self.rows.iter().positions(Option::is_none).map(name).collect()
    }

    pub fn matches(&self, cell: usize, digest: &Digest) -> bool {
        self.manifest.rows_xxh3[cell / self.code.rows()][cell % self.code.rows()] == digest.text()
    }

    /// Fills the `symbols` of `buffer` from stripe number `stripe`. Ascending runs are read as one.
    pub fn read(
        &mut self,
        stripe: u64,
        symbols: &[usize],
        buffer: &mut [u8],
    ) -> Result<(), Setback> {
        let (width, size) = (self.code.sub_cells(), self.manifest.symbol_bytes);
        for run in symbols.chunk_by(|&a, &b| a + 1 == b && b % width != 0) {
            let bytes = &mut buffer[run[0] * size..][..run.len() * size];
            self.read_cell(stripe, run[0] / width, run[0] % width * size, bytes)?;
        }
        Ok(())
    }

    /// Runs `attempt`, which checks its own result. Only if that is wrong are all the rows read to
    /// find the damaged ones, so a repair reads no more than its plan.
    pub fn restore<T>(
        &mut self,
        what: &str,
        mut attempt: impl FnMut(&mut Folder) -> Result<T, Setback>,
    ) -> Result<T> {
        let mut outcome = attempt(self);
        if let Err(Setback::Damage) = outcome {
            for cell in self.usable().iter() {
                if !self.is_sound(cell) {
                    self.rows[cell] = None;
                }
            }
            outcome = attempt(self);
        }
        outcome.map_err(|setback| match setback {
            Setback::TooFewRows => anyhow!("cannot restore {what}: {}", self.shortage()),
            Setback::Damage => anyhow!(
                "cannot restore {what}: the rows give bytes that do not match {}\n  \
                 Restore that file from a copy",
                self.dir.join(NAME).display()
            ),
            Setback::Fatal(error) => error,
        })
    }

    fn read_cell(
        &mut self,
        stripe: u64,
        cell: usize,
        at: usize,
        to: &mut [u8],
    ) -> Result<(), Setback> {
        let file = self.rows[cell].as_ref().expect("plans read only usable cells");
        let offset = stripe * self.cell_bytes() as u64 + at as u64;
        self.read_bytes[cell / self.code.rows()] += to.len() as u64;
        file.read_exact_at(to, offset).map_err(|_| Setback::Damage)
    }

    fn is_sound(&mut self, cell: usize) -> bool {
        let (mut digest, mut bytes) = (Digest::default(), vec![0; self.cell_bytes()]);
        let is_readable = (0..self.stripes()).all(|stripe| {
            self.read_cell(stripe, cell, 0, &mut bytes).map(|()| digest.add(&bytes)).is_ok()
        });
        is_readable && self.matches(cell, &digest)
    }

    fn shortage(&self) -> String {
        let lost = self.rows.iter().positions(Option::is_none).collect_vec();
        let nodes = lost.iter().map(|cell| cell / self.code.rows() + 1).dedup().join(", ");
        let layers = self.code.layers().iter();
        let mut needs =
            layers.map(|layer| format!("rows 1 to {} of {}", layer.rows, layer.threshold));
        format!(
            "{} of the {} rows in {} are missing or damaged (on nodes {nodes})\n  \
             Bring some back: it is enough to have {} nodes",
            lost.len(),
            self.rows.len(),
            self.dir.display(),
            needs.join(" nodes, or ")
        )
    }
}

/// A file that takes its name only when it is complete, and otherwise leaves no trace.
pub struct Draft {
    file: NamedTempFile,
    path: PathBuf,
    pub digest: Digest,
}

impl Draft {
    /// A draft of `path`, kept meanwhile in `dir`, which is on the same file system.
    pub fn new(dir: &Path, path: PathBuf) -> Result<Draft> {
        let mut builder = tempfile::Builder::new();
        builder.prefix(".flexfs-").permissions(Permissions::from_mode(0o666));
        let file = builder.tempfile_in(dir).map_err(|error| {
            let (dir, cause) = (dir.display(), error.kind());
            anyhow!(
                "cannot write in {dir}: {cause}\n  \
                 Name a folder that exists and that you may change"
            )
        })?;
        Ok(Draft { file, path, digest: Digest::default() })
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.digest.add(bytes);
        let written = self.file.as_file().write_all(bytes);
        written.with_context(|| format!("cannot write {}", self.path.display()))
    }

    /// Gives the file its name, in a folder that is made if need be.
    pub fn publish(self) -> Result<()> {
        let Draft { file, path, .. } = self;
        let publish = || {
            file.as_file().sync_data()?;
            path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
            file.persist(&path).map(drop).map_err(|error| error.error)
        };
        publish().with_context(|| format!("cannot write {}", path.display()))
    }
}
