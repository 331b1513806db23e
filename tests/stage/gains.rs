//! The outcome that each file in `tests/gains` states in its comment.

use crate::support::clif::{self, in_loops, insts, with_opcode};
use crate::support::evaluator::evaluate;
use crate::support::harness::{assert_always_as_stock, in_staged_loop, optimized};
use crate::support::world::Input;
use cranelift_codegen::ir::{Function, Opcode};
use lospre::{Options, Technique};

const TRIPS: u64 = 20;

fn functions(name: &str) -> Vec<Function> {
    let text = clif::read(&clif::in_tests(&format!("gains/{name}.clif")));
    cranelift_reader::parse_functions(&text).expect("it parses")
}

fn staged_with(name: &str, options: &Options) -> Function {
    optimized(&functions(name)[0], &[], options).staged.func
}

fn staged(name: &str) -> Function {
    staged_with(name, &Options::default())
}

fn unshared() -> Options {
    Options::default().with_unshared_memory(true)
}

/// How often the chosen instructions run in each further trip.
fn per_trip(func: &Function, chosen: fn(Opcode) -> bool) -> u64 {
    let count = |n| evaluate(func, Input { n, a: 3, b: n }).count(func, chosen);
    (count(2 * TRIPS) - count(TRIPS)) / TRIPS
}

fn is_load(opcode: Opcode) -> bool {
    opcode.can_load()
}

fn is_store(opcode: Opcode) -> bool {
    opcode.can_store()
}

fn is_test(opcode: Opcode) -> bool {
    opcode == Opcode::Brif
}

#[test]
fn private_slots_become_values_and_leave_the_frame() {
    for name in [
        "n1_private_stack_slots",
        "n2_stores_dead_after_forwarding",
        "e2_private_stack_slot",
    ] {
        assert_always_as_stock(&functions(name)[0]);
        let func = staged(name);
        assert_eq!(with_opcode(&func, Opcode::StackAddr).count(), 0, "{func}");
        assert!(func.sized_stack_slots.values().all(|slot| slot.size == 0));
        assert_eq!(
            [is_load, is_store].map(|kind| per_trip(&func, kind)),
            [0, 1]
        );
        assert_eq!(
            in_loops(&func, Opcode::Udiv) + in_loops(&func, Opcode::Sdiv),
            0
        );
        let kept = staged_with(
            name,
            &Options::default().with(Technique::SlotPromotion, false),
        );
        assert_ne!(with_opcode(&kept, Opcode::StackAddr).count(), 0, "{kept}");
    }
}

#[test]
fn fields_of_one_base_do_not_overlap() {
    let mut all = functions("outcomes/same_base_other_offset");
    all.push(functions("e4_same_base_other_offset").swap_remove(0));
    for func in &all {
        let func = optimized(func, &[], &Options::default()).staged.func;
        for opcode in [Opcode::Load, Opcode::Udiv, Opcode::Urem, Opcode::Srem] {
            assert_eq!(in_loops(&func, opcode), 0, "{func}");
        }
    }
    let blind = Options::default().with(Technique::AddressAnalysis, false);
    let func = staged_with("outcomes/same_base_other_offset", &blind);
    assert_eq!(in_loops(&func, Opcode::Udiv), 1, "{func}");
}

#[test]
fn two_declarations_of_a_symbol_are_one_address() {
    let func = staged("outcomes/n7_one_symbol_declared_twice");
    assert_eq!(with_opcode(&func, Opcode::Load).count(), 1, "{func}");
}

#[test]
fn a_narrow_store_supplies_a_narrow_load() {
    let name = "outcomes/narrow_store_forwarding";
    assert_always_as_stock(&functions(name)[0]);
    assert_eq!(per_trip(&staged(name), is_load), 0);
}

#[test]
fn a_store_leaves_its_loop_only_in_unshared_memory() {
    let name = "outcomes/store_in_loop";
    assert_eq!(per_trip(&staged(name), is_store), 1);
    let func = staged_with(name, &unshared());
    assert_eq!(
        [is_load, is_store].map(|kind| per_trip(&func, kind)),
        [0, 0]
    );
    let kept = staged_with(name, &unshared().with(Technique::StoreSinking, false));
    assert_eq!(per_trip(&kept, is_store), 1);
}

