//! Chooses what a user left out of a spec, and finds the nearest specs to an impossible one.

use itertools::{Itertools, iproduct};

use super::rules::{MAX_LOCALITY, MAX_SPARE_CELLS, most_nodes};
use super::{Family, MAX_NODES, Request, Spec, SpecError};

const USUAL_SPARE_CELLS: usize = 2;
const SUGGESTIONS: usize = 3;

/// The spec that `request` means on a pool of `disks`.
pub fn complete(request: &Request, disks: usize) -> Result<Spec, SpecError> {
    let refuse = |reason: String, near: &Spec| {
        let remedy = match nearest(near, disks).as_slice() {
            [] => format!("No code of this family fits {disks} disks. Use mds"),
            specs => format!("The nearest that exist: {}", specs.iter().join("  ")),
        };
        SpecError(format!("cannot use the code {}: {reason}\n  {remedy}", request.text))
    };
    let drafts = drafts(request, disks);
    let (family, fewest) = (request.family, fewest_disks(request.family));
    if disks < fewest && request.dimensions.is_none() {
        let text = &request.text;
        return Err(SpecError(format!(
            "cannot use the code {text}: it needs {fewest} disks, and there are {disks}\n  \
             Use mds, or add disks"
        )));
    }
    let mut possible = drafts.iter().filter(|spec| spec.check_for_pool(disks).is_ok());
    let best = match family {
        // Locality and width trade against space, so the widest is not always the best.
        Family::Lrc if request.dimensions.is_none() => {
            possible.min_by(|a, b| b.rate().total_cmp(&a.rate()))
        }
        _ => possible.next(),
    };
    best.map(|spec| spec.with_degree(spec.degree)).ok_or_else(|| {
        refuse(drafts[0].check_for_pool(disks).expect_err("no draft is possible"), &drafts[0])
    })
}

/// What `request` may mean, the most wanted first. There is at least one, and none is checked.
fn drafts(request: &Request, disks: usize) -> Vec<Spec> {
    let family = request.family;
    let widest = disks.min(most_nodes(family));
    let widths = match request.nodes {
        Some(nodes) => vec![nodes],
        None if family == Family::Lrc => (2..=widest).rev().collect(),
        None => vec![widest],
    };
    let localities = match request.locality {
        None if family == Family::Lrc => (1..=MAX_LOCALITY).rev().map(Some).collect(),
        given => vec![given],
    };
    let usual_spare_cells = if family.is_pmds() { USUAL_SPARE_CELLS } else { 0 };
    let draft = |(nodes, locality): (usize, Option<usize>)| {
        let spare_cells = request.spare_cells.unwrap_or(usual_spare_cells);
        let spec = Spec { locality, spare_cells, ..Spec::plain(family, nodes, 1) };
        match &request.dimensions {
            Some(dimensions) => Spec { dimensions: dimensions.clone(), ..spec },
            None if family == Family::Lrc => spec.usual_lrc(request.nodes.unwrap_or(disks)),
            None => {
                let dimensions = vec![nodes.saturating_sub(usual_tolerance(nodes))];
                Spec { dimensions, ..spec }.with_upper_layer()
            }
        }
    };
    let tuned = |spec| Spec { degree: request.degree, seed: request.seed, ..spec };
    iproduct!(widths, localities).map(draft).map(tuned).collect()
}

fn fewest_disks(family: Family) -> usize {
    match family {
        Family::Mds => 2,
        Family::Lrc => 6,
        _ => 4,
    }
}

fn usual_tolerance(disks: usize) -> usize {
    match disks {
        ..=3 => 1,
        4..=8 => 2,
        9..=11 => 3,
        _ => 4,
    }
}

impl Spec {
    /// Adds to a spec of one layer the layer above that needs the fewest rows, if one is possible
    /// that still survives a loss.
    pub(super) fn with_upper_layer(self) -> Spec {
        let last = self.last_dimension();
        let above = |first| Spec { dimensions: vec![first, last], ..self.clone() };
        let possible =
            (last + 1..self.nodes.min(MAX_NODES)).map(above).filter(|s| s.check().is_ok());
        possible.min_by_key(Spec::rows).unwrap_or(self)
    }

    /// Gives an LRC the largest k that survives one loss fewer than is usual on `disks`, but two.
    fn usual_lrc(self, disks: usize) -> Spec {
        let tolerance = (usual_tolerance(disks) - 1).max(2);
        let of_dimension = |k| Spec { dimensions: vec![k], ..self.clone() };
        let is_enough = |spec: &Spec| spec.check().is_ok() && spec.tolerance() >= tolerance;
        let largest = (1..=MAX_NODES).rev().map(of_dimension).find(is_enough);
        largest.map_or(self.clone(), Spec::with_upper_layer)
    }
}

/// The codes of one or two layers that a pool can use and that differ least from `wish`.
fn nearest(wish: &Spec, disks: usize) -> Vec<Spec> {
    let localities = match wish.family {
        Family::Lrc => (1..=MAX_LOCALITY).map(Some).collect(),
        _ => vec![None],
    };
    let spares = if wish.family.is_pmds() { 1..=MAX_SPARE_CELLS } else { 0..=0 };
    let shapes = (2..=disks.min(MAX_NODES)).flat_map(|nodes| {
        let layers = (1..=2).flat_map(move |count| (1..=nodes).rev().combinations(count));
        layers.map(move |dimensions| Spec { dimensions, ..Spec::plain(wish.family, nodes, 1) })
    });
    let (first, last) =
        wish.dimensions.iter().minmax().into_option().map_or((0, 0), |k| (*k.1, *k.0));
    let distance = |spec: &Spec| {
        let layers = spec.dimensions.len().abs_diff(wish.dimensions.len());
        2 * spec.nodes.abs_diff(wish.nodes)
            + 2 * layers
            + spec.dimensions[0].abs_diff(first)
            + spec.last_dimension().abs_diff(last)
            + spec.locality.unwrap_or(0).abs_diff(wish.locality.unwrap_or(0))
            + spec.spare_cells.abs_diff(wish.spare_cells)
    };
    iproduct!(shapes, localities, spares)
        .map(|(shape, locality, spare_cells)| Spec { locality, spare_cells, ..shape })
        .sorted_by_cached_key(distance)
        .filter(|spec| spec.check_for_pool(disks).is_ok())
        .take(SUGGESTIONS)
        .collect()
}
