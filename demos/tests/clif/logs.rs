//! Functions are found in logs, whatever surrounds them.

use crate::{IDLE, INVARIANT, assert_contains, command, fail, run, stats, succeed};

const RECORD: &str = "INFO cranelift_jit::backend: defining function funcid3: ";

fn with_prefixes(prefix: impl Fn(usize) -> String) -> String {
    let log = format!("started\n{RECORD}{INVARIANT}result = {{42}}\n");
    let lines = log.lines().enumerate();
    lines
        .map(|(index, line)| format!("{}{line}\n", prefix(index)))
        .collect()
}

#[test]
fn every_kind_of_log_gives_the_function_and_its_lines() {
    let logs = [
        with_prefixes(|_| String::new()),
        with_prefixes(|_| "web-1  | ".into()),
        with_prefixes(|_| String::new()).replace(' ', "\u{a0}"),
        with_prefixes(|index| format!("Dec 20 05:00:{index} host jit[77]: ")),
        with_prefixes(|index| format!("[{:>6}.5] compile{{id=3}}: ", index * 90)),
        with_prefixes(|index| format!("\x1b[2m2026-12-20T05:00:{index:02}Z\x1b[0m \x1b[32m")),
        with_prefixes(|_| String::new()).replace("started", "set up 4 threads in main {"),
        with_prefixes(|_| String::new()).replace("started", "test jit::loops ... ok"),
    ];
    for log in logs {
        assert_eq!(
            succeed(&["opt"], &log),
            succeed(&["opt"], INVARIANT),
            "{log}"
        );
        assert_contains(
            &succeed(&["explain", "-f", "funcid3"], &log),
            "line 7: moved `v4 = udiv v1, v2`",
        );
    }
}

#[test]
fn a_record_may_be_on_one_line() {
    let function = INVARIANT.replace("block0(v0", "region0 = 0 \"a}b\"\nblock0(v0");
    let message = format!("{RECORD}{function}");
    let json = serde_json::json!({ "message": message, "target": { "crate": "jit" } });
    for record in [json.to_string(), message.replace('\n', "#012")] {
        let log = format!("started\n{record}\n");
        assert_eq!(
            succeed(&["opt"], &log),
            succeed(&["opt"], &function),
            "{log}"
        );
        assert_contains(
            &succeed(&["explain"], &log),
            "line 2: moved `v4 = udiv v1, v2`",
        );
    }
}

#[test]
fn the_lines_of_others_may_come_in_between() {
    let expected = succeed(&["opt"], INVARIANT);
    let threads =
        with_prefixes(|_| String::new()).replace("block2:", "[WARN  pool] 3 idle\nblock2:");
    assert_eq!(succeed(&["opt"], threads), expected);
    let other = format!("{RECORD}{IDLE}")
        .lines()
        .map(|line| format!("db | {line}\n"))
        .collect::<String>();
    let services = with_prefixes(|_| "web | ".into())
        .replace("web | block2:", &format!("{other}web | block2:"));
    assert_eq!(
        succeed(&["opt"], services),
        format!("{expected}\n{}", succeed(&["opt"], IDLE))
    );
    let bytes = [b"caf\xe9 \0\x01\n", RECORD.as_bytes(), INVARIANT.as_bytes()].concat();
    assert_eq!(succeed(&["opt"], bytes), expected);
}

#[test]
fn only_definitions_count_in_a_log_that_has_them() {
    let log = format!("{RECORD}{INVARIANT}TRACE after lospre:\n{INVARIANT}VCode {{\nblock0:\n}}\n");
    assert_eq!(stats(&[], log)["total"]["functions"], 1);
}

#[test]
fn what_is_cut_short_or_skipped_is_told() {
    let cut = &INVARIANT[..INVARIANT.find("block2:").unwrap()];
    for prefix in ["", RECORD] {
        let (code, stdout, stderr) = run(&["opt"], format!("{prefix}{cut}{prefix}{IDLE}"));
        assert_eq!(code, Some(1));
        assert_contains(&stderr, "the function is cut short");
        assert_contains(&stdout, "function %idle");
    }
    let (code, _, stderr) = run(
        &["opt"],
        format!("{IDLE}{}", INVARIANT.replace("function", "funtion")),
    );
    assert_eq!(code, Some(1));
    assert_contains(&stderr, "<stdin>:6: this block is in no function");
    let damaged = format!("{RECORD}{IDLE}{RECORD}{}", IDLE.replace("%idle", "?"));
    assert_contains(
        &run(&["opt"], damaged).2,
        "<stdin>:5: the function is cut short or damaged",
    );
    let (code, _, stderr) = run(&["opt"], format!("{IDLE}result = 42\n"));
    assert_eq!(code, Some(0));
    assert_contains(&stderr, "warning: <stdin>:5: skipped what is not CLIF");
    assert_contains(
        &fail(&["stats"], "[INFO jit] started\n"),
        "RUST_LOG=cranelift_jit=info",
    );
}

#[test]
fn the_log_of_a_real_run_works_untouched() {
    let mut jit = command(
        &["run", "--off", "-"],
        include_str!("../../programs/matmul.toy"),
    );
    let output = jit.env("RUST_LOG", "cranelift_jit=info").output().unwrap();
    let log = String::from_utf8([output.stderr, output.stdout].concat()).unwrap();
    let stats = stats(&[], &log);
    assert_eq!(
        stats["total"]["functions"],
        log.matches("defining function").count()
    );
    assert_eq!(stats["verdict"], "gain");
}
