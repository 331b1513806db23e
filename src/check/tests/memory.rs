//! Slots that become values, stores that go or move, and symbols that are merged.

use super::{all, rewrite};
use crate::check::{Hints, Premises, Proof, check_pass};
use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{
    ExternalName, Function, GlobalValueData, Inst, InstBuilder, InstructionData, Opcode, Value,
};

/// Whether the slot's last load may become `v1`, after `v1` was stored and `between` has run.
fn may_forward(between: &str) -> bool {
    let body = format!(
        "v3 = stack_addr.i64 ss0 \n store v1, v3 \n {between} \n v9 = load.i64 v3 \n return v9"
    );
    let objection = rewrite(&body).by(Proof::Slots).objection_to(|func, _| {
        let (load, exit) = (all(func, Opcode::Load)[0], all(func, Opcode::Return)[0]);
        func.dfg.inst_args_mut(exit)[0] = Value::from_u32(1);
        func.layout.remove_inst(load);
    });
    objection.is_none()
}

#[test]
fn a_private_slot_keeps_its_bytes_across_calls_and_other_stores() {
    assert!(may_forward("v4 = call fn0(v0) \n store v2, v0"));
    assert!(!may_forward("istore8 v2, v3+7"));
    assert!(!may_forward("v4 = iadd v3, v0 \n istore8 v2, v4"));
}

#[test]
fn a_slot_that_has_escaped_does_not() {
    assert!(!may_forward("v4 = call fn0(v3)"));
    assert!(!may_forward("store v3, v0 \n v4 = call fn0(v0)"));
    assert!(!may_forward("v4 = select v1, v3, v0 \n store v2, v4"));
    assert!(!may_forward(
        "v4 = get_frame_pointer.i64 \n v5 = call fn0(v4)"
    ));
}

fn remove_first_store(func: &mut Function, hints: &mut Hints) -> Inst {
    let store = all(func, Opcode::Store)[0];
    let next = func.layout.next_inst(store).expect("a terminator follows");
    hints.removed_stores.push((store, next));
    func.layout.remove_inst(store);
    store
}

#[test]
fn a_store_may_go_only_if_it_is_overwritten_unseen() {
    let may_go = |flags: &str, between: &str| {
        let body =
            format!("store {flags} v1, v0 \n {between} \n store {flags} v2, v0 \n return v1");
        let edit = |func: &mut _, hints: &mut _| _ = remove_first_store(func, hints);
        rewrite(&body)
            .by(Proof::Stores)
            .objection_to(edit)
            .is_none()
    };
    assert!(may_go("notrap", "v3 = load.i64 notrap v0+8"));
    assert!(!may_go("", ""));
    for seen_by in [
        "v3 = load.i8 notrap v0+7",
        "v3 = load.i64 notrap v1",
        "v3 = load.i64 v0+8",
        "v3 = udiv v1, v2",
        "v3 = call fn0(v1)",
        "brif v1, block1, block2 \n block1: \n return v2 \n block2:",
    ] {
        assert!(!may_go("notrap", seen_by), "{seen_by}");
    }
}

#[test]
fn a_store_leaves_its_loop_only_in_unshared_memory_and_with_its_last_value() {
    let may_sink = |is_unshared: bool, value: u32| {
        let mut sunk = rewrite(
            "jump block1(v1)
            block1(v3: i64):
                v4 = isub v3, v2
                store notrap v4, v0
                brif v4, block1(v4), block2
            block2:
                return v2",
        );
        if is_unshared {
            sunk.premises.is_unshared = &|_| true;
        }
        let objection = sunk.by(Proof::Stores).objection_to(|func, hints| {
            let store = remove_first_store(func, hints);
            let copy = func.dfg.clone_inst(store);
            func.dfg.inst_args_mut(copy)[0] = Value::from_u32(value);
            let exit = all(func, Opcode::Return)[0];
            func.layout.insert_inst(copy, exit);
        });
        objection.is_none()
    };
    assert!(may_sink(true, 4));
    assert!(!may_sink(false, 4));
    assert!(!may_sink(true, 3));
}

