//! Small dumps that each stand for a kind. Each opens with what must come of it.

use crate::{assert_contains, fail, line_of, parse, stats, succeed};
use cranelift_codegen::ir::{GlobalValueData, Opcode};

const DUMPS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clif/dumps");

#[test]
fn a_flag_that_is_there_is_not_asked_for() {
    let remarks = succeed(
        &["explain", "--all"],
        include_str!("dumps/flag_is_there.clif"),
    );
    assert_contains(&remarks, "%cursor_in_memory");
    assert!(
        !remarks.contains("lacks `can_move`") && !remarks.contains("mark the load"),
        "{remarks}"
    );
    for line in remarks.lines().filter(|line| line.contains("kept `v21 ")) {
        assert_contains(line, "its address changes on every iteration");
    }
}

#[test]
fn remarks_have_the_lines_and_names_of_the_input() {
    let input = include_str!("dumps/lines_and_advice.clif");
    let remarks = succeed(&["explain"], input);
    for check in [
        "trapnz v21, user1",
        "trapnz v23, user1",
        "trapnz v25, user1",
    ] {
        assert_contains(
            &remarks,
            &format!("line {}: moved `{check}`", line_of(input, check)),
        );
    }
    let words = |text| str::split(text, |letter: char| !letter.is_ascii_alphanumeric());
    for word in words(&remarks) {
        let kind = word.trim_end_matches(|letter: char| letter.is_ascii_digit());
        let is_name = kind != word && matches!(kind, "v" | "block");
        assert!(
            !is_name || words(input).any(|own| own == word),
            "{word}:\n{remarks}"
        );
    }
    for (before, _) in remarks
        .lines()
        .filter_map(|line| line.split_once(" block parameter"))
    {
        assert!(
            before.ends_with(" 1") || before.ends_with(" 2"),
            "{remarks}"
        );
    }
    assert!(
        !remarks.contains("can_move") && !remarks.contains("load"),
        "{remarks}"
    );
}

#[test]
fn the_settings_that_a_function_needs_are_inferred() {
    let input = include_str!("dumps/needs_settings.clif");
    assert_eq!(parse(&succeed(&["opt"], input)).len(), 4);
    let stats = stats(&["--target", "x86_64"], input);
    let functions = stats["functions"].as_array().unwrap().iter();
    let inferred = Vec::from_iter(
        functions.map(|function| function["inferred_settings"][0].as_str().unwrap()),
    );
    let expected = [
        "preserve_frame_pointers",
        "preserve_frame_pointers",
        "enable_pinned_reg",
        "enable_llvm_abi_extensions",
    ];
    assert_eq!(inferred, expected.map(|name| format!("{name}=true")));
}

#[test]
fn results_in_memory_and_thread_locals_are_inferred_too() {
    let input = "\
function %many(i64) -> i64, i64, i64, i64 system_v {
    gv0 = symbol colocated tls u1:0
block0(v0: i64):
    v1 = tls_value.i64 gv0
    return v0, v0, v0, v1
}";
    let table = succeed(&["stats", "--target", "x86_64-unknown-linux-gnu"], input);
    assert_contains(
        &table,
        "enable_multi_ret_implicit_sret=true, for 1 function",
    );
    assert_contains(&table, "tls_model=elf_gd, for 1 function");
}

#[test]
fn a_stated_setting_is_not_overruled_except_by_the_flag() {
    let pinned = "function %f() -> i64 {\nblock0:\nv0 = get_pinned_reg.i64\nreturn v0\n}";
    let input = format!("set enable_pinned_reg=false\n{pinned}");
    assert_contains(&fail(&["opt"], &input), "without enable_pinned_reg");
    succeed(
        &["opt", "--set", "enable_pinned_reg,opt_level=none"],
        &input,
    );
    assert_contains(&fail(&["opt", "--set", "wings"], pinned), "unknown");
    assert_contains(&fail(&["opt", "--set", "has_avx"], pinned), "--target");
}

#[test]
fn a_function_is_found_among_the_lines_of_a_log() {
    let stats = stats(&[], include_str!("dumps/jit.log"));
    assert_eq!(stats["total"]["functions"], 1);
    assert_eq!(stats["functions"][0]["label"], "funcid0");
}

#[test]
fn older_forms_are_rewritten() {
    let output = succeed(
        &["opt", "--off", "--set", "opt_level=none"],
        include_str!("dumps/older_cranelift.clif"),
    );
    let opcodes = parse(&output).into_iter().map(|func| {
        let insts = func.layout.block_insts(func.layout.entry_block().unwrap());
        Vec::from_iter(insts.map(|inst| func.dfg.insts[inst].opcode()))
    });
    use Opcode::{Iadd, Iconst, Load, Return, StackAddr, Store};
    let expected: [&[Opcode]; 4] = [
        &[Load, Return],
        &[Iconst, Iadd, Return],
        &[StackAddr, Store, StackAddr, Load, Return],
        &[Load, Return],
    ];
    assert_eq!(Vec::from_iter(opcodes), expected);
    assert_contains(&output, "region0 = 0 \"heap\"");
    assert_contains(&output, "load.i64 notrap aligned region0 v0\n");
    assert_contains(&output, "load.i64 notrap aligned readonly can_move v0+56");
}

#[test]
fn a_data_object_does_not_become_the_callee() {
    let input = include_str!("dumps/symbol_and_callee.clif").repeat(2);
    for arguments in [&["opt"][..], &["opt", "--off"]] {
        let output = succeed(arguments, &input);
        let names = Vec::from_iter(parse(&output).iter().map(|func| {
            let Some(GlobalValueData::Symbol { name, .. }) = func.global_values.values().next()
            else {
                panic!("{output}");
            };
            name.display(Some(&func.params)).to_string()
        }));
        assert_eq!(output.matches("u0:9").count(), 2, "{output}");
        assert_eq!(output.matches("fn0 = u0:9").count(), 2, "{output}");
        // Each function has a table of names of its own.
        assert_ne!(names[0], names[1]);
        assert_eq!(succeed(arguments, &output), output);
    }
}

#[test]
fn names_that_the_reader_refuses_are_kept() {
    let input = "\
function %vec::push<u8>() -> i64 {
    gv0 = symbol %table.0+16
    fn0 = %core::panic()
block0:
    call fn0()
    v0 = symbol_value.i64 gv0
    return v0
}";
    let output = succeed(&["opt"], input);
    for name in [
        "function %vec::push<u8>()",
        "symbol %table.0+16",
        "fn0 = %core::panic sig0",
    ] {
        assert_contains(&output, name);
    }
    assert_eq!(succeed(&["opt"], &output), output);
}

/// The folders are what `wasmtime compile --emit-clif` made of `sum.wat`.
#[test]
fn folders_from_wasmtime_work_untouched() {
    for folder in ["wasmtime-36", "wasmtime-48"] {
        let folder = format!("{DUMPS}/{folder}");
        let stats = stats(&[&folder], "");
        let functions = stats["functions"].as_array().unwrap();
        assert_eq!(functions.len(), std::fs::read_dir(&folder).unwrap().count());
        assert!(
            functions
                .iter()
                .any(|function| function["label"] == "wasm[0]::function[0]::sum"),
            "{stats:#}"
        );
    }
}

#[test]
fn no_gain_is_promised_where_hoisting_spills() {
    let input = include_str!("dumps/many_invariants.clif");
    let stats = stats(
        &["--target", "x86_64", "--without", "register-pressure"],
        input,
    );
    assert_ne!(stats["verdict"], "gain");
    assert_ne!(stats["functions"][0]["outlook"], "gain");
}
