//! Specs: their text, their defaults, and what is refused.

use flexfs::code::{Code, Spec};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn completed(text: &str, disks: usize) -> String {
    Spec::parse(text, disks).unwrap().to_string()
}

fn refusal(text: &str, disks: usize) -> String {
    Spec::parse(text, disks).unwrap_err().to_string()
}

#[test]
fn keys_that_are_left_out_suit_the_pool() {
    for (text, disks, expected) in [
        ("mds", 2, "mds:n=2,k=1"),
        ("mds", 3, "mds:n=3,k=2"),
        ("mds", 4, "mds:n=4,k=3/2"),
        ("mds", 9, "mds:n=9,k=8/6"),
        ("mds", 12, "mds:n=12,k=10/8"),
        ("mds", 256, "mds:n=16,k=15/12"),
        ("mds:n=4", 12, "mds:n=4,k=3/2"),
        (" MDS:K=8", 12, "mds:n=12,k=8"),
        ("lrc", 7, "lrc:n=6,k=4/3,r=2"),
        ("lrc", 12, "lrc:n=12,k=10/8,r=5"),
        ("lrc:k=6/4,r=2", 12, "lrc:n=12,k=6/4,r=2"),
        ("pmds", 12, "pmds:n=12,k=10/8,s=2"),
        ("pmds:w=4,seed=0,s=1", 12, "pmds:n=12,k=10/8,s=1"),
        ("msr", 20, "msr:n=12,k=10/8"),
    ] {
        assert_eq!(completed(text, disks), expected);
    }
}

#[test]
fn every_default_is_proved_and_survives_what_the_manual_says() {
    for disks in 2..=16 {
        let usual = [1, 1, 2, 2, 2, 2, 2, 3, 3, 3, 4, 4, 4, 4, 4][disks - 2];
        for (family, fewest, shortfall) in
            [("mds", 2, 0), ("lrc", 6, 1), ("pmds", 4, 0), ("msr", 4, 0)]
        {
            if disks < fewest {
                assert!(refusal(family, disks).contains(&format!("needs {fewest} disks")));
                continue;
            }
            let spec = Spec::parse(family, disks).unwrap();
            assert!((usual - shortfall..=usual).contains(&spec.tolerance()), "{spec}");
            Code::new(&spec).unwrap().prove().unwrap();
        }
    }
}

#[test]
fn an_impossible_spec_is_refused_with_its_reason_and_with_specs_that_exist() {
    for (text, disks, reason) in [
        ("mds:n=12", 8, "needs 12 disks, and there are 8"),
        ("mds:n=20,k=16", 30, "n must be from 1 to 16"),
        ("mds:k=13/8", 12, "from 1 to n"),
        ("mds:k=8/10", 12, "less than the one before"),
        ("mds:k=12", 12, "single disk"),
        ("mds:k=11/10/9", 12, "110 rows"),
        ("lrc:k=10/8,r=4", 12, "groups of r+1 = 5"),
        ("lrc:k=7/6,r=2", 12, "cannot complete"),
        ("lrc:r=0", 12, "r must be"),
        ("pmds:s=0", 12, "s must be"),
        ("pmds:w=4", 16, "w must be at least"),
        ("msr:k=11", 12, "saves nothing"),
        ("msr-diagonal", 12, "MiB"),
        ("msr-rs:k=3/2", 4, "109 MiB"),
        ("pmds-gabidulin:k=12/11", 15, "101 MiB"),
    ] {
        let message = refusal(text, disks);
        assert!(message.contains(reason), "{message}");
        let (_, nearest) = message.split_once("The nearest that exist: ").unwrap();
        for other in nearest.split_whitespace() {
            assert_eq!(completed(other, disks), other);
        }
    }
    assert!(refusal("lrc:k=10/8,r=4", 12).contains("exist: lrc:n=12,k=10/8,r=5"));
}

#[test]
fn a_misspelled_spec_is_refused_with_the_right_spelling() {
    assert!(refusal("raid6", 12).contains("the families are mds, lrc"));
    assert!(refusal("mds:r=2", 12).contains("its keys are n, k"));
    assert!(refusal("mds:k=8,k=9", 12).contains("twice"));
    assert!(refusal("mds:k=ten", 12).contains("k=10/8"));
    assert!(refusal("mds:n=99999999999999999999", 12).contains("small number"));
    assert!(refusal("mds", 1).contains("2 to 256"));
    assert!("lrc:n=12,k=10/8".parse::<Spec>().unwrap_err().to_string().contains("must give"));
}

#[test]
fn unlucky_coefficients_are_refused_with_a_spec_that_is_proved() {
    let prove = |text: &str| Code::new(&text.parse().unwrap()).and_then(|code| code.prove());
    for text in ["pmds:n=8,k=7/6,s=2,w=1", "msr:n=8,k=5/4"] {
        let message = prove(text).unwrap_err().to_string();
        let (_, advice) = message.split_once("Use ").unwrap();
        prove(advice.trim_end_matches(" instead")).unwrap();
    }
}

#[test]
fn a_narrowed_code_survives_as_much_as_its_disks_allow() {
    for family in ["mds", "lrc", "pmds", "pmds:s=8", "pmds-gabidulin", "msr"] {
        let wide = Spec::parse(family, 12).unwrap();
        assert_eq!(wide.narrowed(12), wide);
        for disks in 1..12 {
            let narrow = wide.narrowed(disks);
            assert_eq!(narrow.nodes(), disks);
            assert_eq!(narrow.to_string().parse(), Ok(narrow.clone()));
            assert!(narrow.tolerance() >= wide.tolerance().min(disks - 1), "{narrow}");
            let losses = |spec: &Spec| spec.tolerance() + spec.spare_cells();
            assert!(losses(&narrow) >= losses(&wide).min(disks - 1), "{narrow}");
            let findings = Code::new(&narrow).unwrap().verify(Some(3));
            assert!(findings.iter().all(|finding| finding.failed == 0), "{narrow}");
        }
    }
}

#[test]
fn there_is_an_mds_code_for_every_width_and_tolerance() {
    for (nodes, tolerance) in itertools::iproduct!(0..=17, 0..=17) {
        let expected = (nodes <= 16 && tolerance < nodes).then_some((nodes, tolerance));
        let spec = Spec::mds(nodes, tolerance).ok();
        assert_eq!(spec.as_ref().map(|spec| (spec.nodes(), spec.tolerance())), expected);
        assert_eq!(spec.as_ref().and_then(|spec| spec.to_string().parse().ok()), spec);
    }
}

const NUMBER: &str = "([0-9]|[1-6]|1[0-7]|65535)";

fn texts() -> impl Strategy<Value = String> {
    let family = "(mds|lrc|pmds|pmds-gabidulin|msr|msr-diagonal|msr-rs)";
    let keys =
        format!("(n={NUMBER},)?(k={NUMBER}(/{NUMBER}){{0,2}},)?((r|s|w|seed)={NUMBER},){{0,2}}");
    proptest::string::string_regex(&format!("{family}:{keys}|.{{0,40}}")).unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1500,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_text_is_an_error_or_a_spec_that_reads_back(text in texts(), disks in 0..20usize) {
        for spec in [text.parse(), Spec::parse(&text, disks)].into_iter().flatten() {
            prop_assert_eq!(spec.to_string().parse(), Ok(spec));
        }
    }
}
