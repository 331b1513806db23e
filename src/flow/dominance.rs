//! Dominance in constant time, and dominance frontiers (Cooper, Harvey and Kennedy, "A simple,
//! fast dominance algorithm"). Both are for a graph as it was built.

use super::{BlockId, Graph};
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::entity::EntityRef;
use std::ops::Range;

const END: u32 = u32::MAX;

#[derive(Default)]
pub(crate) struct Dominance {
    /// By block: it and all that it dominates, as positions in a preorder of the dominator tree.
    spans: Vec<Range<u32>>,
    /// By block: where its frontier's list starts in `links`.
    frontiers: Vec<u32>,
    links: Vec<(BlockId, u32)>,
}

impl Dominance {
    pub(crate) fn number(&mut self, graph: &Graph) {
        let spans = &mut self.spans;
        spans.clear();
        spans.resize(graph.len(), 0..1);
        for block in graph.blocks().rev().filter(|&block| block != Graph::ENTRY) {
            spans[graph[block].idom.index()].end += spans[block.index()].end;
        }
        // Each span grows back to its size as its children are handed out.
        spans[Graph::ENTRY.index()].end = 1;
        for block in graph.blocks().skip(1) {
            let size = spans[block.index()].end;
            let next = &mut spans[graph[block].idom.index()].end;
            let start = std::mem::replace(next, *next + size);
            spans[block.index()] = start..start + 1;
        }
    }

    pub(crate) fn position(&self, block: BlockId) -> u32 {
        self.spans[block.index()].start
    }

    /// Every block dominates itself.
    pub(crate) fn dominates(&self, upper: BlockId, lower: BlockId) -> bool {
        self.spans[upper.index()].contains(&self.position(lower))
    }

    pub(super) fn find_frontiers(
        &mut self,
        graph: &Graph,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        self.frontiers.clear();
        self.frontiers.resize(graph.len(), END);
        self.links.clear();
        for join in graph.blocks() {
            let known = self.links.len();
            for &edge in graph.predecessors(join) {
                let mut block = graph[edge].from;
                while block != graph[join].idom && self.frontier(block).next() != Some(join) {
                    let link = self.links.len() as u32;
                    let next = std::mem::replace(&mut self.frontiers[block.index()], link);
                    self.links.push((join, next));
                    block = graph[block].idom;
                }
            }
            meter.spend((self.links.len() - known) / 2)?;
        }
        Ok(())
    }

    pub(super) fn frontier(&self, block: BlockId) -> impl Iterator<Item = BlockId> {
        let link = |index: u32| self.links.get(index as usize);
        let first = link(self.frontiers[block.index()]);
        std::iter::successors(first, move |&&(_, next)| link(next)).map(|&(join, _)| join)
    }
}
