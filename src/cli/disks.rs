//! The lists and ranges of `--disks`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use super::WrongUsage;
use crate::disk::MAX_DISKS;

const HINT: &str = "Write a range as d1..d12, /mnt/disk01../mnt/disk12 or /mnt/d1..12.";

pub fn expand(arguments: &[OsString]) -> Result<Vec<PathBuf>, WrongUsage> {
    let mut paths = Vec::new();
    for item in
        arguments.iter().flat_map(|argument| argument.as_bytes().split(|byte| *byte == b','))
    {
        let wrong =
            |why: &str| WrongUsage(format!("{:?} {why}\n  {HINT}", OsStr::from_bytes(item)));
        if item.is_empty() {
            return Err(WrongUsage(
                "the list of disks has an empty entry\n  Write it as a,b,c.".into(),
            ));
        }
        let expanded = range(item).map_err(wrong)?;
        paths.extend(expanded.into_iter().map(|path| PathBuf::from(OsString::from_vec(path))));
    }
    if paths.len() > MAX_DISKS {
        return Err(WrongUsage(format!(
            "{} disks are named, and a pool has at most {MAX_DISKS}",
            paths.len()
        )));
    }
    Ok(paths)
}

/// The paths that one item stands for.
fn range(item: &[u8]) -> Result<Vec<Vec<u8>>, &'static str> {
    // Two dots that are a whole part of a path lead to the folder above.
    let is_range = |at: &usize| {
        let is_edge = |byte: Option<&u8>| byte.is_none_or(|byte| *byte == b'/');
        item[*at..].starts_with(b"..")
            && !(is_edge(item[..*at].last()) && is_edge(item.get(at + 2)))
    };
    let Some(dots) = (0..item.len()).find(is_range) else { return Ok(vec![item.to_vec()]) };
    let (first, last) = (&item[..dots], &item[dots + 2..]);
    let digits =
        |bytes: &mut dyn Iterator<Item = &u8>| bytes.take_while(|it| it.is_ascii_digit()).count();

    // The number is where the two ends differ, or at the end of the first if the last is bare.
    let is_bare = !last.is_empty() && last.iter().all(u8::is_ascii_digit);
    let shared = first.iter().zip(last).take_while(|(a, b)| a == b).count();
    let shared = if is_bare || first == last { first.len() } else { shared };
    let start = shared - digits(&mut first[..shared].iter().rev());
    let (stem, first) = first.split_at(start);
    let last = if is_bare { last } else { &last[start.min(last.len())..] };
    let (from, suffix) = first.split_at(digits(&mut first.iter()));
    let (to, last_suffix) = last.split_at(digits(&mut last.iter()));
    let number = |digits: &[u8]| std::str::from_utf8(digits).ok()?.parse::<u64>().ok();
    let Some((low, high)) = number(from).zip(number(to)).filter(|_| suffix == last_suffix) else {
        return Err("is not a range: its ends must differ in one number only");
    };
    if high < low {
        return Err("counts down");
    } else if high - low >= MAX_DISKS as u64 {
        return Err("has more than the 256 disks that a pool can have");
    }
    let width = if from.starts_with(b"0") { from.len() } else { 0 };
    Ok((low..=high).map(|it| [stem, format!("{it:0width$}").as_bytes(), suffix].concat()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expanded(argument: &str) -> Result<String, WrongUsage> {
        let paths = expand(&[argument.into()])?;
        Ok(paths.iter().map(|path| path.to_str().unwrap()).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn ranges_and_lists_mix() {
        for (argument, paths) in [
            ("d9..d11,x", "d9 d10 d11 x"),
            ("d1..d1", "d1"),
            ("d10..d12", "d10 d11 d12"),
            ("/mnt/disk08../mnt/disk10", "/mnt/disk08 /mnt/disk09 /mnt/disk10"),
            ("/mnt/2/d1..3", "/mnt/2/d1 /mnt/2/d2 /mnt/2/d3"),
            ("/d1/pool../d2/pool", "/d1/pool /d2/pool"),
            ("../d1", "../d1"),
            ("a/../d1..2,..", "a/../d1 a/../d2 .."),
            ("../d1..../d2", "../d1 ../d2"),
        ] {
            assert_eq!(expanded(argument).unwrap(), paths);
        }
    }

    #[test]
    fn a_wrong_range_is_refused_and_not_taken_for_a_folder() {
        for argument in [
            "d12..d1",
            "d1..e4",
            "d1..",
            "..d4",
            "a..c",
            "d1..d999",
            "d1..d2..d3",
            "a,,b",
            "d1...d4",
        ] {
            assert!(expanded(argument).is_err(), "{argument}");
        }
    }
}
