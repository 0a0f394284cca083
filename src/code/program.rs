//! Builds plans. Families define values freely, each once; finishing drops what no result needs
//! and gives the rest their places.

use super::plan::{Place, Plan, Step};
use crate::gf::Matrix;

/// A symbol's worth of bytes. The first values are the stripe's own symbols, as they are read.
/// A cell is `sub_cells` values in a run, and is named by the first.
pub type Value = usize;

struct Definition {
    outputs: Vec<Value>,
    matrix: Matrix,
    inputs: Vec<Value>,
}

pub struct Program {
    stripe_symbols: usize,
    values: usize,
    definitions: Vec<Definition>,
}

impl Program {
    pub fn new(stripe_symbols: usize) -> Program {
        Program { stripe_symbols, values: stripe_symbols, definitions: Vec::new() }
    }

    /// The first of `count` new values, which are yet to be defined.
    pub fn fresh(&mut self, count: usize) -> Value {
        self.values += count;
        self.values - count
    }

    /// `outputs = matrix · inputs`, where the inputs are read or already defined.
    pub fn define(&mut self, outputs: Vec<Value>, matrix: Matrix, inputs: Vec<Value>) {
        assert_eq!((matrix.height(), matrix.width()), (outputs.len(), inputs.len()));
        self.definitions.push(Definition { outputs, matrix, inputs });
    }

    /// The plan that leaves each of `results`, a defined value, in the symbol paired with it.
    pub fn finish(self, results: &[(usize, Value)]) -> Plan {
        let Program { stripe_symbols, values, definitions } = self;
        let mut needed = vec![false; values];
        results.iter().for_each(|&(_, value)| needed[value] = true);
        let trimmed = definitions.into_iter().rev().filter_map(|d| d.trimmed(&mut needed));
        let mut definitions: Vec<_> = trimmed.collect();
        definitions.reverse();

        let mut homes = vec![None; values];
        let mut taken = needed[..stripe_symbols].to_vec();
        for &(symbol, value) in results {
            assert!(!std::mem::replace(&mut taken[symbol], true), "a result overwrites a symbol");
            assert!(homes[value].replace(Place::Stripe(symbol as u32)).is_none());
        }
        let reads: Vec<_> = (0..stripe_symbols).filter(|&symbol| needed[symbol]).collect();
        let (steps, scratch_symbols) = place(definitions, &reads, homes);
        Plan { steps, reads, stripe_symbols, scratch_symbols }
    }
}

impl Definition {
    /// Keeps the outputs that are needed and the inputs that those use, which become needed.
    fn trimmed(self, needed: &mut [bool]) -> Option<Definition> {
        let lines: Vec<_> = (0..self.outputs.len()).filter(|&y| needed[self.outputs[y]]).collect();
        if lines.is_empty() {
            return None;
        }
        let used = |&x: &usize| lines.iter().any(|&y| self.matrix[y][x] != 0);
        let columns: Vec<_> = (0..self.inputs.len()).filter(used).collect();
        columns.iter().for_each(|&x| needed[self.inputs[x]] = true);
        let entry = |y: usize, x: usize| self.matrix[lines[y]][columns[x]];
        Some(Definition {
            outputs: lines.iter().map(|&y| self.outputs[y]).collect(),
            matrix: Matrix::from_fn(lines.len(), columns.len(), entry),
            inputs: columns.iter().map(|&x| self.inputs[x]).collect(),
        })
    }
}

/// Puts each value in its home, or else in a scratch slot that is reused after its last use.
/// Returns the steps and the number of slots.
fn place(
    definitions: Vec<Definition>,
    reads: &[usize],
    mut homes: Vec<Option<Place>>,
) -> (Vec<Step>, usize) {
    let mut uses_left = vec![0usize; homes.len()];
    definitions.iter().flat_map(|d| &d.inputs).for_each(|&value| uses_left[value] += 1);
    let mut places = vec![None; homes.len()];
    reads.iter().for_each(|&symbol| places[symbol] = Some(Place::Stripe(symbol as u32)));
    let (mut steps, mut free, mut slots) = (Vec::new(), Vec::new(), 0);
    for Definition { outputs, matrix, inputs } in definitions {
        let defined = |&value: &Value| places[value].expect("a value is defined before its use");
        let mut step =
            Step { matrix, inputs: inputs.iter().map(defined).collect(), outputs: vec![] };
        for value in outputs {
            let place = homes[value].take().or_else(|| free.pop()).unwrap_or_else(|| {
                slots += 1;
                Place::Scratch(slots - 1)
            });
            assert!(places[value].replace(place).is_none(), "a value is defined once");
            step.outputs.push(place);
        }
        for (&value, &place) in inputs.iter().zip(&step.inputs) {
            uses_left[value] -= 1;
            if uses_left[value] == 0 && matches!(place, Place::Scratch(_)) {
                free.push(place);
            }
        }
        steps.push(step);
    }
    assert!(homes.iter().all(Option::is_none), "every result is defined");
    (steps, slots as usize)
}
