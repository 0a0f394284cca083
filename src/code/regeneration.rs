//! The repair of an MSR code's node as two steps that may run on different machines.

use super::Plan;
use super::frame::{Frame, NodeRepair};

/// Rebuilds one node from a message of each other node, 1/(n−k) of its column in size.
#[derive(Debug)]
pub struct Regeneration {
    sender: Plan,
    rebuilder: Plan,
    column_symbols: usize,
}

impl Regeneration {
    pub(super) fn new(msr: &dyn NodeRepair, frame: &Frame, lost: usize) -> Regeneration {
        Regeneration {
            sender: msr.sender(lost),
            rebuilder: msr.rebuilder(frame, lost),
            column_symbols: frame.symbols() / frame.nodes,
        }
    }

    /// The symbols of a helper's column that its message depends on, in ascending order.
    pub fn reads(&self) -> &[usize] {
        self.sender.reads()
    }

    /// The helper's step: its message, from its `column` of `rows * sub_cells` symbols.
    ///
    /// # Panics
    /// If `column` is not that long.
    pub fn send(&self, column: &[u8], symbol_bytes: usize) -> Vec<u8> {
        assert_eq!(column.len(), self.column_symbols * symbol_bytes, "not one column");
        append(&self.sender, column.to_vec(), symbol_bytes)
    }

    /// The rebuilding step: the lost column, from the `messages` of all other nodes in their order.
    ///
    /// # Panics
    /// If the messages together are not as long as [`send`](Self::send) makes them.
    pub fn rebuild(&self, messages: &[Vec<u8>], symbol_bytes: usize) -> Vec<u8> {
        let column = append(&self.rebuilder, messages.concat(), symbol_bytes);
        assert_eq!(column.len(), self.column_symbols * symbol_bytes, "not one message a helper");
        column
    }
}

/// What `plan` computes behind `input`.
fn append(plan: &Plan, mut input: Vec<u8>, symbol_bytes: usize) -> Vec<u8> {
    let length = input.len();
    input.resize(plan.stripe_symbols * symbol_bytes, 0);
    plan.run(&mut input, symbol_bytes);
    input.split_off(length)
}
