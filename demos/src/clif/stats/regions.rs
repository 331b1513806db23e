//! Gives accesses the alias regions that a front end with types might give them.

use crate::clif::flow::{Flow, instructions};
use crate::clif::memory::{self, Access, Address, Base};
use cranelift_codegen::ir::{Function, InstructionData, Opcode, Value, ValueDef};
use std::collections::HashMap;

/// How far an address is followed back. It bounds the work, which doubles at each sum.
const DEEPEST: usize = 8;

/// Where a pointer comes from: a parameter, a slot or a symbol, and the fields loaded on the way.
#[derive(PartialEq, Eq, Hash)]
struct Root {
    base: Base,
    fields: Vec<i64>,
}

/// A region for each field, and one for the elements of each array. Regions that are there stay.
pub fn annotate(func: &mut Function) {
    let flow = Flow::of(func);
    let mut regions = HashMap::new();
    for (_, inst) in Vec::from_iter(instructions(func)) {
        let Some(access) =
            Access::of(func, inst).filter(|access| access.flags.alias_region().is_none())
        else {
            continue;
        };
        let Address { base, offset } = access.address;
        let is_element = matches!(base, Base::Value(pointer) if is_computed(func, pointer));
        let key = (
            root(func, &flow, base, DEEPEST),
            (!is_element).then_some(offset),
        );
        let region = *regions
            .entry(key)
            .or_insert_with(|| memory::new_region(func));
        memory::edit_flags(func, inst, |flags| flags.with_alias_region(Some(region)));
    }
}

fn is_computed(func: &Function, pointer: Value) -> bool {
    match func.dfg.value_def(pointer) {
        ValueDef::Param(block, _) => Some(block) != func.layout.entry_block(),
        _ => !matches!(
            memory::definition(func, pointer),
            Some(InstructionData::Load { .. })
        ),
    }
}

/// There is none for what looks like an index.
fn root(func: &Function, flow: &Flow, base: Base, depth: usize) -> Option<Root> {
    let own = Root {
        base,
        fields: Vec::new(),
    };
    let Base::Value(value) = base else {
        return Some(own);
    };
    let depth = depth.checked_sub(1)?;
    let follow = |value| root(func, flow, Address::of(func, value, 0).base, depth);
    match func.dfg.value_def(value) {
        ValueDef::Param(block, _) if Some(block) == func.layout.entry_block() => Some(own),
        ValueDef::Param(block, index) => {
            let mut edges = flow.cfg.pred_iter(block);
            let entry = edges.find(|edge| !flow.dominators.block_dominates(block, edge.block))?;
            let dfg = &func.dfg;
            let calls =
                dfg.insts[entry.inst].branch_destination(&dfg.jump_tables, &dfg.exception_tables);
            let call = calls
                .iter()
                .find(|call| call.block(&dfg.value_lists) == block)?;
            follow(call.args(&dfg.value_lists).nth(index)?.as_value()?)
        }
        ValueDef::Result(inst, _) => match func.dfg.insts[inst] {
            InstructionData::Binary {
                opcode: Opcode::Iadd,
                args: [x, y],
            } => follow(x).or_else(|| follow(y)),
            data if data.opcode().is_call() => Some(own),
            _ => {
                let Address { base, offset } = Access::of(func, inst)?.address;
                let mut holder = root(func, flow, base, depth)?;
                holder.fields.push(offset);
                Some(holder)
            }
        },
        ValueDef::Union(..) => None,
    }
}
