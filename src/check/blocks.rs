//! Proves that blocks were only joined: each is the original's, run on through some of its jumps.

use super::graph::destinations;
use super::objection::{Fault, Reason};
use cranelift_codegen::ir::{BlockCall, Function, InstructionData};

pub(super) fn check_blocks(before: &Function, after: &Function) -> Result<(), Fault> {
    if !super::same_declarations(before, after)
        || before.dfg != after.dfg
        || before.sized_stack_slots != after.sized_stack_slots
        || before.layout.entry_block() != after.layout.entry_block()
    {
        return Err(Fault::general(Reason::Declarations));
    }
    let (dfg, layout) = (&before.dfg, &before.layout);
    for block in after.layout.blocks() {
        let mut expected = layout.first_inst(block);
        for inst in after.layout.block_insts(block) {
            // A cycle of jumps has no instruction to stop at.
            let mut jumps = 0..dfg.num_blocks();
            while let Some(skipped) = expected.filter(|&expected| expected != inst) {
                expected = match dfg.insts[skipped] {
                    InstructionData::Jump { destination, .. }
                        if destination.len(&dfg.value_lists) == 0 && jumps.next().is_some() =>
                    {
                        layout.first_inst(destination.block(&dfg.value_lists))
                    }
                    _ => None,
                };
            }
            expected = layout.next_inst(expected.ok_or(Fault::at(inst, Reason::Effect(None)))?);
        }
        let is_placed = |call: &_| {
            after
                .layout
                .is_block_inserted(BlockCall::block(call, &dfg.value_lists))
        };
        if expected.is_some() || !destinations(after, block).iter().all(is_placed) {
            return Err(Fault::general(Reason::Identity));
        }
    }
    Ok(())
}
