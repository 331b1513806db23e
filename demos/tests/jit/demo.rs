//! `lospre demo` and its programs.

use crate::{Folder, Outcome, prints};
use std::fs;

/// Runs the demo briefly, away from the checkout.
fn demo(flags: &str) -> String {
    let folder = Folder::with("");
    let output = folder
        .command(&format!("demo --time 0s --copies 1 {flags}"))
        .output();
    Outcome::from(output.unwrap()).success()
}

#[test]
fn every_program_has_a_row_and_passes_the_checker() {
    let table = demo("--check");
    for file in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/programs")).unwrap() {
        let path = file.unwrap().path();
        let name = path.file_stem().unwrap().display();
        let (_, front_ends) = table.split_once("\nfront end ").unwrap();
        let row = format!("\n{name} ");
        assert!(
            table.matches(&row).count() >= 2 && front_ends.contains(&row),
            "{name} is missing from:\n{table}"
        );
    }
    for line in [
        "geometric mean",
        "worst row",
        "counters' overhead",
        "annotated",
        "ordinary",
        "stack-slots",
        "slots/ordinary",
        "All results agree",
    ] {
        assert!(table.contains(line), "{table}");
    }
}

#[test]
fn names_choose_the_programs() {
    let table = demo("collatz --without sinking");
    assert!(
        table.contains("worst row: collatz") && !table.contains("matmul"),
        "{table}"
    );
}

#[test]
fn a_file_is_timed_with_its_arguments() {
    let folder = Folder::with("int main(int d) { return 100 / d; }");
    let demo = |words| {
        Outcome::from(
            folder
                .command(&format!("demo --time 0s --copies 1 {words}"))
                .output()
                .unwrap(),
        )
    };
    let table = demo("test.toy -- -4").success();
    assert!(
        table.contains("worst row: test,") && table.contains("counters' overhead"),
        "{table}"
    );
    demo("test.toy").fails_with("`main` needs an argument for `d`");
    demo("test.toy -- 0").fails_with("test.toy:1: division by zero");
    demo("absent.toy").fails_with("cannot read absent.toy");
    assert!(
        demo("matmull")
            .stderr
            .contains("the built-in programs are query_filter")
    );
}

#[test]
fn programs_compute_what_they_claim() {
    prints(include_str!("../../programs/fibonacci.toy"), "196418");
    prints(include_str!("../../programs/collatz.toy"), "3711 237");
    prints(include_str!("../../programs/figure1.toy"), "107216179200");
    prints(include_str!("../../programs/edit_distance.toy"), "4320");
    prints(include_str!("../../programs/interpreter.toy"), "60030");
    prints(include_str!("../../programs/matmul.toy"), "23730.0");
}
