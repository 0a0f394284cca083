//! Encrypted pools: deleted and temporary files, the daemon's memory, and the prompts.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rustix::process::Signal;

use crate::harness::marks::{MARK, files_with_marks, holds, write_marks};
use crate::harness::*;

/// Each folder is a file system of its own, whose image has what was deleted or never had a name.
#[test]
fn no_mark_is_on_the_drives_of_the_disks_the_state_folder_or_the_temporary_one() {
    const IMAGES: [&str; 4] = ["d1.img", "d2.img", "state.img", "tmp.img"];
    for options in ["", "--encrypt --key-file key"] {
        let mut pool = Pool::unmounted(2);
        for (folder, mebibytes) in [("d1", 256), ("d2", 256), ("state", 32), ("tmp", 256)] {
            pool.keep(Loop::ext4(&pool.home.join(folder), mebibytes));
        }
        pool.key_file("key", "a long passphrase");
        pool.set_options(options);
        pool.temporary_folder = Some(pool.home.join("tmp"));
        pool.mount();
        write_marks(&mut pool);
        // These outgrow the state folder, so that the working copy moves to the temporary one.
        for index in 0..700 {
            let (path, value) = (pool.path(&format!("ballast{index}")), MARK.repeat(4000));
            fs::write(&path, "").unwrap();
            rustix::fs::setxattr(path, "user.a", value.as_bytes(), rustix::fs::XattrFlags::CREATE)
                .unwrap();
        }
        wait_until("it has moved", || pool.status()["meta_error"].is_string());
        pool.run("scrub mnt");
        pool.shell("sync --file-system d1 d2 state tmp");
        pool.end_daemon(Signal::KILL);
        let marked = files_with_marks(&pool, &IMAGES);
        assert_eq!(marked.lines().count(), if options.is_empty() { 4 } else { 0 }, "{marked}");
    }
}

fn memory_of(pid: i32) -> Vec<u8> {
    let (memory, mut all) = (File::open(format!("/proc/{pid}/mem")).unwrap(), Vec::new());
    for line in fs::read_to_string(format!("/proc/{pid}/maps")).unwrap().lines() {
        let Some((range, _)) = line.split_once(" rw") else { continue };
        let (start, end) = range.split_once('-').unwrap();
        let [start, end] = [start, end].map(|it| u64::from_str_radix(it, 16).unwrap());
        let mut bytes = vec![0; (end - start) as usize];
        if memory.read_exact_at(&mut bytes, start).is_ok() {
            all.extend(bytes);
        }
    }
    all
}

#[test]
fn the_daemon_keeps_no_passphrase_and_no_recovery_key_in_its_memory() {
    const PASSPHRASE: &str = "the quick passphrase jumps over the lazy daemon, and far away";
    let mut pool = Pool::unmounted(2);
    pool.key_file("key", PASSPHRASE);
    pool.set_options("--encrypt --key-file key");
    let said = pool.mount();
    let recovery_key = said.split("Recovery key: ").nth(1).unwrap().lines().next().unwrap();
    pool.key_file("paper", recovery_key);
    for source in ["", "--key-file key", "--key-file paper", "--key-command ./get"] {
        if !source.is_empty() {
            pool.shell("printf '#!/bin/sh\\ncat key' >get; chmod +x get");
            pool.set_options(source);
            pool.remount();
        }
        let memory = memory_of(pool.pid());
        assert!(holds(&memory, pool.home.to_str().unwrap()));
        // Freeing a block overwrites its start.
        for secret in [&PASSPHRASE[30..], &recovery_key[20..], &recovery_key[20..].replace('-', "")]
        {
            assert!(!holds(&memory, secret), "{source}: {secret}");
        }
    }
}

#[test]
fn a_daemon_that_aborts_dumps_a_core_only_if_its_pool_is_not_encrypted() {
    for options in ["", "--encrypt --key-file key"] {
        let pool = Pool::unmounted(2);
        pool.key_file("key", "a long passphrase");
        let said = pool.shell(&format!(
            "ulimit -c unlimited; $FLEXFS mount mnt --foreground {options} --disks d1,d2 & daemon=$!
             until $FLEXFS status mnt; do sleep 0.1; done >/dev/null 2>&1
             kill -ABRT $daemon; wait $daemon || $FLEXFS unmount mnt"
        ));
        assert_eq!(said.contains("core dumped"), options.is_empty(), "{said}");
    }
}

