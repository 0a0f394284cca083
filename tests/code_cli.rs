//! `flexfs code …`, run as a user would.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

/// A folder to run in, with a file `in`, and its encoding in `dir` once `encoded` made it.
struct Desk(TempDir);

impl Desk {
    fn new() -> Desk {
        Desk(TempDir::new().unwrap())
    }

    fn encoded(spec: &str, bytes: u64) -> Desk {
        let desk = Desk::new();
        let words =
            (0..bytes.div_ceil(8)).map(|i| i.wrapping_mul(i).wrapping_mul(0x9E37_79B9_7F4A_7C15));
        let contents: Vec<u8> = words.flat_map(u64::to_le_bytes).take(bytes as usize).collect();
        fs::write(desk.path("in"), contents).unwrap();
        desk.ok(&format!("encode {spec} in dir"));
        desk
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn run(&self, line: &str) -> (Option<i32>, String, String) {
        let mut command = Command::new(env!("CARGO_BIN_EXE_flexfs"));
        let output =
            command.current_dir(&self.0).arg("code").args(line.split(' ')).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        (output.status.code(), text(output.stdout), text(output.stderr))
    }

    fn ok(&self, line: &str) -> String {
        let (status, stdout, stderr) = self.run(line);
        assert_eq!(status, Some(0), "{line}: {stderr}");
        stdout
    }

    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    /// The command must fail, say `cause`, and leave every file as it was.
    fn assert_refused(&self, line: &str, cause: &str) {
        let before = contents(self.path(""));
        let (status, _, stderr) = self.run(line);
        assert!(matches!(status, Some(1 | 2)) && stderr.contains(cause), "{line}: {stderr}");
        assert!(contents(self.path("")) == before, "{line} changed something");
    }

    fn lose(&self, nodes: &[usize]) {
        for node in nodes {
            fs::remove_dir_all(self.path(&format!("dir/node-{node}"))).unwrap();
        }
    }

    fn damage(&self, name: &str) {
        let bytes = fs::read(self.path(name)).unwrap();
        fs::write(self.path(name), bytes.iter().map(|byte| byte ^ 1).collect::<Vec<_>>()).unwrap();
    }

    fn assert_decodes(&self) {
        self.ok("decode dir out");
        assert!(fs::read(self.path("out")).unwrap() == fs::read(self.path("in")).unwrap());
    }
}

fn contents(path: PathBuf) -> Vec<(PathBuf, Vec<u8>)> {
    let Ok(entries) = fs::read_dir(&path) else {
        return vec![(path.clone(), fs::read(path).unwrap())];
    };
    let mut all: Vec<_> = entries.flat_map(|entry| contents(entry.unwrap().path())).collect();
    all.push((path, Vec::new()));
    all.sort();
    all
}

#[test]
fn a_file_survives_the_losses_that_its_code_promises() {
    for (spec, lost) in [
        ("mds", &[2, 5, 7, 11][..]),
        ("lrc", &[1, 2, 3]),
        ("msr", &[1, 6, 7, 12]),
        ("pmds-gabidulin:n=5,k=4/3,s=2", &[1, 2]),
        ("msr-diagonal:n=4,k=4/3/2", &[1, 3]),
        ("msr-rs:n=4,k=3/2", &[1, 2]),
    ] {
        let desk = Desk::encoded(spec, 100_003);
        desk.lose(lost);
        desk.assert_decodes();
    }
}

#[test]
fn files_of_no_stripe_and_of_several_come_back() {
    for bytes in [0, 1, 6, 7, 20_000_001] {
        let desk = Desk::encoded("msr:n=4,k=3/2", bytes);
        desk.lose(&[1]);
        desk.ok("repair dir --node 1");
        desk.lose(&[2, 3]);
        desk.assert_decodes();
    }
}

#[test]
fn the_upper_rows_of_ten_nodes_are_enough() {
    let desk = Desk::encoded("mds", 50_000);
    desk.lose(&[1, 4]);
    for node in [2, 3, 5, 6, 7, 8, 9, 10, 11, 12] {
        fs::remove_file(desk.path(&format!("dir/node-{node}/row-5"))).unwrap();
    }
    desk.assert_decodes();
}

#[test]
fn damaged_and_truncated_rows_count_as_lost() {
    let desk = Desk::encoded("pmds", 50_000);
    desk.lose(&[1, 2, 3, 4]);
    desk.damage("dir/node-5/row-2");
    fs::write(desk.path("dir/node-9/row-5"), "short").unwrap();
    desk.assert_decodes();
    desk.damage("dir/node-12/row-1");
    desk.assert_refused("decode dir out", "23 of the 60 rows");
}

#[test]
fn with_too_few_rows_nothing_is_written() {
    let desk = Desk::encoded("mds", 50_000);
    desk.lose(&[1, 2, 3, 4, 12]);
    desk.assert_refused("decode dir out", "on nodes 1, 2, 3, 4, 12");
    desk.assert_refused("repair dir --node 1", "rows 1 to 5 of 8 nodes");
}

#[test]
fn a_repair_restores_the_node_and_counts_its_bytes() {
    for (spec, nodes, helpers, read, sent) in [
        ("mds", 12, 8, 8.0, 8.0),
        ("lrc", 12, 5, 5.0, 5.0),
        ("msr", 12, 11, 2.75, 2.75),
        ("msr-diagonal:n=6,k=5/4", 6, 5, 5.0, 2.5),
        ("msr-rs:n=3,k=2/1", 3, 2, 2.0, 1.0),
    ] {
        let desk = Desk::encoded(spec, 30_000);
        let before = contents(desk.path("dir"));
        for node in [1, nodes] {
            desk.lose(&[node]);
            let report = desk.json(&format!("repair dir --node {node}"));
            let share =
                |key: &str| report[key].as_f64().unwrap() / report["node_bytes"].as_f64().unwrap();
            assert_eq!(report["helpers"], helpers, "{spec}");
            assert_eq!((share("read_bytes"), share("sent_bytes")), (read, sent), "{spec}");
            assert!(contents(desk.path("dir")) == before, "{spec}");
        }
    }
}

#[test]
fn a_damaged_helper_does_not_spoil_a_repair() {
    let desk = Desk::encoded("msr", 30_000);
    let before = contents(desk.path("dir/node-1"));
    desk.lose(&[1]);
    desk.damage("dir/node-2/row-1");
    desk.ok("repair dir --node 1");
    assert!(contents(desk.path("dir/node-1")) == before);
}

#[test]
fn a_wrong_manifest_yields_no_file() {
    let desk = Desk::encoded("mds:n=4,k=3/2", 1000);
    let path = desk.path("dir/manifest.json");
    let sound: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    for (key, value, cause) in [
        ("format", json!(2), "format 2"),
        ("code", json!("mds:n=4,k=0"), "every k"),
        ("code", json!("mds:n=12,k=10/8"), "one hash for each row"),
        ("file_bytes", json!(999), "do not match"),
        ("file_bytes", json!(1u64 << 60), "missing or damaged"),
        ("file_bytes", json!(u64::MAX), "out of range"),
        ("symbol_bytes", json!(0), "out of range"),
        ("symbol_bytes", json!(1u64 << 40), "out of range"),
        ("file_xxh3", json!(null), "manifest.json"),
    ] {
        let mut manifest = sound.clone();
        manifest[key] = value;
        fs::write(&path, manifest.to_string()).unwrap();
        desk.assert_refused("decode dir out", cause);
    }
    fs::write(&path, "{").unwrap();
    desk.assert_refused("repair dir --node 1", "not JSON");
}

#[test]
fn wrong_paths_and_nodes_change_nothing() {
    let desk = Desk::encoded("mds:n=4,k=3/2", 1000);
    desk.assert_refused("encode mds in dir", "not empty");
    desk.assert_refused("encode mds absent new", "cannot read absent");
    desk.assert_refused("encode mds dir new", "not a regular file");
    desk.assert_refused("encode mds:k=13 in new", "nearest");
    desk.assert_refused("decode . out", "manifest.json");
    desk.assert_refused("decode dir dir", "not a regular file");
    desk.assert_refused("decode dir absent/out", "cannot write in");
    desk.assert_refused("decode dir dir/manifest.json", "part of the encoded folder");
    desk.assert_refused("repair dir --node 5", "from 1 to 4");
}

#[test]
fn list_and_show_describe_the_codes() {
    let desk = Desk::new();
    let list = desk.json("list --disks 12");
    let reads = |code: &str| {
        let entry = list["codes"].as_array().unwrap().iter().find(|entry| entry["code"] == code);
        entry.unwrap()["repair_reads"].as_f64().unwrap()
    };
    assert_eq!(
        ["mds:n=12,k=10/8", "lrc:n=12,k=10/8,r=5", "msr:n=12,k=10/8"].map(reads),
        [8.0, 5.0, 2.75]
    );
    assert_eq!(desk.json("show pmds --disks 4")["stripe"], json!(["DDSP", "DDSP", "EEPP"]));
    let gabidulin = desk.json("show pmds-gabidulin --disks 4");
    assert_eq!(gabidulin["stripe"], json!(["DDSP", "DDSP", "SSPP"]));
    assert!(desk.ok("show lrc:k=6/4,r=2").contains("(5, 4, 3)"));
}

#[test]
fn verify_tells_a_proof_from_a_sample_and_from_a_failure() {
    let desk = Desk::new();
    assert!(desk.ok("verify mds").contains("all 495 patterns"));
    assert!(desk.ok("verify mds --patterns 100").contains("a sample of 100 of 495"));
    let (status, stdout, _) = desk.run("verify pmds:n=5,k=4/3,s=2,w=1");
    assert!(status == Some(1) && stdout.contains("FAILED"), "{stdout}");
}
