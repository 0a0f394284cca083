//! The families. Each turns a spec into a [`Frame`], and every coefficient that it chooses is part
//! of the disk format.

mod gabidulin;
mod lrc;
mod mds;
mod msr;
mod pmds;
mod scalar_row;
#[cfg(test)]
mod tests;

use super::Spec;
use super::frame::Frame;
use super::spec::Family;

pub fn frame(spec: &Spec) -> Frame {
    match spec.family() {
        Family::Mds => mds::frame(spec),
        Family::Lrc => lrc::frame(spec),
        Family::Pmds => pmds::frame(spec),
        Family::PmdsGabidulin => gabidulin::frame(spec),
        Family::Msr => msr::frame(spec, msr::OptimalAccess::new(spec)),
        Family::MsrDiagonal => msr::frame(spec, msr::Diagonal::new(spec)),
        Family::MsrRs => msr::frame(spec, msr::ReedSolomon::new(spec)),
    }
}

/// Checks what depends on the choice of the family's coefficients, and says what fails.
pub fn prove(spec: &Spec, frame: &Frame) -> Result<(), String> {
    match &frame.msr {
        Some(msr) => msr.prove(spec, frame),
        None if spec.family() == Family::Pmds => pmds::prove(spec, frame),
        None => Ok(()),
    }
}
