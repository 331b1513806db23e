//! A volatile access is never moved, merged, forwarded or removed, and neither is a poll.
//! Each case has a plain twin in which that does happen.

// The checker is private, and must be handed rewrites that the stage never makes.
#[allow(dead_code, reason = "only the proof of motion is called")]
#[path = "../../src/check/mod.rs"]
mod check;

use crate::support::{Flags, SPEED, host, sum_of};
use check::{Hints, Premises, Proof, check_pass};
use cranelift_codegen::Context;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Function, Inst, InstBuilder, MemFlagsData, Opcode, TrapCode, Value};
use cranelift_codegen::isa::CallConv;
use lospre::{Options, Stage, Stop};

const NO_EGRAPH: Flags = &[];
const PLAIN: MemFlagsData = MemFlagsData::trusted();
const VOLATILE: MemFlagsData = PLAIN.with_volatile(true);

fn insts(func: &Function, opcode: Opcode) -> Vec<Inst> {
    let all = (func.layout.blocks()).flat_map(|block| func.layout.block_insts(block));
    all.filter(|&inst| func.dfg.insts[inst].opcode() == opcode)
        .collect()
}

fn invariant(flags: MemFlagsData) -> Function {
    sum_of(|at, a, _| at.ins().load(I64, flags, a, 0))
}

fn stored_and_loaded(store: MemFlagsData, load: MemFlagsData) -> Function {
    sum_of(|at, a, b| {
        at.ins().store(store, b, a, 0);
        at.ins().load(I64, load, a, 0)
    })
}

/// The store keeps the loads in the loop.
fn loaded_twice(first: MemFlagsData, second: MemFlagsData) -> Function {
    sum_of(|at, a, b| {
        at.ins().store(PLAIN, a, b, 0);
        let [first, second] = [first, second].map(|flags| at.ins().load(I64, flags, a, 0));
        at.ins().iadd(first, second)
    })
}

fn unused(flags: MemFlagsData) -> Function {
    sum_of(|at, a, b| {
        at.ins().load(I64, flags, a, 0);
        b
    })
}

/// The fewest `opcode`s that the stage leaves in the loop, under real and under arbitrary costs.
fn fewest_in_loop(func: &Function, flags: Flags, opcode: Opcode) -> usize {
    let mut stage = Stage::new(host(flags)).unwrap();
    let chaos = (0..32).map(|seed| Options::default().with_chaos(seed));
    let counts = chaos.chain([Options::default()]).map(|options| {
        let mut ctx = Context::for_function(func.clone());
        let report = stage.optimize(&mut ctx, &options.with_checker(true));
        assert_eq!(report.unwrap().stop, Stop::Finished);
        ctx.flowgraph();
        ctx.compute_loop_analysis();
        let blocks = (insts(&ctx.func, opcode).into_iter())
            .filter_map(|inst| ctx.func.layout.inst_block(inst));
        blocks
            .filter(|&block| ctx.loop_analysis.innermost_loop(block).is_some())
            .count()
    });
    counts.min().unwrap()
}

fn loads_left(func: Function) -> usize {
    fewest_in_loop(&func, NO_EGRAPH, Opcode::Load)
}

#[test]
fn an_invariant_load_stays_in_its_loop() {
    for flags in [NO_EGRAPH, SPEED] {
        assert_eq!(fewest_in_loop(&invariant(PLAIN), flags, Opcode::Load), 0);
        assert_eq!(fewest_in_loop(&invariant(VOLATILE), flags, Opcode::Load), 1);
    }
}

#[test]
fn loads_are_not_merged() {
    assert_eq!(loads_left(loaded_twice(PLAIN, PLAIN)), 1);
    assert_eq!(loads_left(loaded_twice(VOLATILE, VOLATILE)), 2);
    assert_eq!(loads_left(loaded_twice(VOLATILE, PLAIN)), 2);
    assert_eq!(loads_left(loaded_twice(PLAIN, VOLATILE)), 2);
}

#[test]
fn a_store_is_not_forwarded() {
    assert_eq!(loads_left(stored_and_loaded(PLAIN, PLAIN)), 0);
    assert_eq!(loads_left(stored_and_loaded(PLAIN, VOLATILE)), 1);
    assert_eq!(loads_left(stored_and_loaded(VOLATILE, PLAIN)), 1);
}

#[test]
fn an_unused_load_stays() {
    assert_eq!(loads_left(unused(PLAIN)), 0);
    assert_eq!(loads_left(unused(VOLATILE)), 1);
}

#[test]
fn an_interrupt_poll_stays_and_may_write_memory() {
    let mut func = sum_of(|at, a, b| {
        at.ins().interrupt_poll(a, b, TrapCode::unwrap_user(1));
        at.ins().load(I64, PLAIN, b, 0)
    });
    func.signature.call_conv = CallConv::Tail;
    assert_eq!(fewest_in_loop(&func, SPEED, Opcode::InterruptPoll), 1);
    assert_eq!(fewest_in_loop(&func, SPEED, Opcode::Load), 1);
}

/// Whether the checker accepts `edit`, which is given the function's last load.
fn accepts(before: Function, edit: impl FnOnce(&mut Function, Inst)) -> bool {
    let mut after = before.clone();
    let load = insts(&after, Opcode::Load).pop().unwrap();
    edit(&mut after, load);
    cranelift_codegen::verify_function(&after, &*host(&[])).unwrap();
    check_pass(
        Proof::Motion,
        &before,
        &after,
        &Hints::default(),
        Premises::NONE,
    )
    .is_ok()
}

fn replace(func: &mut Function, load: Inst, value: Value) {
    let result = func.dfg.first_result(load);
    func.layout.remove_inst(load);
    func.dfg.clear_results(load);
    func.dfg.change_to_alias(result, value);
    func.dfg.resolve_all_aliases();
}

#[test]
fn the_checker_refuses_a_move() {
    let hoist = |func: &mut Function, load| {
        func.layout.remove_inst(load);
        let jump = insts(func, Opcode::Jump)[0];
        func.layout.insert_inst(load, jump);
    };
    assert!(accepts(invariant(PLAIN), hoist));
    assert!(!accepts(invariant(VOLATILE), hoist));
}

#[test]
fn the_checker_refuses_a_merge() {
    let merge = |func: &mut Function, load| {
        let first = func.dfg.first_result(insts(func, Opcode::Load)[0]);
        replace(func, load, first);
    };
    assert!(accepts(loaded_twice(PLAIN, PLAIN), merge));
    assert!(!accepts(loaded_twice(VOLATILE, VOLATILE), merge));
    assert!(!accepts(loaded_twice(VOLATILE, PLAIN), merge));
    assert!(!accepts(loaded_twice(PLAIN, VOLATILE), merge));
}

#[test]
fn the_checker_refuses_forwarding() {
    let forward = |func: &mut Function, load| {
        let stored = func.dfg.inst_args(insts(func, Opcode::Store)[0])[0];
        replace(func, load, stored);
    };
    assert!(accepts(stored_and_loaded(PLAIN, PLAIN), forward));
    assert!(!accepts(stored_and_loaded(PLAIN, VOLATILE), forward));
    assert!(!accepts(stored_and_loaded(VOLATILE, PLAIN), forward));
}

#[test]
fn the_checker_refuses_a_removal() {
    let remove = |func: &mut Function, load| func.layout.remove_inst(load);
    assert!(accepts(unused(PLAIN), remove));
    assert!(!accepts(unused(VOLATILE), remove));
}
