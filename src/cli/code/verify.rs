//! `flexfs code verify`: the library's trials and its proof, as a report.

use std::fmt;

use anyhow::{Result, bail};
use flexfs::code::{Code, Finding};

#[derive(serde::Serialize)]
pub struct Report {
    code: String,
    kernel: &'static str,
    passed: bool,
    /// Whether every pattern of every claim was tried on bytes.
    exhaustive: bool,
    claims: Vec<Claim>,
    /// Why a pool would not adopt the code.
    refusal: Option<String>,
}

#[derive(serde::Serialize)]
struct Claim {
    claim: String,
    patterns: u128,
    tried: u64,
    failed: u64,
}

impl Claim {
    fn is_exhaustive(&self) -> bool {
        self.patterns == self.tried.into()
    }
}

pub fn run(code: &Code, max_patterns: Option<u64>) -> Report {
    let claim =
        |Finding { claim, patterns, tried, failed, .. }| Claim { claim, patterns, tried, failed };
    let claims: Vec<_> = code.verify(max_patterns).into_iter().map(claim).collect();
    let refusal = code.prove().err().map(|error| error.to_string());
    Report {
        code: code.spec().to_string(),
        kernel: flexfs::code::kernel(),
        passed: refusal.is_none() && claims.iter().all(|claim| claim.failed == 0),
        exhaustive: claims.iter().all(Claim::is_exhaustive),
        claims,
        refusal,
    }
}

impl Report {
    pub fn verdict(self) -> Result<()> {
        match self.refusal {
            Some(refusal) => bail!(refusal),
            None if self.passed => Ok(()),
            None => bail!(
                "{} does not meet its definition on the {} kernel\n  \
                 Store nothing with it on this machine, and report this as a bug",
                self.code,
                self.kernel
            ),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "{}, on the {} kernel", self.code, self.kernel)?;
        for claim in &self.claims {
            let Claim { claim: text, patterns, tried, failed } = claim;
            let extent = match claim.is_exhaustive() {
                true => format!("all {patterns} patterns"),
                false => format!("a sample of {tried} of {patterns} patterns"),
            };
            match failed {
                0 => writeln!(out, "ok      {text}: {extent}")?,
                _ => writeln!(out, "FAILED  {text}: {failed} in {extent}")?,
            }
        }
        match (self.passed, self.exhaustive) {
            (true, true) => writeln!(out, "Passed. Every pattern was tried."),
            (true, false) => writeln!(out, "Passed on a sample. --all tries every pattern."),
            (false, _) => writeln!(out, "Failed."),
        }
    }
}
