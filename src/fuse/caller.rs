//! What a request does not say about the process that made it.

use fuser::Request;

use crate::fs::{self, Attr, Fs, Node};

fn status_of(thread: u32) -> String {
    std::fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default()
}

fn field<'a>(status: &'a str, name: &str) -> &'a str {
    let value = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value.unwrap_or_default().trim()
}

/// Whether a file has a set-group-id bit, and the caller is neither root nor in that group.
pub fn is_outsider(request: &Request, fs: &Fs, node: Node) -> fs::Result<bool> {
    if request.uid() == Some(0) {
        return Ok(false);
    }
    let Attr { mode, gid, .. } = fs.attr(node)?;
    let is_supplementary = || {
        let status = status_of(request.pid());
        field(&status, "Groups").split_whitespace().any(|it| it.parse() == Ok(gid))
    };
    Ok(mode & libc::S_ISGID != 0 && request.gid() != Some(gid) && !is_supplementary())
}

/// Whether Ctrl-C waits for a thread, or a signal that ends it, which the kernel notes as SIGKILL.
pub fn is_being_ended(thread: u32) -> bool {
    let status = status_of(thread);
    let signals = |name| u64::from_str_radix(field(&status, name), 16).unwrap_or(0);
    let pending = (signals("SigPnd") | signals("ShdPnd")) & !signals("SigBlk");
    pending & (1 << (libc::SIGKILL - 1) | 1 << (libc::SIGINT - 1)) != 0
}
