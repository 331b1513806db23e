//! The outcome that each file in `tests/gains` states in its comment.

use crate::support::clif::{self, in_loops, insts, with_opcode};
use crate::support::evaluator::evaluate;
use crate::support::harness::{assert_always_as_stock, optimized};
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
    // Since 0.136 lowering fuses an overflow flag with its branch, and placement keeps the two together.
    let overflow_tests = if cfg!(cranelift_since = "136") { 3 } else { 0 };
    for (name, tests) in [
        ("e5_one_test_for_each_row", 2),
        ("outcomes/invariant_branches", 1 + overflow_tests),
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

#[test]
fn a_widened_counter_is_stepped_only_if_it_cannot_wrap() {
    for (extension, test, products) in [
        ("sextend", "slt", 0),
        ("uextend", "ult", 0),
        ("sextend", "ult", 1),
        ("sextend", "sle", 1),
        ("uextend", "ne", 1),
    ] {
        let func = clif::function(&format!(
            "v5 = ireduce.i32 v2 \n v6 = ireduce.i32 v1 \n jump block1(v5, v3)
            block1(v10: i32, v11: i64):
                v12 = icmp {test} v10, v6
                brif v12, block2, block3
            block2:
                v13 = {extension}.i64 v10
                v14 = iconst.i64 40
                v15 = imul v13, v14
                v16 = bxor v11, v15
                v17 = iconst.i32 1
                v18 = iadd v10, v17
                jump block1(v18, v16)
            block3:
                return v11"
        ));
        let staged = optimized(&func, &[], &Options::default()).staged.func;
        assert_eq!(in_loops(&staged, Opcode::Imul), products, "{staged}");
    }
}
