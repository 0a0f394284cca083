//! The choice of what to read and how to decode it. Pure: it touches no disk.

use std::ops::Range;
use std::sync::Arc;

use flexfs::code::{CellSet, Plan};

use super::layout::Layout;

/// How the wanted sectors of some neighbouring slices are decoded.
pub struct Detour {
    pub slices: Range<usize>,
    pub plan: Arc<Plan>,
    /// The cells that the plan computes.
    pub cells: CellSet,
}

impl Detour {
    pub fn reads<'a>(&'a self, layout: &'a Layout) -> impl Iterator<Item = usize> + 'a {
        let sectors = |symbol: &usize| {
            let first = symbol * layout.slices;
            first + self.slices.start..first + self.slices.end
        };
        self.plan.reads().iter().flat_map(sectors)
    }
}

/// Detours to those of the `wanted` sectors that are not `usable`, and whether they reach all of
/// them. Where a slice cannot be decoded whole, they reach the cells that can.
pub fn detours(
    layout: &Layout,
    wanted: &[Range<usize>],
    usable: impl Fn(usize) -> bool,
) -> (Vec<Detour>, bool) {
    let (slices, cell_sectors) = (layout.slices, layout.cell_sectors());
    let sectors = || wanted.iter().cloned().flatten();
    let mut blocked = vec![false; slices];
    sectors().filter(|&sector| !usable(sector)).for_each(|sector| blocked[sector % slices] = true);
    let mut wanted_cells = vec![CellSet::default(); slices];
    for sector in sectors().filter(|sector| blocked[sector % slices]) {
        wanted_cells[sector % slices].insert(sector / cell_sectors);
    }
    let usable_cells = |slice: usize| -> CellSet {
        let is_whole = |cell: &usize| {
            (cell * cell_sectors + slice..(cell + 1) * cell_sectors).step_by(slices).all(&usable)
        };
        (0..layout.sectors() / cell_sectors).filter(is_whole).collect()
    };

    let mut alike: Vec<(Range<usize>, &CellSet, CellSet)> = Vec::new();
    for slice in (0..slices).filter(|&slice| blocked[slice]) {
        let (wanted, usable) = (&wanted_cells[slice], usable_cells(slice));
        match alike.last_mut() {
            Some(last) if last.0.end == slice && last.1 == wanted && last.2 == usable => {
                last.0.end += 1;
            }
            _ => alike.push((slice..slice + 1, wanted, usable)),
        }
    }

    let mut complete = true;
    let detour = |(slices, wanted, usable): (Range<usize>, &CellSet, CellSet)| {
        let plan_for = |cells: &CellSet| layout.code.plan(cells, &usable).ok();
        let mut wanted = wanted.clone();
        let plan = plan_for(&wanted).or_else(|| {
            complete = false;
            let is_reachable = |cell: &usize| plan_for(&[*cell].into_iter().collect()).is_some();
            wanted = wanted.iter().filter(is_reachable).collect();
            plan_for(&wanted)
        })?;
        let cells: CellSet = wanted.iter().filter(|&cell| !usable.contains(cell)).collect();
        (!cells.is_empty()).then_some(Detour { slices, plan, cells })
    };
    let detours = alike.into_iter().filter_map(detour).collect();
    (detours, complete)
}

#[cfg(test)]
mod tests {
    use flexfs::code::Code;

    use super::*;

    fn reads(spec: &str, wanted: Range<usize>, usable: impl Fn(usize) -> bool) -> (usize, bool) {
        let layout = Layout::near(Code::new(&spec.parse().unwrap()).unwrap().into(), 640).unwrap();
        let (detours, complete) = detours(&layout, &[wanted], usable);
        (detours.iter().map(|detour| detour.reads(&layout).count()).sum(), complete)
    }

    #[test]
    fn a_bad_sector_costs_one_sector_from_each_disk_of_its_row() {
        assert_eq!(reads("mds:n=12,k=10/8", 0..64, |_| true), (0, true));
        assert_eq!(reads("mds:n=12,k=10/8", 5..6, |sector| sector != 5), (10, true));
        assert_eq!(reads("lrc:n=12,k=10/8,r=5", 5..6, |sector| sector != 5), (5, true));
    }

    #[test]
    fn too_many_lost_columns_leave_no_detour() {
        assert_eq!(reads("mds:n=12,k=10/8", 0..1, |sector| sector >= 5 * 80), (0, false));
    }
}
