//! `send`, `receive` and `replicate`, between two pools.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::process::Signal;

use crate::harness::*;

/// The first sees the second's mount as `far`.
fn two_pools() -> (Pool, Pool) {
    let (near, far) = (Pool::new(4), Pool::with(6, "--code lrc"));
    std::os::unix::fs::symlink(far.path(""), near.home.join("far")).unwrap();
    (near, far)
}

fn assert_is_copy(near: &Pool, path: &str, far: &Pool) {
    assert_eq!(describe_tree(&far.path("copy")), describe_tree(&near.path(path)));
}

#[test]
fn a_copy_follows_a_folder_through_stored_streams_and_a_crash() {
    let (mut near, far) = two_pools();
    near.fill("dir");
    near.shell("cd mnt; mkdir out; echo >out/in; cd dir; ln 1 hard; ln -s /etc soft; mkfifo fifo; touch $'\\xFF'");
    rustix::fs::setxattr(near.path("dir/1"), "user.a", b"b", rustix::fs::XattrFlags::empty())
        .unwrap();
    File::create(near.path("dir/sparse")).unwrap().write_at(b"x", 9 * MIB as u64).unwrap();
    near.run("snapshot create mnt one");
    near.shell("$FLEXFS send mnt one --path dir >full; $FLEXFS receive far/copy <full");
    assert_is_copy(&near, "dir", &far);
    assert!(fs::metadata(far.path("copy/sparse")).unwrap().blocks() < 9);

    near.shell("cd mnt; mv out dir; mv dir/70000 .; echo more >>dir/hard; truncate -s 5 dir/sparse; rm dir/soft");
    near.run("snapshot create mnt two");
    near.shell("$FLEXFS send mnt two --from one --path mnt/dir | $FLEXFS receive far/copy --as 2");
    assert_is_copy(&near, "dir", &far);
    far.end_daemon(Signal::KILL);
    far.forget_state();
    assert!(!far.mount().contains("mended"));
    assert_is_copy(&near, "dir", &far);
    assert_eq!(
        describe_tree(&far.path(".snapshots/one/copy")),
        describe_tree(&near.path(".snapshots/one/dir"))
    );
    assert_eq!(far.snapshots(), ["one", "2"]);
}

#[test]
fn a_renamed_folder_of_10_000_files_and_4_kib_of_a_10_gib_file_take_under_64_kib() {
    let (mut near, far) = two_pools();
    near.shell("mkdir mnt/dir; cd mnt/dir; touch {1..10000}");
    near.write("seed", 16 * MIB);
    let (seed, large) =
        (File::open(near.path("seed")).unwrap(), File::create(near.path("large")).unwrap());
    while large.metadata().unwrap().len() < 10 << 30 {
        rustix::fs::copy_file_range(&seed, Some(&mut 0), &large, None, 16 * MIB).unwrap();
    }
    near.run("snapshot create mnt one");
    near.shell("mv mnt/dir mnt/renamed");
    large.write_all_at(&[7; 4096], 5 << 30).unwrap();
    near.run("snapshot create mnt two");
    near.shell(
        "$FLEXFS send mnt one | $FLEXFS receive far/copy; $FLEXFS send mnt two --from one >changes",
    );
    assert!(fs::metadata(near.home.join("changes")).unwrap().len() < 64 << 10);
    near.shell("$FLEXFS receive far/copy <changes; cmp -i 5119M -n 2M mnt/large far/copy/large");
    assert_eq!(fs::read_dir(far.path("copy/renamed")).unwrap().count(), 10_000);
}

#[test]
fn a_stream_that_is_refused_names_the_cause_and_leaves_the_folder_as_it_was() {
    let (mut near, far) = two_pools();
    for name in ["one", "two", "three"] {
        near.write(name, 3 * MIB);
        near.run(&format!("snapshot create mnt {name}"));
    }
    near.shell(
        "$FLEXFS send mnt one >full; $FLEXFS receive far/copy <full; $FLEXFS send mnt two --from one >good
        $FLEXFS send mnt three --from two >later; head -c -1 good >cut; cp good flipped; cat good good >twice",
    );
    flip_byte(&near.home.join("flipped"), 2 * MIB);
    let refuses = |stream: &str, words: &[&str]| {
        let before = describe_tree(&far.path(""));
        assert_says(&near.shell(&format!("! $FLEXFS receive far/copy <{stream}")), words);
        assert_eq!((describe_tree(&far.path("")), far.snapshots()), (before, vec!["one".into()]));
    };
    refuses("flipped", &["damaged", "checksum"]);
    refuses("cut", &["cut off"]);
    refuses("twice", &["more follows"]);
    refuses("later", &["another base", "\"two\"", "--from"]);
    refuses("full", &["not an empty folder"]);
    refuses("mnt/one", &["no stream"]);
    refuses("/dev/null", &["empty"]);
    assert_says(&far.status()["warnings"].to_string(), &["receive --abort"]);
    near.run("receive --abort far/copy");
    near.refuses("receive --abort far/copy", 1, &["no unfinished"]);
    wait_until("its space is back", || far.status()["space"]["snapshot_bytes"] == 0);

    near.shell("ln far/copy/one far/link");
    refuses("good", &["hard link outside"]);
    near.shell("rm far/link; echo mine >>far/copy/one");
    refuses("good", &["has changed", "copy/one"]);
    let advice = near.shell("! $FLEXFS receive far/copy <good");
    near.shell(&format!("$FLEXFS {} --yes", advice.rsplit_once(": flexfs ").unwrap().1.trim()));
    near.shell("cat far/copy/one >/dev/null; $FLEXFS receive far/copy <good; $FLEXFS receive far/copy <later");
    assert_is_copy(&near, "", &far);
}

