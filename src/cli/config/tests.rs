use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, FromArgMatches};

use super::*;
use crate::cli::mount::MountArgs;
use crate::store::ReadPolicy;
use crate::text::{Bytes, Delay};

const SAMPLE: &str = "# Grüße\nmount = \"/srv/tänk\"\ndisks = [\"/d1..2\"]\ncache = \"256M\"\n";

fn command() -> clap::Command {
    MountArgs::augment_args(clap::Command::new("mount"))
}

fn load(bytes: impl AsRef<[u8]>, flags: &str) -> Result<Wishes, WrongUsage> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let words = ["mount", "--config", file.path().to_str().unwrap()];
    let matches = command().get_matches_from(words.into_iter().chain(flags.split_whitespace()));
    MountArgs::from_arg_matches(&matches)
        .unwrap()
        .into_wishes()
        .map_err(|it| it.downcast().unwrap())
}

#[test]
fn every_option_has_a_key_and_every_key_is_in_the_reference() {
    let command = command();
    let options = command.get_arguments().map(|it| it.get_id().as_str());
    let options = options
        .filter(|id| !["config", "yes"].contains(id))
        .map(|id| if id == "point" { "mount" } else { id });
    let keys = KEYS.map(|(name, _)| name);
    assert_eq!(options.sorted().collect_vec(), keys.into_iter().sorted().collect_vec());
    for key in keys {
        assert!(include_str!("../../../docs/reference.md").contains(&format!("| `{key}` |")));
    }
}

#[test]
fn a_file_means_the_same_however_it_is_saved() {
    let windows = format!("\u{FEFF}{}", SAMPLE.replace('\n', "\r\n"));
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    };
    for bytes in [
        SAMPLE.into(),
        SAMPLE.replace("256M", "256 MiB").into(),
        SAMPLE.replace("\"256M\"", "268_435_456").into(),
        SAMPLE.replace("[\"/d1..2\"]", "\"/d1, /d2\"").into(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(SAMPLE, u16::to_le_bytes),
        windows.into(),
    ] {
        let wishes = load(bytes, "").unwrap();
        assert_eq!(wishes.point, Some("/srv/tänk".into()));
        assert_eq!(wishes.disks, ["/d1", "/d2"].map(PathBuf::from));
        assert_eq!(wishes.choices.cache, Some(Bytes(256 << 20)));
    }
}

#[test]
fn values_may_be_in_upper_case() {
    let text = "code = 'LRC'\nread-policy = 'EAGER'\nrepair_after = '5M'\nscrub_every = 'NEVER'\n\
                job_rate = '2 MIB'\nread_only = 'TRUE'\noptions = ['NOATIME']";
    let choices = load(text, "").unwrap().choices;
    assert_eq!(choices.code.as_deref(), Some("lrc"));
    assert_eq!(choices.read_policy, Some(ReadPolicy::Eager));
    assert_eq!(choices.repair_after, Some(Delay(Some(Duration::from_secs(300)))));
    assert_eq!(choices.scrub_every, Some(Delay(None)));
    assert_eq!(choices.job_rate, Some(Bytes(2 << 20)));
    assert_eq!((choices.read_only, choices.options), (true, vec!["noatime".into()]));
    assert_eq!(load("job_rate = '2 MIB/S'", "").unwrap().choices.job_rate, Some(Bytes(2 << 20)));
}

#[test]
fn flags_take_precedence() {
    let text = format!("{SAMPLE}no_create = true\noptions = 'ro, noatime'");
    let wishes = load(text, "/other --disks /a,/b --cache 1G --create -o rw").unwrap();
    assert_eq!(wishes.point, Some("/other".into()));
    assert_eq!(wishes.disks, ["/a", "/b"].map(PathBuf::from));
    assert_eq!(wishes.choices.cache, Some(Bytes(1 << 30)));
    assert!(!wishes.choices.no_create);
    let flags: MountFlags = wishes.choices.options.join(",").parse().unwrap();
    assert!(flags.words().contains(&"noatime".into()) && !flags.is_read_only());
}

#[test]
fn a_mistake_is_refused_with_its_line() {
    for (line, why) in [
        (&b"repair_aftr = '1m'"[..], "The nearest is `repair_after`"),
        (b"[pool]", "there are none"),
        (b"CACHE = '1G'", "given twice"),
        (b"job_rate = 256M", "A line reads like"),
        (b"job_rate = 100", "from 1 MiB to 1 TiB"),
        (b"job_rate = ['1M']", "a single value"),
        (b"repair_after = 30", "not a duration"),
        (b"repair_after = '99y'", "at most 3650d"),
        (b"scrub_every = '1M'", "months or minutes"),
        (b"scrub_every = '0s'", "at least 1s"),
        (b"spare = '/mnt/d*'", "no shell expands"),
        (b"spare = '/d1..999'", "256 disks"),
        (b"metrics = 19633", "an address and a port"),
        (b"options = 'fast'", "no mount option"),
        (b"meta = ''", "it is empty"),
        (b"meta = '/t\xE4nk'", "Save the file as UTF-8"),
    ] {
        let said = load([SAMPLE.as_bytes(), line].concat(), "").err().unwrap().0;
        assert!(said.contains("line 5: ") && said.contains(why), "{said}");
    }
}
