//! Makes rows agree that a misled working copy has written to the journal.
//!
//! It runs whenever the working copy is rebuilt. Rows that agree cost it two queries. Its changes
//! are ordinary ones, which the mount's first commit records. It drops no byte that a name leads to.

mod extents;
mod names;

use std::io;
use std::ops::ControlFlow;

use super::Tables;
use crate::format::{
    Counters, DraftRow, Inode, ROOT_INO, Roster, RosterRow, Snapshot, Table, Time, View, Visitor,
    for_each_table, weight,
};

/// What was mended, in words.
pub type Findings = Vec<String>;

/// `roster` is the newest root's. The tables are ready for live changes afterwards.
pub fn mend(tables: &mut Tables, roster: &Roster) -> io::Result<Findings> {
    let mut findings = Findings::new();
    if tables.totals.imbalance != 0 {
        for_each_table(&mut DropImplausible(tables, &mut findings))?;
    }
    restore_essentials(tables, roster, &mut findings)?;
    // Finishing it makes them agree.
    if tables.restore_under_way()?.is_some() {
        return Ok(findings);
    }
    extents::mend(tables, &mut findings)?;
    if tables.totals.imbalance != 0 {
        names::mend(tables, &mut findings)?;
    }
    Ok(findings)
}

struct DropImplausible<'a>(&'a mut Tables, &'a mut Findings);

impl Visitor for DropImplausible<'_> {
    fn visit<T: Table>(&mut self) -> io::Result<()> {
        let (Self(tables, findings), mut implausible) = (self, Vec::new());
        tables.scan(T::SELECT, [], |life, row: T| {
            implausible.extend(weight(life, &row).is_none().then_some((life, row)));
            ControlFlow::Continue(())
        })?;
        if !implausible.is_empty() {
            findings.push(format!("dropped {} senseless rows of {}", implausible.len(), T::NAME));
        }
        implausible.iter().try_for_each(|(life, row)| tables.delete_version(life.died, row))
    }
}

/// The rows that the engine cannot start without.
fn restore_essentials(
    tables: &mut Tables,
    roster: &Roster,
    findings: &mut Findings,
) -> io::Result<()> {
    let found = tables.get::<Counters>(View::LIVE, &(0,))?;
    let last = tables.versions::<Inode>("ORDER BY ino DESC", [], 1)?.pop();
    let snapshots = tables.all::<Snapshot>()?.into_iter().map(|it| it.generation);
    let drafts = tables.all::<DraftRow>()?.into_iter().map(|it| it.generation);
    let generations = snapshots.chain(drafts).map(|generation| generation + 1);
    let (next_ino, generation) = found.as_ref().map_or((0, 0), |it| (it.next_ino, it.generation));
    let counters = Counters {
        id: 0,
        next_ino: next_ino.max(last.map_or(ROOT_INO, |(_, inode)| inode.ino) + 1),
        generation: generations.fold(generation, u32::max),
    };
    if found.as_ref() != Some(&counters) {
        findings.push("raised the counters above the numbers that are in use".into());
        tables.put(counters)?;
    }
    tables.load_counters()?;
    if tables.get::<RosterRow>(View::LIVE, &(0,))?.is_none() {
        findings.push("took the list of disks from the newest root".into());
        tables.set_roster(roster.clone())?;
    }
    if tables.get::<Inode>(View::LIVE, &(ROOT_INO,))?.is_none() {
        findings.push("made the top folder anew".into());
        let top = Inode::new(ROOT_INO, libc::S_IFDIR | 0o755, (0, 0), 0, Time::now());
        tables.put(Inode { parent: ROOT_INO, ..top })?;
    }
    Ok(())
}