#[test]
fn stores_that_only_exits_see_move_there() {
    let name = "e3_stores_seen_only_at_exits";
    let stores = |func: &Function| {
        let input = |n| Input {
            n,
            a: 3,
            b: u64::MAX,
        };
        let count = |n| evaluate(func, input(n)).count(func, is_store);
        (count(2 * TRIPS) - count(TRIPS)) / TRIPS
    };
    // Each trip's last store to a word stays, since another thread may watch it.
    assert_eq!(2 * stores(&staged(name)), stores(&functions(name)[0]));
    assert_eq!(stores(&staged_with(name, &unshared())), 0);
}

#[test]
fn the_loads_of_guards_leave_only_unshared_memory() {
    let name = "outcomes/guard_with_cold_exit";
    assert!(in_loops(&staged(name), Opcode::Load) >= 3);
    assert_eq!(in_loops(&staged_with(name, &unshared()), Opcode::Load), 1);
}

#[test]
fn a_loop_with_nothing_to_hoist_is_rotated() {
    let name = "n3_top_test_without_invariant";
    let moves = |options| optimized(&functions(name)[0], &[], &options).report.moves;
    assert_eq!(moves(Options::default()).rotated_loops, 1);
    let without = Options::default().with(Technique::LoopRotation, false);
    assert_eq!(moves(without).rotated_loops, 0);
}

#[test]
fn decided_branches_go() {
    for (name, tests) in [
        ("e5_one_test_for_each_row", 2),
        ("outcomes/invariant_branches", 1),
    ] {
        assert_always_as_stock(&functions(name)[0]);
        assert_eq!(per_trip(&staged(name), is_test), tests, "{name}");
    }
    let name = "n4_branch_known_on_each_edge";
    let tests = |func| {
        insts(&func)
            .filter(|&inst| is_test(func.dfg.insts[inst].opcode()))
            .count()
    };
    let without = Options::default().with(Technique::JumpThreading, false);
    assert_eq!(
        [staged(name), staged_with(name, &without)].map(tests),
        [3, 4]
    );
}

#[test]
fn the_last_trip_supplies_its_neighbour() {
    let func = staged("value_from_previous_iteration");
    for opcode in [Opcode::Load, Opcode::Udiv] {
        assert_eq!(in_loops(&func, opcode), 1, "{func}");
    }
}

#[test]
fn a_remainder_comes_from_its_quotient() {
    let name = "quotient_and_remainder";
    assert_always_as_stock(&functions(name)[0]);
    assert_eq!(with_opcode(&staged(name), Opcode::Urem).count(), 0);
    let without = Options::default().with(Technique::RemainderFromQuotient, false);
    assert_eq!(in_loops(&staged_with(name, &without), Opcode::Urem), 1);
}

#[test]
fn dear_constants_and_cheap_invariants_leave_their_loop() {
    for name in [
        "n5_constants_and_cheap_invariants",
        "e6_float_constants_in_loop",
    ] {
        assert_eq!(in_loops(&staged(name), Opcode::F64const), 0);
        let without = Options::default().with(Technique::ConstantHoisting, false);
        assert_ne!(in_loops(&staged_with(name, &without), Opcode::F64const), 0);
    }
    let func = staged("n5_constants_and_cheap_invariants");
    assert_eq!(
        in_loops(&func, Opcode::Iadd) + in_loops(&func, Opcode::Isub),
        2,
        "{func}"
    );
}

#[test]
fn multiples_of_a_counter_are_stepped() {
    let name = "n8_row_address_strength_reduction";
    assert_eq!(in_loops(&staged(name), Opcode::Imul), 1);
    let without = Options::default().with(Technique::StrengthReduction, false);
    assert_eq!(in_loops(&staged_with(name, &without), Opcode::Imul), 3);
}

