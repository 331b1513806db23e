//! Rotates and peels innermost loops.
//!
//! Rotation copies a loop's test in front of it. A trip then takes one branch, and invariants can
//! wait behind the copy, so that they run only if the loop does:
//!
//! ```text
//! block1(v2: i64):             ; this test is copied,
//!     brif v2, block2, block3
//! block2:
//!     v3 = udiv v0, v1         ; and this can stand between the copy and the loop
//!     v4 = isub v2, v3
//!     jump block1(v4)
//! ```
//!
//! Peeling copies a whole trip, for invariants that may not run ahead of what precedes them. Outer
//! loops stay as they are: regalloc2 guesses loop depth from the order of blocks, and after such a
//! rotation it spills inside the inner loops.

use super::conditions::Facts;
use super::duplicate::{Duplicator, copy_size};
use super::survey::{Survey, Variance};
use crate::clif::{self, defining_block, targets};
use crate::cost::{Price, Stake, growth};
use crate::flow::{BlockId, Flow, LoopId};
use crate::pass::Pass;
use crate::rules::Rules;
use crate::{Stop, Technique};
use cranelift_codegen::ir::{Block, Function, Inst, Opcode};

/// The blocks from a loop's header to the branch that ends its test.
struct Test {
    blocks: Vec<BlockId>,
    /// The slot of that branch that stays in the loop.
    slot: usize,
    /// Whether the first trip is certain.
    is_decided: bool,
}

struct Plan {
    id: LoopId,
    test: Option<Test>,
    survey: Survey,
}

pub(crate) fn reshape(pass: &mut Pass, values: &mut Variance) -> Result<(), Stop> {
    reshape_some(pass, values, false)
}

pub(crate) fn reshape_postponed(pass: &mut Pass, values: &mut Variance) -> Result<(), Stop> {
    match pass.postponed.is_empty() {
        true => Ok(()),
        false => reshape_some(pass, values, true),
    }
}

fn reshape_some(pass: &mut Pass, values: &mut Variance, takes_postponed: bool) -> Result<(), Stop> {
    if !pass.rules.allows(Technique::LoopPeeling) {
        return Ok(());
    }
    pass.weigh()?;
    let (func, flow, rules) = (&pass.ctx.func, &*pass.flow, pass.rules);
    let (mut plans, mut facts) = (Vec::new(), None);
    for id in flow.loops.inner_first() {
        let this = &flow.loops[id];
        let mut latches = flow.loops.latches(&flow.graph, id);
        let header = &flow.graph[this.header];
        let is_wanted = flow.loops.is_innermost(id)
            && !header.is_cold
            && pass.postponed.contains(&header.block) == takes_postponed;
        if !(is_wanted && this.is_natural && is_warm(pass, id))
            || latches.nth(growth::MOST_LATCHES).is_some()
        {
            continue;
        }
        let mut test = top_test(func, flow, id);
        if test.is_none() && this.length > growth::LONGEST_SURVEYED {
            continue;
        }
        let survey = Survey::of(
            func,
            flow,
            rules,
            id,
            test.is_some(),
            values,
            &mut pass.meter,
        )?;
        let may_gain = has_purpose(rules, &survey) || survey.is_worth_peeling_unrotated();
        if !rules.noise.decide(may_gain, 1) {
            continue;
        }
        // A copy stands in an arm of the outer loop, from which the e-graph would hoist blindly.
        let is_forbidden = !rules.options.speculation && this.parent.is_some();
        if pass.awaits_egraph && (is_forbidden || survey.has_doubtful_invariants()) {
            if test.is_some() || survey.is_worth_peeling() {
                pass.postponed.insert(header.block);
            }
            continue;
        }
        if let Some(test) = &mut test {
            let facts = facts.get_or_insert_with(|| Facts::new(func, &flow.graph));
            let branch = flow.graph[test.blocks[test.blocks.len() - 1]].terminator;
            let mut entries = flow.loops.entries(&flow.graph, id);
            test.is_decided = rules.allows(Technique::JumpThreading)
                && entries.all(|edge| facts.slot_after(branch, edge) == Some(test.slot));
        }
        if test.is_some() || rules.noise.decide(survey.is_worth_peeling(), 4) {
            plans.push(Plan { id, test, survey });
        }
    }
    let mut stake = Stake::default();
    for Plan { id, test, survey } in &plans {
        let rotation = test
            .as_ref()
            .map_or(Price::FREE, |_| survey.rotation_saving());
        stake.add(
            rotation + survey.gain(),
            flow.runs_per_call(flow.loops[*id].header),
        );
    }
    if plans.is_empty() || !pass.is_worth(&stake) {
        return Ok(());
    }
    let blocks = plans
        .iter()
        .flat_map(|plan| flow.loops.own_blocks(plan.id))
        .collect();
    let mut duplicator = Duplicator::new(pass, blocks)?;
    // Copying one loop can add ways into another, so each gets its only way in first.
    let entries: Vec<_> = plans.iter().map(|plan| only_entry(pass, plan.id)).collect();
    let jumps: Vec<_> = (entries.iter())
        .map(|entries| preheaders(pass, &mut duplicator, entries))
        .collect();
    for (plan, entries) in plans.iter().zip(jumps) {
        carry_out(pass, &mut duplicator, plan, entries);
    }
    pass.has_copied_loops = pass.has_edited;
    duplicator.finish(pass)
}

