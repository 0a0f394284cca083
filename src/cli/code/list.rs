//! `flexfs code list`: the codes worth considering for a pool.

use std::fmt;

use anyhow::Result;
use flexfs::code::{Code, Spec};

use super::summary::Summary;

#[derive(serde::Serialize)]
pub struct Report {
    disks: usize,
    codes: Vec<Entry>,
}

#[derive(serde::Serialize)]
struct Entry {
    #[serde(flatten)]
    summary: Summary,
    purpose: &'static str,
}

pub fn run(disks: usize) -> Result<Report> {
    let usual = Spec::parse("mds", disks)?;
    let (nodes, tolerance) = (usual.nodes(), usual.tolerance());
    let family = |text: &str| Spec::parse(text, disks).ok();
    let candidates = [
        (Some(usual), "the default"),
        (Spec::mds(nodes, tolerance - 1).ok(), "more space"),
        (Spec::mds(nodes, tolerance + 1).ok(), "more safety"),
        (family(&format!("mds:k={}", nodes - tolerance)), "plain Reed-Solomon"),
        (family("lrc"), "rebuilds from few disks"),
        (family("pmds"), "survives bad sectors too"),
        (family("msr"), "rebuilds from little data; for SSDs"),
    ];
    let mut codes: Vec<Entry> = Vec::new();
    for (spec, purpose) in candidates {
        let Some(spec) = spec.filter(|spec| spec.tolerance() > 0) else { continue };
        if codes.iter().all(|entry| entry.summary.code != spec.to_string()) {
            codes.push(Entry { summary: Summary::of(&Code::new(&spec)?), purpose });
        }
    }
    Ok(Report { disks, codes })
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let mut line = |code: &str, usable: &str, survives: &str, repair: &str, purpose: &str| {
            writeln!(out, "{code:<22}  {usable:>6}  {survives:<17}  {repair:<13}  {purpose}")
        };
        line("CODE", "USABLE", "SURVIVES", "REBUILD READS", "PURPOSE")?;
        for Entry { summary, purpose } in &self.codes {
            let usable = format!("{:.0}%", summary.usable * 100.0);
            line(&summary.code, &usable, &summary.survives(), &summary.repair(), purpose)?;
        }
        Ok(())
    }
}
