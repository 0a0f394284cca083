//! The families. Each turns a spec into a [`Frame`], and every coefficient that it chooses is part
//! of the disk format.

mod gabidulin;
mod lrc;
mod mds;
mod pmds;
mod scalar_row;

use super::Spec;
use super::frame::Frame;
use super::spec::Family;

pub fn frame(spec: &Spec) -> Frame {
    match spec.family() {
        Family::Mds => mds::frame(spec),
        Family::Lrc => lrc::frame(spec),
        Family::Pmds => pmds::frame(spec),
        Family::PmdsGabidulin => gabidulin::frame(spec),
    }
}

/// Checks what no theorem promises of the family's coefficients, and says what fails.
pub fn prove(spec: &Spec, frame: &Frame) -> Result<(), String> {
    match spec.family() {
        Family::Mds | Family::Lrc | Family::PmdsGabidulin => Ok(()),
        Family::Pmds => pmds::prove(spec, frame),
    }
}
