//! Jump threading: an edge on which a branch is decided goes straight to that branch's target. A
//! branch or a check that is decided on every path goes altogether.
//!
//! ```text
//!     brif v1, block1, block2(0)      ; the second edge goes to block4 instead
//! block1:
//!     jump block2(v2)
//! block2(v3: i8):
//!     brif v3, block3, block4
//! ```

use super::conditions::Facts;
use super::duplicate::{Duplicator, copy_size};
use crate::cost::{Stake, growth, instructions::BRANCH};
use crate::flow::{BlockId, EdgeId, Flow};
use crate::model::MOST_AHEAD;
use crate::pass::Pass;
use crate::{Stop, Technique};
use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{Function, Inst, InstructionData, Opcode};
use rustc_hash::{FxHashMap, FxHashSet};

/// Edges into `block` after which its branch takes `slot`. With none, it always does.
struct Thread {
    block: BlockId,
    slot: usize,
    edges: Vec<EdgeId>,
}

#[derive(Default)]
struct Findings {
    threads: Vec<Thread>,
    checks: Vec<(Inst, BlockId)>,
}

pub(crate) fn thread(pass: &mut Pass) -> Result<(), Stop> {
    let rules = pass.rules;
    let [threads, drops_checks] =
        [Technique::JumpThreading, Technique::ImpliedChecks].map(|t| rules.allows(t));
    if !threads && !drops_checks {
        return Ok(());
    }
    pass.weigh()?;
    let (func, flow) = (&pass.ctx.func, &*pass.flow);
    let (mut facts, mut found) = (Facts::new(func, &flow.graph), Findings::default());
    let is_felt = |block| rules.is_felt(growth::DECIDED_BRANCH, flow.work_around(block));
    // What a peeled trip has tested holds in its loop.
    let mut ahead = EntitySet::new();
    for id in flow
        .loops
        .inner_first()
        .filter(|_| pass.report.moves.peeled_loops > 0)
    {
        let header = Some(flow.loops[id].header).filter(|&header| is_felt(header));
        let above = std::iter::successors(header, |&block| Some(flow.graph[block].idom));
        ahead.extend(above.take(MOST_AHEAD));
    }
    for block in flow.graph.blocks() {
        let info = &flow.graph[block];
        if info.is_cold || !is_felt(block) && !ahead.contains(block) {
            // Even a long function tests constants that it has just merged.
            if threads && !info.is_cold && facts.tests_own_param(block) {
                pass.meter.spend(flow.graph.predecessors(block).len())?;
                found.look_at_join(func, flow, &facts, block);
            }
            continue;
        }
        pass.meter
            .spend(2 * flow.graph.predecessors(block).len() + info.length as usize / 8)?;
        facts.enter(block);
        if drops_checks {
            found.look_at_checks(func, flow, &mut facts, block);
        }
        if threads {
            found.look_at_branch(func, flow, &facts, block);
        }
    }
    // Nothing is gained on the way to a trap, and Cranelift reports it at the branch's location.
    found.threads.retain(|thread| {
        let edge = flow.graph.successors(thread.block).nth(thread.slot);
        let target = edge.map(|edge| &flow.graph[flow.graph[edge].to]);
        target.is_none_or(|to| func.dfg.insts[to.terminator].opcode() != Opcode::Trap)
    });
    let mut stake = Stake::default();
    for Thread { block, .. } in &found.threads {
        stake.add(growth::DECIDED_BRANCH, flow.runs_per_call(*block));
    }
    if !pass.is_worth(&stake) || !found.threads.is_empty() && names_a_handler(func) {
        found.threads.clear();
    }
    for (check, block) in found.checks {
        let saving = BRANCH.times(pass.flow.runs_per_call(block));
        pass.note_applied(Technique::ImpliedChecks, check, saving);
        pass.report.moves.implied_checks += 1;
        pass.hints.implied_checks.push(check);
        pass.ctx.func.layout.remove_inst(check);
    }
    pass.may_have_dead_code |= pass.has_edited;
    redirect(pass, &found.threads)
}

/// Such an instruction refers to a block, which a decided branch could leave unreachable.
fn names_a_handler(func: &Function) -> bool {
    let mut insts = (func.layout.blocks()).flat_map(|block| func.layout.block_insts(block));
    !func.dfg.exception_tables.is_empty()
        && insts.any(|inst| func.dfg.insts[inst].opcode() == Opcode::GetExceptionHandlerAddress)
}

fn truth(func: &Function, flow: &Flow, facts: &Facts, test: Inst, block: BlockId) -> Option<bool> {
    let around = flow.graph[block]
        .innermost_loop
        .expand()
        .map(|id| &flow.loops[id]);
    let header = around
        .filter(|around| around.is_natural)
        .map(|around| around.header);
    facts.truth(func.dfg.inst_args(test)[0], block, header)
}

