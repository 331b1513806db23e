//! Runs the built command on small modules.

use std::fs;
use std::path::Path;
use std::process::Command;
use tempfile::TempDir;

/// Sums a word in a loop, prints `hi` and exits with the status that replaces `STATUS`.
const GREETER: &str = r#"(module
  (import "bench" "start" (func $start))
  (import "bench" "end" (func $end))
  (import "wasi_snapshot_preview1" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
  (import "wasi_snapshot_preview1" "args_sizes_get" (func $args (param i32 i32) (result i32)))
  (import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32)))
  (memory (export "memory") 1)
  (data (i32.const 0) "\08\00\00\00\03\00\00\00hi\n")
  (func (export "_start") (local $sum i32)
    (call $start)
    (loop $again
      (local.set $sum (i32.add (local.get $sum) (i32.load (i32.const 4))))
      (drop (i32.load (local.get $sum)))
      (br_if $again (i32.lt_u (local.get $sum) (i32.const 3000))))
    (call $end)
    (drop (call $write (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 16)))
    (drop (call $args (i32.const 20) (i32.const 24)))
    (call $exit STATUS)))"#;

fn folder_with(files: &[(&str, &str)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        fs::write(folder.path().join(name), text).unwrap();
    }
    folder
}

fn benchmark(expected: &str) -> TempDir {
    folder_with(&[
        ("greeter.wasm", &GREETER.replace("STATUS", "(i32.const 0)")),
        ("greeter.stdout.expected", expected),
    ])
}

/// The exit status, and standard error followed by standard output.
fn run(folder: &Path, line: &str) -> (i32, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_lospre-wasmtime"))
        .args(line.split(' '))
        .current_dir(folder)
        .output()
        .unwrap();
    let text = String::from_utf8([output.stderr, output.stdout].concat()).unwrap();
    (output.status.code().unwrap(), text)
}

#[test]
fn a_program_gets_its_arguments_and_gives_its_status() {
    let argument_count = GREETER.replace("STATUS", "(i32.load (i32.const 20))");
    let folder = folder_with(&[("a.wat", &argument_count)]);
    for flags in ["--off", "--check", "--memory movable", "--memory explicit"] {
        let result = run(folder.path(), &format!("{flags} a.wat --off spec"));
        assert_eq!(result, (3, "hi\n".to_owned()), "{flags}");
    }
}

#[test]
fn off_bypasses_the_stage() {
    let folder = benchmark("");
    let bypassed = |line| run(folder.path(), line).1.contains(" of 0 functions");
    assert!(bypassed("--stats --off greeter.wasm"));
    assert!(!bypassed("--stats greeter.wasm"));
}

#[test]
fn traps_and_bad_input_are_named() {
    let folder = folder_with(&[
        (
            "trap.wat",
            r#"(module (func (export "_start") unreachable))"#,
        ),
        ("text.wasm", "hello"),
    ]);
    for (line, status, message) in [
        ("trap.wat", 134, "unreachable"),
        ("text.wasm", 1, "text.wasm is not WebAssembly"),
        ("absent.wasm", 1, "cannot read absent.wasm"),
        ("--without x trap.wat", 2, "loop-peeling"),
        ("spec --only absent", 1, "no file's name matches"),
    ] {
        let (found, text) = run(folder.path(), line);
        assert_eq!(found, status, "{line}: {text}");
        assert!(text.contains(message), "{line}: {text}");
    }
}

#[test]
fn spec_tells_apart_what_stock_fails() {
    let script = |result| {
        format!(
            r#"(module (func (export "one") (result i32) i32.const 1))
               (assert_return (invoke "one") (i32.const {result}))"#
        )
    };
    let folder = folder_with(&[("right.wast", &script(1)), ("wrong.wast", &script(2))]);
    let (_, text) = run(folder.path(), "spec right.wast wrong.wast");
    assert!(text.contains("stock fails too: wrong.wast"), "{text}");
    assert!(text.ends_with("\n1 passed, 0 failed\n"), "{text}");
    assert_eq!(run(folder.path(), "spec wrong.wast").0, 1);
}

#[test]
fn bench_has_a_row_for_each_memory_setting() {
    let (status, text) = run(benchmark("hi\n").path(), "bench --runs 2 .");
    assert_eq!(status, 0, "{text}");
    assert_eq!(text.matches("\n| greeter ").count(), 2, "{text}");
}

#[test]
fn bench_refuses_unexpected_output() {
    let (status, text) = run(benchmark("bye\n").path(), "bench --runs 1 .");
    assert_eq!(status, 1);
    assert!(text.contains("greeter.stdout.expected"), "{text}");
    assert!(!text.contains("| greeter "), "{text}");
}

#[test]
fn a_dump_holds_the_flags_and_only_the_programs_functions() {
    let folder = benchmark("hi\n");
    assert_eq!(run(folder.path(), "bench --dump out greeter.wasm").0, 0);
    for (memory, checks_bounds) in [("guard", false), ("movable", true)] {
        let path = folder.path().join(format!("out/greeter.{memory}.clif"));
        let text = fs::read_to_string(path).unwrap();
        assert!(text.contains("\nset opt_level=speed\n"), "{text}");
        assert_eq!(text.matches("\ntarget ").count(), 1, "{text}");
        assert_eq!(text.matches("\nfunction ").count(), 1, "{text}");
        assert_eq!(
            text.contains("select_spectre_guard"),
            checks_bounds,
            "{text}"
        );
    }
}
