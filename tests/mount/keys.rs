//! The ways to give a key, and `key`.

use std::fs;

use rustix::process::Signal;

use crate::harness::*;

fn opens(pool: &Pool, source: &str) -> bool {
    let check = format!("check {source} --disks {}", pool.disks);
    let said = pool.command(&check).output().unwrap();
    assert!(said.status.success() || said.stderr.starts_with(b"error: wrong key"), "{said:?}");
    said.status.success()
}

fn ids(pool: &Pool) -> Vec<u64> {
    let listing = pool.json("key list mnt");
    listing["keys"].as_array().unwrap().iter().map(|key| key["id"].as_u64().unwrap()).collect()
}

#[test]
fn one_passphrase_may_come_from_a_file_with_any_line_end_a_program_or_standard_input() {
    let pool = Pool::unmounted(2);
    pool.key_file("unix", "correct horse battery\n");
    pool.key_file("windows", "correct horse battery\r\n");
    pool.key_file("spaced", "correct horse battery \n");
    assert!(!pool.run("mount mnt --encrypt --key-file unix --disks d1,d2").contains("chmod"));
    let id = pool.status()["pool"].as_str().unwrap().to_owned();
    pool.unmount();
    assert!(opens(&pool, "--key-file windows") && !opens(&pool, "--key-file spaced"));
    pool.shell(&format!(
        "try() {{ $FLEXFS mount \"$@\" && $FLEXFS unmount mnt; }}
         printf 'correct horse battery' | try mnt --key-file - --disks d1,d2
         try mnt --key-file <(cat unix) --disks d1,d2
         try mnt --key-command 'cat windows' --disks d1,d2
         mkdir etc; printf '#!/bin/sh\\n[ $FLEXFS_POOL$1 = {id}x ] && cat unix' >etc/get; chmod +x etc/get
         printf 'mount = \"../mnt\"\\ndisks = \"../d1,../d2\"\\nencrypt = true\\n' >etc/a.toml
         echo 'key_command = \"./get x\"' | cat etc/a.toml - >etc/b.toml; try etc/b.toml
         echo 'key_file = \"../spaced\"' | cat etc/a.toml - >etc/c.toml; try etc/c.toml --key-command 'cat unix'
         mkdir credentials; cp unix credentials/flexfs.key; CREDENTIALS_DIRECTORY=credentials try etc/a.toml
         echo 'key_file = \"../unix\"' >>etc/b.toml"
    ));
    pool.refuses("mount etc/b.toml", 2, &["both `key_file` and `key_command`"]);
}

#[test]
fn a_key_command_knows_the_pool_from_its_creation_on_and_may_leave_an_agent_behind() {
    let mut pool = Pool::unmounted(2);
    let script = "#!/bin/sh\n(while [ -e get ]; do sleep 1; done) 2>&- &\necho key of $FLEXFS_POOL";
    pool.key_file("get", script);
    pool.shell("chmod +x get");
    pool.set_options("--encrypt --key-command ./get");
    pool.mount();
    pool.remount();
    pool.key_file("key", &format!("key of {}", pool.status()["pool"].as_str().unwrap()));
    assert_eq!(pool.json("key check mnt --key-file key")["kind"], "command");
    let said = pool.shell("! $FLEXFS key add mnt --recovery >/dev/full");
    assert!(said.contains("that nobody has seen"), "{said}");
}

#[test]
fn a_key_file_that_is_readable_short_or_on_a_disk_gets_a_warning() {
    let pool = Pool::unmounted(2);
    pool.shell("mkdir d1 d2; echo short >d1/key; chmod 640 d1/key");
    let said = pool.run("create --encrypt --key-file d1/key --disks d1,d2");
    for warning in ["others can read", "chmod 600", "is short", "stolen or lost with the pool"] {
        assert!(said.contains(warning), "{said}");
    }
}

#[test]
fn the_recovery_key_is_shown_at_creation_alone_and_opens_the_pool() {
    for is_mounted in [false, true] {
        let mut pool = Pool::unmounted(2);
        pool.shell("mkdir d1 d2");
        pool.key_file("key", "a long passphrase");
        pool.set_options("--encrypt --key-file key");
        let recovery_key = if is_mounted {
            let said = pool.mount();
            said.split("Recovery key: ").nth(1).unwrap().lines().next().unwrap().to_owned()
        } else {
            let new = pool.json("create --encrypt --key-file key --disks d1,d2");
            assert!(!pool.mount().contains("Recovery"));
            new["recovery_key"].as_str().unwrap().to_owned()
        };
        pool.write("file", 5000);
        let told = [pool.log(), pool.run("history mnt"), pool.run("status mnt --json")].concat();
        assert!(!told.contains(&recovery_key) && !told.contains("long passphrase"));
        pool.key_file("paper", &recovery_key.to_lowercase().replace('-', " "));
        pool.set_options("--key-file paper");
        pool.remount();
        pool.assert_intact();
        assert_eq!(pool.json("key check mnt --key-file paper")["kind"], "recovery");
    }
}