#[test]
fn only_equal_symbols_are_merged() {
    for (name, offset, is_equal) in [("g", 0, true), ("h", 0, false), ("g", 8, false)] {
        let (mut before, _) = rewrite("return v0").versions();
        let [first, second] = [("g", 0), (name, offset)].map(|(name, offset)| {
            before.create_global_value(GlobalValueData::Symbol {
                name: ExternalName::testcase(name),
                offset: offset.into(),
                colocated: false,
                tls: false,
            })
        });
        let exit = all(&before, Opcode::Return)[0];
        FuncCursor::new(&mut before)
            .at_inst(exit)
            .ins()
            .symbol_value(I64, second);
        let mut after = before.clone();
        after.dfg.insts[all(&before, Opcode::SymbolValue)[0]] = InstructionData::UnaryGlobalValue {
            opcode: Opcode::SymbolValue,
            global_value: first,
        };
        let verdict = check_pass(
            Proof::Symbols,
            &before,
            &after,
            &Hints::default(),
            Premises::NONE,
        );
        assert_eq!(verdict.is_ok(), is_equal);
    }
}

#[test]
fn a_reloaded_pointer_is_as_far_from_a_field_as_the_sum_that_was_stored() {
    let forwarded = rewrite(
        "v3 = iadd v0, v1
         store notrap region0 v3, v2
         v4 = load.i64 notrap region1 v3
         store notrap region1 v1, v3+8
        -v5 = load.i64 notrap region0 v2
        -v6 = load.i64 notrap region1 v5
        -return v6
        +return v4",
    );
    forwarded.is_accepted();
    forwarded.with("v3+8", "v3+7").is_refused("may differ");
}

#[test]
fn counters_that_start_alike_are_not_mistaken_for_each_other() {
    let carried = rewrite(
        "v3 = iconst.i64 1
        +v20 = iadd v1, v3
        -jump block1(v1, v1)
        +jump block1(v1, v1, v20)
        -block1(v10: i64, v11: i64):
        +block1(v10: i64, v11: i64, v21: i64):
        -v12 = iadd v11, v3
        -v13 = iadd v10, v12
        +v22 = isub v21, v3
        +v23 = iadd v22, v10
        +v13 = iadd v23, v3
         v14 = load.i64 v13
         v15 = iadd v10, v3
         v16 = isub v11, v3
        -brif v14, block1(v15, v16), block2
        +brif v14, block1(v15, v16, v11), block2
         block2:
         return v14",
    );
    carried.is_accepted();
    carried.with("v16, v11)", "v16, v10)").is_refused("");
}

#[test]
fn an_index_is_bounded_if_each_input_of_its_parameter_is() {
    let lifted = rewrite(
        "v3 = iconst.i64 3
         v4 = band v1, v3
         v5 = band v2, v3
         brif v1, block1(v4), block1(v5)
         block1(v6: i64):
         v7 = iadd v0, v6
        +v8 = load.i8 notrap v7
         store notrap v1, v0+4
        -v8 = load.i8 notrap v7
         v9 = uextend.i64 v8
         return v9",
    );
    lifted.is_accepted();
    lifted.with("band v2, v3", "bor v2, v3").is_refused("");
    lifted.with("v0+4", "v0+3").is_refused("");
}

/// The store's base is a parameter that holds a sum, and only low bits show how far apart the indices are.
#[test]
fn a_load_passes_a_store_whose_base_is_always_the_same_sum() {
    let passed = rewrite(
        "v3 = iconst.i64 64
        v4 = iadd v0, v3
        v5 = ireduce.i32 v1
        v6 = iconst.i32 8
        v7 = iadd v5, v6
        v8 = uextend.i64 v5
        v9 = uextend.i64 v7
        brif v2, block1(v4), block2
        block2:
        v20 = iadd v3, v0
        jump block1(v20)
        block1(v10: i64):
        v11 = iadd v10, v8
        v12 = iadd v4, v9
        + v13 = load.i64 notrap v12
        store notrap v2, v11
        - v13 = load.i64 notrap v12
        return v13",
    );
    passed.is_accepted();
    passed
        .with("iadd v3, v0", "iadd v3, v4")
        .is_refused("operand 0");
    passed
        .with("iconst.i32 8", "iconst.i32 7")
        .is_refused("operand 0");
}
