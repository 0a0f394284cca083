//! The lists and ranges of `--disks`.

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use itertools::Itertools;

use super::WrongUsage;
use crate::daemon::paths::{self, ANSWER_WITHIN};
use crate::disk::{BucketUrl, MAX_DISKS};
use crate::format::is_bucket;

const HINT: &str = "Write a range as d1..d12, /mnt/disk01../mnt/disk12 or /mnt/d1..12.";

/// A name with more commas than this is taken for a list, unless it is a whole argument.
const MAX_COMMAS: usize = 3;

#[derive(Default)]
pub struct DiskList {
    pub paths: Vec<PathBuf>,
    /// Commas that may have been meant as part of a name.
    pub doubts: Vec<String>,
}

/// How a list of disks is written.
pub struct Written<'a> {
    /// From where relative paths start.
    pub base: &'a Path,
    /// There may be spaces around its commas.
    pub has_spaces: bool,
    /// Its arguments are the entries of a list, in which a comma is unusual.
    pub is_a_list: bool,
}

/// For arguments on the command line.
pub fn expand(arguments: &[OsString]) -> Result<DiskList, WrongUsage> {
    Written { base: Path::new(""), has_spaces: false, is_a_list: false }.expand(arguments)
}

impl Written<'_> {
    /// A comma parts two disks, unless it is in the name of a folder that exists.
    pub fn expand(&self, arguments: &[OsString]) -> Result<DiskList, WrongUsage> {
        let mut list = DiskList::default();
        for argument in arguments {
            let items = argument.as_bytes().split(|byte| *byte == b',').collect_vec();
            if items.len() > MAX_DISKS {
                return Err(too_many(items.len()));
            }
            let (folders, before, mut at) = (self.folders_with_commas(&items), list.paths.len(), 0);
            while at < items.len() {
                let folder = folders.iter().find(|(run, _)| run.start == at);
                if let Some((run, path)) = folder.filter(|(run, path)| {
                    !self.holds_pool(&items[run.clone()], path, &mut list.doubts)
                }) {
                    list.paths.push(path.clone());
                    at = run.end;
                } else {
                    list.paths.extend(self.paths_of(items[at])?);
                    at += 1;
                }
            }
            let is_split = self.is_a_list && items.len() > 1 && folders.is_empty();
            if is_split && !list.paths[before..].iter().all(|path| is_bucket(path) || exists(path))
            {
                list.doubts.push(format!(
                    "there is no folder {argument:?}, so its commas make it {} disks",
                    list.paths.len() - before
                ));
            }
        }
        if list.paths.len() > MAX_DISKS { Err(too_many(list.paths.len())) } else { Ok(list) }
    }

    fn path(&self, name: &[u8]) -> PathBuf {
        let name =
            Path::new(OsStr::from_bytes(if self.has_spaces { name.trim_ascii() } else { name }));
        if is_bucket(name) { name.into() } else { self.base.join(name) }
    }

    /// The runs of items that together name a folder, the longest first.
    fn folders_with_commas(&self, items: &[&[u8]]) -> Vec<(Range<usize>, PathBuf)> {
        let lengths =
            (2..=MAX_COMMAS + 1).chain([items.len()]).filter(|len| (2..=items.len()).contains(len));
        let runs = lengths
            .unique()
            .sorted()
            .rev()
            .flat_map(|len| (len..=items.len()).map(move |end| end - len..end));
        let runs = runs.map(|run| (run.clone(), self.path(&items[run].join(&b',')))).collect_vec();
        let paths = runs.iter().map(|(_, path)| path.clone()).collect_vec();
        let answers = paths::ask_each(&paths, ANSWER_WITHIN, Path::is_dir).unwrap_or_default();
        runs.into_iter().zip(answers).filter(|(_, it)| *it == Some(true)).map(|it| it.0).collect()
    }

    /// Whether the parts of a folder's name have become disks, and it has not. They then stay so.
    fn holds_pool(&self, parts: &[&[u8]], whole: &Path, doubts: &mut Vec<String>) -> bool {
        let is_a_disk = |path: &Path| exists(&path.join("flexfs"));
        let parts = parts.iter().flat_map(|part| self.paths_of(part).unwrap_or_default());
        let is_split = !is_a_disk(whole) && parts.collect_vec().iter().any(|it| is_a_disk(it));
        doubts.extend(is_split.then(|| {
            format!(
                "{whole:?} is a folder, but the pool's disks are those that its commas part it into"
            )
        }));
        is_split
    }

    fn paths_of(&self, item: &[u8]) -> Result<Vec<PathBuf>, WrongUsage> {
        let item = if self.has_spaces { item.trim_ascii() } else { item };
        if item.is_empty() {
            return Err(WrongUsage(
                "the list of disks has an empty entry\n  Write it as a,b,c.".into(),
            ));
        }
        let path = self.path(item);
        if is_bucket(&path) {
            return BucketUrl::parse(&path).map(|_| vec![path]).map_err(WrongUsage);
        }
        // Its text may have a secret, and must not become a folder's name.
        if let Some(at) =
            item.windows(3).position(|it| it == b"://").filter(|at| !item[..*at].contains(&b'/'))
        {
            let scheme = OsStr::from_bytes(&item[..at + 3]);
            return Err(WrongUsage(format!(
                "no disk begins with {scheme:?}\n  Write a bucket as s3://BUCKET/PREFIX?endpoint=https://HOST"
            )));
        }
        if [&b"s3:"[..], b"s3//"].iter().any(|it| item.starts_with(it)) && !exists(&path) {
            return Err(WrongUsage("a bucket's URL begins with s3://\n  Write a folder of such a name with ./ before it.".into()));
        }
        let wrong = |why| WrongUsage(format!("{:?} {why}\n  {HINT}", OsStr::from_bytes(item)));
        Ok(range(item).map_err(wrong)?.iter().map(|name| self.path(name)).collect())
    }
}

/// One that does not answer is a disk that hangs.
fn exists(path: &Path) -> bool {
    let answers = paths::ask_each(&[path.into()], ANSWER_WITHIN, Path::exists);
    answers.is_ok_and(|answers| answers != [Some(false)])
}

fn too_many(count: usize) -> WrongUsage {
    WrongUsage(format!("{count} disks are named, and a pool has at most {MAX_DISKS}"))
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
        let paths = expand(&[argument.into()])?.paths;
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
