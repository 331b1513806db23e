//! Pairs the effects, which never move.

use super::equality::Prover;
use super::model::{Model, Side};
use super::objection::{Fault, Reason};
use super::opcodes::{Class, Effect, Shape, classify};
use super::read::TracePair;
use cranelift_codegen::ir::{ExceptionTableItem, Function, Inst, InstructionData, Opcode};

/// Both functions have the same effects in a node, operands aside.
pub(super) fn check_effects(
    before: &Function,
    after: &Function,
    pair: &TracePair,
    is_decided: bool,
) -> Result<(), Fault> {
    let mut originals = pair.before.effects();
    // Each trace has one terminator, at its end, so the original's cannot have effects left over.
    for (inst, operands) in pair.after.effects() {
        match originals.next() {
            Some((original, expected))
                if operands.len() == expected.len()
                    && same_effect(before, original, after, inst) => {}
            Some((original, _))
                if is_decided
                    && after.dfg.insts[inst].opcode() == Opcode::Jump
                    && matches!(
                        before.dfg.insts[original].opcode(),
                        Opcode::Brif | Opcode::BrTable
                    ) => {}
            other => return Err(Fault::at(inst, Reason::Effect(other.map(|(inst, _)| inst)))),
        }
    }
    Ok(())
}

/// An embedder finds a patchable call by its position, so none has been copied.
pub(super) fn check_patchable_calls(model: &Model<'_>) -> Result<(), Fault> {
    let func = model.function(Side::Before);
    let copied = func.layout.blocks().filter(|&block| model.is_copied(block));
    let call = copied
        .flat_map(|block| func.layout.block_insts(block))
        .find(|&inst| {
            matches!(func.dfg.insts[inst], InstructionData::Call { func_ref, .. }
            if func.dfg.ext_funcs[func_ref].patchable)
        });
    call.map_or(Ok(()), |call| Err(Fault::general(Reason::Copied(call))))
}

pub(super) fn same_effect(before: &Function, original: Inst, after: &Function, inst: Inst) -> bool {
    let shape = Shape::of(after, inst);
    let is_branch = classify(&after.dfg, &after.dfg.insts[inst]) == Class::Effect(Effect::Branch);
    shape == Shape::of(before, original)
        && (is_branch || before.srcloc(original) == after.srcloc(inst))
        && before.debug_tags.get(original) == after.debug_tags.get(inst)
        && before.dfg.user_stack_map_entries(original) == after.dfg.user_stack_map_entries(inst)
        && same_handlers(before, original, after, inst)
}

fn same_handlers(before: &Function, original: Inst, after: &Function, inst: Inst) -> bool {
    let describe = |func: &Function, inst: Inst| {
        let table = &func.dfg.exception_tables[func.dfg.insts[inst].exception_table()?];
        let catches = |item| match item {
            ExceptionTableItem::Tag(tag, _) => Some(Some(tag)),
            ExceptionTableItem::Default(_) => Some(None),
            ExceptionTableItem::Context(_) => None,
        };
        Some((
            table.signature(),
            table.items().map(catches).collect::<Vec<_>>(),
        ))
    };
    describe(before, original) == describe(after, inst)
}

/// The paired effects of a node have equal operands.
pub(super) fn check_operands(prover: &mut Prover<'_>, pair: &TracePair) -> Result<(), Fault> {
    for ((original, expected), (inst, actual)) in pair.before.effects().zip(pair.after.effects()) {
        let mut operands = actual.iter().zip(expected);
        if let Some(index) = operands.position(|(&new, &old)| !prover.equal(new, old)) {
            return Err(Fault::at(inst, Reason::Operand(index, original)));
        }
    }
    Ok(())
}