/// Types each line once the prompt is there, and returns what the terminal has shown.
fn on_a_terminal(pool: &Pool, command: &str, lines: &[&str]) -> String {
    let typing = lines.iter().enumerate().map(|(before, line)| {
        format!("until [ $(grep -c 'passphrase: \\|again: \\|key: $\\|key: .$' shown) -gt {before} ]; do sleep 0.1; done; printf '{line}';")
    });
    pool.shell(&format!(
        ": >shown; timeout 60 bash -c \"{}\" | timeout 60 script -qfec '$FLEXFS {command}; stty -a' /dev/null >shown || true
         cat shown",
        typing.collect::<String>().replace('$', "\\$")
    ))
}

#[test]
fn a_passphrase_is_asked_for_unseen_twice_when_it_is_new_and_again_when_it_is_wrong() {
    let pool = Pool::unmounted(2);
    let (right, wrong) = ("open sesame now\\n", "open barley now\\n");
    let create = "mount mnt --encrypt --yes --disks d1,d2";
    let said = on_a_terminal(&pool, create, &["half\\003"]);
    assert!(said.contains("nothing was changed") && said.contains(" echo "), "{said}");
    let said = on_a_terminal(&pool, create, &[right, wrong, right, right]);
    assert!(
        said.contains("differ") && said.contains("Recovery key") && !said.contains("open"),
        "{said}"
    );
    pool.unmount();
    let said = on_a_terminal(&pool, "mount mnt --disks d1,d2", &[wrong, right]);
    assert!(said.contains("none of this pool's") && !said.contains("open"), "{said}");
    pool.key_file("key", "open sesame now");
    assert_eq!(pool.json("key check mnt --key-file key")["kind"], "passphrase");
}

#[test]
fn in_a_unit_the_passphrase_is_asked_for_through_systemd() {
    let pool = Pool::encrypted(2, "");
    pool.unmount();
    pool.shell(
        "mkdir bin; cat >bin/systemd-ask-password <<'END'
#!/bin/sh
echo \"$@\" >>asked; if [ $(wc -l <asked) = 1 ]; then echo wrong; else cat key; fi
END
         chmod +x bin/*; PATH=$PWD/bin:$PATH INVOCATION_ID=1 $FLEXFS mount mnt --disks d1,d2 </dev/null",
    );
    let asked = fs::read_to_string(pool.home.join("asked")).unwrap();
    assert!(asked.lines().count() == 2 && asked.contains(pool.status()["pool"].as_str().unwrap()));
}

#[test]
fn a_script_on_another_library_decrypts_a_sector() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/decrypt/decrypt_sector.py");
    for cipher in ["aes-256-gcm", "chacha20-poly1305"] {
        let mut pool = Pool::encrypted(4, &format!("--code mds:k=3/2 --cipher {cipher}"));
        pool.write("file", 12 * MIB);
        pool.unmount();
        let is_ours = |shard: &PathBuf| shard.extension().is_some_and(|column| column == "1");
        let shards = (1..=4).flat_map(|disk| pool.shards(disk)).filter(is_ours);
        let shard = shards.max_by_key(|it| fs::metadata(it).unwrap().len()).unwrap();
        let decrypt = |key: &str| {
            let mut python = pool.program("python3");
            python.args([script, key, "d1"]).arg(&shard).arg("200").output().unwrap()
        };
        let (sector, file) = (decrypt("key"), pool.expected("file"));
        assert_eq!(sector.stdout.len(), 4072, "{}", String::from_utf8_lossy(&sector.stderr));
        assert!(file.windows(4072).any(|it| it == sector.stdout));
        pool.key_file("other", "another passphrase");
        assert!(!decrypt("other").status.success());
    }
}
