//! The coefficients are part of the disk format. If a test here fails, stored pools can no longer
//! be read: mend the code, and leave the vectors alone.

use flexfs::code::Code;
use twox_hash::XxHash3_64;

/// The stripe, column by column, whose data cells hold the bytes of `data` in turn.
fn encoded(text: &str, symbol_bytes: usize, mut data: impl Iterator<Item = u8>) -> Vec<u8> {
    let code = Code::new(&text.parse().unwrap()).unwrap();
    assert_eq!(code.spec().to_string(), text);
    let cell_bytes = code.sub_cells() * symbol_bytes;
    let mut stripe = vec![0; code.nodes() * code.rows() * cell_bytes];
    for cell in code.data_cells() {
        stripe[cell * cell_bytes..][..cell_bytes].fill_with(|| data.next().unwrap());
    }
    code.encoder().run(&mut stripe, symbol_bytes);
    stripe
}

/// These come from a separate implementation, as dense generator matrices.
#[test]
fn the_data_1_2_3_and_so_on_gives_known_stripes() {
    for (text, expected) in [
        ("mds:n=4,k=3/2", "01023c0304290506f27ef18e"),
        ("mds:n=4,k=4/3/2", "010203a44ada040506d512a10708097a2bf90a0b0c09c463"),
        (
            "mds:n=12,k=10/8",
            "01020304dd05060708de090a0b0c9b0d0e0f109811121314521516171851191a1b1c991d1e1f20dc\
             2122232455252627281e43b6e5d4c812e7b492c8",
        ),
        (
            "lrc:n=12,k=6/4,r=2",
            "0102d2030448b2cabd05068d070878b63817090a3b0b0cceb8c45490bf2fb022324f5299",
        ),
        (
            "lrc:n=12,k=10/8,r=5",
            "01020304450506070843090a0b0c460d0e0f10401112131447151617f9411516171841191a1b1ca3\
             1d1e1f201a21222324f825262728242724252cc6",
        ),
        (
            "msr:n=4,k=3/2",
            "010203040506070874edfe54090a0b0c0d0e0f105ca612321112131415161718a0871e0a8213e26c\
             50da4de7f1fdbb93",
        ),
    ] {
        let hex: String = encoded(text, 1, 1..).iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(hex, expected, "{text}");
    }
}

#[test]
fn every_family_gives_stripes_with_known_hashes() {
    let data = || (0..).map(|index: u64| XxHash3_64::oneshot(&index.to_le_bytes()) as u8);
    let known = [
        ("mds:n=16,k=15/12", 0x498a_a1c6_4efa_4a24),
        ("mds:n=12,k=12/10/8", 0xff5d_dd19_1fa7_5268),
        ("lrc:n=6,k=3/2/1,r=1", 0xf5db_b7d2_ef98_38d5),
        ("lrc:n=12,k=9/6,r=3", 0xc295_9d62_98a6_71b9),
        ("lrc:n=15,k=12/10,r=4", 0x9eee_0ca9_1c54_9f3b),
        ("pmds:n=5,k=4/3,s=2", 0x3190_6ae3_001d_62b0),
        ("pmds:n=12,k=10/8,s=2", 0x460a_4885_4821_2df4),
        ("pmds:n=16,k=15/12,s=2", 0x8765_ec38_24ea_6373),
        ("pmds:n=11,k=8/7,s=2,w=7", 0x4a67_62be_8dd6_07f2),
        ("pmds:n=5,k=4/3,s=3,seed=9", 0x2d03_423a_70a7_638f),
        ("pmds-gabidulin:n=5,k=4/3,s=2", 0x9e66_fc15_a194_3c5d),
        ("msr:n=7,k=6/5", 0x4a1f_dc0e_3902_0507),
        ("msr:n=12,k=10/8", 0x9034_181d_1071_762d),
        ("msr:n=6,k=5/1", 0xade5_5646_7383_41e3),
        ("msr:n=8,k=5/4,seed=1", 0xf417_b269_9efe_bb8b),
        ("msr-diagonal:n=4,k=4/3/2", 0x3512_a340_2186_d2d1),
        ("msr-rs:n=3,k=2/1", 0x924f_a5a6_08f7_8b90),
        ("msr-rs:n=4,k=3/2", 0xfd4b_04dd_61f7_0a06),
    ];
    let actual = known.map(|(text, _)| (text, XxHash3_64::oneshot(&encoded(text, 8, data()))));
    assert_eq!(actual, known);
}
