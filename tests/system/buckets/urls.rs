//! What `disk add` takes, refuses and warns of.

use std::fs;

use super::rig::*;

fn add(url: &str) -> String {
    format!("disk add mnt {url} --class cloud")
}

#[test]
fn adding_a_bucket_warns_unless_the_pool_is_encrypted() {
    for is_encrypted in [false, true] {
        let mut pool = if is_encrypted { Pool::encrypted(3, "") } else { local_pool() };
        let bucket = Bucket::new(&mut pool);
        let said = pool.run(&add(&bucket.url));
        assert_eq!(said.contains("not encrypted"), !is_encrypted, "{said}");
    }
}

#[test]
fn status_warns_of_buckets_that_share_an_endpoint() {
    let (mut pool, buckets) = with_buckets(2);
    let warns = |pool: &Pool| pool.status()["warnings"].to_string().contains("endpoint");
    assert!(!warns(&pool));
    let third = Bucket::behind(buckets[0].proxy.clone(), &mut pool);
    pool.run(&add(&third.url));
    assert!(warns(&pool));
}

#[test]
fn a_bad_url_is_refused_by_its_fault_and_changes_nothing() {
    let mut pool = local_pool();
    let bucket = Bucket::new(&mut pool);
    let Bucket { url, name, .. } = &bucket;
    fs::copy(pool.home.join("credentials"), pool.path("keys")).unwrap();
    for (bad, cause) in [
        (url.replace(name, ""), "bucket"),
        (url.replace(name, "absent"), "absent"),
        (url.replace("/pool?", "/pool/../other?"), "prefix"),
        (url.replace("http://", ""), "http"),
        (url.replace("http://", "ftp://"), "http"),
        (format!("{url}&regoin=us-east-1"), "keys"),
        (format!("{url}&region"), "region"),
        (format!("{url}.absent"), "credentials.absent"),
        (url.replace("/credentials", "/mnt/keys"), "inside the mount point"),
    ] {
        let output = pool.command(&add(&bad)).output().unwrap();
        assert!(matches!(output.status.code(), Some(1 | 2)), "{bad}: {output:?}");
        assert_says(&String::from_utf8_lossy(&output.stderr), &[cause]);
    }
    assert_eq!(pool.status()["disks"].as_array().unwrap().len(), LOCAL_DISKS.len());
    assert!(bucket.objects().is_empty() && !pool.home.join("s3:").exists());
}

#[test]
fn a_class_has_buckets_or_folders_and_default_has_no_buckets() {
    let (mut pool, buckets) = with_buckets(1);
    let other = Bucket::new(&mut pool);
    pool.run("disk add mnt d4 d5 --class ssd");
    pool.refuses(&format!("disk add mnt {}", other.url), 1, &["--class"]);
    pool.refuses(&format!("disk add mnt {} --class ssd", other.url), 1, &["ssd"]);
    pool.refuses(&format!("disk replace mnt d1 {}", other.url), 1, &["bucket"]);
    pool.refuses("disk add mnt d6 --class cloud", 1, &["bucket"]);
    pool.refuses(&add(&buckets[0].url), 1, &["already"]);
    assert!(other.objects().is_empty());
}

#[test]
fn a_bucket_comes_online_by_a_new_url() {
    let (mut pool, buckets) = with_uploaded_files(1);
    let (old, proxy) = (&buckets[0], Proxy::before(STORE.address));
    let url = old.url.replace(&old.proxy.address.to_string(), &proxy.address.to_string());
    pool.keep(proxy);
    pool.run(&format!("disk offline mnt {}", old.url));
    old.proxy.go_out(Outage::Reset);
    pool.run(&format!("disk online mnt {url}"));
    pool.assert_intact();
    pool.assert_survives_a_crash();
}

#[test]
fn a_certificate_that_signs_itself_is_refused_unless_it_is_trusted() {
    let store = Store::start_with_tls(&std::env::temp_dir());
    store.make_bucket("secure");
    let mut pool = local_pool();
    set_credentials(&pool, &credentials(KEY_ID, SECRET));
    let (endpoint, home) = (store.endpoint(), pool.home.display());
    let add = add(&format!("s3://secure/pool?endpoint={endpoint}&credentials={home}/credentials"));
    pool.refuses(&add, 1, &["certificate"]);
    assert!(store.list("secure").is_empty());

    let trust = [("SSL_CERT_FILE", store.certificate.as_ref().unwrap())];
    pool.unmount();
    pool.mount_by(pool.command(&pool.mount_command()).envs(trust));
    succeed(pool.command(&add).envs(trust));
    make_far_folder(&pool);
    pool.write("far/file", 4 * MIB);
    upload(&pool);
    pool.unmount();
    pool.mount_by(pool.command(&pool.mount_command()).envs(trust));
    pool.assert_intact();
    assert!(store.list("secure").values().sum::<u64>() > 4 << 20);
}
