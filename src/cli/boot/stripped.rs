//! `dev` and `suid`, which mount(8) takes for the default and keeps from its helpers. They are not
//! our default, so they are looked for where it has read them.

use std::path::Path;

use super::fstab;
use crate::fuse::split_options;

/// Those that were asked for, and that are not among the `passed` options in either form.
pub fn asked_for(point: &Path, passed: &[String]) -> Vec<String> {
    let parent = rustix::process::getppid().map_or(0, |pid| pid.as_raw_pid());
    let line = std::fs::read(format!("/proc/{parent}/cmdline")).unwrap_or_default();
    let line = String::from_utf8_lossy(&line);
    let words: Vec<&str> = line.split('\0').collect();
    if !rustix::process::getuid().is_root() || !Path::new(words[0]).ends_with("mount") {
        return Vec::new();
    }
    let table = values_of(&words, 'T', "--fstab").pop().unwrap_or("/etc/fstab");
    let table = std::fs::read(table).unwrap_or_default();
    let is_ours = |entry: &fstab::Entry| entry.point == point;
    let mut options =
        fstab::pools(&table).find(is_ours).map(|entry| entry.options).unwrap_or_default();
    options.extend(
        values_of(&words, 'o', "--options").into_iter().flat_map(split_options).map(String::from),
    );
    let is_asked = |name: &&str| {
        let is_about_it = |option: &&String| option.strip_prefix("no").unwrap_or(option) == *name;
        options.iter().rfind(is_about_it).is_some_and(|last| last == name)
            && !passed.iter().any(|it| is_about_it(&it))
    };
    ["dev", "suid"].into_iter().filter(is_asked).map(String::from).collect()
}

/// What follows an option on a command line, each time that it is given.
fn values_of<'a>(words: &[&'a str], short: char, long: &str) -> Vec<&'a str> {
    let value = |(at, word): (usize, &&'a str)| {
        let attached = match word.strip_prefix(long) {
            Some("") => "",
            Some(rest) => rest.strip_prefix('=')?,
            None => {
                let (switches, rest) = word.strip_prefix('-')?.split_once(short)?;
                switches.chars().all(|it| "acfnrsvw".contains(it)).then_some(rest)?
            }
        };
        if attached.is_empty() { words.get(at + 1).copied() } else { Some(attached) }
    };
    words.iter().enumerate().filter_map(value).collect()
}

#[test]
fn options_are_found_in_each_spelling() {
    let words = "mount -tfoo -o a -ob -vo c --options d --options=e --options-mode f /o -- g";
    assert_eq!(
        values_of(&Vec::from_iter(words.split(' ')), 'o', "--options"),
        ["a", "b", "c", "d", "e"]
    );
}
