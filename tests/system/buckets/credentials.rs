//! Where credentials come from, what happens when they expire, and where they must never be.

use std::fs;

use super::rig::*;
use crate::harness::marks::holds;

const OLD_KEY_ID: &str = "ASIAFLEXFSEXPIREDID7";
const OLD_SECRET: &str = "Zq7secretThatHasExpired0123456789abcdefg";
const TOKEN: &str = "Zq7sessionTokenThatHasExpired";
const VARIABLES: [(&str, &str); 2] =
    [("AWS_ACCESS_KEY_ID", KEY_ID), ("AWS_SECRET_ACCESS_KEY", SECRET)];

fn use_expired_credentials(pool: &Pool, bucket: &Bucket) {
    bucket.proxy.set(Faults { expired: Some(TOKEN.into()), ..Faults::default() });
    let old = credentials(OLD_KEY_ID, OLD_SECRET);
    set_credentials(pool, &format!("{old}aws_session_token = {TOKEN}\n"));
}

fn said(pool: &Pool, words: &str) -> Vec<u8> {
    let output = pool.command(words).output().unwrap();
    [output.stdout, output.stderr].concat()
}

fn wait_until_refused(pool: &Pool, bucket: &Bucket) {
    wait_until("the bucket is out", || {
        assert_has_no_credentials("repair", &said(pool, "repair mnt"));
        bucket.is_out(pool)
    });
}

fn assert_has_no_credentials(place: &str, bytes: &[u8]) {
    for it in [KEY_ID, SECRET, OLD_KEY_ID, OLD_SECRET, TOKEN] {
        assert!(!holds(bytes, it), "{it} is in {place}");
    }
}

/// The pool must have `--metrics`.
fn assert_credentials_are_nowhere(pool: &Pool, bucket: &Bucket) {
    for command in ["status", "history", "disk list"] {
        for form in ["", "--json"] {
            assert_has_no_credentials(
                command,
                pool.run(&format!("{command} mnt {form}")).as_bytes(),
            );
        }
    }
    for page in ["/", "/metrics"] {
        assert_has_no_credentials(page, pool.get(page).1.as_bytes());
    }
    assert_has_no_credentials("the log", pool.log().as_bytes());
    let mut files = vec![format!("/proc/{}/cmdline", pool.pid()).into()];
    files
        .extend(["d1", "d2", "d3", "state"].iter().flat_map(|it| files_under(&pool.home.join(it))));
    for file in files {
        assert_has_no_credentials(file.to_str().unwrap(), &fs::read(&file).unwrap_or_default());
    }
    bucket.objects().keys().for_each(|key| assert_has_no_credentials(key, &bucket.get(key)));
}

fn watched_pool() -> Pool {
    let mut pool = Pool::unmounted(LOCAL_DISKS.len());
    pool.set_options("--metrics 127.0.0.1:0");
    pool
}

#[test]
fn expired_credentials_are_an_outage_that_a_new_file_ends() {
    let (mut pool, buckets) = with_uploaded_files(1);
    use_expired_credentials(&pool, &buckets[0]);
    wait_until_refused(&pool, &buckets[0]);
    assert_eq!(pool.status()["state"], "degraded");
    let note = buckets[0].status(&pool)["note"].to_string().to_lowercase();
    assert!(note.contains("expired") || note.contains("credentials"), "{note}");
    pool.try_write_synced("far/waiting", 4 * MIB).unwrap();

    set_credentials(&pool, &credentials(KEY_ID, SECRET));
    pool.wait_for_state("healthy");
    upload(&pool);
    pool.assert_intact();
    assert_nothing_is_damaged(&pool);
}

#[test]
fn credentials_of_a_file_are_neither_stored_nor_shown_even_if_the_store_quotes_them() {
    let mut pool = watched_pool();
    pool.mount_by(pool.command(&pool.mount_command()).env("RUST_LOG", "trace"));
    let bucket = add_buckets(&mut pool, 1).remove(0);
    pool.write("far/file", MIB);
    upload(&pool);
    use_expired_credentials(&pool, &bucket);
    wait_until_refused(&pool, &bucket);
    assert!(bucket.proxy.requests().iter().any(|it| it.fault == Some(Fault::Expired)));
    assert_credentials_are_nowhere(&pool, &bucket);

    let other = Bucket::behind(bucket.proxy.clone(), &mut pool);
    for words in [format!("disk add mnt {} --class other", other.url), "upload mnt".into()] {
        assert_has_no_credentials(&words, &said(&pool, &words));
    }
    assert_has_no_credentials("mount", pool.remount().as_bytes());
    assert_credentials_are_nowhere(&pool, &bucket);
}

#[test]
fn credentials_come_from_the_environment_of_disk_add_or_of_the_mount_and_are_not_stored() {
    let mut pool = watched_pool();
    pool.mount();
    let bucket = Bucket::new(&mut pool);
    let url = bucket.url.split_once("&credentials=").unwrap().0;
    let add = format!("disk add mnt {url} --class cloud");
    assert_has_no_credentials("disk add", succeed(pool.command(&add).envs(VARIABLES)).as_bytes());
    make_far_folder(&pool);
    pool.write("far/file", 4 * MIB);
    upload(&pool);
    assert_credentials_are_nowhere(&pool, &bucket);

    pool.unmount();
    pool.mount_by(pool.command(&pool.mount_command()).envs(VARIABLES));
    pool.assert_intact();
    assert_credentials_are_nowhere(&pool, &bucket);
}

#[test]
fn the_profile_chooses_among_credentials_and_a_wrong_secret_adds_nothing() {
    let mut pool = local_pool();
    let bucket = Bucket::new(&mut pool);
    let right = credentials(KEY_ID, SECRET).replace("default", "backup");
    set_credentials(&pool, &(credentials(KEY_ID, OLD_SECRET) + &right));
    let add = format!("disk add mnt --class cloud {}", bucket.url);
    pool.refuses(&add, 1, &["credentials"]);
    assert_has_no_credentials("disk add", &said(&pool, &add));
    pool.refuses(&format!("{add}&profile=absent"), 1, &["absent"]);
    assert!(bucket.status(&pool).is_null() && bucket.objects().is_empty());

    pool.run(&format!("{add}&profile=backup"));
    assert!(bucket.objects().contains_key(LABEL));
}

#[test]
fn a_url_that_holds_credentials_is_refused_and_not_quoted() {
    let mut pool = local_pool();
    let bucket = Bucket::new(&mut pool);
    for url in [
        bucket.url.replace("s3://", &format!("s3://{KEY_ID}:{SECRET}@")),
        bucket.url.replace("http://", &format!("http://{KEY_ID}:{SECRET}@")),
        format!("{}&aws_secret_access_key={SECRET}", bucket.url),
    ] {
        assert_has_no_credentials(
            "disk add",
            &said(&pool, &format!("disk add mnt {url} --class cloud")),
        );
        assert!(bucket.status(&pool).is_null() && bucket.proxy.requests().is_empty(), "{url}");
    }
    assert_has_no_credentials("the log", pool.log().as_bytes());
}
