//! The functions in `tests/faults`, each with the outcome that its comment gives.

use crate::check::{Hints, Objection, Premises, Proof, check_pass};
use crate::support::clif::{self, with_opcode};
use crate::support::evaluator::{evaluate, evaluate_beside};
use crate::support::harness::{Harness, Optimized, Route, optimized};
use crate::support::target::{self, NO_EGRAPH};
use crate::support::world::{Ending, Input, set_word};
use crate::support::writer::Writer;
use cranelift_codegen::ir::{Function, Opcode, SourceLoc, TrapCode};
use lospre::{Cause, Options, Outcome};

const NULL: Input = Input { n: 0, a: 5, b: 0 };
const ZEROS: Input = Input { n: 0, a: 0, b: 0 };
const CRASHES: [&str; 3] = [
    "can_move_after_folded_branch",
    "can_move_after_merged_load",
    "can_move_left_untrue",
];

fn functions(name: &str) -> Vec<Function> {
    let text = clif::read(&clif::in_tests(&format!("faults/{name}.clif")));
    cranelift_reader::parse_functions(&text).expect("it parses")
}

fn function(name: &str) -> Function {
    functions(name).remove(0)
}

/// What the stage makes of `func` by default and in chaos; then the same after a second run, and
/// after a run of Cranelift's optimiser alone.
fn versions(func: &Function) -> Vec<Function> {
    let chaotic = (0..12).map(|seed| Options::default().with_chaos(seed));
    let options = std::iter::once(Options::default()).chain(chaotic);
    let versions = options.flat_map(|options| {
        let once = optimized(func, &[], &options).staged.func;
        let twice = optimized(&once, &[], &options);
        [once, twice.staged.func, twice.stock]
    });
    versions.collect()
}

/// Runs `func` on a zeroed page. Later, another thread sets its first word, or protects `page`.
fn ending(func: &Function, input: Input, page: usize) -> Ending {
    let set_words = |memory: &mut [u8], is_busy: bool| {
        memory[..4096].fill(0);
        set_word(memory, 0, u64::from(!is_busy));
    };
    evaluate_beside(func, input, Some(Writer::awaited(set_words, page)))
        .outcome
        .ending
}

const NO_PAGE: usize = usize::MAX;

#[test]
fn no_load_rises_above_the_test_that_makes_its_address_valid() {
    let mut harness = Harness::runnable(&[]);
    for func in CRASHES.map(function) {
        for version in versions(&func) {
            assert_eq!(
                ending(&version, NULL, NO_PAGE),
                Ending::Returned(0),
                "{version}"
            );
        }
        let pair = harness
            .optimize(&func, &Options::default())
            .expect("no objection");
        harness
            .compare(&pair, &[NULL], Route::Compile)
            .expect("same behaviour");
    }
}

/// Cranelift prunes the parameter, or merges the loads, but leaves a load that is not `readonly`.
#[test]
fn can_move_does_not_survive_what_cranelift_itself_rederives() {
    let pruned = "brif v1, block1(v1), block2(v10)
        block1(v20: i64):";
    let merged = "brif v1, block1, block2(v10)
        block1:
            v20 = load.i64 notrap v0+8";
    for pointer in [pruned, merged] {
        let func = clif::do_loop(
            "v5 = load.i64 notrap v0+8",
            &format!(
                "{pointer}
                v21 = load.i64 notrap can_move v20
                v22 = imul v21, v21
                jump block2(v22)
            block2(v23: i64):
                v19 = iadd v23, v5"
            ),
        );
        let pair = optimized(&func, &[], &Options::default());
        let expected = evaluate(&pair.stock, NULL).outcome;
        assert!(matches!(expected.ending, Ending::Returned(_)));
        for version in versions(&func) {
            assert_eq!(evaluate(&version, NULL).outcome, expected, "{version}");
        }
    }
}

#[test]
fn can_move_does_not_survive_a_pointer_that_comes_by_another_way() {
    let two_trips = Input { n: 0, a: 2, b: 0 };
    for func in functions("can_move_rederived") {
        for version in versions(&func) {
            let ending = ending(&version, two_trips, NO_PAGE);
            assert_eq!(ending, Ending::Returned(0), "{version}");
        }
    }
}

