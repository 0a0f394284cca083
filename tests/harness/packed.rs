//! The files of a stored pool, packed into one.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// Each file's length, and its runs of 32 bytes that are not all zeros, with their numbers.
type Packed = BTreeMap<PathBuf, (usize, Vec<(u32, serde_bytes::ByteBuf)>)>;

/// Mostly zeros, which pack well under any code, with marks that tell every sector from the others.
pub fn content(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    let marks = super::noise(seed, len);
    bytes.chunks_mut(4080).zip(marks).for_each(|(sector, mark)| sector[0] = mark | 1);
    bytes
}

/// Takes files under `home`, and leaves out the disks' reserves.
pub fn pack(file: &Path, home: &Path, files: impl Iterator<Item = PathBuf>) {
    let pack = |path: PathBuf| {
        let bytes = fs::read(&path).unwrap();
        let runs = bytes.chunks(32).enumerate().filter(|it| it.1 != [0; 32]);
        let runs = runs.map(|(at, run)| (at as u32, run.to_vec().into())).collect();
        (path.strip_prefix(home).unwrap().to_owned(), (bytes.len(), runs))
    };
    let packed: Packed =
        files.filter(|it| it.file_stem().unwrap() != "reserve").map(pack).collect();
    fs::write(file, postcard::to_stdvec(&packed).unwrap()).unwrap();
}

pub fn unpack(file: &Path, into: &Path) {
    for (path, (len, runs)) in postcard::from_bytes::<Packed>(&fs::read(file).unwrap()).unwrap() {
        let mut bytes = vec![0; len];
        runs.iter()
            .for_each(|(at, run)| bytes[*at as usize * 32..][..run.len()].copy_from_slice(run));
        fs::create_dir_all(into.join(&path).parent().unwrap()).unwrap();
        fs::write(into.join(path), bytes).unwrap();
    }
}
