//! Frequencies from a profile or from an earlier round, kept in a form that survives changes to the function's branches.

use super::{Graph, targets};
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

    /// Takes over the graph's frequencies, which followed the stage's own edits.
    pub(crate) fn update(&mut self, graph: &Graph) {
        self.edges.clear();
        for id in graph.blocks() {
            let edges = graph.successors(id).map(|edge| &graph[edge]);
            let edges = edges.map(|edge| (graph[edge.to].block, edge.frequency));
            self.record(graph[id].block, graph[id].frequency, edges);
        }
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
