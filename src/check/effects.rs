//! Pairs what never moves: effects and Spectre guards.

use super::equality::Prover;
use super::objection::{Fault, Reason};
use super::opcodes::{Class, Effect, Shape, classify};
use super::read::TracePair;
use super::terms::{Head, Term};
use cranelift_codegen::ir::{ExceptionTableItem, Function, Inst};

/// Both functions have the same effects in a node, operands aside.
pub(super) fn check_effects(
    before: &Function,
    after: &Function,
    pair: &TracePair,
) -> Result<(), Fault> {
    let mut originals = pair.before.effects();
    // Each trace has one terminator, at its end, so the original's cannot have effects left over.
    for (inst, operands) in pair.after.effects() {
        match originals.next() {
            Some((original, expected))
                if operands.len() == expected.len()
                    && same_effect(before, original, after, inst) => {}
            other => return Err(Fault::at(inst, Reason::Effect(other.map(|(inst, _)| inst)))),
        }
    }
    Ok(())
}

fn same_effect(before: &Function, original: Inst, after: &Function, inst: Inst) -> bool {
    let shape = Shape::of(after, inst);
    let is_branch = classify(shape.data.opcode()) == Class::Effect(Effect::Branch);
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

/// Each Spectre guard of a node is one of the original's, and no predicted branch has come to
/// choose its condition.
pub(super) fn check_guards(prover: &mut Prover<'_>, pair: &TracePair) -> Result<(), Fault> {
    let has_chosen_condition = |prover: &Prover<'_>, guard: Term| {
        let terms = prover.terms();
        let condition = terms[guard].operands.first();
        condition.is_some_and(|&condition| matches!(terms[condition].head, Head::Phi(..)))
    };
    // Guards keep their order, though one that loses its last use may go.
    let mut originals = pair.before.spectre_guards.iter();
    for &(inst, guard) in &pair.after.spectre_guards {
        let is_kept = originals.any(|&(_, original)| {
            prover.equal(guard, original)
                && (has_chosen_condition(prover, original) || !has_chosen_condition(prover, guard))
        });
        if !is_kept {
            return Err(Fault::at(inst, Reason::SpectreGuard));
        }
    }
    Ok(())
}
