//! Encrypted pools: what they leave on the disks, and what is refused.

use std::fs;

use rustix::process::Signal;

use crate::harness::marks::{MARK, files_with_marks, write_marks};
use crate::harness::*;

#[test]
fn a_killed_daemon_leaves_no_mark_on_the_disks_or_in_the_state_folder_unless_the_pool_is_plain() {
    for options in ["", "--cipher aes-256-gcm", "--cipher chacha20-poly1305"] {
        let mut pool = if options.is_empty() { Pool::new(4) } else { Pool::encrypted(4, options) };
        write_marks(&mut pool);
        pool.end_daemon(Signal::KILL);
        let marked = files_with_marks(&pool, &["d1", "d2", "d3", "d4", "state"]);
        if options.is_empty() {
            for place in ["/shards/", "/journal/", ".db\n", ".db.log\n"] {
                assert!(marked.contains(place), "{place}: {marked}");
            }
        } else {
            assert_eq!(marked, "");
        }
        assert!(!pool.mount().contains("rebuilt"));
        assert!(pool.history("settings-changed")[0].contains(MARK));
        pool.assert_intact();
        pool.assert_survives_a_crash();
    }
}

#[test]
fn a_wrong_key_or_none_is_refused_and_changes_nothing() {
    let mut pool = Pool::encrypted(4, "");
    pool.fill("tree");
    pool.unmount();
    pool.forget_state();
    pool.key_file("other", "another passphrase");
    fs::remove_dir(pool.path("")).unwrap();
    let before = describe_tree(&pool.home);
    for command in
        ["mount mnt", "mount mnt --salvage", "mount mnt --create", "check", "recover --yes"]
    {
        pool.refuses(&format!("{command} --key-file other --disks d1..d4"), 1, &["wrong key"]);
        pool.refuses(&format!("{command} --disks d1..d4"), 1, &["encrypted", "--key-file"]);
    }
    assert_eq!(describe_tree(&pool.home), before);
    pool.run("check --key-file key --disks d1..d4");
}

#[test]
fn a_key_never_leads_to_a_pool_that_is_not_encrypted() {
    let pool = Pool::unmounted(2);
    pool.shell("mkdir d1 d2");
    pool.key_file("key", "a long passphrase");
    for command in ["mount mnt", "create"] {
        pool.refuses(&format!("{command} --key-file key --disks d1,d2"), 1, &["Add --encrypt"]);
        pool.refuses(&format!("{command} --encrypt --disks d1,d2"), 1, &["no terminal"]);
    }
    assert!(!pool.disk(1).join("flexfs").exists());
    pool.mount();
    assert_eq!(pool.status()["encrypted"], false);
    pool.refuses("key list mnt", 1, &["not encrypted"]);
    pool.unmount();
    for options in ["--encrypt", "--key-file key", "--cipher aes-256-gcm"] {
        pool.refuses(&format!("mount mnt {options} --disks d1,d2"), 1, &["not encrypted"]);
    }
}

#[test]
fn a_key_that_cannot_be_had_is_refused_by_its_cause_before_a_pool_is_made() {
    let mut pool = Pool::unmounted(2);
    pool.temporary_folder = Some(pool.home.clone());
    pool.key_file("empty", "\n");
    pool.shell("printf '#!/bin/sh\\necho half a key; exit 3' >fails; chmod +x fails");
    for (source, cause) in [
        ("--key-file absent", "No such file"),
        ("--key-file empty", "it is empty"),
        ("--key-file /dev/zero", "over 1 MiB"),
        ("--key-file .", "Is a directory"),
        ("--key-command ./fails", "exit status: 3"),
        ("--key-command true", "it is empty"),
        ("--key-command yes", "over 1 MiB"),
        ("--key-command mktemp", "another key each time"),
        ("--key-command ./absent", "No such file"),
    ] {
        pool.refuses(&format!("mount mnt --encrypt {source} --disks d1,d2"), 1, &[cause]);
    }
    assert!(!pool.disk(1).exists() && !pool.path("").exists());
}

#[test]
fn a_pool_is_found_and_destroyed_with_its_state_without_a_key() {
    let pool = Pool::encrypted(3, "--cipher chacha20-poly1305");
    assert_eq!(pool.status()["cipher"], "chacha20-poly1305");
    pool.unmount();
    pool.refuses(
        "mount mnt --key-file key --cipher aes-256-gcm --disks d1..d3",
        1,
        &["cannot change"],
    );
    let found = &pool.json("scan d1 d2")["pools"][0];
    assert!(
        found["encrypted"] == true && found["missing"].as_array().unwrap().len() == 1,
        "{found}"
    );
    pool.refuses("create --disks d1..d3", 1, &["holds a pool already"]);
    pool.run("destroy --yes --disks d1..d3");
    assert!(!pool.disk(1).join("flexfs").exists());
    assert_eq!(files_under(&pool.home.join("state")).len(), 0);
}

#[test]
fn disks_that_are_older_than_the_working_copy_are_refused_even_without_its_savepoint() {
    let mut pool = Pool::encrypted(2, "");
    pool.unmount();
    pool.shell("mkdir backup; cp -a d1 d2 backup");
    pool.mount();
    pool.write("later", 1000);
    pool.unmount();
    pool.shell("rm -r d1 d2 state/flexfs/*.hashes state/flexfs/*.seal; mv backup/* .");
    pool.refuses(&pool.mount_command(), 1, &["--accept-rollback"]);
}

#[test]
fn it_heals_reshapes_and_recovers_like_any_other() {
    let mut pool = Pool::encrypted(6, "--code mds:k=5/4");
    pool.fill("tree");
    pool.run("sync mnt");
    pool.destroy(&[2]);
    pool.run("repair mnt");
    pool.run("disk add mnt d7 --yes");
    pool.run("disk remove mnt d7");
    pool.run("disk remove mnt d6 --park");
    pool.run("scrub mnt");
    pool.assert_intact();
    pool.unmount();
    pool.destroy(&[1]);
    pool.run("recover --yes --key-file key --disks d2..d5");
    pool.disks = "d2..d5".into();
    pool.mount();
    pool.assert_intact();
}

#[test]
fn the_recipe_for_moving_a_pool_in_works_as_printed() {
    let page = include_str!("../../docs/encryption.md");
    let recipe = page.split("## Moving a pool in").nth(1).unwrap().split("```").nth(1).unwrap();
    let mut pool = Pool::new(2);
    pool.fill("tree");
    pool.key_file("nas.key", "a long passphrase");
    let said = pool.shell(&format!(
        "flexfs() {{ \"$FLEXFS\" \"$@\"; }}; ln -s mnt old; trap 'flexfs unmount --force new' EXIT
         {}
         diff -r mnt/tree new/tree; flexfs status new",
        recipe.strip_prefix("sh").unwrap()
    ));
    assert!(said.contains("encrypted with"), "{said}");
}
