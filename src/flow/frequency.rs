//! Estimates how often each block and edge runs, from loops, cold marks and trap paths.
//!
//! Each loop is solved alone, inner ones first, and then stands for one block with known exits. So
//! flow is conserved, and no move looks like a gain merely because the estimate leaks.

use super::{BlockId, EdgeId, Graph, LoopId, Loops};
use crate::cost::frequency::{COLD, LOOP_EXIT, MOST_TRIPS};
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::Block;
use rustc_hash::FxHashSet;
use std::ops::Range;

/// Bounds that keep deep nests finite and long chains of branches above zero.
const RAREST: f64 = 1e-100;
const HOTTEST: f64 = 1e100;

/// Tangled jumps cross many loops at once. Past this many for each block, their flow is dropped to
/// keep the work linear.
const MOST_LEVELS: usize = 8;

#[derive(Clone, Default)]
struct LoopFlow {
    /// Entries for each iteration of the loop around, and in the end the header's frequency.
    entries: f64,
    trips: f64,
    exits: Range<usize>,
}

#[derive(Default)]
pub(crate) struct Estimator {
    /// Runs of each block for each iteration of its innermost loop.
    mass: Vec<f64>,
    flows: Vec<LoopFlow>,
    /// Targets outside a loop, each with the share of the loop's entries that leaves to it.
    exits: Vec<(BlockId, f64)>,
    back_flow: f64,
}

impl Estimator {
    pub(crate) fn estimate(
        &mut self,
        graph: &mut Graph,
        loops: &Loops,
        early_exits: &FxHashSet<(Block, Block)>,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        for block in graph.blocks() {
            for edge in graph.successors(block) {
                graph[edge].frequency = weight(graph, loops, early_exits, edge);
            }
        }
        self.mass.clear();
        self.mass.resize(graph.len(), 0.0);
        self.flows.clear();
        self.flows.resize(loops.len(), LoopFlow::default());
        self.exits.clear();
        for id in loops.inner_first() {
            self.solve_loop(graph, loops, id, meter)?;
        }
        self.mass[Graph::ENTRY.index()] = 1.0;
        self.spread_over_members(graph, loops, None, meter)?;
        self.make_absolute(graph, loops);
        Ok(())
    }

    fn solve_loop(
        &mut self,
        graph: &mut Graph,
        loops: &Loops,
        id: LoopId,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        let first_exit = self.exits.len();
        self.back_flow = 0.0;
        self.mass[loops[id].header.index()] = 1.0;
        self.spread(graph, loops, Some(id), loops[id].header, meter)?;
        self.spread_over_members(graph, loops, Some(id), meter)?;
        let trips = 1.0 / (1.0 - self.back_flow).max(1.0 / MOST_TRIPS);
        for (_, share) in &mut self.exits[first_exit..] {
            *share *= trips;
        }
        self.flows[id.index()].trips = trips;
        self.flows[id.index()].exits = first_exit..self.exits.len();
        Ok(())
    }

    fn spread_over_members(
        &mut self,
        graph: &mut Graph,
        loops: &Loops,
        level: Option<LoopId>,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        for block in loops.members(level) {
            let Some(inner) = loops.headed_by(graph, block) else {
                self.spread(graph, loops, level, block, meter)?;
                continue;
            };
            let LoopFlow { entries, exits, .. } = self.flows[inner.index()].clone();
            for exit in exits {
                let (to, share) = self.exits[exit];
                self.route(graph, loops, level, to, entries * share, meter)?;
            }
        }
        Ok(())
    }

    /// Sends the block's mass along its edges, and leaves each edge's probability on it.
    fn spread(
        &mut self,
        graph: &mut Graph,
        loops: &Loops,
        level: Option<LoopId>,
        block: BlockId,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        let total: f64 = graph
            .successors(block)
            .map(|edge| graph[edge].frequency)
            .sum();
        let mass = self.mass[block.index()].max(RAREST);
        for edge in graph.successors(block) {
            graph[edge].frequency /= total;
            let flow = mass * graph[edge].frequency;
            self.route(graph, loops, level, graph[edge].to, flow, meter)?;
        }
        Ok(())
    }

    fn route(
        &mut self,
        graph: &Graph,
        loops: &Loops,
        level: Option<LoopId>,
        to: BlockId,
        flow: f64,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        meter.spend(1)?;
        match (level, graph[to].innermost_loop.expand()) {
            (Some(id), _) if to == loops[id].header => self.back_flow += flow,
            (Some(id), _) if !loops.contains(graph, id, to) => {
                if self.exits.len() < MOST_LEVELS * graph.len() {
                    self.exits.push((to, flow));
                }
            }
            (_, Some(inner)) if Some(inner) != level => {
                let around = std::iter::successors(Some(inner), |&id| loops[id].parent.expand());
                let mut around = around.take(MOST_LEVELS);
                if let Some(child) = around.find(|&id| loops[id].parent.expand() == level) {
                    self.flows[child.index()].entries += flow;
                }
            }
            _ => self.mass[to.index()] += flow,
        }
        Ok(())
    }

    fn make_absolute(&mut self, graph: &mut Graph, loops: &Loops) {
        for id in loops.inner_first().rev() {
            let outer = self.header_frequency(loops[id].parent.expand());
            let flow = &mut self.flows[id.index()];
            flow.entries = (outer * flow.entries * flow.trips).clamp(RAREST, HOTTEST);
        }
        for block in graph.blocks() {
            let header = self.header_frequency(graph[block].innermost_loop.expand());
            let frequency = header * self.mass[block.index()].max(RAREST);
            graph[block].frequency = frequency;
            for edge in graph.successors(block) {
                graph[edge].frequency *= frequency;
            }
        }
    }

    fn header_frequency(&self, level: Option<LoopId>) -> f64 {
        level.map_or(1.0, |id| self.flows[id.index()].entries)
    }
}

fn weight(
    graph: &Graph,
    loops: &Loops,
    early_exits: &FxHashSet<(Block, Block)>,
    edge: EdgeId,
) -> f64 {
    let (from, to) = (&graph[graph[edge].from], graph[edge].to);
    let leaves = |id| !loops.contains(graph, id, to);
    if graph[to].is_cold && !from.is_cold {
        COLD
    } else if from.innermost_loop.expand().is_some_and(leaves)
        || early_exits.contains(&(from.block, graph[to].block))
    {
        LOOP_EXIT
    } else {
        1.0
    }
}
