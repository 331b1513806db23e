//! The CLIF commands, run as a user runs them.

mod dumps;
mod explain;
mod faults;
mod hints;
mod logs;
mod opt;
mod stats;
mod versions;

use cranelift_codegen::ir::{Function, Opcode};
use serde_json::Value;
use std::io::{Seek, Write};
use std::process::{Command, Output};

const CASES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/cases");

/// The division on line 6 can leave the loop.
const INVARIANT: &str = "\
function %invariant(i64, i64, i64) -> i64 {
block0(v0: i64, v1: i64, v2: i64):
    jump block1(v0)

block1(v3: i64):
    v4 = udiv v1, v2
    v5 = isub v3, v4
    brif v5, block1(v5), block2

block2:
    return v5
}
";

const IDLE: &str = "function %idle() {\nblock0:\n    return\n}\n";

fn command(arguments: &[&str], input: impl AsRef<[u8]>) -> Command {
    let mut stdin = tempfile::tempfile().unwrap();
    stdin.write_all(input.as_ref()).unwrap();
    stdin.rewind().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_lospre"));
    command.args(arguments).stdin(stdin).env_remove("RUST_LOG");
    command
}

fn run(arguments: &[&str], input: impl AsRef<[u8]>) -> (Option<i32>, String, String) {
    let Output {
        status,
        stdout,
        stderr,
    } = command(arguments, input).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (status.code(), text(stdout), text(stderr))
}

/// The output of a run that must succeed in silence.
fn succeed(arguments: &[&str], input: impl AsRef<[u8]>) -> String {
    let (code, stdout, stderr) = run(arguments, input);
    assert_eq!((code, &*stderr), (Some(0), ""), "{arguments:?}");
    stdout
}

/// The message of a run that must fail cleanly and print nothing else.
fn fail(arguments: &[&str], input: impl AsRef<[u8]>) -> String {
    let (code, stdout, stderr) = run(arguments, input);
    assert!(matches!(code, Some(1 | 2)), "{code:?}: {stderr}");
    assert!(stderr.starts_with("error: "), "{stderr}");
    assert!(!stderr.contains("panicked"), "{stderr}");
    assert_eq!(stdout, "");
    stderr
}

#[track_caller]
fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "`{part}` is not in:\n{text}");
}

/// What `stats` says as JSON, from one timed run.
fn stats(arguments: &[&str], input: impl AsRef<[u8]>) -> Value {
    let arguments = [&["stats", "--json", "--runs", "1"], arguments].concat();
    serde_json::from_str(&succeed(&arguments, input)).unwrap()
}

/// The number of the first line that holds `part`.
fn line_of(text: &str, part: &str) -> usize {
    1 + text.lines().position(|line| line.contains(part)).unwrap()
}

fn parse(clif: &str) -> Vec<Function> {
    cranelift_reader::parse_functions(clif).unwrap()
}

/// The blocks of the first function that hold `opcode`, once for each occurrence.
fn blocks_with(opcode: Opcode, clif: &str) -> Vec<String> {
    let func = parse(clif).remove(0);
    let mut blocks = Vec::new();
    for block in &func.layout {
        let insts = func.layout.block_insts(block);
        let matching = insts.filter(|&inst| func.dfg.insts[inst].opcode() == opcode);
        blocks.extend(matching.map(|_| block.to_string()));
    }
    blocks
}