#[test]
fn a_pool_that_is_made_with_its_output_in_the_journal_gets_no_recovery_key() {
    let pool = Pool::unmounted(2);
    pool.key_file("key", "a long passphrase");
    let said = pool.shell(
        "mkdir d1 d2; touch journal
         JOURNAL_STREAM=$(stat -c %d:%i journal) $FLEXFS create --encrypt --key-file key --disks d1,d2 >journal
         cat journal",
    );
    assert!(said.contains("--recovery") && !said.contains("Recovery key"), "{said}");
}

#[test]
fn keys_come_and_go_through_kills_and_no_data_is_rewritten() {
    let mut pool = Pool::encrypted(3, "");
    pool.write("file", 3 * MIB);
    pool.run("compact mnt");
    pool.wait_until_settled();
    let shard = (pool.shards(1).remove(0), fs::read(&pool.shards(1)[0]).unwrap());
    pool.key_file("new", "the second passphrase");
    pool.refuses("key add mnt --new-key-file key", 1, &["already, as key 1"]);
    pool.refuses("key add mnt --key-file new --recovery", 1, &["wrong key"]);
    pool.refuses("key add mnt", 1, &["--new-key-file"]);
    assert_eq!(pool.json("key add mnt --new-key-file new")["id"], 3);
    let paper = pool.json("key add mnt --recovery")["recovery_key"].as_str().unwrap().to_owned();
    pool.key_file("paper", &paper);
    pool.shell("cp new mnt/inside");
    pool.refuses("key add mnt --new-key-file mnt/inside", 1, &["lies in the pool"]);
    let said = pool.run("key remove mnt --key-file key");
    assert!(said.contains("removed key 1") && said.contains("mounted with this key"), "{said}");
    pool.run("sync mnt");
    pool.end_daemon(Signal::KILL);
    assert_eq!(
        ["key", "new", "paper"].map(|it| opens(&pool, &format!("--key-file {it}"))),
        [false, true, true]
    );

    pool.set_options("--key-file new");
    pool.mount();
    assert_eq!(ids(&pool), [2, 3, 4]);
    assert_eq!(pool.history("key-removed"), ["removed key 1 (file)"]);
    pool.refuses("key remove mnt 1", 1, &["no key 1"]);
    pool.refuses("key check mnt --key-file key", 1, &["wrong key"]);
    assert!(!pool.run("key remove mnt 2").contains("warning"));
    assert!(pool.run("key remove mnt 4").contains("the last recovery key"));
    pool.refuses("key remove mnt 3", 1, &["the last"]);
    pool.assert_intact();
    assert!(fs::read(shard.0).unwrap() == shard.1);

    pool.set_options("--key-file new --read-only");
    pool.remount();
    pool.refuses("key add mnt --recovery", 1, &["read-only"]);
}

#[test]
fn a_disk_that_is_away_is_named_and_keeps_a_removed_key_until_it_is_back() {
    let mut pool = Pool::encrypted(4, "--code mds:k=2");
    pool.key_file("new", "the second passphrase");
    pool.run("key add mnt --new-key-file new");
    pool.run("disk offline mnt d4");
    assert!(pool.run("key remove mnt 1").contains("d4 has missed this, and still holds the key"));
    pool.unmount();
    pool.refuses(&pool.mount_command(), 1, &["has been removed"]);
    pool.set_options("--key-file new");
    pool.mount();
    pool.run("disk online mnt d4");
    pool.unmount();
    pool.refuses("mount mnt --key-file key --disks d1..d4", 1, &["none of this pool's"]);
}

#[test]
fn a_new_key_opens_the_pool_even_if_the_only_disk_that_is_named_has_missed_it() {
    let pool = Pool::encrypted(4, "--code mds:k=2");
    pool.key_file("new", "the second passphrase");
    pool.run("disk offline mnt d1");
    pool.run("key add mnt --new-key-file new");
    pool.unmount();
    pool.run("mount mnt --read-only --key-file new --disks d1");
}

#[test]
fn a_key_that_was_added_twice_at_once_is_removed_whole() {
    let pool = Pool::encrypted(2, "");
    pool.key_file("new", "the second passphrase");
    // Each has looked at the keyring before either has the key.
    pool.shell(
        "printf '#!/bin/sh\\ntouch $1; until [ -e a -a -e b ]; do sleep 0.1; done; cat new' >get; chmod +x get
         $FLEXFS key add mnt --new-key-command './get a' & $FLEXFS key add mnt --new-key-command './get b'; wait $!",
    );
    assert_eq!(ids(&pool), [1, 2, 3, 4]);
    pool.run("key remove mnt --key-file new");
    assert_eq!(ids(&pool), [1, 2]);
}
