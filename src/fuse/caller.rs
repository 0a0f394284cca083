//! What a request does not say about the process that made it.

use fuser::Request;

/// Whether the caller is root, or has this group among its own.
pub fn is_in_group(request: &Request, group: u32) -> bool {
    let is_supplementary = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", request.pid())).ok()?;
        let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"))?;
        Some(groups.split_whitespace().any(|it| it.parse() == Ok(group)))
    };
    request.uid() == Some(0) || request.gid() == Some(group) || is_supplementary() == Some(true)
}