impl Findings {
    fn look_at_checks(&mut self, func: &Function, flow: &Flow, facts: &mut Facts, block: BlockId) {
        for inst in func.layout.block_insts(flow.graph[block].block) {
            if let InstructionData::CondTrap { opcode, arg, .. } = func.dfg.insts[inst] {
                let passes = opcode == Opcode::Trapz;
                match truth(func, flow, facts, inst, block) == Some(passes) {
                    true => self.checks.push((inst, block)),
                    false => facts.pass_check(block, arg, passes),
                }
            }
        }
    }

    fn look_at_branch(&mut self, func: &Function, flow: &Flow, facts: &Facts, block: BlockId) {
        let branch = flow.graph[block].terminator;
        let is_test = func.dfg.insts[branch].opcode() == Opcode::Brif;
        match is_test
            .then(|| truth(func, flow, facts, branch, block))
            .flatten()
        {
            Some(holds) => self.threads.push(Thread {
                block,
                slot: usize::from(!holds),
                edges: Vec::new(),
            }),
            None => self.look_at_join(func, flow, facts, block),
        }
    }

    /// An edge that passed a loop's header would make the loop irreducible.
    fn look_at_join(&mut self, func: &Function, flow: &Flow, facts: &Facts, block: BlockId) {
        let (graph, edges) = (&flow.graph, flow.graph.predecessors(block));
        if edges.len() < 2
            || graph.successors(block).len() < 2
            || flow.loops.headed_by(graph, block).is_some()
        {
            return;
        }
        let slot = |&edge| Some((facts.slot_after(graph[block].terminator, edge)?, edge));
        let mut decided: Vec<(usize, EdgeId)> = edges.iter().filter_map(slot).collect();
        if decided.is_empty() || copy_size(func, graph[block].block).is_none() {
            return;
        }
        decided.sort_by_key(|&(slot, _)| slot);
        for group in decided.chunk_by(|a, b| a.0 == b.0) {
            let some = group.iter().filter(|_| group.len() < edges.len());
            self.threads.push(Thread {
                block,
                slot: group[0].0,
                edges: some.map(|&(_, edge)| edge).collect(),
            });
        }
    }
}

fn redirect(pass: &mut Pass, threads: &[Thread]) -> Result<(), Stop> {
    if threads.is_empty() {
        return Ok(());
    }
    let mut duplicator = Duplicator::new(
        pass,
        threads
            .iter()
            .filter(|thread| !thread.edges.is_empty())
            .map(|thread| thread.block)
            .collect(),
    )?;
    // A jump stands for an edge of the branch that it was, and goes wherever that edge does.
    let mut twins: FxHashMap<(Inst, usize), Vec<Inst>> = FxHashMap::default();
    let mut decided = FxHashSet::default();
    for &Thread {
        block,
        slot,
        ref edges,
    } in threads
    {
        let (graph, func) = (&pass.flow.graph, &pass.ctx.func);
        let (original, branch) = (graph[block].block, graph[block].terminator);
        let flow = edges.iter().map(|&edge| graph[edge].frequency).sum::<f64>();
        let share = if edges.is_empty() {
            1.0
        } else {
            flow / graph[block].frequency.max(f64::MIN_POSITIVE)
        };
        let saving = BRANCH.times(share * pass.flow.runs_per_call(block));
        let entries: Vec<_> = edges.iter().map(|&edge| graph.branch(edge)).collect();
        if edges.is_empty() {
            twins
                .entry((branch, slot))
                .or_default()
                .push(duplicator.decide(pass, original, slot));
            decided.insert(branch);
        } else {
            let size = copy_size(func, original).filter(|_| duplicator.may_copy(func, original));
            let is_small = |size| pass.rules.noise.decide(size <= growth::LARGEST_THREADED, 2);
            if !(pass.rules.is_for_speed()
                && size.is_some_and(|size| is_small(size) && pass.grow(size)))
            {
                continue;
            }
            let jumps = entries
                .iter()
                .filter_map(|entry| twins.get(entry))
                .flatten();
            let own = entries
                .iter()
                .filter(|(branch, _)| !decided.contains(branch));
            let entries: Vec<_> = own.copied().chain(jumps.map(|&jump| (jump, 0))).collect();
            let copy = duplicator.copy(pass, &[original], &entries)[0];
            let jump = duplicator.decide(pass, copy, slot);
            twins.entry((branch, slot)).or_default().push(jump);
        }
        pass.report.moves.threaded_branches += 1;
        pass.note_applied(Technique::JumpThreading, branch, saving);
    }
    duplicator.finish(pass)
}
