//! Bad input gives its place and its cause, from every command.

use crate::{IDLE, INVARIANT, assert_contains, fail, run};

/// `INVARIANT` with another sixth line.
fn with_line(line: &str) -> String {
    INVARIANT.replace("v4 = udiv v1, v2", line)
}

fn with_declaration(line: &str) -> String {
    IDLE.replace("block0", &format!("{line}\nblock0"))
}

#[test]
fn each_fault_has_its_line_and_cause() {
    let faults = [
        (String::new(), "<stdin>: the file is empty"),
        ("\0asm\x01\0\0\0".into(), "<stdin>: the file is binary"),
        ("; only a comment\n".into(), "<stdin>: there is no function"),
        ("\nset speed=11\n".into(), "<stdin>:2: unknown setting"),
        ("function %f() {\n}".into(), "<stdin>:1: %f has no blocks"),
        (
            IDLE.replace('}', ""),
            "<stdin>:3: the function is cut short",
        ),
        (with_line("v4 = divide v1, v2"), "<stdin>:6: Unknown opcode"),
        (
            with_line("v4 = udiv v1, v9"),
            "<stdin>:6: undefined operand",
        ),
        (
            with_line("v4 = iadd.i64 v1, v5"),
            "<stdin>:6: %invariant fails Cranelift's verifier",
        ),
        (
            with_line("v4000000000 = ineg v1"),
            "<stdin>:6: the number of `v4000000000` is past",
        ),
        (with_line("@1fv4000000000 = ineg v1"), "is past the limit"),
        (
            IDLE.replace("block0", "block4000000000"),
            "<stdin>:2: the number",
        ),
        (
            with_declaration("sig4000000000 = ()"),
            "<stdin>:2: the number",
        ),
        // Cranelift's reader panics on this one.
        (with_declaration("dt0 = i32*gv0"), "<stdin>:2: malformed"),
    ];
    for (input, message) in faults {
        for command in ["opt", "stats", "explain"] {
            assert_contains(&fail(&[command], &input), message);
        }
    }
}

#[test]
fn lines_count_from_the_start_of_the_file() {
    let input = format!("{IDLE}; }} function\n{}", with_line("v4 = ?"));
    assert_contains(&run(&["opt"], input).2, "<stdin>:11: ");
}

#[test]
fn a_missing_file_is_named() {
    for command in ["opt", "stats", "explain"] {
        assert_contains(
            &fail(&[command, "absent.clif"], ""),
            "cannot read absent.clif",
        );
    }
}

#[test]
fn a_type_that_the_backend_lacks_is_an_error() {
    let input = "function %wide(i64x8) -> i64x8 {\nblock0(v0: i64x8):\nreturn v0\n}";
    let message = fail(&["stats", "--target", "x86_64"], input);
    assert_contains(&message, "<stdin>:1: stock Cranelift cannot compile %wide");
}

#[test]
fn damaged_files_never_crash() {
    let mut random = fastrand::Rng::with_seed(8);
    let words: Vec<&str> = INVARIANT.split_inclusive([' ', '\n', '(', ')']).collect();
    for _ in 0..60 {
        let mut damaged = words.clone();
        for _ in 0..random.usize(1..3) {
            damaged[random.usize(1..words.len())] = words[random.usize(..words.len())];
        }
        let input = damaged.concat();
        let (code, _, stderr) = run(&["stats"], &input);
        let refused = code == Some(1) && stderr.starts_with("error: <stdin>:");
        assert!(code == Some(0) || refused, "{input}\n{stderr}");
    }
}
