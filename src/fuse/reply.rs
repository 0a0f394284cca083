//! The answers that several requests share.

use fuser::*;

use super::attr::{file_attr, generation, ttl};
use crate::fs::{Attr, Node};

/// fuser's replies all have this method, but no trait for it.
pub trait Refuse {
    fn refuse(self, errno: Errno);
}

macro_rules! refuse {
    ($($reply:ty)+) => {$(
        impl Refuse for $reply {
            fn refuse(self, errno: Errno) {
                self.error(errno);
            }
        }
    )+};
}

refuse!(ReplyAttr ReplyCreate ReplyData ReplyDirectory ReplyDirectoryPlus ReplyEmpty ReplyEntry);
refuse!(ReplyIoctl ReplyLseek ReplyStatx ReplyWrite ReplyXattr);

pub fn answer<R: Refuse, T>(reply: R, outcome: Result<T, Errno>, ok: impl FnOnce(R, T)) {
    match outcome {
        Ok(value) => ok(reply, value),
        Err(errno) => reply.refuse(errno),
    }
}

pub fn entry_in(folder: Node) -> impl FnOnce(ReplyEntry, Attr) {
    move |reply, it| reply.entry(&ttl(folder).min(ttl(it.node)), &file_attr(&it), generation(&it))
}

/// An entry with the inode number zero lets the kernel remember that a name is absent.
pub fn reply_absent(reply: ReplyEntry, folder: Node) {
    reply.entry(&ttl(folder), &file_attr(&Attr::default()), Generation(0));
}

pub fn reply_attr(reply: ReplyAttr, attr: Attr) {
    reply.attr(&ttl(attr.node), &file_attr(&attr));
}

pub fn reply_statx(reply: ReplyStatx, attr: Attr) {
    let (btime, none) = (Some(attr.btime.into()), StatxAttributes::empty());
    let statx =
        StatxAttr { attr: file_attr(&attr), btime, attributes: none, attributes_mask: none };
    reply.statx(&ttl(attr.node), &statx);
}

pub fn reply_done(reply: ReplyEmpty, (): ()) {
    reply.ok();
}

/// The names that a caller may see, in the kernel's form.
pub fn xattr_list(request: &Request, names: Vec<Vec<u8>>) -> Vec<u8> {
    let is_shown = |name: &Vec<u8>| request.uid() == Some(0) || !name.starts_with(b"trusted.");
    names.into_iter().filter(is_shown).flat_map(|name| name.into_iter().chain([0])).collect()
}

/// With no `room`, the caller asks for the length alone.
pub fn xattr_in(room: u32) -> impl FnOnce(ReplyXattr, Vec<u8>) {
    move |reply, bytes| match room {
        0 => reply.size(bytes.len() as u32),
        _ if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    }
}
