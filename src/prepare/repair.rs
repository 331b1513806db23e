//! Restores SSA form after blocks have been copied: a value that is used outside its block now has
//! several definitions, which meet in new block parameters.

use crate::Stop;
use crate::clif::{self, defining_block, for_each_use, uses_value};
use crate::flow::{BlockId, Reaching, Ssa};
use crate::pass::Pass;
use cranelift_codegen::ir::{Block, Function, Inst, InstructionData, Value};
use rustc_hash::FxHashMap;

/// The copies of each value that other blocks use.
#[derive(Default)]
pub(super) struct Instances {
    /// The uses of such values outside their blocks, before anything was copied.
    pub(super) uses: Vec<(Value, Inst)>,
    copies: FxHashMap<Value, Vec<Value>>,
}

impl Instances {
    pub(super) fn add(&mut self, original: Value, copy: Value) {
        self.copies.entry(original).or_default().push(copy);
    }
}

/// Changes nothing if it fails. The flow must be that of the edited function.
pub(super) fn repair(
    pass: &mut Pass,
    instances: &mut Instances,
    added: &[Block],
) -> Result<(), Stop> {
    if instances.copies.is_empty() {
        return Ok(());
    }
    let (graph, domtree) = (&pass.flow.graph, &pass.ctx.domtree);
    let func = &mut pass.ctx.func;
    for inst in added
        .iter()
        .flat_map(|&block| func.layout.block_insts(block))
    {
        for_each_use(func, inst, |value, _| instances.uses.push((value, inst)));
    }
    pass.meter.spend(instances.uses.len() / 2)?;
    let copied = instances
        .uses
        .iter()
        .filter(|(value, _)| instances.copies.contains_key(value));
    let place = |&(value, user): &(Value, Inst)| {
        let block = func
            .layout
            .inst_block(user)
            .filter(|&block| domtree.is_reachable(block))?;
        let is_foreign =
            defining_block(func, value) != Some(block) && uses_value(func, user, value);
        is_foreign.then(|| (value, user, graph.id(block)))
    };
    let mut uses: Vec<(Value, Inst, BlockId)> = copied.filter_map(place).collect();
    uses.sort_unstable();
    uses.dedup();
    let mut ssa = Ssa::new(graph, &mut pass.meter)?;
    let mut edits = Vec::new();
    for uses in uses.chunk_by(|a, b| a.0 == b.0) {
        let original = uses[0].0;
        let definitions = instances.copies[&original].iter().chain([&original]);
        let reachable = definitions.filter_map(|&value| {
            let block = defining_block(func, value).filter(|&block| domtree.is_reachable(block))?;
            Some((graph.id(block), value))
        });
        ssa.start_variable(func.dfg.value_type(original), reachable);
        edits.extend((uses.iter()).map(|&(_, user, block)| (user, original, ssa.at_entry(block))));
        ssa.finish_variable(&mut pass.meter)?;
    }
    if !ssa.fits(func) {
        return Err(Stop::Unsupported("a block has too many parameters"));
    }
    ssa.add_params(func);
    edits.sort_unstable_by_key(|&(user, original, _)| (user, original));
    for edits in edits.chunk_by(|a, b| a.0 == b.0) {
        clif::map_uses(func, edits[0].0, |value| {
            match edits
                .binary_search_by_key(&value, |edit| edit.1)
                .map(|at| edits[at].2)
            {
                Ok(Reaching::Definition(definition)) => definition,
                Ok(Reaching::Merge(id)) => ssa.param(id),
                Ok(Reaching::Undefined) | Err(_) => value,
            }
        });
    }
    ssa.add_arguments(func, |_, definition, _| {
        definition.expect("every path to a use passes the original or a copy")
    });
    Ok(())
}

pub(super) fn remove_unreachable_blocks(pass: &mut Pass) {
    let ctx = &mut *pass.ctx;
    let blocks = ctx.func.layout.blocks();
    let unreachable: Vec<Block> = blocks.filter(|&b| !ctx.domtree.is_reachable(b)).collect();
    for block in unreachable {
        empty_block(&mut ctx.func, block);
        ctx.cfg.recompute_block(&ctx.func, block);
        ctx.func.layout.remove_block(block);
    }
}

pub(super) fn remove_block(func: &mut Function, block: Block) {
    empty_block(func, block);
    func.layout.remove_block(block);
}

/// Tables are emptied too, since the verifier looks at those that nothing uses.
fn empty_block(func: &mut Function, block: Block) {
    while let Some(inst) = func.layout.first_inst(block) {
        let dfg = &mut func.dfg;
        match (dfg.insts[inst], dfg.insts[inst].exception_table()) {
            (InstructionData::BranchTable { table, .. }, _) => dfg.jump_tables[table].clear(),
            (_, Some(table)) => dfg.exception_tables[table].clear(),
            _ => {}
        }
        func.layout.remove_inst(inst);
    }
}
