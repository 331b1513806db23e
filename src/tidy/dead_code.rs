//! Removes the work and the block parameters that nothing needs. Lowering would emit a dead load
//! and a dead parameter's arguments, and a dead instruction's use would keep a load from folding.

use crate::clif::{Role, for_each_use};
use crate::flow::{BlockId, Graph};
use crate::memory::Hazard;
use crate::pass::Pass;
use crate::prepare::params;
use crate::rules::Rules;
use crate::solver::{Exhausted, Meter};
use crate::{Stop, Technique};
use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{Function, Inst, Value, ValueDef};

/// Whether `inst` may go if its results are unused.
fn is_removable(func: &Function, rules: &Rules, inst: Inst) -> bool {
    Hazard::of(rules, &func.dfg, inst) != Hazard::Traps
}

/// The values that are needed, if the instructions that `is_ignored` accepts need none.
pub(crate) fn needed_values(
    func: &Function,
    graph: &Graph,
    rules: &Rules,
    mut pending: Vec<Value>,
    is_ignored: impl Fn(Inst) -> bool,
    meter: &mut Meter,
) -> Result<EntitySet<Value>, Exhausted> {
    meter.spend(graph.length() / 2)?;
    for block in graph.blocks() {
        for inst in func.layout.block_insts(graph[block].block) {
            if !is_removable(func, rules, inst) && !is_ignored(inst) {
                for_each_use(func, inst, |value, role| {
                    pending.extend((role == Role::Operand).then_some(value));
                });
            }
        }
    }
    let mut needed = EntitySet::with_capacity(func.dfg.num_values());
    while let Some(value) = pending.pop() {
        match func.dfg.value_def(value) {
            _ if !needed.insert(value) => {}
            ValueDef::Result(inst, _) => pending.extend(func.dfg.inst_args(inst)),
            ValueDef::Param(block, index) => {
                let edges = graph.predecessors(graph.id(block));
                meter.spend(edges.len() * (1 + index / 128) / 2)?;
                pending.extend(
                    edges
                        .iter()
                        .filter_map(|&edge| graph.translate(func, edge, value)),
                );
            }
            ValueDef::Union(..) => {}
        }
    }
    Ok(needed)
}

pub(crate) fn remove(pass: &mut Pass) -> Result<(), Stop> {
    if !std::mem::take(&mut pass.may_have_dead_code) {
        return Ok(());
    }
    pass.refresh()?;
    let (func, graph, rules) = (&mut pass.ctx.func, &pass.flow.graph, pass.rules);
    let own = pass.first_new_value;
    let params = |block: BlockId| func.dfg.block_params(graph[block].block);
    let mut kept = params(Graph::ENTRY).to_vec();
    if !rules.allows(Technique::ParameterPruning) {
        kept.extend(
            graph
                .blocks()
                .flat_map(params)
                .filter(|&&param| param < own),
        );
    }
    let needed = needed_values(func, graph, rules, kept, |_| false, &mut pass.meter)?;
    let moves = &mut pass.report.moves;
    for block in graph.blocks() {
        let mut cursor = func.layout.first_inst(graph[block].block);
        while let Some(inst) = cursor {
            cursor = func.layout.next_inst(inst);
            let mut results = func.dfg.inst_results(inst).iter();
            if !results.any(|&result| needed.contains(result)) && is_removable(func, rules, inst) {
                func.layout.remove_inst(inst);
                moves.removed += 1;
                pass.has_edited = true;
            }
        }
        let params = func.dfg.block_params(graph[block].block).iter();
        let dead = params.filter(|&&param| !needed.contains(param));
        if dead.clone().next().is_some() {
            moves.pruned_parameters += dead.filter(|&&param| param < own).count() as u32;
            params::remove(func, graph, block, |param| !needed.contains(param));
            pass.has_edited = true;
        }
    }
    Ok(())
}
