//! Writes the increments of counters into a function.

use super::flow::{Site, branches};
use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{
    AliasRegionData, Block, BlockArg, BlockCall, Function, Inst, InstBuilder, InstructionData,
    MemFlagsData, Opcode, Type, types,
};

/// Where the search for an alias region's identifier starts, far from those that embedders count up.
const FIRST_REGION_ID: u32 = u32::from_be_bytes(*b"losp");

/// Flags with an alias region of their own, so that counting hinders no other load.
pub(super) fn memory_flags(func: &mut Function) -> Option<MemFlagsData> {
    let regions = &mut func.dfg.alias_regions;
    let region = regions.insert(AliasRegionData {
        user_id: (FIRST_REGION_ID..=u32::MAX).find(|&id| !regions.contains(id))?,
        description: "profile counters".into(),
    });
    let flags = MemFlagsData::trusted().with_alias_region(Some(region));
    func.dfg.mem_flags.insert(flags).ok().map(|_| flags)
}

/// Makes each site increment the 64-bit counter at its address.
pub(super) fn insert(
    func: &mut Function,
    pointer_type: Type,
    flags: MemFlagsData,
    probes: impl Iterator<Item = (Site, usize)>,
) {
    let mut unshared = EntitySet::new();
    for (Site { block, slot }, address) in probes {
        let place = match (slot, func.layout.last_inst(block)) {
            (Some(slot), Some(branch)) if func.dfg.insts[branch].opcode() != Opcode::Jump => {
                if unshared.insert(branch) {
                    unshare_table(func, branch);
                }
                Some(split_edge(func, block, branch, slot as usize))
            }
            (Some(_), jump) => jump,
            (None, _) => func.layout.first_inst(block),
        };
        let Some(place) = place else { continue };
        let mut cursor = FuncCursor::new(func).at_inst(place);
        let address = cursor.ins().iconst(pointer_type, address as i64);
        let count = cursor.ins().load(types::I64, flags, address, 0);
        let one = cursor.ins().iconst(types::I64, 1);
        let count = cursor.ins().iadd(count, one);
        cursor.ins().store(flags, count, address, 0);
    }
}

/// The verifier lets two branches share a table, and an edit must reach only one.
fn unshare_table(func: &mut Function, branch: Inst) {
    let dfg = &mut func.stencil.dfg;
    match &mut dfg.insts[branch] {
        InstructionData::BranchTable { table, .. } => {
            *table = dfg.jump_tables.push(dfg.jump_tables[*table].clone());
        }
        InstructionData::TryCall { exception, .. }
        | InstructionData::TryCallIndirect { exception, .. } => {
            let copy = dfg.exception_tables[*exception].clone();
            *exception = dfg.exception_tables.push(copy);
        }
        _ => {}
    }
}

/// Puts a block on an edge, and returns its jump. The block forwards all arguments, because those
/// of `try_call` need not be values.
fn split_edge(func: &mut Function, from: Block, branch: Inst, slot: usize) -> Inst {
    let call = branches(func, from)[slot];
    let dfg = &mut func.stencil.dfg;
    let (target, middle) = (call.block(&dfg.value_lists), dfg.make_block());
    let mut forwarded = Vec::new();
    for param in dfg.block_params(target).to_vec() {
        let ty = dfg.value_type(param);
        forwarded.push(BlockArg::Value(dfg.append_block_param(middle, ty)));
    }
    let args: Vec<_> = call.args(&dfg.value_lists).collect();
    let calls =
        dfg.insts[branch].branch_destination_mut(&mut dfg.jump_tables, &mut dfg.exception_tables);
    calls[slot] = BlockCall::new(middle, args, &mut dfg.value_lists);

    func.layout.insert_block_after(middle, from);
    if func.layout.is_cold(from) || func.layout.is_cold(target) {
        func.layout.set_cold(middle);
    }
    let mut cursor = FuncCursor::new(func).at_bottom(middle);
    cursor.ins().jump(target, &forwarded)
}
