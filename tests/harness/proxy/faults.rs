//! What can go wrong, and the choice of the requests that it strikes.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use super::http::Head;

/// A passing fault spares a request that it has struck so often in a row, so retries always win.
const MOST_IN_A_ROW: usize = 2;
const PARETO_SHAPE: f64 = 1.5;
const LONGEST_TAIL: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outage {
    /// Open connections are closed, and new ones at once.
    Reset,
    /// Requests are taken, and never answered.
    BlackHole,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The proxy answers with 429, 500 or 503, and the store sees nothing.
    Status(u16),
    /// The reply to a GET ends after half its body.
    CutBody,
    /// A PUT is carried out, and the connection is closed in place of its reply.
    LostReply,
    /// The last byte of a PUT reaches the store with a bit flipped.
    FlippedBit,
    /// The proxy answers `ExpiredToken`, and quotes the request's credentials.
    Expired,
}

#[derive(Clone, Default)]
pub struct Faults {
    pub outage: Option<Outage>,
    /// A fault, and the share that it strikes of the requests that it fits. The first is one.
    pub passing: Option<(Fault, f64)>,
    /// The key id or token that has expired.
    pub expired: Option<String>,
    /// Listings come in pages of so many objects.
    pub page_objects: Option<usize>,
    /// Of every request.
    pub delay: Duration,
    /// The mean of a further delay, which is Pareto (type II) and ends at [`LONGEST_TAIL`].
    pub tail: Duration,
    /// Of those delays.
    pub seed: u64,
    /// Of each connection, in each direction.
    pub bytes_per_second: Option<u64>,
    /// Of the replies of all proxies together.
    pub link_bytes_per_second: Option<u64>,
}

#[derive(Default)]
pub struct Dice {
    seed: u64,
    throws: u64,
    /// How far the strikes are ahead of their share.
    surplus: f64,
    in_a_row: HashMap<String, usize>,
}

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self { seed, ..Self::default() }
    }

    pub fn delay(&mut self, faults: &Faults) -> Duration {
        self.throws += 1;
        let bits = BuildHasherDefault::<DefaultHasher>::new().hash_one((self.seed, self.throws));
        let uniform = ((bits >> 11) + 1) as f64 / (1u64 << 53) as f64;
        let factor = (PARETO_SHAPE - 1.0) * (uniform.powf(-1.0 / PARETO_SHAPE) - 1.0);
        faults.delay + faults.tail.mul_f64(factor).min(LONGEST_TAIL)
    }

    pub fn fault(&mut self, faults: &Faults, request: &Head) -> Option<Fault> {
        if faults.expired.as_ref().is_some_and(|it| request.text.contains(it)) {
            return Some(Fault::Expired);
        }
        let (fault, share) = faults.passing?;
        match (fault, request.word(0)) {
            (Fault::CutBody, "GET") | (Fault::LostReply | Fault::FlippedBit, "PUT") => {}
            (Fault::CutBody | Fault::LostReply | Fault::FlippedBit, _) => return None,
            _ => {}
        }
        let in_a_row =
            self.in_a_row.entry([request.word(0), request.word(1)].concat()).or_default();
        let strikes = self.surplus <= 0.0 && *in_a_row < MOST_IN_A_ROW;
        *in_a_row = if strikes { *in_a_row + 1 } else { 0 };
        self.surplus += f64::from(strikes) - share;
        strikes.then_some(fault)
    }
}
