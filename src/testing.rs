//! What the property tests of the parsers share.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

pub fn seeded() -> ProptestConfig {
    ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// Some bytes overwritten, and perhaps the end cut off.
#[derive(Clone, Debug)]
pub struct Damage {
    overwrites: Vec<(Index, u8)>,
    cut: Option<Index>,
}

pub fn damage() -> impl Strategy<Value = Damage> {
    // 0xFF continues a variable-length integer, and so makes huge lengths.
    let byte = prop_oneof![any::<u8>(), Just(0xFF), Just(0)];
    let overwrites = prop::collection::vec((any::<Index>(), byte), 1..12);
    (overwrites, prop::option::weighted(0.2, any::<Index>()))
        .prop_map(|(overwrites, cut)| Damage { overwrites, cut })
}

impl Damage {
    pub fn of(&self, bytes: &[u8]) -> Vec<u8> {
        let mut damaged = bytes.to_vec();
        for (at, byte) in &self.overwrites {
            damaged[at.index(bytes.len())] = *byte;
        }
        damaged.truncate(self.cut.map_or(bytes.len(), |at| at.index(bytes.len())));
        damaged
    }
}