/// A profile may show that the loop seldom gets to a second trip.
fn is_warm(pass: &Pass, id: LoopId) -> bool {
    let Flow { graph, loops, .. } = &*pass.flow;
    let entered: f64 = loops
        .entries(graph, id)
        .map(|edge| graph[edge].frequency)
        .sum();
    let is_repeated = graph[loops[id].header].frequency > growth::LEAST_TRIPS * entered;
    pass.rules
        .noise
        .decide(is_repeated || !pass.rules.is_profiled, 1)
}

fn only_entry(pass: &Pass, id: LoopId) -> Vec<(Block, Inst, usize)> {
    let Flow { graph, loops, .. } = &*pass.flow;
    let entries = loops.entries(graph, id).map(|edge| {
        let (branch, slot) = graph.branch(edge);
        (graph[graph[edge].from].block, branch, slot)
    });
    entries.collect()
}

/// A jump for each way into a loop, in a block that is part of no other loop that is copied.
fn preheaders(
    pass: &mut Pass,
    duplicator: &mut Duplicator,
    entries: &[(Block, Inst, usize)],
) -> Vec<(Inst, usize)> {
    let jump = |&(from, branch, slot): &(Block, Inst, usize)| {
        let Flow { graph, loops, .. } = &*pass.flow;
        let around = graph[graph.id(from)].innermost_loop.expand();
        match around.is_some_and(|id| loops.is_innermost(id)) {
            true => {
                // The block stays even if neither loop is copied after all.
                pass.report.moves.split_edges += 1;
                pass.has_edited = true;
                Some((duplicator.split(pass, from, slot)?, 0))
            }
            false => Some((branch, slot)),
        }
    };
    entries.iter().filter_map(jump).collect()
}

/// Whether rotation would gain anything.
fn has_purpose(rules: &Rules, survey: &Survey) -> bool {
    rules.allows(Technique::LoopRotation) && survey.rotation_saving() > Price::FREE
        || survey.has_invariants()
}

fn carry_out(
    pass: &mut Pass,
    duplicator: &mut Duplicator,
    plan: &Plan,
    entries: Vec<(Inst, usize)>,
) {
    let (rules, survey) = (pass.rules, &plan.survey);
    let (mut entries, mut first) = (entries, pass.flow.loops[plan.id].header);
    let trips = pass.flow.runs_per_call(first);
    let branch = pass.flow.graph[first].terminator;
    let unfolding = survey.unfolding_price(|param| duplicator.is_live_out(param));
    let mut is_rotated = false;
    if let Some(test) = &plan.test
        && rules.noise.decide(
            has_purpose(rules, survey) && unfolding <= growth::ROTATION_SAVING,
            2,
        )
        && let Some(entry) = rotate(pass, duplicator, plan.id, test, &entries)
    {
        let graph = &pass.flow.graph;
        let mut onward = graph.successors(test.blocks[test.blocks.len() - 1]);
        first = onward.nth(test.slot).map_or(first, |edge| graph[edge].to);
        (entries, is_rotated) = (vec![entry], true);
        pass.report.moves.rotated_loops += 1;
        let saving = survey.rotation_saving().minus(unfolding).times(trips);
        pass.note_applied(Technique::LoopRotation, branch, saving);
    }
    let is_wanted = survey.is_worth_peeling() || !is_rotated && survey.is_worth_peeling_unrotated();
    if (plan.test.is_none() || rules.noise.decide(is_wanted, 4))
        && let Some(copies) = peel(pass, duplicator, plan.id, first, &entries)
    {
        pass.report.moves.peeled_loops += 1;
        if rules.allows(Technique::JumpThreading) && !survey.invariant_exits.is_empty() {
            let layout = &pass.ctx.func.layout;
            let peeled = copies.iter().filter_map(|&copy| layout.last_inst(copy));
            pass.flow
                .repeated_exits
                .extend(peeled.chain(survey.invariant_exits.iter().copied()));
        }
        // Whatever placement takes out of the loop reports its own saving.
        let saving = survey
            .left_to_cranelift()
            .times(trips * f64::from(pass.awaits_egraph));
        pass.note_applied(Technique::LoopPeeling, branch, saving);
    }
}

