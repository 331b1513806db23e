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
#[inline(always)]
fn is_removable(func: &Function, rules: &Rules, inst: Inst) -> bool {
    let kind = rules.kind(&func.dfg, inst);
    kind.is_pure() || kind.is_movable() && Hazard::of(rules, &func.dfg, inst) != Hazard::Traps
}

/// What a function needs.
pub(crate) struct Needs {
    pub(crate) values: EntitySet<Value>,
    /// Every instruction that it does not need is among these.
    doubtful: Vec<Inst>,
}

impl Needs {
    /// One walk backwards. Only what a back edge carries is followed afterwards. The `kept` values are
    /// needed in any case, and the instructions that `is_ignored` accepts need none.
    pub(crate) fn find(
        func: &Function,
        graph: &Graph,
        rules: &Rules,
        kept: &[Value],
        is_ignored: impl Fn(Inst) -> bool,
        meter: &mut Meter,
    ) -> Result<Self, Exhausted> {
        meter.spend(graph.length() / 2)?;
        let dfg = &func.dfg;
        let mut values = EntitySet::with_capacity(dfg.num_values());
        values.extend(kept.iter().copied());
        let (mut doubtful, mut pending) = (Vec::new(), Vec::new());
        for block in graph.blocks().rev() {
            for inst in func.layout.block_insts(graph[block].block).rev() {
                let is_used = || dfg.inst_results(inst).iter().any(|&v| values.contains(v));
                if is_removable(func, rules, inst) && !is_used() {
                    doubtful.push(inst);
                } else if !is_ignored(inst) {
                    for_each_use(func, inst, |value, role| {
                        _ = role == Role::Operand && values.insert(value);
                    });
                }
            }
            let params = dfg.block_params(graph[block].block);
            for &edge in graph
                .predecessors(block)
                .iter()
                .take_while(|_| !params.is_empty())
            {
                meter.spend(params.len() / 4)?;
                for (argument, &param) in graph.call(func, edge).args(&dfg.value_lists).zip(params)
                {
                    match argument.as_value().filter(|_| values.contains(param)) {
                        Some(value) if graph[edge].from >= block => pending.push(value),
                        Some(value) => _ = values.insert(value),
                        None => {}
                    }
                }
            }
        }
        while let Some(value) = pending.pop() {
            if !values.insert(value) {
                continue;
            }
            match dfg.value_def(value) {
                ValueDef::Result(inst, _) => pending.extend(dfg.inst_args(inst)),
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
        Ok(Self { values, doubtful })
    }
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
    let needs = Needs::find(func, graph, rules, &kept, |_| false, &mut pass.meter)?;
    let (needed, moves) = (needs.values, &mut pass.report.moves);
    for inst in needs.doubtful {
        if !func
            .dfg
            .inst_results(inst)
            .iter()
            .any(|&result| needed.contains(result))
        {
            func.layout.remove_inst(inst);
            moves.removed += 1;
            pass.has_edited = true;
        }
    }
    for block in graph.blocks() {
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
