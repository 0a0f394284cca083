//! What a request does not say about the process that made it.

use fuser::Request;

fn status_of(thread: u32) -> String {
    std::fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default()
}

fn field<'a>(status: &'a str, name: &str) -> &'a str {
    let value = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value.unwrap_or_default().trim()
}

/// Whether the caller is root, or has this group among its own.
pub fn is_in_group(request: &Request, group: u32) -> bool {
    let is_supplementary = || {
        let status = status_of(request.pid());
        field(&status, "Groups").split_whitespace().any(|it| it.parse() == Ok(group))
    };
    request.uid() == Some(0) || request.gid() == Some(group) || is_supplementary()
}

/// Whether Ctrl-C waits for a thread, or a signal that ends it, which the kernel notes as SIGKILL.
pub fn is_being_ended(thread: u32) -> bool {
    let status = status_of(thread);
    let signals = |name| u64::from_str_radix(field(&status, name), 16).unwrap_or(0);
    let pending = (signals("SigPnd") | signals("ShdPnd")) & !signals("SigBlk");
    pending & (1 << (libc::SIGKILL - 1) | 1 << (libc::SIGINT - 1)) != 0
}
