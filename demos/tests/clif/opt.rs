use crate::{
    CASES, IDLE, INVARIANT, assert_contains, blocks_with, command, fail, parse, run, succeed,
};
use cranelift_codegen::ir::Opcode;
use std::fs;

fn all_cases() -> String {
    let files = fs::read_dir(CASES).unwrap();
    let read = |file: std::io::Result<fs::DirEntry>| fs::read_to_string(file?.path());
    files.map(|file| read(file).unwrap()).collect()
}

#[test]
fn the_flags_decide_whether_the_division_leaves_the_loop() {
    let runs: [(&[&str], &str); 8] = [
        (&[], "block0"),
        (&["--check", "--budget", "none"], "block0"),
        (&["--budget", "10s", "--solver", "minimum-cut"], "block0"),
        (&["--target", "aarch64"], "block0"),
        (&["--without", "sinking,loop-peeling"], "block0"),
        (&["--off"], "block1"),
        (&["--budget", "0us"], "block1"),
        (&["--steps", "0"], "block1"),
    ];
    for (flags, block) in runs {
        let output = succeed(&[&["opt"], flags].concat(), INVARIANT);
        assert_eq!(blocks_with(Opcode::Udiv, &output), [block], "{flags:?}");
    }
}

#[test]
fn bad_flags_are_refused_with_what_is_expected() {
    let runs = [
        (["--budget", "20"], "20us"),
        (["--objective", "fast"], "speed, size"),
        (["--without", "peeling"], "loop-peeling"),
        (["--target", "z80"], "aarch64"),
        (["--target", "x86_64 has_wings"], "has_wings"),
    ];
    for ([flag, value], expected) in runs {
        assert_contains(&fail(&["opt", flag, value], IDLE), expected);
    }
}

#[test]
fn threads_change_neither_the_functions_nor_their_order() {
    let input = all_cases();
    let output = succeed(&["opt", "--jobs", "1"], &input);
    assert_eq!(succeed(&["opt", "--jobs", "7"], &input), output);
    let names = |clif| parse(clif).into_iter().map(|func| func.name);
    assert!(names(&output).eq(names(&input)));
}

#[test]
fn the_output_keeps_names_locations_and_stack_maps() {
    let input = "\
function u3:4(i64) -> i64 {
    ss0 = explicit_slot 8
    gv0 = symbol u7:8
    fn0 = u5:6(i64) -> i64
block0(v0: i64):
    v1 -> v0
    v2 = symbol_value.i64 gv0
    v3 = iadd v1, v2
@002a v4 = call fn0(v3), stack_map=[i64 @ ss0+0]
    return v4
}";
    let output = succeed(&["opt"], input);
    for part in [
        "function u3:4",
        "u5:6",
        "symbol u7:8",
        "@002a",
        "[i64 @ ss0+0]",
    ] {
        assert_contains(&output, part);
    }
    assert_eq!(succeed(&["opt"], &output), output);
}

#[test]
fn dynamic_vector_types_can_be_read_again() {
    let input = "\
target aarch64
function %f(i32) -> i32x4 {
    gv0 = dyn_scale_target_const.i32x4
    dt0 = i32x4*gv0
block0(v0: i32):
    v1 = splat.dt0 v0
    v2 = extract_vector v1, 0
    return v2
}";
    let output = succeed(&["opt"], input);
    assert_eq!(blocks_with(Opcode::Splat, &output), ["block0"]);
}

#[test]
fn each_header_rules_the_functions_below_it() {
    let sum = "function %f() -> i8 {\nblock0:\nv0 = iconst.i8 1\nv1 = iadd v0, v0\nreturn v1\n}\n";
    let input = format!("set opt_level=none ; as is\n{sum}test optimize\ntarget s390x\n{sum}");
    let output = succeed(&["opt"], input);
    let (unfolded, folded) = output.split_once("}\n").unwrap();
    assert_contains(unfolded, "iadd");
    assert_contains(folded, "iconst.i8 2");
}

#[test]
fn unsupported_targets_are_passed_over_while_there_is_another() {
    succeed(&["opt"], format!("target pulley32\ntarget riscv64\n{IDLE}"));
    let alone = format!("target pulley32\n{IDLE}");
    assert_contains(&fail(&["opt"], &alone), "<stdin>:1: unsupported target");
    succeed(&["opt", "--target", "host"], alone);
}

#[test]
fn files_as_people_save_them_give_the_clean_result() {
    let clean = format!("set opt_level=speed\n{INVARIANT}");
    let saved = format!("\u{feff}{}", clean.trim_end())
        .replace('\n', "\r\n")
        .replace(' ', "\t");
    let utf16: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for command in ["opt", "explain"] {
        let expected = succeed(&[command], &clean);
        assert_eq!(succeed(&[command], &saved), expected);
        assert_eq!(succeed(&[command], &utf16), expected);
    }
}

#[test]
fn a_bad_function_costs_the_others_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("out");
    let broken = "function %broken( {}\n";
    for command in [&["opt"][..], &["stats"], &["stats", "--json"], &["explain"]] {
        let arguments = [command, &["-o", path.to_str().unwrap()]].concat();
        fs::write(&path, "precious").unwrap();
        fail(&arguments, broken);
        assert_eq!(fs::read_to_string(&path).unwrap(), "precious");
        let (code, _, stderr) = run(&arguments, format!("{IDLE}{broken}{INVARIANT}"));
        assert_eq!(code, Some(1));
        assert_contains(&stderr, "error: <stdin>:5: ");
        let written = fs::read_to_string(&path).unwrap();
        assert_contains(&written, "%idle");
        assert_contains(&written, "%invariant");
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    }
    let (_, output, _) = run(&["opt"], format!("{IDLE}{broken}{INVARIANT}"));
    assert_contains(&output, "; error: <stdin>:5: ");
    assert_eq!(parse(&output).len(), 2);
}

#[test]
fn no_output_overwrites_an_input() {
    let folder = tempfile::tempdir().unwrap();
    let [root, file, link] =
        ["", "in.clif", "link"].map(|name| folder.path().join(name).display().to_string());
    fs::write(&file, INVARIANT).unwrap();
    std::os::unix::fs::symlink(&file, &link).unwrap();
    for name in ["opt", "stats", "explain"] {
        assert_contains(&fail(&[name, &file, "-o", &link], ""), "is an input too");
        let mut redirected = command(&[name, "-o", &file], "");
        let output = redirected
            .stdin(fs::File::open(&file).unwrap())
            .output()
            .unwrap();
        assert_eq!(output.status.code(), Some(1));
    }
    assert_contains(&fail(&["stats", &root, "-o", &file], ""), "is an input too");
    assert_eq!(fs::read_to_string(&file).unwrap(), INVARIANT);
}

#[test]
fn a_closed_pipe_is_quiet() {
    for name in ["opt", "stats", "explain"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = command(&[name], IDLE).stdout(writer).output().unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(0), vec![]));
    }
}

#[test]
fn an_atomic_update_keeps_its_flags() {
    let updates = [
        "v2 = atomic_rmw.i32 user7 region0 add v0, v1",
        "v3 = atomic_cas user7 region0 v0, v1, v2",
    ];
    let input = format!(
        "function %f(i64, i32) -> i32 {{\nregion0 = 0 \"heap\"\nblock0(v0: i64, v1: i32):\n{}\nreturn v3\n}}",
        updates.join("\n")
    );
    let output = succeed(&["opt"], input);
    assert_contains(&output, "user7 region0 add v0, v1");
    assert_contains(&output, "user7 region0 v0, v1, v2");
    assert_eq!(succeed(&["opt"], &output), output);
}
