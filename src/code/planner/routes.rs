//! Finds an order in which the missing cells can be computed: one row at a time for as long as
//! that gains anything, and one cell from several rows together when it does not.

use itertools::Itertools;

use super::joint::{Formula, Joint};
use crate::code::frame::Frame;
use crate::code::{CellSet, Unrecoverable};

pub enum Stage {
    Row(usize),
    Joint(Formula),
}

pub struct Routes {
    /// Each stage needs only usable cells and those of earlier stages.
    pub stages: Vec<Stage>,
    /// For each cell that is not usable, the first stage that yields it.
    pub stage_of: Vec<Option<usize>>,
    known: CellSet,
}

impl Routes {
    pub fn find(
        frame: &Frame,
        wanted: &CellSet,
        usable: &CellSet,
    ) -> Result<Routes, Unrecoverable> {
        let stage_of = vec![None; frame.cells()];
        let mut routes = Routes { stages: Vec::new(), stage_of, known: usable.clone() };
        let mut joint = None;
        while wanted.iter().any(|cell| !routes.known.contains(cell)) {
            if routes.sweep(frame) {
                continue;
            }
            let joint = joint.get_or_insert_with(|| Joint::new(frame, &routes.known, wanted));
            let formula = joint.next_formula(&routes.known).ok_or(Unrecoverable)?;
            routes.add(&[formula.cell], Stage::Joint(formula));
        }
        Ok(routes)
    }

    /// Tries every row, and says whether any gave a new cell. The lowest go first, since they
    /// need the fewest cells and help the rows above.
    fn sweep(&mut self, frame: &Frame) -> bool {
        let before = self.stages.len();
        for (index, row) in frame.rows.iter().enumerate().rev() {
            let known = row.cells.iter().positions(|&cell| self.known.contains(cell)).collect_vec();
            if known.len() == row.cells.len() {
                continue;
            }
            let gained = row.code.determined(&known).iter().map(|&at| row.cells[at]).collect_vec();
            if !gained.is_empty() {
                self.add(&gained, Stage::Row(index));
            }
        }
        self.stages.len() > before
    }

    fn add(&mut self, cells: &[usize], stage: Stage) {
        for &cell in cells {
            self.known.insert(cell);
            self.stage_of[cell] = Some(self.stages.len());
        }
        self.stages.push(stage);
    }
}
