//! `flexfs code encode`: a file in, a folder of rows out.

use std::fmt;
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use flexfs::code::Code;

use super::folder::{Draft, row_path};
use super::manifest::{Digest, Manifest, NAME};

#[derive(serde::Serialize)]
pub struct Report {
    code: String,
    file_bytes: u64,
    nodes: usize,
    rows: usize,
    row_bytes: u64,
}

pub fn run(code: &Code, file: &Path, dir: &Path) -> Result<Report> {
    code.prove()?;
    let (mut source, file_bytes) = open(file).with_context(|| cannot_read(file))?;
    let mut manifest = Manifest::new(code, file_bytes);
    prepare(dir)?;
    let draft = |cell| Draft::new(dir, row_path(dir, code, cell));
    let mut rows = (0..code.nodes() * code.rows()).map(draft).collect::<Result<Vec<_>>>()?;

    let cell_bytes = manifest.cell_bytes(code);
    let mut stripe = vec![0; rows.len() * cell_bytes];
    let (mut digest, mut left) = (Digest::default(), file_bytes);
    for _ in 0..manifest.stripes(code) {
        for &cell in code.data_cells() {
            let length = left.min(cell_bytes as u64);
            let (data, padding) =
                stripe[cell * cell_bytes..][..cell_bytes].split_at_mut(length as usize);
            source.read_exact(data).with_context(|| cannot_read(file))?;
            padding.fill(0);
            digest.add(data);
            left -= length;
        }
        code.encoder().run(&mut stripe, manifest.symbol_bytes);
        rows.iter_mut()
            .zip(stripe.chunks(cell_bytes))
            .try_for_each(|(row, cell)| row.append(cell))?;
    }
    ensure!(
        source.read(&mut [0]).with_context(|| cannot_read(file))? == 0,
        "{} is longer than its size said\n  Encode a copy that nothing writes to",
        file.display()
    );

    let hashes = |node: &[Draft]| node.iter().map(|row| row.digest.text()).collect();
    manifest.rows_xxh3 = rows.chunks(code.rows()).map(hashes).collect();
    manifest.file_xxh3 = digest.text();
    // The manifest comes last, so that a folder that has one is complete.
    let mut last = Draft::new(dir, dir.join(NAME))?;
    last.append((serde_json::to_string_pretty(&manifest)? + "\n").as_bytes())?;
    rows.into_iter().chain([last]).try_for_each(Draft::publish)?;
    Ok(Report {
        code: code.spec().to_string(),
        file_bytes,
        nodes: code.nodes(),
        rows: code.rows(),
        row_bytes: manifest.row_bytes(code),
    })
}

fn cannot_read(file: &Path) -> String {
    format!("cannot read {}", file.display())
}

fn open(file: &Path) -> Result<(File, u64)> {
    let status = file.metadata()?;
    ensure!(
        status.is_file(),
        "it is not a regular file\n  Put what it holds in one, with tar or cat"
    );
    Ok((File::open(file)?, status.len()))
}

fn prepare(dir: &Path) -> Result<()> {
    let shown = dir.display();
    match fs::read_dir(dir).map(|mut entries| entries.next().is_none()) {
        Ok(true) => Ok(()),
        Ok(false) => bail!("{shown} is not empty\n  Name a new or empty folder"),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            fs::create_dir_all(dir).with_context(|| format!("cannot create {shown}"))
        }
        Err(error) => bail!("cannot use {shown}: {error}\n  Name a new or empty folder"),
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Report { code, file_bytes, nodes, rows, row_bytes } = self;
        write!(out, "Encoded {file_bytes} bytes with {code}: ")?;
        write!(out, "{nodes} x {rows} rows of {row_bytes} bytes.")
    }
}