/// As `cranelift-frontend` builds a `switch` whose arms have dead code in front.
#[test]
fn can_move_survives_the_parameters_of_a_variable() {
    let body = "brif v10, block1(v0), block2(v10)
        block3:
            jump block1(v90)
        block1(v20: i64):
            v21 = load.i64 notrap can_move v20
            v22 = imul v21, v21
            jump block2(v22)
        block2(v19: i64):";
    let pair = optimized(&clif::do_loop("", body), &[], &Options::default());
    assert_eq!(pair.report.moves.loads, 1, "{}", pair.staged.func);
}

#[test]
fn every_loop_that_waits_for_a_write_ends() {
    for func in ["poll_hangs", "poll_disguised"]
        .into_iter()
        .flat_map(functions)
    {
        let expected = ending(&func, ZEROS, NO_PAGE);
        assert!(
            matches!(expected, Ending::Returned(_) | Ending::Trapped(..)),
            "{func}"
        );
        for version in versions(&func) {
            let actual = ending(&version, ZEROS, NO_PAGE);
            assert_eq!(
                std::mem::discriminant(&actual),
                std::mem::discriminant(&expected),
                "{version}"
            );
        }
    }
}

#[test]
fn a_loop_that_reads_a_page_faults_once_that_is_protected() {
    let fault = Ending::Faulted(TrapCode::unwrap_user(1), SourceLoc::default());
    for version in versions(&function("poll_page")) {
        assert_eq!(ending(&version, ZEROS, 0), fault, "{version}");
    }
}

#[test]
fn a_remark_names_the_option_that_lets_a_poll_leave() {
    for func in functions("poll_hangs")
        .into_iter()
        .chain(functions("poll_page"))
    {
        let plain = optimized(&func, &[], &Options::default().with_remarks(true));
        let polls = plain.report.remarks.iter().filter(|remark| {
            matches!(&remark.outcome, Outcome::Stayed(obstacle) if obstacle.cause == Cause::Poll)
        });
        assert_eq!(
            polls.count(),
            with_opcode(&func, Opcode::Load).count(),
            "{func}"
        );
        let promised = optimized(&func, &[], &Options::default().with_unshared_memory(true));
        let loads = |pair: &Optimized| clif::in_loops(&pair.staged.func, Opcode::Load);
        assert!(loads(&promised) < loads(&plain), "{func}");
    }
    assert!(
        Cause::Poll
            .hint()
            .is_some_and(|hint| hint.contains("with_unshared_memory"))
    );
}

#[test]
fn a_flag_or_a_promise_for_its_region_lets_one_poll_leave() {
    let moved = |flags: &str, options: Options| {
        let body =
            format!("v19 = load.i64 notrap {flags} v0 \n v20 = iadd v19, v10 \n trapz v20, user1");
        optimized(&clif::do_loop("", &body), NO_EGRAPH, &options)
            .report
            .moves
            .loads
    };
    let promise = |region| Options::default().with_unshared_region(region);
    assert_eq!(moved("region1", Options::default()), 0);
    assert_eq!(moved("region1", promise(0)), 0);
    assert_eq!(moved("", promise(0)), 0);
    assert_eq!(moved("region1", promise(0).with_unshared_region(1)), 1);
    assert_eq!(moved("readonly", Options::default()), 1);
    assert_eq!(moved("can_move", Options::default()), 1);
}

#[test]
fn a_pointer_is_a_poll_through_a_load_unless_that_only_gives_a_bound_to_check() {
    let loads = |flags: &str, test: &str| {
        let body = format!(
            "v20 = load.i64 notrap v0+256 \n v21 = iadd v0, v20 \n v22 = load.i64 notrap {flags} v21 \n {test} \n v19 = imul v20, v10"
        );
        let staged = optimized(&clif::do_loop("", &body), &[], &Options::default())
            .staged
            .func;
        evaluate(&staged, Input { n: 10, ..ZEROS }).count(&staged, |opcode| opcode == Opcode::Load)
    };
    let (check, branch) = (
        "trapz v22, user1",
        "brif v22, block1, block2 \n block2: \n return v10 \n block1:",
    );
    assert_eq!(loads("", check), 20);
    assert_eq!(loads("readonly", branch), 20);
    assert_eq!(loads("readonly", check), 20);
    let bound = "v23 = icmp ult v10, v22 \n trapz v23, user1";
    assert_eq!(loads("", bound), 20);
    assert_eq!(loads("readonly", bound), 2);
}

