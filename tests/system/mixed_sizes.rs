//! Disks of mixed sizes.

use crate::harness::*;

const MEBIBYTES: [usize; 6] = [24, 24, 48, 96, 96, 96];

#[test]
fn no_narrower_code_offers_more_than_the_default_and_what_it_offers_fits() {
    let mut pool = Pool::on_tmpfs(&MEBIBYTES, "");
    let offered = free_bytes(&pool.path("")) as usize;
    for narrower in ["mds:n=5,k=3", "mds:n=4,k=2", "mds:n=3,k=1"] {
        let other = Pool::on_tmpfs(&MEBIBYTES, &format!("--code {narrower}"));
        assert!(free_bytes(&other.path("")) as usize <= offered + MIB, "{narrower}");
    }
    let stored = (0..400).take_while(|it| pool.try_write(&format!("{it}"), MIB).is_ok()).count();
    // The two largest disks may be lost, so no code stores more than the others hold.
    let most: usize = MEBIBYTES[..4].iter().sum();
    assert!(stored * MIB >= offered / 100 * 95, "{stored} MiB of {offered} bytes");
    assert!(stored >= most * 80 / 100, "{stored} of {most} MiB");
    pool.unmount();
    pool.shell("rm -r d5/flexfs d6/flexfs");
    pool.set_options("--read-only");
    pool.mount();
    pool.assert_intact();
}
