//! Removes block parameters that only ever hold one value, and so hide that it is invariant.
//! Cranelift does so too, but not where that value is itself a parameter that stays.

use crate::clif::{self, Arguments};
use crate::cost::{RegisterClass, Stake, effort};
use crate::flow::{BlockId, Flow, Graph, LoopId, Params};
use crate::pass::Pass;
use crate::rules::Rules;
use crate::{Stop, Technique};
use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{Function, Value};
use smallvec::SmallVec;

pub(crate) fn prune(pass: &mut Pass, params: &mut Params) -> Result<(), Stop> {
    pass.weigh()?;
    let (func, flow, rules) = (&pass.ctx.func, &*pass.flow, pass.rules);
    let graph = &flow.graph;
    // What the stage has left behind goes in any case.
    let is_own = |block, param| {
        pass.report.changed()
            && (param >= pass.first_new_value || graph.predecessors(block).len() == 1)
    };
    let may_prune = |block, param| {
        is_own(block, param)
            || rules.allows(Technique::ParameterPruning)
                && rules.is_felt(effort::PARAMETER, flow.work_around(block))
    };
    if !params.read(func, graph, may_prune, &mut pass.meter)? {
        return Ok(());
    }
    params.resolve(&mut pass.meter)?;
    let mut redundant = Vec::new();
    for block in graph.blocks() {
        for (index, &param) in func.dfg.block_params(graph[block].block).iter().enumerate() {
            redundant.extend(params.only_value(block, index).map(|v| (block, param, v)));
        }
    }
    let crowded = crowded_nests(func, flow, rules, params);
    redundant.retain(|&(block, param, _)| {
        is_own(block, param) || nest_of(flow, block).is_none_or(|nest| !crowded.contains(nest))
    });
    let mut stake = Stake::default();
    for &(block, ..) in &redundant {
        stake.add(effort::PARAMETER, flow.runs_per_call(block));
    }
    let has_own = redundant
        .iter()
        .any(|&(block, param, _)| is_own(block, param));
    if redundant.is_empty() || !has_own && !pass.is_worth(&stake) {
        return Ok(());
    }
    let mut postponed = Vec::new();
    if pass.awaits_egraph {
        let (with_arms, mut nests) = (nests_with_arms(flow), EntitySet::new());
        redundant.retain(|&(block, param, _)| {
            let nest = nest_of(flow, block)
                .filter(|&nest| with_arms.contains(nest) && !is_own(block, param));
            nests.extend(nest);
            nest.is_none()
        });
        let loops = flow.loops.inner_first().map(|id| &flow.loops[id]);
        let loops = loops.filter(|inner| nests.contains(inner.outer));
        postponed.extend(loops.map(|inner| graph[inner.header].block));
    }
    pass.meter.spend(graph.length() / 4)?;
    let given = redundant
        .iter()
        .filter(|&&(block, param, _)| !is_own(block, param));
    pass.report.moves.pruned_parameters += given.count() as u32;
    pass.postponed.extend(postponed);
    if redundant.is_empty() {
        return Ok(());
    }
    let func = &mut pass.ctx.func;
    for here in redundant.chunk_by(|a, b| a.0 == b.0) {
        let mut doomed = here.iter().map(|&(_, param, _)| param).peekable();
        remove(func, graph, here[0].0, |param| {
            doomed.next_if_eq(&param).is_some()
        });
    }
    for (block, param, only) in redundant {
        pass.substitutes.insert(func, block, param, only);
    }
    pass.has_edited = true;
    pass.substitute();
    Ok(())
}

fn nest_of(flow: &Flow, block: BlockId) -> Option<LoopId> {
    Some(flow.loops[flow.graph[block].innermost_loop.expand()?].outer)
}

/// The outermost loops around one whose carried values alone fill the registers. Nothing could be
/// held there, and a redundant parameter gives the allocator a place to split.
fn crowded_nests(
    func: &Function,
    flow: &Flow,
    rules: &Rules,
    params: &Params,
) -> EntitySet<LoopId> {
    let is_crowded = |&id: &LoopId| {
        let header = flow.loops[id].header;
        let own = func
            .dfg
            .block_params(flow.graph[header].block)
            .iter()
            .enumerate();
        let carried = own.filter(|&(index, &param)| {
            params.only_value(header, index).is_none() && func.dfg.value_type(param).is_int()
        });
        carried.count() > rules.target.registers(RegisterClass::Integer) as usize
    };
    let loops = flow
        .loops
        .inner_first()
        .filter(|_| rules.effort.is_selective);
    let mut nests = EntitySet::new();
    nests.extend(
        loops
            .filter(|&id| flow.loops.is_innermost(id))
            .filter(is_crowded)
            .map(|id| flow.loops[id].outer),
    );
    nests
}

/// The outermost loops in which two paths of one trip meet.
fn nests_with_arms(flow: &Flow) -> EntitySet<LoopId> {
    let Flow { graph, loops, .. } = flow;
    let is_join = |&block: &BlockId| match loops.headed_by(graph, block) {
        Some(id) => loops.latches(graph, id).nth(1).is_some(),
        None => graph.predecessors(block).len() > 1,
    };
    let mut nests = EntitySet::new();
    nests.extend(
        graph
            .blocks()
            .filter(is_join)
            .filter_map(|block| nest_of(flow, block)),
    );
    nests
}

/// Removes the chosen parameters of `block` with their arguments. They are asked for in order.
pub(crate) fn remove(
    func: &mut Function,
    graph: &Graph,
    block: BlockId,
    mut is_doomed: impl FnMut(Value) -> bool,
) {
    let params = func.dfg.block_params(graph[block].block).iter();
    let kept: SmallVec<[Option<Value>; 16]> = params
        .map(|&param| (!is_doomed(param)).then_some(param))
        .collect();
    for &edge in graph.predecessors(block) {
        let (branch, slot) = graph.branch(edge);
        let (to, arguments) = clif::target(func, branch, slot);
        let pairs = arguments.into_iter().zip(&kept);
        let arguments: Arguments = pairs.filter_map(|(arg, kept)| kept.map(|_| arg)).collect();
        clif::set_target(func, branch, slot, to, &arguments);
    }
    let mut old = func.dfg.detach_block_params(graph[block].block);
    old.clear(&mut func.dfg.value_lists);
    for param in kept.into_iter().flatten() {
        func.dfg.attach_block_param(graph[block].block, param);
    }
}