#[test]
fn a_poll_is_followed_through_the_pinned_register() {
    let loads = |pinned: &str| {
        let body = format!(
            "v19 = load.i64 notrap v0 \n v20 = imul v19, v19 \n set_pinned_reg {pinned} \n v21 = get_pinned_reg.i64 \n trapz v21, user1 \n store notrap region1 v20, v0+16384"
        );
        let func = clif::do_loop("", &body.replace("notrap v0", "notrap region0 v0"));
        let flags = [("enable_pinned_reg", "true")];
        optimized(&func, &flags, &Options::default())
            .report
            .moves
            .loads
    };
    assert_eq!((loads("v20"), loads("v10")), (0, 1));
}

/// The elements' region is tested only by a `readonly` length, or only by the loop around.
#[test]
fn a_store_does_not_hold_its_pointer_in_a_loop_that_cannot_see_it() {
    let inner = |length: &str| {
        format!(
            "jump block1(v90)
        block1(v20: i64):
            v21 = load.i64 notrap region0 v0
            {length}
            v22 = iadd v21, v20
            istore8 notrap region1 v20, v22+8
            v23 = iconst.i64 1
            v24 = iadd v20, v23
            v25 = icmp ult v24, v2
            brif v25, block1(v24), block2
        block2:"
        )
    };
    let checked =
        "v30 = load.i64 notrap readonly region1 v21 \n v31 = icmp ult v20, v30 \n trapz v31, user1";
    let outer_test = "v19 = load.i64 notrap region1 v3 \n trapz v19, user1";
    for (length, end) in [(checked, "v19 = ineg v10"), ("", outer_test)] {
        let func = clif::do_loop("", &format!("{} \n {end}", inner(length)));
        let moves = optimized(&func, &[], &Options::default()).report.moves;
        assert!(moves.loads > 0, "{func}");
    }
}

#[test]
fn a_poll_of_an_outer_loop_leaves_an_inner_one() {
    let body = "jump block1(v90, v90)
        block1(v20: i64, v21: i64):
            v22 = load.i64 notrap v0
            v23 = imul v22, v22
            v19 = bxor v21, v23
            v24 = iconst.i64 1
            v25 = iadd v20, v24
            v26 = icmp ult v25, v2
            brif v26, block1(v25, v19), block2
        block2:
            trapz v19, user1";
    let staged = optimized(&clif::do_loop("", body), &[], &Options::default())
        .staged
        .func;
    let run = evaluate(&staged, Input { n: 4, a: 7, b: 0 });
    assert_eq!(
        run.count(&staged, |opcode| opcode == Opcode::Load),
        4,
        "{staged}"
    );
}

/// The copy of the test would otherwise let a second run of Cranelift's optimiser merge the two loads.
#[test]
fn a_rotated_poll_survives_a_second_run() {
    let func = clif::function(
        "jump block1(v1)
        block1(v5: i64):
            v6 = load.i64 notrap v0
            brif v6, block3, block2
        block2:
            v7 = udiv v2, v2
            v8 = bor v5, v7
            jump block1(v8)
        block3:
            return v5",
    );
    assert_eq!(
        optimized(&func, &[], &Options::default())
            .report
            .moves
            .rotated_loops,
        1
    );
    for version in versions(&func) {
        assert_eq!(
            ending(&version, NULL, NO_PAGE),
            Ending::Returned(1),
            "{version}"
        );
    }
}

fn check(before: &Function, after: &Function) -> Result<(), Objection> {
    check_pass(
        Proof::Motion,
        before,
        after,
        &Hints::default(),
        Premises::NONE,
    )
}

