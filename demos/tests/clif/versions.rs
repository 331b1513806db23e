//! The CLIF of other Cranelifts.

use crate::{IDLE, INVARIANT, assert_contains, fail, stats, succeed};

/// The constant to which Cranelift folds `body`, which computes v9 from `v0 = 12`.
fn folded(ty: &str, body: &str) -> String {
    let input = format!(
        "function %f() -> {ty} {{\nblock0:\nv0 = iconst.{ty} 12\n@0010 {body} ; note\nreturn v9\n}}"
    );
    let output = succeed(&["opt", "--off"], input);
    let (_, constant) = output
        .trim_end()
        .trim_end_matches('}')
        .rsplit_once(" = ")
        .unwrap();
    constant.trim().to_owned()
}

#[test]
fn instructions_with_immediates_keep_their_meaning() {
    let cases = [
        ("iadd_imm v0, -2", "10"),
        ("irsub_imm v0, 2", "-10"),
        ("imul_imm v0, 3", "36"),
        ("udiv_imm v0, 5", "2"),
        ("sdiv_imm v0, -4", "-3"),
        ("urem_imm v0, 5", "2"),
        ("band_imm v0, 0xffff_ffff_ffff_fff7", "4"),
        ("bor_imm v0, 1", "13"),
        ("bxor_imm v0, 4", "8"),
        ("ishl_imm v0, 1", "24"),
        ("sshr_imm v0, 2", "3"),
        ("band_not v0, v0", "0"),
        ("bor_not v0, v0", "-1"),
    ];
    for ty in ["i8", "i32", "i64"] {
        for (operation, expected) in cases {
            assert_eq!(
                folded(ty, &format!("v9 = {operation}")),
                expected,
                "{ty}: {operation}"
            );
        }
    }
    assert_eq!(folded("i8", "v9 = icmp_imm.i8 sgt v0, -1"), "1");
    assert_eq!(folded("i8", "v9 = icmp_imm ugt v0, -1"), "0");
}

#[test]
fn an_immediate_extends_to_128_bits_as_its_opcode_says() {
    let input = "function %f(i128) -> i128 {\nblock0(v0: i128):\nv1 = iadd_imm v0, -1\nv2 = band_imm v1, -1\nreturn v2\n}";
    let output = succeed(&["opt", "--off", "--set", "opt_level=none"], input);
    assert!(
        output.find("sextend.i128").unwrap() < output.find("uextend.i128").unwrap(),
        "{output}"
    );
}

#[test]
fn a_chain_of_global_values_is_followed_unless_it_is_a_circle() {
    let input = "\
function %f(i64 vmctx) -> i32 {
    gv0 = vmctx
    gv1 = load.i64 notrap aligned vmctx gv0+8
    gv2 = iadd_imm.i64 gv1, 40
    gv3 = load.i32 notrap aligned table gv2+4
block0(v0: i64):
    v1 = global_value.i32 gv3
    return v1
}";
    let output = succeed(&["opt", "--off"], input);
    for part in [
        "load.i64 notrap aligned region2 v0+8",
        "iconst.i64 40",
        "load.i32 notrap aligned region1 v",
    ] {
        assert_contains(&output, part);
    }
    assert_contains(
        &fail(&["opt"], input.replace("gv0+8", "gv2+8")),
        "gv3 is defined by itself",
    );
}

#[test]
fn remarks_and_errors_have_the_lines_of_an_older_input() {
    let input = INVARIANT.replace(
        "v5 = isub v3, v4",
        "v6 = iadd_imm v3, -1\n    v5 = isub v6, v4",
    );
    assert_contains(
        &succeed(&["explain"], &input),
        "line 6: moved `v4 = udiv v1, v2`",
    );
    assert_contains(
        &fail(&["opt"], input.replace("return v5", "return v77")),
        "<stdin>:12: undefined operand",
    );
}

#[test]
fn what_only_the_newest_has_is_measured_but_not_written() {
    for (word, line) in [
        (
            "volatile",
            "v4 = load.i64 notrap readonly can_move volatile v1",
        ),
        ("interrupt_poll", "v4 = interrupt_poll v1, v2, user1"),
    ] {
        let input = INVARIANT.replace("v4 = udiv v1, v2", line);
        assert_eq!(stats(&[], &input)["functions"][0]["expressions_moved"], 0);
        let remarks = succeed(&["explain"], &input);
        assert_contains(
            &remarks,
            &format!("line 6: kept `{line}`: it must run as it is written"),
        );
        assert!(!remarks.contains("to unlock it"), "{remarks}");
        assert_contains(
            &fail(&["opt"], &input),
            &format!("has `{word}`, from Cranelift 0.138"),
        );
    }
}

#[test]
fn the_settings_of_other_versions_are_passed_over() {
    let output = succeed(
        &["opt"],
        format!("set enable_pcc=false\ntarget x86_64 has_apx=false\n{IDLE}"),
    );
    assert_contains(&output, "%idle");
}

#[test]
fn what_cannot_be_read_is_put_down_to_its_version() {
    for (line, cause) in [
        (
            "v4 = heap_addr.i64 heap0, v1, 0, 4",
            "`heap_addr` is from an older Cranelift",
        ),
        (
            "trapz v1, table_oob",
            "`table_oob` is from an older Cranelift",
        ),
        (
            "v4 ! range(64, 0, 9) = iadd v1, v2",
            "facts after `!` are from an older",
        ),
        ("v4 = teleport v1", "it may be from another version"),
        (
            "v4 = load.i64 streaming v1",
            "it may be from another version",
        ),
    ] {
        let message = fail(&["stats"], INVARIANT.replace("v4 = udiv v1, v2", line));
        for part in ["<stdin>:6: ", cause, "0.133 to 0.138"] {
            assert_contains(&message, part);
        }
    }
}

#[test]
fn the_cold_calling_convention_is_read_as_fast() {
    let input = "function %f() cold {\nsig0 = () cold\nfn0 = %g sig0\nblock0:\njump block1\nblock1 cold:\ncall fn0()\nreturn\n}";
    let output = succeed(&["opt", "--off", "--set", "opt_level=none"], input);
    for part in ["%f() fast {", "sig0 = () fast", "block1 cold:"] {
        assert_contains(&output, part);
    }
}
