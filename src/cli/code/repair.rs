//! `flexfs code repair`: one node's rows from the other nodes, with every byte counted.

use std::fmt;
use std::path::Path;

use anyhow::{Result, ensure};
use flexfs::code::{CellSet, Regeneration};
use itertools::Itertools;

use super::decode::stream;
use super::folder::{Draft, Folder, Setback, row_path};

#[derive(serde::Serialize)]
pub struct Report {
    node: usize,
    /// The number of other nodes that were read.
    helpers: usize,
    read_bytes: u64,
    /// What the helpers passed to the rebuilding step. Only an MSR helper passes less than it read.
    sent_bytes: u64,
    node_bytes: u64,
}

/// Restores the node with this `number`, counted from 1.
pub fn run(dir: &Path, number: usize) -> Result<Report> {
    let mut folder = Folder::open(dir)?;
    let (node, nodes, height) = (number - 1, folder.code.nodes(), folder.code.rows());
    ensure!(node < nodes, "{} has no node {number}\n  Name one from 1 to {nodes}", dir.display());
    let wanted: CellSet = (node * height..number * height).collect();
    let regeneration = folder.code.regeneration(node);

    let mut sent_bytes = 0;
    let rows = folder.restore(&format!("node {number}"), |folder| {
        let draft = |cell| Draft::new(dir, row_path(dir, &folder.code, cell));
        let mut rows = wanted.iter().map(draft).collect::<Result<Vec<_>>>()?;
        let others: CellSet = folder.usable().iter().filter(|&c| !wanted.contains(c)).collect();
        match &regeneration {
            Some(regeneration) if others.len() == (nodes - 1) * height => {
                sent_bytes += regenerate(folder, regeneration, node, &mut rows)?;
            }
            _ => {
                // What is left of the node itself is used only if the others do not suffice.
                let suffice = folder.code.plan(&wanted, &others).is_ok();
                let usable = if suffice { others } else { folder.usable() };
                let before = read_from_helpers(folder, node).sum::<u64>();
                stream(folder, &wanted, &usable, |row, cell| rows[row].append(cell))?;
                sent_bytes += read_from_helpers(folder, node).sum::<u64>() - before;
            }
        }
        let is_right =
            wanted.iter().zip(&rows).all(|(cell, row)| folder.matches(cell, &row.digest));
        is_right.then_some(rows).ok_or(Setback::Damage)
    })?;
    rows.into_iter().try_for_each(Draft::publish)?;
    Ok(Report {
        node: number,
        helpers: read_from_helpers(&folder, node).filter(|&bytes| bytes > 0).count(),
        read_bytes: folder.read_bytes.iter().sum(),
        sent_bytes,
        node_bytes: folder.manifest.row_bytes(&folder.code) * height as u64,
    })
}

fn read_from_helpers(folder: &Folder, lost: usize) -> impl Iterator<Item = u64> {
    let helpers = (0..folder.code.nodes()).filter(move |&node| node != lost);
    helpers.map(|node| folder.read_bytes[node])
}

/// Repairs a node of an MSR code, and returns the bytes that its helpers sent.
fn regenerate(
    folder: &mut Folder,
    regeneration: &Regeneration,
    lost: usize,
    rows: &mut [Draft],
) -> Result<u64, Setback> {
    let (nodes, symbol_bytes) = (folder.code.nodes(), folder.manifest.symbol_bytes);
    let column_symbols = rows.len() * folder.code.sub_cells();
    let column_bytes = column_symbols * symbol_bytes;
    let (mut buffer, mut sent_bytes) = (vec![0; nodes * column_bytes], 0);
    for stripe in 0..folder.stripes() {
        let mut messages = Vec::new();
        for helper in (0..nodes).filter(|&node| node != lost) {
            let reads = regeneration.reads().iter().map(|at| helper * column_symbols + at);
            folder.read(stripe, &reads.collect_vec(), &mut buffer)?;
            let column = &buffer[helper * column_bytes..][..column_bytes];
            messages.push(regeneration.send(column, symbol_bytes));
        }
        sent_bytes += messages.iter().map(|message| message.len() as u64).sum::<u64>();
        let column = regeneration.rebuild(&messages, symbol_bytes);
        for (row, cell) in rows.iter_mut().zip(column.chunks(folder.cell_bytes())) {
            row.append(cell)?;
        }
    }
    Ok(sent_bytes)
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Report { node, helpers, read_bytes, sent_bytes, node_bytes } = *self;
        let in_nodes = |bytes| bytes as f64 / node_bytes.max(1) as f64;
        writeln!(out, "Restored node {node} ({node_bytes} bytes) from {helpers} of the others.")?;
        writeln!(out, "read  {read_bytes} bytes, {:.2} nodes' worth", in_nodes(read_bytes))?;
        writeln!(out, "sent  {sent_bytes} bytes, {:.2} nodes' worth", in_nodes(sent_bytes))
    }
}