#[test]
fn the_checker_refuses_each_crash_and_hang_of_the_first_release() {
    let crashes = CRASHES.map(|name| (name, "does not vouch for"));
    for (name, reason) in crashes
        .into_iter()
        .chain([("poll_hangs", "the poll"), ("poll_page", "the poll")])
    {
        for (func, unsound) in functions(name)
            .iter()
            .zip(functions(&format!("unsound/{name}")))
        {
            let stock = optimized(func, &[], &Options::off()).stock;
            let objection = check(&stock, &unsound).expect_err("it is wrong");
            assert!(
                objection.to_string().contains(reason),
                "{objection}\n{unsound}"
            );
        }
    }
}

#[test]
fn the_checker_refuses_a_new_parameter_around_a_spectre_guard() {
    let functions = functions("checker_accepts");
    assert_eq!(functions.len(), 4);
    for pair in functions.chunks(2) {
        let objection = check(&pair[0], &pair[1]).expect_err("it is wrong");
        assert!(
            objection.to_string().contains("Spectre guard"),
            "{objection}"
        );
        assert!(check(&pair[1], &pair[1]).is_ok());
    }
}

#[test]
fn a_division_rises_over_a_read_of_the_pinned_register() {
    let flags = [("enable_pinned_reg", "true")];
    let pair = optimized(&function("checker_pinned_reg"), &flags, &Options::default());
    assert_eq!(
        (
            pair.report.moves.trapping,
            pair.report.moves.split_divisions
        ),
        (1, 0)
    );
}

#[test]
fn a_patchable_call_is_never_copied() {
    let func = function("patchable_call_copied");
    for version in versions(&func) {
        assert_eq!(with_opcode(&version, Opcode::Call).count(), 1, "{version}");
    }
    let ordinary = clif::parse(
        &func
            .to_string()
            .replace("patchable %", "%")
            .replace("colocated patchable", "colocated"),
    );
    assert_eq!(
        optimized(&ordinary, &[], &Options::default())
            .report
            .moves
            .peeled_loops,
        1
    );
}

const GUARANTEES: &str = include_str!("../../docs/guarantees.md");

#[test]
fn a_split_division_keeps_its_trap_code_and_the_manual_warns_of_its_signal() {
    let mut harness = Harness::runnable(&[]);
    let pair = harness
        .optimize(
            &function("division_signal"),
            &Options::default().with(lospre::Technique::LoopPeeling, false),
        )
        .expect("no objection");
    assert_eq!(pair.report.moves.split_divisions, 1);
    let outcomes = harness
        .compare(&pair, &[NULL], Route::Compile)
        .expect("same behaviour");
    assert!(matches!(
        outcomes[0].ending,
        Ending::Trapped(TrapCode::INTEGER_DIVISION_BY_ZERO, _)
    ));
    assert!(GUARANTEES.contains("`SIGILL` instead of `SIGFPE`"));
}

#[test]
fn a_load_keeps_its_location_in_clif_and_the_manual_warns_of_the_trap_table() {
    let mut harness = Harness::new(target::x86_64(&[]));
    let pair = harness
        .optimize(&function("trap_location"), &Options::default())
        .expect("no objection");
    let staged = &pair.staged.func;
    let locations: Vec<_> = with_opcode(staged, Opcode::Load)
        .map(|load| staged.srcloc(load))
        .collect();
    assert_eq!(
        (pair.report.moves.loads, &locations[..]),
        (1, &[SourceLoc::new(0x10)][..])
    );
    assert!(GUARANTEES.contains("folds a load into its only user"));
}

/// Once the store is forwarded, nothing leads from the pointer to a test.
#[test]
fn a_poll_stays_one_when_a_move_cuts_its_way_to_the_test() {
    let body = "v20 = load.i64 notrap region0 v0
        store notrap region1 v2, v20
        v21 = load.i64 notrap region1 v20
        trapz v21, user1
        v19 = ineg v10";
    let options = Options::default().with_unshared_region(1);
    let pair = optimized(&clif::do_loop("", body), NO_EGRAPH, &options);
    let (moves, staged) = (pair.report.moves, &pair.staged.func);
    assert!(moves.forwarded > 0, "{staged}");
    assert_eq!(clif::in_loops(staged, Opcode::Load), 1, "{staged}");
}