/// The products that stay in a loop over the widened `v10`, whose `test` leaves its answer in `v12`.
fn products_of_widened_counter(extension: &str, bound: &str, test: &str) -> usize {
    let func = clif::function(&format!(
        "v5 = ireduce.i32 v2 \n v6 = ireduce.i32 v1 \n {bound} \n jump block1(v5, v3)
        block1(v10: i32, v11: i64):
            {test}
            brif v12, block2, block3
        block2:
            v19 = {extension}.i64 v10
            v14 = iconst.i64 40
            v15 = imul v19, v14
            v16 = bxor v11, v15
            v17 = iconst.i32 1
            v18 = iadd v10, v17
            jump block1(v18, v16)
        block3:
            return v11"
    ));
    let staged = optimized(&func, &[], &Options::default()).staged.func;
    in_loops(&staged, Opcode::Imul)
}

#[test]
fn a_widened_counter_is_stepped_only_if_it_cannot_wrap() {
    for (extension, test, products) in [
        ("sextend", "slt", 0),
        ("uextend", "ult", 0),
        ("sextend", "ult", 1),
        ("sextend", "sle", 1),
        ("uextend", "ne", 1),
    ] {
        let test = format!("v12 = icmp {test} v10, v6");
        assert_eq!(
            products_of_widened_counter(extension, "", &test),
            products,
            "{extension}: {test}"
        );
    }
}

/// A loop over `v10` and `v11` that ends in `step`, and mixes in what `work` leaves in `v19`.
fn counted(work: &str, step: &str) -> Function {
    clif::function(&format!(
        "v5 = iconst.i64 1 \n v6 = iconst.i64 3 \n jump block1(v5, v5, v5)
        block1(v10: i64, v11: i64, v12: i64):
            {work}
            v20 = bxor v11, v19
            v21 = {step}
            v22 = iadd v12, v5
            v23 = icmp ult v22, v1
            brif v23, block1(v21, v20, v22), block2
        block2:
            return v20"
    ))
}

#[test]
fn a_factor_or_a_step_may_be_any_invariant() {
    for (work, step, products) in [
        ("v19 = imul v2, v10", "iadd v10, v5", 0),
        ("v19 = imul v10, v2", "isub v10, v3", 0),
        (
            "v18 = isub v3, v10 \n v19 = imul v18, v2",
            "iadd v3, v10",
            0,
        ),
        (
            "v18 = imul v10, v2 \n v19 = imul v18, v3",
            "iadd v10, v6",
            0,
        ),
        (
            "v14 = imul v10, v2 \n v15 = imul v14, v3 \n v16 = imul v15, v2 \n v17 = imul v16, v3 \n v19 = imul v17, v2",
            "iadd v10, v6",
            1,
        ),
        ("v19 = imul v10, v12", "iadd v10, v5", 1),
        ("v19 = imul v10, v2", "iadd v10, v12", 1),
        ("v19 = imul v10, v2", "isub v3, v10", 1),
    ] {
        assert_eq!(
            in_staged_loop(&counted(work, step), Opcode::Imul),
            products,
            "{work}; {step}"
        );
    }
}

#[test]
fn a_load_extends_its_own_value() {
    let func = counted(
        "v13 = iadd v0, v10
        v14 = load.i8 v13 \n v15 = load.i16 v13+2 \n istore8 v11, v13+8
        v16 = sextend.i64 v14 \n v17 = uextend.i64 v15 \n v19 = imul v16, v17",
        "iadd v10, v5",
    );
    let count = |opcode| in_staged_loop(&func, opcode);
    assert_eq!(
        [
            Opcode::Sload8,
            Opcode::Uload16,
            Opcode::Sextend,
            Opcode::Uextend
        ]
        .map(count),
        [1, 1, 0, 0]
    );
    let without = Options::default().with(Technique::LoadFolding, false);
    assert_eq!(
        in_loops(&optimized(&func, &[], &without).staged.func, Opcode::Load),
        2
    );
}