#[test]
fn an_interrupted_transfer_goes_on_where_it_was_even_after_a_crash() {
    let (mut near, far) = two_pools();
    near.write("large", 20 * MIB);
    near.run("snapshot create mnt one");
    let said =
        near.shell("$FLEXFS send mnt one >full; ! head -c 15M full | $FLEXFS receive far/copy");
    let token = said.split_once("--resume ").unwrap().1.split('`').next().unwrap();
    far.end_daemon(Signal::KILL);
    far.mount();
    assert!(!far.path("copy").exists());
    assert_eq!(far.json("snapshot list mnt")["unfinished"][0]["resume"], token);
    near.shell(&format!(
        "$FLEXFS send mnt one --resume {token} >rest; ! $FLEXFS receive far/other <rest"
    ));
    assert!(fs::metadata(near.home.join("rest")).unwrap().len() < 7 * MIB as u64);
    near.shell("$FLEXFS receive far/copy <rest");
    assert_is_copy(&near, "", &far);
}

#[test]
fn replicate_resumes_prunes_both_sides_and_tells_of_a_failure() {
    let (mut near, far) = two_pools();
    near.unmount();
    near.mount_with_events("");
    near.write("first", 12 * MIB);
    near.run("snapshot create mnt mine");
    near.shell(r#"printf '#!/bin/sh\nhead -c 9M | sh -c "$2"' >flaky; chmod +x flaky"#);
    let flaky = format!(
        "replicate mnt host:far/copy --via ./flaky --remote-flexfs {}",
        env!("CARGO_BIN_EXE_flexfs")
    );
    near.refuses(&flaky, 1, &["cut off"]);
    assert_says(&near.wait_for_event("replication-failed"), &["host:far/copy", "cut off"]);
    let done = near.json("replicate mnt far/copy --keep last=2");
    assert!(done["was_resumed"] == true && done["sent_bytes"].as_u64().unwrap() < 5 * MIB as u64);

    near.write("second", MIB);
    let name = near.json("replicate mnt far/copy")["name"].as_str().unwrap().to_owned();
    assert_is_copy(&near, "", &far);
    assert_eq!(near.snapshots(), ["mine", &name]);
    assert_eq!(far.snapshots(), [done["name"].as_str().unwrap(), &name]);
    near.shell("touch far/copy/stray");
    (0..3).for_each(|_| near.refuses("replicate mnt far/copy", 1, &["has changed", "stray"]));
    near.refuses("replicate mnt far/other --path typo", 1, &["no folder"]);
    near.refuses("replicate mnt far", 1, &["not empty"]);
    assert_eq!(near.snapshots(), ["mine", &name]);
    near.refuses("replicate mnt mnt/copy", 1, &["same pool"]);
}

#[test]
fn a_second_run_to_the_same_folder_is_refused_and_leaves_the_first_its_base() {
    let (mut near, far) = two_pools();
    near.run("replicate mnt far/copy");
    near.write("file", 100);
    // It takes the whole stream, and hands it on only after the second run.
    let slow = r#"case $2 in *--state*) exec sh -c "$2";; esac; cat >held; ! $FLEXFS replicate mnt far/./copy 2>said; sh -c "$2" <held"#;
    fs::write(near.home.join("slow"), slow).unwrap();
    let mut first = near.command("replicate mnt host:far/copy --remote-flexfs");
    succeed(first.args([env!("CARGO_BIN_EXE_flexfs"), "--via", "sh slow"]));
    assert_says(&near.shell("cat said"), &["another run"]);
    assert_says(&near.run("replicate mnt far/copy"), &["as changes"]);
    assert_is_copy(&near, "", &far);
}

#[test]
fn a_pool_that_was_restored_from_a_copy_goes_on_sending_changes_to_it() {
    let ((mut lost, far), mut new) = (two_pools(), Pool::new(2));
    lost.fill("tree");
    let first = lost.json("replicate mnt far/copy");
    far.run(&format!("replicate mnt {} --path copy", new.path("").display()));
    assert_is_copy(&new, "", &far);
    new.write("tree/1", 9);
    let done = new.json(&format!("replicate mnt {}", far.path("copy").display()));
    assert!(done["sent_bytes"].as_u64().unwrap() < 1000, "{done}");
    let id = |run: &serde_json::Value| run["name"].as_str().unwrap()[..16].to_owned();
    assert_ne!(id(&first), id(&done), "two pools' names could meet within a second");
    assert_is_copy(&new, "", &far);
}

#[test]
fn changes_come_back_to_a_folder_that_once_had_a_hard_link_from_outside() {
    let (near, far) = two_pools();
    near.shell("mkdir mnt/dir; echo old >mnt/dir/file; ln mnt/dir/file mnt/outside");
    near.run("replicate mnt far/copy --path dir");
    near.shell("echo new >far/copy/file; rm mnt/outside");
    far.run(&format!("replicate mnt {} --path copy", near.path("dir").display()));
    assert_is_copy(&near, "dir", &far);
}
