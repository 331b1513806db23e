//! The flags and surroundings of `lospre run`.

use crate::{Folder, Outcome};
use cranelift_codegen::ir::Block;
use lospre::Profile;
use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read};
use std::process::Stdio;

const SUM: &str = "int sum(int n, int d) {
    int s;
    for (int i = 0; i < n; i++) s += i + 100 / d;
    return s;
}
int main(int rounds = 1) {
    int s;
    for (int round = 0; round < rounds; round++) s = sum(1000, 7);
    return s;
}
";
const SUM_RESULT: &str = "513500\n";

#[test]
fn arguments_reach_main() {
    let folder = Folder::with("float main(int a, float b = 0.5) { return a * b; }");
    assert_eq!(folder.run("3").success(), "1.5\n");
    assert_eq!(folder.run("-3 -2 --off").success(), "6.0\n");
    folder
        .run("")
        .fails_with("`main` needs an argument for `a`");
    folder
        .run("1.5")
        .fails_with("the argument for `a` must be an `int`, not `1.5`");
    folder.run("1 2 3").fails_with("too many arguments");
}

#[test]
fn the_stage_is_switched_per_function() {
    let folder = Folder::with(SUM);
    let switched_off = |flags| {
        let outcome = folder.run(&format!("--report {flags}"));
        let lines = outcome
            .stderr
            .lines()
            .filter(|line| line.ends_with("switched off"));
        let names = Vec::from_iter(lines.map(|line| line.split(':').next().unwrap())).join(" ");
        assert_eq!(outcome.success(), SUM_RESULT);
        names
    };
    assert_eq!(switched_off(""), "");
    assert_eq!(switched_off("--skip sum"), "sum");
    assert_eq!(switched_off("--only sum"), "main _start");
    assert_eq!(switched_off("--off"), "sum main _start");
    folder
        .run("--skip summ")
        .fails_with("no function `summ`; it has sum, main");
}

#[test]
fn the_clif_is_the_same_with_the_stage_off_and_parses() {
    let folder = Folder::with(include_str!("../../programs/query_filter.toy"));
    let before = folder.run("--clif before").success();
    assert_eq!(before, folder.run("--clif before --off").success());
    assert!(before.contains("\"field Query.tax\"") && before.contains("trapnz"));
    for text in [before, folder.run("--clif after").success()] {
        assert_eq!(cranelift_reader::parse_functions(&text).unwrap().len(), 5);
    }
}

#[test]
fn hot_functions_are_swapped_in_while_the_program_runs() {
    // The program never ends, so the swap cannot come too late.
    let folder = Folder::with(SUM.replace("round < rounds", "s == 0 || s == 513500"));
    let mut command = folder.command("run test.toy --profile --report");
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    let report = BufReader::new(child.stderr.take().unwrap());
    let mut lines = report.lines().map(Result::unwrap);
    let swapped = lines.any(|line| line.starts_with("sum (hot, swapped in)"));
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(swapped);
    assert_eq!(
        Folder::with(SUM).run("20000 --profile").success(),
        SUM_RESULT
    );
}

#[test]
fn profiles_are_saved_and_loaded() {
    let folder = Folder::with(SUM);
    assert_eq!(folder.run("--save-profile counts").success(), SUM_RESULT);
    assert_eq!(folder.run("--load-profile counts").success(), SUM_RESULT);

    let saved = folder.read("counts");
    folder.write("cut", &saved[..saved.len() / 2]);
    folder
        .run("--load-profile cut")
        .fails_with("cannot use the profile cut: it is cut short");
    folder.write(
        "test.toy",
        "int other(int n) { return 1 / n; } int main() { return other(1); }",
    );
    folder
        .run("--load-profile counts")
        .fails_with("it fits no function: there are no counts for `other`");
}

#[test]
fn an_edit_costs_only_its_own_function_the_profile() {
    let folder = Folder::with(SUM);
    folder.run("--save-profile counts").success();
    let report_of_sum = |flags| {
        let outcome = folder.run(&format!("--report {flags}"));
        let line = outcome
            .stderr
            .lines()
            .find(|line| line.starts_with("sum: "))
            .unwrap();
        line.split(", in ").next().unwrap().to_owned()
    };
    let profiled = report_of_sum("--load-profile counts");
    folder.write(
        "test.toy",
        SUM.replace("s = sum", "if (rounds > 0) s = sum"),
    );
    assert_eq!(report_of_sum("--load-profile counts"), profiled);
    assert_ne!(report_of_sum(""), profiled);
    let outcome = folder.run("--load-profile counts");
    assert!(
        outcome
            .stderr
            .starts_with("warning: counts: the counts for `main` are unusable"),
        "{}",
        outcome.stderr
    );
    assert_eq!(outcome.stderr.lines().count(), 1);
    assert_eq!(outcome.success(), SUM_RESULT);
}

#[test]
fn a_trap_still_saves_the_profile() {
    for (ending, cause) in [
        ("return s / (rounds - 1);", "division by zero"),
        ("return len(new int[-rounds]);", "is negative"),
        ("return main(0);", "stack overflow"),
    ] {
        let folder = Folder::with(SUM.replace("7);\n    return s;", &format!("7);\n{ending}")));
        folder.run("--save-profile counts").fails_with(cause);
        let saved: BTreeMap<String, Vec<u8>> =
            serde_json::from_str(&folder.read("counts")).unwrap();
        let profile = Profile::from_bytes(&saved["sum"]).unwrap();
        let mut counts = (0..8).map(|number| profile.block_count(Block::from_u32(number)));
        assert!(
            counts.any(|count| count == Some(1000)),
            "{cause}: {profile:?}"
        );
    }
}

#[test]
fn a_profile_that_cannot_be_saved_is_refused_before_the_run() {
    let folder = Folder::with(SUM);
    for (path, cause) in [
        ("./test.toy", "is an input too"),
        ("absent/counts", "its folder does not exist"),
    ] {
        let outcome = folder.run(&format!("--save-profile {path}"));
        outcome.fails_with(cause);
        assert_eq!(outcome.stdout, "");
    }
    assert_eq!(folder.read("test.toy"), SUM);
}

#[test]
fn files_as_people_save_them() {
    let windows = format!(
        "\u{feff}{}",
        SUM.trim_end().replace('\n', "\r\n").replace("    ", "\t")
    );
    let utf16 = Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes));
    assert_eq!(Folder::with(&windows).run("").success(), SUM_RESULT);
    assert_eq!(Folder::with(utf16).run("").success(), SUM_RESULT);
    Folder::with(windows.replace(", 7)", ", 0)"))
        .run("")
        .fails_with("test.toy:3: division by zero");
}

#[test]
fn a_closed_pipe_is_quiet() {
    let folder = Folder::with("void main() { while (true) print(1); }");
    let mut command = folder.command("run test.toy");
    let mut child = command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    let outcome = Outcome::from(child.wait_with_output().unwrap());
    assert_eq!((outcome.code, outcome.stderr.as_str()), (Some(0), ""));
}

#[test]
fn functions_are_named_for_perf() {
    let folder = Folder::with(SUM);
    let mut command = folder.command("run test.toy");
    // `perf record` sets this variable, and cranelift-jit then writes the map.
    let mut child = command
        .env("PERF_BUILDID_DIR", "")
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    assert!(child.wait().unwrap().success());
    let path = format!("/tmp/perf-{}.map", child.id());
    let map = std::fs::read_to_string(&path).unwrap();
    std::fs::remove_file(path).unwrap();
    assert!(map.contains(" sum\n") && map.contains(" main\n"), "{map}");
}