#[test]
#[cfg(target_arch = "x86_64")]
fn a_load_adds_the_constant_of_its_index() {
    let func = counted(
        "v13 = iadd v10, v6 \n v14 = ishl v13, v6 \n v15 = iadd v0, v14 \n v19 = load.i64 v15+4",
        "iadd v10, v5",
    );
    assert_always_as_stock(&func);
    let staged = optimized(&func, &[], &Options::default()).staged.func;
    let offsets =
        with_opcode(&staged, Opcode::Load).map(|load| staged.dfg.insts[load].load_store_offset());
    assert_eq!(Vec::from_iter(offsets), [Some(28)]);
}

#[test]
fn a_test_in_64_bits_keeps_a_counter_from_wrapping_if_its_bound_fits_32() {
    for (bound, test, products) in [
        ("iconst.i64 20", "slt", 0),
        ("iconst.i64 0x8000_0000", "slt", 1),
        ("isub v7, v8", "slt", 0),
        ("isub v7, v8", "sle", 0),
        ("isub v7, v8", "ne", 1),
        ("iadd v7, v8", "slt", 1),
        ("bxor v1, v3", "slt", 1),
    ] {
        let bound = format!("v7 = sextend.i64 v6 \n v8 = iconst.i64 1 \n v9 = {bound}");
        let test = format!("v13 = sextend.i64 v10 \n v12 = icmp {test} v13, v9");
        assert_eq!(
            products_of_widened_counter("sextend", &bound, &test),
            products,
            "{bound}: {test}"
        );
    }
}

#[test]
fn checks_of_one_index_become_one() {
    let without = Options::default().with(Technique::ImpliedChecks, false);
    for name in ["outcomes/implied_bounds_check", "checks_of_one_index"] {
        assert_eq!(in_loops(&staged(name), Opcode::Trapnz), 1);
        assert_eq!(in_loops(&staged_with(name, &without), Opcode::Trapnz), 2);
    }
}

#[test]
fn checks_stay_apart_if_anyone_could_tell_which_has_failed() {
    for (between, second, checks) in [
        ("v17 = load.i64 notrap v13", "trapnz v16, user1", 1),
        ("v17 = load.i64 v13", "trapnz v16, user1", 2),
        ("v17 = udiv v3, v11", "trapnz v16, user1", 2),
        (
            "v17 = iadd v10, v11 \n istore8 notrap v17, v13",
            "trapnz v16, user1",
            2,
        ),
        ("v17 = iadd v10, v11", "trapnz v16, user2", 2),
        ("v17 = iadd v10, v11", "@0005 trapnz v16, user1", 2),
    ] {
        let work = format!(
            "v13 = iadd v0, v10 \n v15 = icmp ugt v10, v2 \n trapnz v15, user1 \n {between}
            v16 = icmp ugt v10, v3 \n {second} \n v19 = bor v17, v10"
        );
        assert_eq!(
            in_staged_loop(&counted(&work, "iadd v10, v5"), Opcode::Trapnz),
            checks,
            "{work}"
        );
    }
}

#[test]
fn an_address_behind_a_spectre_guard_is_left_as_it_is() {
    for address in [
        "v13 = imul v10, v3 \n v14 = iadd v32, v13",
        "v15 = iadd v10, v6 \n v13 = ishl v15, v6 \n v14 = iadd v32, v13",
        "v13 = iconst.i64 -16 \n v14 = band v32, v13",
    ] {
        let func = clif::do_loop(
            "v6 = iconst.i64 3 \n v31 = icmp ugt v1, v2 \n v32 = select_spectre_guard v31, v6, v0",
            &format!("{address} \n v19 = load.i64 v14 \n store v19, v0"),
        );
        let moves = optimized(&func, &[], &Options::default()).report.moves;
        let edits = [
            moves.reduced_products,
            moves.folded_loads,
            moves.held_constants,
        ];
        assert_eq!(edits, [0; 3], "{address}");
    }
}

#[test]
fn a_load_loses_can_move_when_its_quotient_moves_up() {
    let func = clif::function(
        "v5 = urem v0, v1 \n store v5, v2 \n v6 = udiv v0, v1
        v7 = load.i64 notrap can_move v6 \n return v7",
    );
    let pair = optimized(&func, &[], &Options::default());
    assert_eq!(pair.report.moves.derived_remainders, 1);
    assert!(!pair.staged.func.to_string().contains("can_move"));
}
