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

#[test]
fn two_processes_of_one_program_may_write_at_once() {
    let other = INVARIANT.replace("udiv", "sdiv");
    let expected = succeed(&["opt"], format!("{INVARIANT}{other}"));
    for prefixes in [
        ["jit-1  | ", "jit-2  | "],
        ["jit-1 ", "jit-12 "],
        ["[pod/jit-1/app] ", "[pod/jit-2/app] "],
        [
            "Dec 20 05:00:00 host jit[101]: ",
            "Dec 20 05:00:01 host jit[102]: ",
        ],
    ] {
        let [one, two] = [INVARIANT, &other].map(|function| format!("{RECORD}{function}"));
        let pair = |(one, two)| format!("{}{one}\n{}{two}\n", prefixes[0], prefixes[1]);
        let log: String = one.lines().zip(two.lines()).map(pair).collect();
        assert_eq!(succeed(&["opt"], &log), expected, "{log}");
    }
}

#[test]
fn json_may_hold_many_records_in_a_line_or_one_line_in_a_record() {
    let expected = succeed(&["opt"], format!("{INVARIANT}{IDLE}"));
    let records = [INVARIANT, IDLE].map(|function| format!("{RECORD}{function}"));
    let array = serde_json::json!(
        records
            .clone()
            .map(|text| serde_json::json!({ "message": text }))
    );
    assert_eq!(succeed(&["opt"], array.to_string()), expected);
    for (key, end) in [("log", "\n"), ("MESSAGE", "")] {
        let wrap = |line| {
            format!(
                "{}\n",
                serde_json::json!({ key: format!("{line}{end}"), "pid": 7 })
            )
        };
        let log: String = records.concat().lines().map(wrap).collect();
        assert_eq!(succeed(&["opt"], &log), expected, "{log}");
        assert_contains(&succeed(&["explain"], &log), "line 6: moved `v4 = udiv");
        for colour in ["\x1b[32m", "\\u001b[32m"] {
            let coloured = log.replace("udiv", &format!("{colour}udiv"));
            assert_eq!(succeed(&["opt"], coloured), expected);
        }
    }
}

#[test]
fn a_programs_output_is_left_out_of_a_function_but_an_instruction_never_is() {
    let expected = succeed(&["opt"], INVARIANT);
    let with = |line| {
        format!(
            "{RECORD}{}",
            INVARIANT.replace("    v5 =", &format!("{line}\n    v5 ="))
        )
    };
    for output in ["test jit::other ... ok", "result = 42"] {
        assert_eq!(succeed(&["opt"], with(output)), expected, "{output}");
    }
    assert_contains(&succeed(&["opt"], with("store v4, v0")), "store");
    for older in ["@0010  stack_store v4, ss0", "stack_store v4, ss0"] {
        let log = with(older).replace("block0(", "    ss0 = explicit_slot 8\nblock0(");
        assert_contains(&succeed(&["opt", "--off"], log), "store");
    }
    assert_contains(&fail(&["opt"], with("    newer v4")), "Unknown opcode");
}

#[test]
fn a_log_that_begins_inside_a_function_gets_a_warning() {
    let end = &INVARIANT[INVARIANT.find("block2:").unwrap()..];
    let (code, stdout, stderr) = run(&["opt"], format!("{end}{RECORD}{IDLE}"));
    assert_eq!(code, Some(0));
    assert_contains(&stdout, "function %idle");
    assert_contains(
        &stderr,
        "<stdin>:1: skipped a function whose beginning is missing",
    );
}

#[test]
fn no_function_gets_the_lines_of_another() {
    let expected = succeed(&["opt"], INVARIANT);
    let tail = "jit-1 |     store v1, v0\njit-1 |     return\njit-1 | }\n";
    let log = with_prefixes(|_| "jit-2 | ".into())
        .replace("jit-2 |     v5", &format!("{tail}jit-2 |     v5"));
    assert_eq!(succeed(&["opt"], log), expected);
    let cut = format!("[main] {RECORD}function %cut() {{\n[worker] {RECORD}{INVARIANT}");
    let (code, stdout, stderr) = run(&["opt"], cut);
    assert_eq!(code, Some(1));
    assert_contains(&stderr, "<stdin>:1: the function is cut short");
    assert_contains(&stdout, &expected);
}

#[test]
fn other_messages_and_fields_of_json_hide_no_function() {
    let expected = succeed(&["opt"], format!("{INVARIANT}{IDLE}"));
    let [first, second] = [INVARIANT, IDLE].map(|function| format!("{RECORD}{function}"));
    let array = serde_json::json!([first, "compiled function u0:0(i64) in 3ms", second]);
    assert_eq!(succeed(&["opt"], array.to_string()), expected);
    let named =
        [&first, &second].map(|text| serde_json::json!({ "log": "jit", "msg": text }).to_string());
    assert_eq!(succeed(&["opt"], named.join("\n")), expected);
    let journal =
        |pid: &str, line| format!("{}\n", serde_json::json!({ "MESSAGE": line, "_PID": pid }));
    let mut others = second.lines();
    let turn = |line| {
        journal("7", line)
            + &others
                .next()
                .map(|line| journal("8", line))
                .unwrap_or_default()
    };
    assert_eq!(
        succeed(&["opt"], String::from_iter(first.lines().map(turn))),
        expected
    );
}
