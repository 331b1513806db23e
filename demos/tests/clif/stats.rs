use crate::{CASES, IDLE, INVARIANT, assert_contains, fail, run, stats, succeed};
use serde_json::Value;
use std::fs;

fn json(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

#[test]
fn the_greatest_saving_comes_first() {
    let input = format!("{IDLE}{INVARIANT}");
    let table = succeed(&["stats", "--top", "1"], &input);
    assert_contains(&table, "%invariant (<stdin>:5)");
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
fn the_verdict_can_be_of_the_hot_functions_alone() {
    let input = format!("{IDLE}{INVARIANT}");
    for (names, verdict, count) in [
        ("idle", "same", 1),
        ("%invariant", "gain", 1),
        ("invariant,idle", "gain", 2),
    ] {
        let stats = stats(&["--function", names], &input);
        assert_eq!(stats["verdict"], verdict, "{names}");
        assert_eq!(stats["total"]["functions"], count, "{names}");
    }
    let (code, table, stderr) = run(&["stats", "--function", "idle,absent"], &input);
    assert_eq!(code, Some(1));
    assert_contains(&table, "Functions changed: 0 of 1");
    assert_contains(&stderr, "there is no function `absent`");
}

#[test]
fn the_verdict_comes_first() {
    let opens_with = |flags: &[&str], input, verdict| {
        let table = succeed(&[&["stats"], flags].concat(), input);
        assert!(table.starts_with(verdict), "{table}");
        table
    };
    let table = opens_with(
        &["--runs", "5"],
        INVARIANT,
        "Verdict: link it. The stage saves about ",
    );
    assert_contains(&table, "the fastest of 5 runs");
    opens_with(&[], IDLE, "Verdict: nothing to gain.");
    opens_with(&["--off"], INVARIANT, "Verdict: nothing to gain.");
    opens_with(
        &["--objective", "size"],
        IDLE,
        "Verdict: nothing to gain. The code size",
    );
}

#[test]
fn every_backend_is_priced() {
    for target in ["x86_64", "aarch64", "riscv64", "s390x"] {
        let stats = stats(&["--target", target, CASES], "");
        assert_eq!(stats["verdict"], "gain", "{target}");
        let share = stats["total"]["saving_share"].as_f64().unwrap();
        assert!((0.1..0.9).contains(&share), "{target}: {share}");
    }
}

#[test]
fn a_loop_costs_the_same_wherever_it_is_tested() {
    let work = "v4 = udiv v3, v1\nv5 = udiv v4, v2";
    let top = format!(
        "jump block1(v0)\nblock1(v3: i64):\nbrif v3, block2, block3\nblock2:\n{work}\njump block1(v5)"
    );
    let bottom = format!(
        "brif v0, block1(v0), block3\nblock1(v3: i64):\n{work}\nbrif v5, block1(v5), block3"
    );
    let [top, bottom] = [top, bottom].map(|body| {
        let input = format!("function %f(i64, i64, i64) {{\nblock0(v0: i64, v1: i64, v2: i64):\n{body}\nblock3:\nreturn\n}}");
        stats(&["--off"], input)["total"]["estimated_cost"].as_f64().unwrap()
    });
    assert!((0.9..1.1).contains(&(bottom / top)), "{top} and {bottom}");
}

#[test]
fn a_thread_tells_targets_apart_by_their_features() {
    let half = "function %f(f16) -> f16 {\nblock0(v0: f16):\nv1 = fma v0, v0, v0\nreturn v1\n}\n";
    let header = "set enable_llvm_abi_extensions\ntarget riscv64";
    let input = format!("{header}\n{IDLE}{header} has_zfhmin has_zfh\n{half}");
    assert_eq!(stats(&["--jobs", "1"], input)["total"]["functions"], 2);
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

#[test]
fn a_function_that_was_not_asked_for_need_not_be_readable() {
    let input = format!("{}{INVARIANT}", IDLE.replace("return", "retrun"));
    assert_eq!(stats(&["-f", "invariant"], &input)["verdict"], "gain");
    assert_contains(&succeed(&["explain", "-f", "invariant"], &input), "moved");
    assert_contains(&fail(&["stats", "-f", "idle"], &input), "retrun");
}

#[test]
fn one_loop_in_much_other_code_is_no_reason_to_link_unless_it_is_named() {
    // Small functions, so that the loop still has most of the cost.
    let input = format!("{}{INVARIANT}", IDLE.repeat(200));
    let all = stats(&[], &input);
    assert!(
        all["total"]["saving_share"].as_f64().unwrap() > 0.1,
        "{all}"
    );
    assert_eq!(all["verdict"], "unclear");
    assert_contains(
        &succeed(&["stats"], &input),
        "if the deepest loops are the hot ones",
    );
    assert_eq!(stats(&["-f", "invariant"], &input)["verdict"], "gain");
}

#[test]
fn a_cycle_with_two_entrances_is_priced_as_a_loop() {
    let [two, one] = ["brif v2, block1(v0), block2(v0)", "jump block1(v0)"].map(|entry| {
        let input = format!(
            "function %f(i64, i64, i64) -> i64 {{
            block0(v0: i64, v1: i64, v2: i64):
                {entry}
            block1(v3: i64):
                store notrap v3, v2
                jump block2(v3)
            block2(v4: i64):
                v5 = sdiv v1, v2
                v6 = isub v4, v5
                brif v6, block1(v6), block3
            block3:
                return v6
            }}"
        );
        stats(&[], input)
    });
    assert_eq!(two["verdict"], "gain");
    let [two, one] = [two, one].map(|stats| stats["total"]["estimated_cost"].as_f64().unwrap());
    assert!((0.8..1.25).contains(&(two / one)), "{two} and {one}");
}
