//! The text of a spec, `family[:key=value,…]`. It comes from users and from disks, so anything in
//! it is at worst an error.

use std::fmt;
use std::str::FromStr;

use itertools::Itertools;

use super::{Family, Spec, SpecError};

const MAX_TEXT_BYTES: usize = 128;

/// Each family's name and keys.
const FAMILIES: &[(Family, &str, &[&str])] = &[
    (Family::Mds, "mds", &["n", "k"]),
    (Family::Lrc, "lrc", &["n", "k", "r"]),
    (Family::Pmds, "pmds", &["n", "k", "s", "w", "seed"]),
    (Family::PmdsGabidulin, "pmds-gabidulin", &["n", "k", "s"]),
    (Family::Msr, "msr", &["n", "k", "seed"]),
    (Family::MsrDiagonal, "msr-diagonal", &["n", "k"]),
    (Family::MsrRs, "msr-rs", &["n", "k"]),
];

/// What a text says, which may be incomplete or impossible.
pub struct Request {
    pub text: String,
    pub family: Family,
    pub nodes: Option<usize>,
    pub dimensions: Option<Vec<usize>>,
    pub locality: Option<usize>,
    pub spare_cells: Option<usize>,
    pub degree: Option<usize>,
    pub seed: u16,
}

impl Request {
    pub fn read(text: &str) -> Result<Request, SpecError> {
        if text.len() > MAX_TEXT_BYTES {
            return Err(SpecError(format!("a code's spec has at most {MAX_TEXT_BYTES} bytes")));
        }
        let text = text.trim().to_ascii_lowercase();
        let refuse = |reason: String| SpecError(format!("cannot read the code {text:?}: {reason}"));
        let (name, pairs) = text.split_once(':').unwrap_or((&text, ""));
        let &(family, _, keys) =
            FAMILIES.iter().find(|entry| entry.1 == name).ok_or_else(|| {
                let names = FAMILIES.iter().map(|entry| entry.1).join(", ");
                refuse(format!("the families are {names}, as in mds:n=12,k=10/8"))
            })?;

        let mut given: Vec<(&str, Vec<u16>)> = Vec::new();
        for pair in pairs.split_terminator(',') {
            let (key, value) = pair.trim().split_once('=').unwrap_or((pair, ""));
            if !keys.contains(&key) {
                let keys = keys.join(", ");
                return Err(refuse(format!("{name} has no key {key:?}; its keys are {keys}")));
            }
            if given.iter().any(|other| other.0 == key) {
                return Err(refuse(format!("{key} is given twice")));
            }
            match value.split('/').map(str::parse).collect::<Result<Vec<_>, _>>() {
                Ok(numbers) if key == "k" || numbers.len() == 1 => given.push((key, numbers)),
                _ if key == "k" => return Err(refuse("k takes numbers, as in k=10/8".into())),
                _ => return Err(refuse(format!("{key} takes one small number, as in {key}=4"))),
            }
        }
        let numbers = |key| given.iter().find(|pair| pair.0 == key).map(|pair| &pair.1);
        let number = |key| numbers(key).map(|numbers| usize::from(numbers[0]));
        Ok(Request {
            text: text.clone(),
            family,
            nodes: number("n"),
            dimensions: numbers("k").map(|ks| ks.iter().map(|&k| k.into()).collect()),
            locality: number("r"),
            spare_cells: number("s"),
            degree: number("w"),
            seed: numbers("seed").map_or(0, |numbers| numbers[0]),
        })
    }

    /// The spec, unchecked, if no key is left to a default that depends on the pool.
    fn spelled_out(&self) -> Option<Spec> {
        Some(Spec {
            family: self.family,
            nodes: self.nodes?,
            dimensions: self.dimensions.clone()?,
            locality: if self.family == Family::Lrc { Some(self.locality?) } else { None },
            spare_cells: if self.family.is_pmds() { self.spare_cells? } else { 0 },
            degree: self.degree,
            seed: self.seed,
        })
    }
}

impl FromStr for Spec {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Spec, SpecError> {
        let request = Request::read(text)?;
        let refuse = |reason| SpecError(format!("cannot use the code {}: {reason}", request.text));
        let spec = request.spelled_out().ok_or_else(|| {
            refuse("it must give n and k, and r or s where the family has one".to_owned())
        })?;
        spec.check().map_err(refuse)?;
        Ok(spec.with_degree(spec.degree))
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let name = FAMILIES.iter().find(|entry| entry.0 == self.family).expect("listed").1;
        let mut text = format!("{name}:n={},k={}", self.nodes, self.dimensions.iter().join("/"));
        let optional = [
            ("r", self.locality.unwrap_or(0)),
            ("s", self.spare_cells),
            ("w", self.degree.unwrap_or(0)),
            ("seed", self.seed.into()),
        ];
        for (key, value) in optional.into_iter().filter(|pair| pair.1 != 0) {
            text += &format!(",{key}={value}");
        }
        formatter.pad(&text)
    }
}
