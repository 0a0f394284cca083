//! The lines of fstab(5) that mount a pool.

use std::path::PathBuf;

use itertools::Itertools;

use crate::fuse::split_options;
use crate::text::unescape;

#[derive(Debug, PartialEq)]
pub struct Entry {
    pub source: PathBuf,
    pub point: PathBuf,
    pub options: Vec<String>,
}

pub fn pools(table: &[u8]) -> impl Iterator<Item = Entry> {
    table.split(|&byte| byte == b'\n').filter_map(|line| {
        let fields = line.split(u8::is_ascii_whitespace).filter(|it| !it.is_empty()).collect_vec();
        let [source, point, b"fuse.flexfs", rest @ ..] = &fields[..] else { return None };
        let options = unescape(rest.first().unwrap_or(&&b"defaults"[..]));
        (!source.starts_with(b"#")).then(|| Entry {
            source: unescape(source).into(),
            point: unescape(point).into(),
            options: split_options(&options.to_string_lossy()).map(String::from).collect(),
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_lines_of_pools_are_read() {
        let table = b"#/a /b fuse.flexfs ro\n/dev/sda / ext4 rw 0 1\n\nshort\n\
                      \t/d\\1..4  /my\\040pool\tfuse.flexfs nofail,cache=64M 0 0";
        let pool = Entry {
            source: "/d\\1..4".into(),
            point: "/my pool".into(),
            options: vec!["nofail".into(), "cache=64M".into()],
        };
        assert_eq!(pools(table).collect_vec(), [pool]);
    }
}
