//! Pins the bytes of encryption. The expected ones were worked out with OpenSSL, through Python's
//! `cryptography`, from `docs/format.md`.

use std::sync::Arc;

use flexfs::code::Code;
use uuid::Uuid;

use super::{BODY_BYTES, Checksums, Layout, SECTOR_BYTES, SegmentInfo, ShardPart, encode_stripe};
use crate::crypto::{Cipher, Envelope, KeySlot, PoolKey, Secret};

const POOL: Uuid = Uuid::from_u128(0x0001_0203_0405_0607_0809_0A0B_0C0D_0E0F);

struct Vectors {
    cipher: Cipher,
    /// What a passphrase's slot and a recovery key's end in.
    wrapped: [&'static str; 2],
    /// The ciphertext and the tag for each kind.
    envelopes: [(&'static str, &'static str); 4],
    /// The start of a data sector, and its tag.
    data: [&'static str; 2],
    /// In a first file and in a second.
    macs: [&'static str; 2],
}

const VECTORS: [Vectors; 2] = [
    Vectors {
        cipher: Cipher::Aes256Gcm,
        wrapped: [
            "a1e1b422f466ccba395c73820339e949cd9a948d5d98f52a7dca5f0fb1cde94f\
             3c1dd79a2bfbd1f4c482bb5e10b473bd",
            "6e2dee74f919fbb93c60da5181d74097f49fec3d4981cfc49275fc8ae09e11a9\
             418b7e2fdf8c877766f3b8d60ee9258d",
        ],
        envelopes: [
            ("5e9a42c3", "b98e3f6de778e29fdee9ad43d0de94b9"),
            ("6fbb75d8", "84095cb74f040184701f646199a27bbf"),
            ("8f35eca3", "57413dbd10e34c191e4ae38a3caa1a55"),
            ("d71afe15", "50bb54c742d5db40a16a205c1d365ad8"),
        ],
        data: ["51f24abf0f166c38", "53028778db9df89c84a1caec376199cb"],
        macs: ["7e216303322b1795", "79ff0f4c236e6a29"],
    },
    Vectors {
        cipher: Cipher::ChaCha20Poly1305,
        wrapped: [
            "6fbf932be751dffd5f437dc5f176ab6e475743a5005073a4bcf30c6caf2c9317\
             96ceee6ac94640da4e1abfbfa1280463",
            "b4b48af104afa67ed22a5d24d9102605f0333e9eef2a6bb6d64476d6e8f1683b\
             342a3e5b41c2c062b6ec7a4df427385c",
        ],
        envelopes: [
            ("740769e0", "be1610508a10d204048e520444b7605b"),
            ("60de1856", "0d02c84d6c739171ad19f293446b90de"),
            ("fb2d9dc2", "eb4af3dfcd665b1d1c1616b3dd39cd60"),
            ("a4793f26", "851964054303efb8ae5ac45538e93021"),
        ],
        data: ["06005b62f3ea226e", "324cabd1d0265024e1ef51a2dfb5a5a8"],
        macs: ["7d33797c9c4f786c", "1eb4cea24d44a1ea"],
    },
];

fn bytes(hex: &str) -> Vec<u8> {
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

impl Vectors {
    fn key(&self) -> Arc<PoolKey> {
        PoolKey::known(POOL, self.cipher, std::array::from_fn(|at| 32 + at as u8))
    }

    fn segment(&self) -> (SegmentInfo, Layout) {
        let code = Code::new(&"mds:n=3,k=2/1".parse().unwrap()).unwrap().into();
        let layout = Layout::new(code, 1).unwrap().split_if(true).with_key(Some(self.key()));
        (
            SegmentInfo { id: 2, salt: 3, code: layout.code_field(), ..SegmentInfo::default() },
            layout,
        )
    }
}

#[test]
fn slots_give_the_pool_key() {
    let slots = [
        ("0102008080080404", [5; 16], "correct horse\r\n"),
        ("010203080101", [6; 16], "oI23-4567-89ab-cdef-ghjk-mnpq-rstv-wxyz"),
    ];
    for it in &VECTORS {
        for ((head, salt, secret), wrapped) in slots.into_iter().zip(it.wrapped) {
            let encoded = [bytes(head), salt.into(), bytes(wrapped)].concat();
            let slot: KeySlot = postcard::from_bytes(&encoded).unwrap();
            let key = slot.open((POOL, it.cipher), &Secret::new(secret.as_bytes()).unwrap());
            assert_eq!(key.unwrap().unwrap().digest(b""), it.key().digest(b""));
        }
    }
}

#[test]
fn envelopes_of_each_kind_open() {
    let kinds = [Envelope::Root, Envelope::Journal, Envelope::Page, Envelope::Spool];
    for it in &VECTORS {
        for (kind, (text, tag)) in kinds.into_iter().zip(it.envelopes) {
            let mut envelope = [bytes(text), vec![7; 12], vec![8; 12], bytes(tag)].concat();
            assert_eq!(it.key().open(kind, b"place", &mut envelope), Some(&b"text"[..]));
        }
    }
}

#[test]
fn a_data_sector_is_encrypted_under_its_number() {
    for it in &VECTORS {
        let (segment, layout) = it.segment();
        let fill = |at: usize, into: &mut [u8]| match at {
            0 => into.fill(1),
            _ => into.copy_from_slice(b"payload"),
        };
        let stripe = encode_stripe(&segment, &layout, 2, 4072 + 7, fill);
        let body = &stripe[layout.data_sector(1) * SECTOR_BYTES..][..BODY_BYTES];
        assert_eq!([body[..8].to_vec(), body[4072..].to_vec()], it.data.map(bytes));
    }
}

#[test]
fn parity_has_a_mac_for_its_file_and_its_place() {
    for it in &VECTORS {
        let (segment, layout) = it.segment();
        for (part, mac) in ShardPart::all(&segment, &layout, 2).into_iter().zip(it.macs) {
            let (at, mut sector) = (part.sectors.start, [9; SECTOR_BYTES]);
            Checksums::of(&segment, &layout, part).set(5, at, &mut sector);
            assert_eq!(sector[BODY_BYTES..], bytes(mac));
        }
    }
}
