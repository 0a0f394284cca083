//! The choice of how to decode the sectors that cannot be read. Pure: it touches no disk.

use std::ops::Range;
use std::sync::Arc;

use flexfs::code::{CellSet, Plan};

use crate::format::Layout;

/// How the wanted sectors of some neighbouring slices are decoded.
pub struct Decode {
    pub slices: Range<usize>,
    pub plan: Arc<Plan>,
    /// The cells that the plan computes.
    pub cells: CellSet,
}

impl Decode {
    pub fn computes(&self, layout: &Layout, sector: usize) -> bool {
        self.slices.contains(&(sector % layout.slices))
            && self.cells.contains(sector / layout.cell_sectors())
    }

    pub fn reads<'a>(&'a self, layout: &'a Layout) -> impl Iterator<Item = usize> + 'a {
        let sectors = |symbol: &usize| {
            let first = symbol * layout.slices;
            first + self.slices.start..first + self.slices.end
        };
        self.plan.reads().iter().flat_map(sectors)
    }
}

/// Decodes of all of the `wanted` sectors that are not `usable`, if there are such.
pub fn complete_decodes(
    layout: &Layout,
    wanted: &[Range<usize>],
    usable: impl Fn(usize) -> bool,
) -> Option<Vec<Decode>> {
    patterns(layout, wanted, usable).into_iter().map(|it| it.decode(layout, &it.wanted)).collect()
}

/// Decodes of as many of them as the code can reach.
pub fn decodes(
    layout: &Layout,
    wanted: &[Range<usize>],
    usable: impl Fn(usize) -> bool,
) -> Vec<Decode> {
    let partial = |erasures: Erasures| {
        erasures.decode(layout, &erasures.wanted).or_else(|| {
            let is_reachable =
                |cell: &usize| erasures.decode(layout, &[*cell].into_iter().collect()).is_some();
            erasures.decode(layout, &erasures.wanted.iter().filter(is_reachable).collect())
        })
    };
    patterns(layout, wanted, usable)
        .into_iter()
        .filter_map(partial)
        .filter(|it| !it.cells.is_empty())
        .collect()
}

/// Neighbouring slices that want and have the same cells, and lack some that they want.
struct Erasures {
    slices: Range<usize>,
    wanted: CellSet,
    usable: CellSet,
}

impl Erasures {
    fn decode(&self, layout: &Layout, wanted: &CellSet) -> Option<Decode> {
        let plan = layout.code.plan(wanted, &self.usable).ok()?;
        let plan = self.plan_from_first_files(layout, wanted, &plan).unwrap_or(plan);
        let cells = wanted.iter().filter(|&cell| !self.usable.contains(cell)).collect();
        Some(Decode { slices: self.slices.clone(), plan, cells })
    }

    /// A plan that reads no more than `other`, and makes no disk seek between a shard's two files.
    fn plan_from_first_files(
        &self,
        layout: &Layout,
        wanted: &CellSet,
        other: &Plan,
    ) -> Option<Arc<Plan>> {
        let is_first =
            |sector: usize| sector % layout.column_sectors() < layout.second_file_start();
        if other.reads().iter().all(|symbol| is_first(symbol * layout.slices)) {
            return None;
        }
        let is_kept =
            |cell: &usize| is_first(cell * layout.cell_sectors()) || wanted.contains(*cell);
        let plan = layout.code.plan(wanted, &self.usable.iter().filter(is_kept).collect()).ok()?;
        (plan.reads().len() <= other.reads().len()).then_some(plan)
    }
}

fn patterns(
    layout: &Layout,
    wanted: &[Range<usize>],
    usable: impl Fn(usize) -> bool,
) -> Vec<Erasures> {
    let (slices, cell_sectors) = (layout.slices, layout.cell_sectors());
    let sectors = || wanted.iter().cloned().flatten();
    if sectors().all(&usable) {
        return Vec::new();
    }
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

    let mut patterns: Vec<Erasures> = Vec::new();
    for (slice, wanted) in wanted_cells.into_iter().enumerate().filter(|(slice, _)| blocked[*slice])
    {
        let usable = usable_cells(slice);
        match patterns.last_mut() {
            Some(last)
                if last.slices.end == slice && last.wanted == wanted && last.usable == usable =>
            {
                last.slices.end += 1;
            }
            _ => patterns.push(Erasures { slices: slice..slice + 1, wanted, usable }),
        }
    }
    patterns
}

#[cfg(test)]
mod tests {
    use flexfs::code::Code;

    use super::*;

    fn reads(spec: &str, wanted: Range<usize>, usable: impl Fn(usize) -> bool) -> (usize, bool) {
        let layout = Layout::near(Code::new(&spec.parse().unwrap()).unwrap().into(), 640).unwrap();
        let wanted = [wanted];
        let complete = complete_decodes(&layout, &wanted, &usable).is_some();
        let decodes = decodes(&layout, &wanted, usable);
        (decodes.iter().map(|decode| decode.reads(&layout).count()).sum(), complete)
    }

    #[test]
    fn a_bad_sector_costs_one_sector_from_each_disk_of_its_row() {
        assert_eq!(reads("mds:n=12,k=10/8", 0..64, |_| true), (0, true));
        assert_eq!(reads("mds:n=12,k=10/8", 5..6, |sector| sector != 5), (10, true));
        assert_eq!(reads("lrc:n=12,k=10/8,r=5", 5..6, |sector| sector != 5), (5, true));
    }

    #[test]
    fn a_whole_column_is_rebuilt_from_the_first_files_alone() {
        let code = Code::new(&"mds:n=12,k=10/8".parse().unwrap()).unwrap();
        let layout = Layout::near(code.into(), 640).unwrap().split_if(true);
        for column in 0..12 {
            let lost = [layout.sectors_of_column(column)];
            let decodes = complete_decodes(&layout, &lost, |it| !lost[0].contains(&it)).unwrap();
            let reads: Vec<_> = decodes.iter().flat_map(|it| it.reads(&layout)).collect();
            assert!(reads.len() == 640 && reads.iter().all(|it| it % 80 < 64), "{column}");
        }
    }

    #[test]
    fn too_many_lost_columns_leave_no_decode() {
        assert_eq!(reads("mds:n=12,k=10/8", 0..1, |sector| sector >= 5 * 80), (0, false));
    }
}
