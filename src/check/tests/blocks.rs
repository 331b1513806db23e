//! Blocks that are joined.

use super::{all, rewrite};
use crate::check::Proof;
use cranelift_codegen::ir::{Block, Function, Opcode};

/// Appends `block2` to `block1`.
fn join(func: &mut Function) {
    let [head, next] = [1, 2].map(Block::from_u32);
    let jump = func.layout.last_inst(head).expect("it has a terminator");
    func.layout.remove_inst(jump);
    while let Some(inst) = func.layout.first_inst(next) {
        func.layout.remove_inst(inst);
        func.layout.append_inst(inst, head);
    }
    func.layout.remove_block(next);
}

#[test]
fn a_block_is_joined_whole_and_only_to_its_one_predecessor() {
    let row = rewrite(
        "brif v1, block1, block3
        block1:
        store v1, v0
        jump block2
        block2:
        store v2, v0
        jump block3
        block3:
        return v0",
    )
    .by(Proof::Blocks);
    assert_eq!(row.objection_to(|func, _| join(func)), None);
    let shared = row.with("block1, block3", "block1, block2");
    assert_ne!(shared.objection_to(|func, _| join(func)), None);
    let conditional = row.with("jump block2", "brif v2, block2, block3");
    assert_ne!(conditional.objection_to(|func, _| join(func)), None);
    let without_a_store = row.objection_to(|func, _| {
        join(func);
        let store = all(func, Opcode::Store)[1];
        func.layout.remove_inst(store);
    });
    assert_ne!(without_a_store, None);
}
