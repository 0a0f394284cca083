//! `flexfs latency` and `flexfs matvec`, run as a user would.

use std::process::{Command, Output};

use serde_json::Value;

fn flexfs(line: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_flexfs")).args(line.split(' ')).output().unwrap()
}

fn json(line: &str) -> Value {
    let output = flexfs(&format!("{line} --json"));
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

fn least(list: &Value) -> f64 {
    list.as_array().unwrap().iter().map(number).fold(f64::INFINITY, f64::min)
}

#[test]
fn the_latency_model_gives_the_known_table() {
    for (t_trans, fixed, flexible) in [
        ("0.05", [1.0824, 0.9559], 0.9553),
        ("0.10", [1.2824, 1.2059], 1.1994),
        ("0.15", [1.4824, 1.4559], 1.4332),
        ("3/17", [1.5882, 1.5882], 1.5524),
        ("0.20", [1.6824, 1.7059], 1.6559),
        ("0.25", [1.8824, 1.9559], 1.8693),
    ] {
        let report =
            json(&format!("latency --n 16 --layers 15x4,12x5 --t-pos 1 --t-trans {t_trans}"));
        for (value, expected, tolerance) in [
            (&report["fixed"][0], fixed[0], 0.00005),
            (&report["fixed"][1], fixed[1], 0.00005),
            (&report["flexible"], flexible, 0.00005),
            (&report["simulated"], flexible, 0.0004),
        ] {
            assert!((number(value) - expected).abs() <= tolerance, "{t_trans}: {report}");
        }
    }
}

#[test]
fn the_simulation_agrees_with_the_model_for_any_number_of_layers() {
    for layers in ["8x15", "12x10,10x12,8x15", "12x1,6x2,4x3,3x4,1x12"] {
        let report = json(&format!(
            "latency --n 12 --layers {layers} --t-pos 8 --t-trans 0.5 --samples 200000"
        ));
        let (flexible, margin) = (number(&report["flexible"]), number(&report["simulated_margin"]));
        assert!((number(&report["simulated"]) - flexible).abs() < 2.0 * margin, "{report}");
        assert!(margin < 0.01 && flexible <= least(&report["fixed"]), "{report}");
    }
}

#[test]
fn the_coded_product_is_right_for_every_set_of_survivors() {
    for (shape, sets) in [
        ("--n 8 --layers 5x12,4x15", 56 + 70),
        ("--n 6 --layers 6x2,4x3,3x4", 1 + 15 + 20),
        ("--n 12 --layers 10x4,8x5", 66 + 495),
        ("--n 3 --layers 2x1", 3),
    ] {
        let report = json(&format!("matvec {shape} --size 30 --trials 200"));
        assert_eq!(report["survivor_sets"], sets);
        assert!(number(&report["max_relative_error"]) < 1e-9, "{report}");
        assert!(number(&report["flexible_ms"]) <= least(&report["fixed_ms"]), "{report}");
    }
}

#[test]
fn plots_show_every_code() {
    let dir = tempfile::tempdir().unwrap();
    for (line, names) in [
        ("latency --samples 10", ["fixed 15x4", "fixed 12x5", "flexible"]),
        ("matvec --size 10 --trials 50", ["fixed 5x12", "fixed 4x15", "flexible"]),
    ] {
        let path = dir.path().join("plot.svg");
        json(&format!("{line} --plot {}", path.display()));
        let svg = std::fs::read_to_string(path).unwrap();
        assert!(svg.starts_with("<svg") && svg.ends_with("</svg>\n") && !svg.contains("NaN"));
        assert!(names.iter().all(|name| svg.contains(&format!(">{name}<"))), "{svg}");
    }
}

#[test]
fn impossible_settings_are_wrong_usage() {
    for (line, reason) in [
        ("latency --layers 15", "NODESxROWS"),
        ("latency --n 12", "1 to 12 nodes"),
        ("latency --layers 12x5,15x4", "fewer nodes and more rows"),
        ("latency --t-pos 0", "above 0"),
        ("latency --t-trans 1/0", "a time is"),
        ("latency --t-trans NaN", "a time is"),
        ("matvec --layers 5x12,4x16", "the same in every layer"),
        ("matvec --n 40", "at most 16 workers"),
        ("matvec --size 0", "from 1 to"),
        ("matvec --size 1000000", "GiB"),
    ] {
        let output = flexfs(line);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && message.contains(reason), "{line}: {message}");
    }
}
