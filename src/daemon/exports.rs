//! What the kernel's NFS server has been told to export.

use std::path::Path;

use crate::text::unescape;

/// `exportfs` writes it, with every option spelled out.
const TABLE: &str = "/var/lib/nfs/etab";

/// Whether clients may change something in a pool, and are promised that this is durable at once.
pub fn has_sync_export(point: &Path) -> bool {
    std::fs::read(TABLE).is_ok_and(|table| lists_sync_export(&table, point))
}

fn lists_sync_export(table: &[u8], point: &Path) -> bool {
    table.split(|byte| *byte == b'\n').any(|line| {
        let mut fields = line.split(|byte| b"\t(,)".contains(byte));
        let is_ours = fields.next().is_some_and(|it| Path::new(&unescape(it)).starts_with(point));
        is_ours && [&b"rw"[..], b"sync"].iter().all(|it| fields.clone().any(|field| field == *it))
    })
}

#[test]
fn only_writable_sync_exports_within_the_pool_count() {
    let table = b"/srv/my\\040pool/films\t10.0.0.0/8(rw,sync,fsid=1)\n\
                  /srv/ro\t*(ro,sync)\n/srv/fast\t*(rw,async)\n";
    let points = ["/srv/my pool", "/srv/my", "/srv/ro", "/srv/fast"];
    assert_eq!(points.map(|it| lists_sync_export(table, it.as_ref())), [true, false, false, false]);
}
