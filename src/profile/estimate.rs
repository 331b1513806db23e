//! Completes a profile: exactly where that is possible, and by static guesses elsewhere.

use super::flow::{FlowGraph, conserve, dominators_and_loops};
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::dominator_tree::DominatorTree;
use cranelift_codegen::entity::{EntitySet, SecondaryMap};
use cranelift_codegen::ir::{Block, Function, Opcode};
use cranelift_codegen::loop_analysis::LoopAnalysis;

/// How often a loop that nothing is known about runs each time that it is entered.
const TRIPS: u64 = 8;

/// The relative odds of a branch that stays in its loop, one that leaves it, and a cold one.
const STAYING: u64 = (TRIPS - 1) * LEAVING;
const LEAVING: u64 = 16;
const COLD: u64 = 1;

/// The calls assumed when a profile only says what never ran.
const UNCOUNTED_CALLS: u64 = 1024;

/// Counts that stay unknown are of code that nothing leads to.
pub(super) fn complete(
    func: &Function,
    graph: &FlowGraph,
    counts: &mut [Option<u64>],
    meter: &mut Meter,
) -> Result<(), Exhausted> {
    let is_complete = |counts: &[Option<u64>]| counts.iter().all(Option::is_some);
    if is_complete(counts) || counts.iter().all(Option::is_none) || !graph.is_closed() {
        return Ok(());
    }
    meter.spend(graph.arc_count())?;
    zero_unreached(func, graph, counts);
    conserve(graph.vertex_count(), &graph.ends(|_| false), counts, meter)?;
    if is_complete(counts) {
        return Ok(());
    }
    // Cranelift's dominators and loops cannot be interrupted, so they are paid for first.
    meter.spend(2 * graph.arc_count())?;
    Guesser::new(func, graph, counts).run(meter)
}

/// No count is negative, so nothing runs that can only be reached through a zero.
fn zero_unreached(func: &Function, graph: &FlowGraph, counts: &mut [Option<u64>]) {
    let mut stack = Vec::from_iter(func.layout.entry_block());
    for (arc, site) in graph.sites().filter(|&(arc, _)| counts[arc] > Some(0)) {
        stack.extend([site.block, graph.target(arc)]);
    }
    let mut reached = EntitySet::new();
    while let Some(block) = stack.pop() {
        if counts[graph.block_arc(block)] != Some(0) && reached.insert(block) {
            let taken = graph.edge_arcs(block).filter(|&arc| counts[arc] != Some(0));
            stack.extend(taken.map(|arc| graph.target(arc)));
        }
    }
    for (arc, site) in graph.sites() {
        if !reached.contains(site.block) || !reached.contains(graph.target(arc)) {
            counts[arc].get_or_insert(0);
        }
    }
}

/// Spreads the known flow forwards over the unknown arcs.
struct Guesser<'a> {
    func: &'a Function,
    graph: &'a FlowGraph,
    counts: &'a mut [Option<u64>],
    dominators: DominatorTree,
    loops: LoopAnalysis,
    /// The sum of a block's incoming edges that have a count so far.
    inflow: SecondaryMap<Block, u64>,
    /// Loop headers with a back edge that has no count.
    open_loops: EntitySet<Block>,
}

impl<'a> Guesser<'a> {
    fn new(func: &'a Function, graph: &'a FlowGraph, counts: &'a mut [Option<u64>]) -> Self {
        let (dominators, loops) = dominators_and_loops(func);
        let (mut inflow, mut open_loops) = (SecondaryMap::<_, u64>::new(), EntitySet::new());
        for (arc, site) in graph.sites().filter(|(_, site)| site.slot.is_some()) {
            let target = graph.target(arc);
            if let Some(count) = counts[arc] {
                inflow[target] = inflow[target].saturating_add(count);
            } else if dominators.block_dominates(target, site.block) {
                open_loops.insert(target);
            }
        }
        if let Some(entry) = func.layout.entry_block() {
            let has_scale = counts.iter().any(|&count| count > Some(0));
            inflow[entry] = if has_scale { 1 } else { UNCOUNTED_CALLS };
        }
        Self {
            func,
            graph,
            counts,
            dominators,
            loops,
            inflow,
            open_loops,
        }
    }

    fn run(mut self, meter: &mut Meter) -> Result<(), Exhausted> {
        let order: Vec<Block> = self.dominators.cfg_rpo().copied().collect();
        for block in order {
            meter.spend(1 + self.graph.edge_arcs(block).len())?;
            let edges = self.counts[self.graph.edge_arcs(block)].iter().flatten();
            let outflow = edges.copied().fold(0, u64::saturating_add);
            let trips = if self.open_loops.contains(block) {
                TRIPS
            } else {
                1
            };
            let guess = self.inflow[block].saturating_mul(trips).max(outflow);
            let count = *self.counts[self.graph.block_arc(block)].get_or_insert(guess);
            self.share_out(block, count.saturating_sub(outflow));
        }
        Ok(())
    }

    /// Divides `flow` among the edges of `block` that have no count.
    fn share_out(&mut self, block: Block, mut flow: u64) {
        let arcs = self.graph.edge_arcs(block);
        let unknown = arcs.filter(|&arc| self.counts[arc].is_none());
        let mut edges: Vec<_> = unknown.map(|arc| (arc, self.room(arc))).collect();
        // Those with a limit go first, so that the others take up what they leave.
        edges.sort_by_key(|(_, room)| room.is_none());
        let all_limited = edges.iter().all(|(_, room)| room.is_some());
        let weight = |&(arc, room): &(usize, Option<u64>)| match room {
            Some(room) if all_limited => u128::from(room),
            _ => self.odds(block, self.graph.target(arc)).into(),
        };
        let weights: Vec<_> = edges.iter().map(weight).collect();
        let (mut total, least) = (weights.iter().sum::<u128>(), flow.min(1));
        for ((arc, _), weight) in edges.into_iter().zip(weights) {
            // A guess is not rounded down to "never".
            let share = ((u128::from(flow) * weight / total.max(1)) as u64).max(least);
            let share = share.min(self.room(arc).unwrap_or(u64::MAX));
            let inflow = &mut self.inflow[self.graph.target(arc)];
            *inflow = inflow.saturating_add(share);
            self.counts[arc] = Some(share);
            (flow, total) = (flow.saturating_sub(share), total - weight);
        }
    }

    /// How much of the count of this edge's target is still unexplained, if it has a count.
    fn room(&self, arc: usize) -> Option<u64> {
        let target = self.graph.target(arc);
        let count = self.counts[self.graph.block_arc(target)]?;
        Some(count.saturating_sub(self.inflow[target]))
    }

    fn odds(&self, from: Block, to: Block) -> u64 {
        let last = self.func.layout.last_inst(to);
        let traps = last.is_some_and(|inst| self.func.dfg.insts[inst].opcode() == Opcode::Trap);
        if traps || self.func.layout.is_cold(to) {
            COLD
        } else if self.loops.loop_level(to) < self.loops.loop_level(from) {
            LEAVING
        } else {
            STAYING
        }
    }
}