/// Copies `blocks` of the loop, if they allow it and the function has room.
fn copy(
    pass: &mut Pass,
    duplicator: &mut Duplicator,
    (id, blocks): (LoopId, &[BlockId]),
    entries: &[(Inst, usize)],
    limit: usize,
) -> Option<Vec<Block>> {
    let (func, graph) = (&pass.ctx.func, &pass.flow.graph);
    let originals: Vec<Block> = blocks.iter().map(|&block| graph[block].block).collect();
    let size = |&block| copy_size(func, block).filter(|_| duplicator.may_copy(func, block));
    let size: usize = originals.iter().map(size).sum::<Option<_>>()?;
    if size > limit || !pass.grow(size) {
        return None;
    }
    hoist_invariants(pass, duplicator, id);
    let copies = duplicator.copy(pass, &originals, entries);
    let Flow {
        graph,
        loops,
        early_exits,
        ..
    } = &mut *pass.flow;
    for (&block, &copy) in blocks.iter().zip(&copies) {
        let func = &pass.ctx.func;
        let calls = targets(func, func.layout.last_inst(copy)?);
        for (edge, call) in graph.successors(block).zip(calls) {
            if !loops.contains(graph, id, graph[edge].to) {
                early_exits.insert((copy, call.block(&func.dfg.value_lists)));
            }
        }
    }
    Some(copies)
}

/// Takes the pure invariants out of a header that has one way in. They run there anyway.
fn hoist_invariants(pass: &mut Pass, duplicator: &mut Duplicator, id: LoopId) {
    let Flow { graph, loops, .. } = &*pass.flow;
    let header = &graph[loops[id].header];
    let before = graph[header.idom].terminator;
    if pass.ctx.func.dfg.insts[before].opcode() != Opcode::Jump {
        return;
    }
    duplicator.hoist(&mut pass.ctx.func, header.block, before, |func, view| {
        let is_outside = |&operand| defining_block(func, operand) != Some(header.block);
        view.kind.is_pure() && clif::operands(&func.dfg, view.data).iter().all(is_outside)
    });
}

/// Returns the new way into the loop's body.
fn rotate(
    pass: &mut Pass,
    duplicator: &mut Duplicator,
    id: LoopId,
    test: &Test,
    entries: &[(Inst, usize)],
) -> Option<(Inst, usize)> {
    let copies = copy(
        pass,
        duplicator,
        (id, &test.blocks),
        entries,
        growth::LARGEST_TEST,
    )?;
    let guard = *copies.last()?;
    let jump = match test.is_decided {
        true => duplicator.decide(pass, guard, test.slot),
        // Cranelift hoists to the header's immediate dominator, which is then behind the test.
        false => duplicator.split(pass, guard, test.slot)?,
    };
    Some((jump, 0))
}

fn peel(
    pass: &mut Pass,
    duplicator: &mut Duplicator,
    id: LoopId,
    first: BlockId,
    entries: &[(Inst, usize)],
) -> Option<Vec<Block>> {
    let mut blocks: Vec<BlockId> = pass.flow.loops.own_blocks(id).collect();
    let start = blocks.iter().position(|&block| block == first)?;
    blocks.rotate_left(start);
    copy(
        pass,
        duplicator,
        (id, &blocks),
        entries,
        growth::LARGEST_PEELED,
    )
}

/// The test of a loop that is tested at the top and not at the bottom.
fn top_test(func: &Function, flow: &Flow, id: LoopId) -> Option<Test> {
    let Flow { graph, loops, .. } = flow;
    let targets = |block| graph.successors(block).map(|edge| graph[edge].to);
    let leaves = |to| !loops.contains(graph, id, to);
    let opcode = |block: BlockId| func.dfg.insts[graph[block].terminator].opcode();
    let mut blocks = vec![loops[id].header];
    let mut last = loops[id].header;
    while opcode(last) == Opcode::Jump {
        last = targets(last).find(|&to| graph.predecessors(to).len() == 1)?;
        blocks.push(last);
    }
    // A way out to a cold block is a check, not the loop's test.
    let exit = targets(last).position(|to| leaves(to) && !graph[to].is_cold)?;
    let slot = (opcode(last) == Opcode::Brif).then(|| 1 - exit)?;
    // An empty block may stand between a test and the header that it goes back to.
    let is_tested = |mut latch: BlockId| {
        while let (1, &[edge]) = (graph[latch].length, graph.predecessors(latch))
            && opcode(latch) == Opcode::Jump
        {
            latch = graph[edge].from;
        }
        targets(latch)
            .take(2)
            .any(|to| leaves(to) && !graph[to].is_cold)
    };
    let has_body = targets(last)
        .nth(slot)
        .is_some_and(|to| !leaves(to) && to != loops[id].header);
    (has_body && !loops.latches(graph, id).all(is_tested)).then_some(Test {
        blocks,
        slot,
        is_decided: false,
    })
}
