//! Frequencies from a profile, kept in a form that survives changes to the function's branches.

use super::Graph;
use crate::clif::targets;
use crate::profile::EdgeCounts;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function};

#[derive(Clone, Copy, Default)]
struct BlockCount {
    runs: f64,
    first_edge: usize,
    edge_count: usize,
}

#[derive(Default)]
pub(crate) struct Counts {
    blocks: SecondaryMap<Block, BlockCount>,
    /// Each edge's target and count.
    edges: Vec<(Block, f64)>,
}

impl Counts {
    /// Reads `counts` on the function as it was built. A profile that saw nothing gives `None`.
    pub(crate) fn new(func: &Function, counts: &EdgeCounts) -> Option<Self> {
        let mut this = Self::default();
        for block in &func.layout {
            let calls = func.layout.last_inst(block).map(|last| targets(func, last));
            let edges = calls.unwrap_or_default().iter().zip(counts.edges(block));
            let edges = edges.map(|(call, &n)| (call.block(&func.dfg.value_lists), n as f64));
            this.record(block, counts.block(block) as f64, edges);
        }
        let saw_something = this.blocks.values().any(|block| block.runs > 0.0);
        saw_something.then_some(this)
    }

    fn edges_mut(&mut self, block: Block) -> &mut [(Block, f64)] {
        let block = self.blocks[block];
        &mut self.edges[block.first_edge..][..block.edge_count]
    }

    /// Takes over the graph's frequencies, so that slots mean what they do now.
    pub(crate) fn update(&mut self, graph: &Graph) {
        self.edges.clear();
        for id in graph.blocks() {
            let edges = graph.successors(id).map(|edge| &graph[edge]);
            let edges = edges.map(|edge| (graph[edge.to].block, edge.frequency));
            self.record(graph[id].block, graph[id].frequency, edges);
        }
    }

    pub(crate) fn edge(&mut self, block: Block, slot: usize) -> f64 {
        self.edges_mut(block).get(slot).map_or(0.0, |edge| edge.1)
    }

    pub(crate) fn retarget(&mut self, block: Block, slot: usize, to: Block) {
        if let Some(edge) = self.edges_mut(block).get_mut(slot) {
            edge.0 = to;
        }
    }

    /// Notes that `middle` has been put on an edge.
    pub(crate) fn split(&mut self, block: Block, slot: usize, middle: Block) {
        if let Some(&(to, count)) = self.edges_mut(block).get(slot) {
            self.retarget(block, slot, middle);
            self.record(middle, count, [(to, count)].into_iter());
        }
    }

    /// Gives each copy its share of its original's counts. The first is `entered` this often.
    pub(crate) fn duplicate(&mut self, pairs: impl Iterator<Item = (Block, Block)>, entered: f64) {
        let mut share = None;
        for (copy, original) in pairs {
            let runs = self.blocks[original].runs;
            let share = *share.get_or_insert((entered / runs.max(f64::MIN_POSITIVE)).min(1.0));
            let edges = self.edges_mut(original).to_vec();
            let taken = edges.into_iter().map(|(to, count)| (to, count * share));
            self.record(copy, runs * share, taken);
            self.blocks[original].runs *= 1.0 - share;
            (self.edges_mut(original).iter_mut()).for_each(|edge| edge.1 *= 1.0 - share);
        }
    }

    /// Notes that `block` now ends in a jump along `slot`.
    pub(crate) fn decide(&mut self, block: Block, slot: usize) {
        let runs = self.blocks[block].runs;
        let edge = self.edges_mut(block).get(slot).map(|edge| (edge.0, runs));
        self.record(block, runs, edge.into_iter());
    }

    fn record(&mut self, block: Block, runs: f64, edges: impl Iterator<Item = (Block, f64)>) {
        let first_edge = self.edges.len();
        self.edges.extend(edges);
        self.blocks[block] = BlockCount {
            runs,
            first_edge,
            edge_count: self.edges.len() - first_edge,
        };
    }

    /// Sets the graph's frequencies. The e-graph may have dropped or swapped a branch's targets.
    pub(crate) fn apply(&self, graph: &mut Graph, meter: &mut Meter) -> Result<(), Exhausted> {
        for id in graph.blocks() {
            let block = self.blocks[graph[id].block];
            let counted = &self.edges[block.first_edge..][..block.edge_count];
            let same_slots = graph.successors(id).len() == counted.len();
            graph[id].frequency = block.runs;
            for (slot, edge) in graph.successors(id).enumerate() {
                let target = graph[graph[edge].to].block;
                graph[edge].frequency = if same_slots && counted[slot].0 == target {
                    meter.spend(1)?;
                    counted[slot].1
                } else {
                    meter.spend(counted.len())?;
                    let to_target = counted.iter().filter(|(to, _)| *to == target);
                    to_target.map(|(_, count)| count).sum()
                };
            }
        }
        Ok(())
    }
}
