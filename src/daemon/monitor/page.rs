//! The status page: one document with no script, in which every name is escaped.

use std::time::Duration;

use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::daemon::Report;
use crate::fs::Space;
use crate::jobs::JobStatus;
use crate::pool::{DiskStatus, Upcoming};
use crate::text::{Bytes, Micros, name_of, printable};

const MAX_LISTED_FILES: usize = 100;

pub fn render(report: &Report) -> String {
    let (status, mount) = (&report.status, printable(&report.mount));
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="refresh" content="5";
                title { (name_of(status.state)) ": " (mount) " - flexfs" }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                header class=(name_of(status.state)) {
                    p { "flexfs at " code { (mount) } }
                    h1 { (report.verdict()) }
                    @for warning in &status.warnings { p { b { "Warning: " } (printable(warning)) } }
                    @for line in status.advice.iter().flat_map(|advice| advice.lines()) {
                        p { (printable(line)) }
                    }
                }
                (damaged_files(&status.damaged_files))
                (space(&status.space))
                @for class in status.classes.iter().filter(|_| status.classes.len() > 1) {
                    p { "Class " (printable(&class.describe())) }
                }
                (jobs(&status.jobs, &status.upcoming))
                (disks(&status.disks))
                footer {
                    "Code " code { (status.code) }
                    @if let Some(cipher) = status.cipher { " · encrypted with " (cipher) }
                    " · last scrub: " (report.last_scrub())
                    " · " a href="metrics" { "metrics" }
                    br; (report.describe_settings())
                }
            }
        }
    };
    page.into_string()
}

fn damaged_files(files: &[String]) -> Markup {
    html! {
        @if !files.is_empty() {
            h2 { "Damaged files" }
            ul { @for file in files.iter().take(MAX_LISTED_FILES) { li { (printable(file)) } } }
        }
        @if files.len() > MAX_LISTED_FILES {
            p { "There are " (files.len()) " in all; " code { "flexfs status --json" } " lists them." }
        }
    }
}

fn space(space: &Space) -> Markup {
    let parts = [
        ("live", space.live_bytes - space.shared_bytes),
        ("held by snapshots", space.snapshot_bytes),
        ("reserved", space.reserved_bytes),
        ("saved by compression", space.saved_bytes),
        ("reclaimable", space.reclaimable_bytes),
        ("parity", space.parity_bytes),
        ("free", space.free_bytes),
    ];
    html! {
        h2 { "Space" }
        (bar("Space in use", space.total_bytes() - space.free_bytes, space.total_bytes()))
        dl { @for (name, bytes) in parts { div { dt { (name) } dd { (Bytes(bytes)) } } } }
    }
}

fn jobs(jobs: &[JobStatus], upcoming: &[Upcoming]) -> Markup {
    html! {
        h2 { "Jobs" }
        @if jobs.is_empty() { p { "None is running." } }
        @for job in jobs {
            p {
                b { (job.kind) } ": " (Bytes(job.done_bytes)) " of " (Bytes(job.total_bytes))
                @if job.paused {
                    "; paused"
                } @else if let Some(error) = &job.error {
                    "; some of it waits: " (printable(error))
                } @else if let Some(left) = job.seconds_left.map(Duration::from_secs) {
                    ", " (humantime::format_duration(left)) " left"
                }
            }
            (bar("Progress", job.done_bytes, job.total_bytes))
        }
        @for next in upcoming {
            p { "Next: " (printable(&next.describe())) ". To stop it: " code { (next.stop_with) } }
        }
    }
}

fn disks(disks: &[DiskStatus]) -> Markup {
    let heads = ["disk", "state", "stored", "free", "read", "written", "errors", "p50", "p99"];
    html! {
        h2 { "Disks" }
        div.scrolls { table {
            thead { tr { @for head in heads { th { (head) } } } }
            tbody { @for disk in disks { tr {
                td {
                    code { (printable(&disk.path)) }
                    @if let Some(drive) = disk.identity.summary() { br; small { (printable(&drive)) } }
                }
                td {
                    b class=(name_of(disk.state)) { (name_of(disk.state)) }
                    @if let Some(note) = &disk.note { " " small { (printable(note)) } }
                }
                td { (Bytes(disk.stored_bytes)) }
                td { @if !disk.is_bucket { (Bytes(disk.free_bytes)) } }
                td { (Bytes(disk.read_bytes)) }
                td { (Bytes(disk.written_bytes)) }
                td { (disk.lifetime_errors()) }
                td { (Micros(disk.latency_us.p50)) }
                td { (Micros(disk.latency_us.p99)) }
            } } }
        } }
    }
}

fn bar(label: &str, part: u64, whole: u64) -> Markup {
    html! { progress aria-label=(label) value=(part) max=(whole.max(1)) {} }
}
