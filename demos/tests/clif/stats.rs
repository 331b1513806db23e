use crate::{IDLE, INVARIANT, assert_contains, fail, run, succeed};
use serde_json::Value;
use std::fs;

fn json(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

#[test]
fn the_greatest_saving_comes_first() {
    let input = format!("{IDLE}{INVARIANT}");
    let table = succeed(&["stats", "--top", "1"], &input);
    assert_contains(table.lines().nth(1).unwrap(), "%invariant (<stdin>:5)");
    assert_contains(&table, "and 1 more");
    assert_contains(&table, "Functions changed: 1 of 2");

    let stats = json(&succeed(&["stats", "--json"], &input));
    let [first, second] = [0, 1].map(|rank| &stats["functions"][rank]);
    assert_eq!(first["name"], "%invariant");
    assert!(first["estimated_saving"].as_f64().unwrap() > 0.0);
    assert_eq!(second["changed"], false);
    let bytes = |object: &Value| object["code_bytes"].as_u64().unwrap();
    assert_eq!(bytes(&stats["total"]), bytes(first) + bytes(second));
}

#[test]
fn the_target_comes_from_the_flag_or_else_the_file() {
    let bytes = |flags: &[&str]| {
        let arguments = [&["stats", "--json"], flags].concat();
        let stats = json(&succeed(&arguments, format!("target aarch64\n{IDLE}")));
        stats["total"]["stock_code_bytes"].as_u64().unwrap()
    };
    // A lone `ret`, and the same inside a frame.
    assert_eq!(bytes(&[]), 4);
    assert_eq!(bytes(&["--target", "x86_64"]), 9);
}

#[test]
fn a_bad_dump_fails_the_run_without_hiding_the_others() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().to_str().unwrap();
    assert_contains(&fail(&["stats", root], ""), "holds no .clif file");

    let good = folder.path().join("deep/a \"quoted\" name.clif");
    fs::create_dir(good.parent().unwrap()).unwrap();
    fs::write(&good, INVARIANT).unwrap();
    fs::write(folder.path().join("bad.clif"), "\nnonsense").unwrap();
    fs::write(folder.path().join("notes.txt"), "no CLIF").unwrap();
    let (code, stdout, stderr) = run(&["stats", "--json", root], "");
    assert_eq!(code, Some(1));
    assert_contains(&stderr, "bad.clif:2: expected `function`");
    let stats = json(&stdout);
    assert_eq!(stats["functions"][0]["file"], good.to_str().unwrap());
    assert_eq!(stats["errors"].as_array().unwrap().len(), 1);
}
