//! Faults that a store has now and then. With one bucket, no decoding can hide them.

use super::rig::*;

/// Adds a bucket, uploads, reads, deletes and scrubs. Returns the requests.
fn work_under(faults: Faults) -> Vec<Request> {
    let mut pool = local_pool();
    let bucket = Bucket::new(&mut pool);
    bucket.proxy.set(faults);
    pool.run(&format!("disk add mnt {} --class cloud", bucket.url));
    make_far_folder(&pool);
    pool.write("far/deleted", 24 * MIB);
    upload(&pool);
    pool.delete("far/deleted");
    pool.fill("far");
    upload(&pool);
    wait_until("the deleted file's objects are gone", || bucket.shard_bytes() < 14 * MIB);
    pool.remount();
    pool.assert_intact();
    pool.run("scrub mnt --full");

    let status = bucket.status(&pool);
    assert_eq!(pool.status()["state"], "healthy");
    assert_eq!([&status["damage_found"], &status["outages"]], [0, 0], "{status}");
    assert_eq!(pool.history("disk-failed"), [""; 0]);
    bucket.proxy.requests()
}

fn work_despite(fault: Fault, share: f64, method: &str) {
    let requests = work_under(Faults { passing: Some((fault, share)), ..Faults::default() });
    let was_struck = |it: &Request| it.fault.is_some() && it.method == method;
    assert!(requests.iter().any(|it| was_struck(it) && it.target.contains(SHARDS)));
}

#[test]
fn throttling_and_errors_of_the_server_are_tried_again() {
    in_parallel([429, 500, 503], |status| work_despite(Fault::Status(status), 0.4, "GET"));
}

#[test]
fn a_body_that_is_cut_is_fetched_again() {
    work_despite(Fault::CutBody, 0.4, "GET");
}

#[test]
fn a_put_whose_reply_is_lost_is_not_taken_for_the_work_of_another() {
    work_despite(Fault::LostReply, 1.0, "PUT");
}

#[test]
fn a_put_that_is_garbled_on_its_way_is_refused_and_sent_again() {
    work_despite(Fault::FlippedBit, 0.5, "PUT");
}

#[test]
fn a_listing_is_followed_to_its_last_page() {
    let requests = work_under(Faults { page_objects: Some(1), ..Faults::default() });
    assert!(requests.iter().any(|it| it.target.contains("continuation-token")));
}
