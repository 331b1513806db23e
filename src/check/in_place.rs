//! Pairs two functions that have one graph, and share all their instructions but some.

use super::effects::same_effect;
use super::graph::{check_layout, destinations, dominators_of};
use super::objection::{Fault, Reason};
use super::opcodes::{Class, Shape, classify, with_can_move};
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, BlockArg, ExceptionTableItem, Function, Inst, Value};
use rustc_hash::FxHashSet;

/// One slot of the terminator of a block.
pub(super) type Edge = (Block, usize);

pub(super) struct InPlace {
    pub(super) incoming: SecondaryMap<Block, Vec<Edge>>,
    /// The instructions that only the original has.
    pub(super) removed: Vec<Inst>,
    /// Each operand or argument of a shared instruction, with its index and what it has become.
    pub(super) uses: Vec<(Inst, usize, [Value; 2])>,
}

impl InPlace {
    /// Shared instructions must keep their order and their results, and new ones must be pure. A
    /// block may have more parameters, after its own.
    pub(super) fn pair(before: &Function, after: &Function) -> Result<Self, Fault> {
        check_layout(after)?;
        if !super::same_declarations(before, after) {
            return Err(Fault::general(Reason::Declarations));
        }
        let keeps_params =
            |block| (after.dfg.block_params(block)).starts_with(before.dfg.block_params(block));
        if !before.layout.blocks().eq(after.layout.blocks())
            || !before.layout.blocks().all(keeps_params)
        {
            return Err(Fault::general(Reason::ControlFlow));
        }
        let mut this = Self {
            incoming: SecondaryMap::new(),
            removed: Vec::new(),
            uses: Vec::new(),
        };
        for block in before.layout.blocks() {
            let mut originals = before.layout.block_insts(block);
            for inst in after.layout.block_insts(block) {
                if !before.dfg.inst_is_valid(inst) {
                    match classify(&after.dfg, &after.dfg.insts[inst]) {
                        Class::Pure => continue,
                        _ => return Err(Fault::at(inst, Reason::Effect(None))),
                    }
                }
                this.removed
                    .extend(originals.by_ref().take_while(|&other| other != inst));
                if this
                    .removed
                    .last()
                    .is_some_and(|&last| after.layout.inst_block(last).is_some())
                    || before.layout.inst_block(inst) != Some(block)
                    || before.dfg.inst_results(inst) != after.dfg.inst_results(inst)
                    || !(same_effect(before, inst, after, inst)
                        || loses_can_move(before, after, inst))
                {
                    return Err(Fault::at(inst, Reason::Effect(None)));
                }
                this.pair_uses(before, after, inst)
                    .ok_or(Fault::at(inst, Reason::ControlFlow))?;
            }
            if let Some(lost) = originals.next() {
                return Err(Fault::general(Reason::Removed(lost)));
            }
            for (slot, call) in destinations(before, block).iter().enumerate() {
                this.incoming[call.block(&before.dfg.value_lists)].push((block, slot));
            }
        }
        this.check_flags(after)?;
        Ok(this)
    }

    /// `can_move` does not speak for an address that is computed from another value than it was.
    fn check_flags(&self, after: &Function) -> Result<(), Fault> {
        let changed = self.uses.iter().filter(|(.., [old, new])| old != new);
        let changed: FxHashSet<Inst> = changed.map(|&(inst, ..)| inst).collect();
        let (dfg, mut rederived) = (&after.dfg, FxHashSet::<Value>::default());
        let dominators = dominators_of(after);
        for inst in dominators
            .cfg_rpo()
            .flat_map(|&block| after.layout.block_insts(block))
        {
            let mut operands = dfg.inst_args(inst).iter();
            if changed.contains(&inst) || operands.any(|operand| rederived.contains(operand)) {
                let flags = dfg.insts[inst].memflags_data(dfg);
                match classify(dfg, &dfg.insts[inst]) {
                    Class::Load if flags.is_some_and(|flags| flags.can_move()) => {
                        return Err(Fault::at(inst, Reason::UntrueFlag));
                    }
                    Class::Pure => rederived.extend(dfg.inst_results(inst)),
                    _ => {}
                }
            }
        }
        Ok(())
    }

    fn pair_uses(&mut self, before: &Function, after: &Function, inst: Inst) -> Option<()> {
        let sides = [before, after].map(|func| {
            let (dfg, data) = (&func.dfg, &func.dfg.insts[inst]);
            let contexts = (data.exception_table().into_iter())
                .flat_map(|table| dfg.exception_tables[table].items())
                .filter_map(|item| match item {
                    ExceptionTableItem::Context(value) => Some(value),
                    _ => None,
                });
            let operands: Vec<Value> = dfg
                .inst_args(inst)
                .iter()
                .copied()
                .chain(contexts)
                .collect();
            (
                operands,
                data.branch_destination(&dfg.jump_tables, &dfg.exception_tables),
            )
        });
        let [(operands, calls), (new_operands, new_calls)] = sides;
        (operands.len() == new_operands.len() && calls.len() == new_calls.len()).then_some(())?;
        let mut pairs: Vec<[Value; 2]> = operands
            .into_iter()
            .zip(new_operands)
            .map(Into::into)
            .collect();
        for (call, new) in calls.iter().zip(new_calls) {
            let (pool, new_pool) = (&before.dfg.value_lists, &after.dfg.value_lists);
            (call.block(pool) == new.block(new_pool)).then_some(())?;
            for arguments in call.args(pool).zip(new.args(new_pool)) {
                match arguments {
                    (BlockArg::Value(old), BlockArg::Value(new)) => pairs.push([old, new]),
                    (old, new) => (old == new).then_some(())?,
                }
            }
        }
        (self.uses).extend(
            pairs
                .into_iter()
                .enumerate()
                .map(|(index, pair)| (inst, index, pair)),
        );
        Some(())
    }
}

fn loses_can_move(before: &Function, after: &Function, inst: Inst) -> bool {
    let shape = Shape::of(after, inst);
    let flags = shape.flags.map(with_can_move);
    Shape { flags, ..shape } == Shape::of(before, inst) && before.srcloc(inst) == after.srcloc(inst)
}

/// What `edge` passes to the parameter at `index`.
pub(super) fn argument(func: &Function, (from, slot): Edge, index: usize) -> Option<Value> {
    destinations(func, from)[slot]
        .args(&func.dfg.value_lists)
        .nth(index)?
        .as_value()
}
