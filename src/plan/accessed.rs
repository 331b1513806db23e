//! An access that has run shows that its bytes can be read again without a fault, until a call.
//!
//! ```text
//! block1:
//!     v1 = load.i64 v0
//!     brif v9, block2, block3
//! block2 cold:
//!     store v8, v7            ; v0 may be read again after this, though the loop may end
//!     jump block3
//! ```

use super::region::{Link, Passage, Point, Region};
use super::{Expression, PlanContext};
use crate::Technique;
use crate::flow::{BlockId, Graph};
use crate::solver::{Exhausted, Meter, Node};
use rustc_hash::{FxHashMap, FxHashSet};

/// How many blocks are searched, for each site of the region.
const BLOCKS_PER_SITE: usize = 2;

#[derive(Default)]
pub(crate) struct Accessed {
    /// By block: whether the bytes have been accessed on every path to its end.
    blocks: FxHashMap<BlockId, bool>,
    /// The links that compute the expression at the end of such a block, or just after it.
    links: FxHashSet<(Node, Passage)>,
}

impl Accessed {
    pub(crate) fn clear(&mut self) {
        self.links.clear();
    }

    pub(crate) fn covers(&self, link: &Link) -> bool {
        self.links.contains(&(link.to, link.passage))
    }

    pub(crate) fn compute(
        &mut self,
        cx: PlanContext,
        expression: &Expression,
        region: &Region,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        let (graph, rules) = (&cx.model.flow.graph, cx.rules);
        if !rules.speculates || !rules.allows(Technique::AddressAnalysis) {
            return Ok(());
        }
        let block_of = |link: &Link| match (link.passage, region[link.to].point) {
            (Passage::Edge(edge, _), _) => Some(graph[edge].from),
            (Passage::Within, Point::Exit) => Some(region[link.to].block),
            _ => None,
        };
        let starts = region.links.iter().filter_map(block_of).collect();
        let mut unsafe_blocks =
            self.search(cx, expression, starts, BLOCKS_PER_SITE * region.sites.len());
        meter.spend(2 * self.blocks.len())?;
        while let Some(block) = unsafe_blocks.pop() {
            meter.spend(graph.successors(block).len() / 4)?;
            for to in graph.successors(block).map(|edge| graph[edge].to) {
                if self.blocks.get(&to) == Some(&true) && !expression.occurs_in(to) {
                    self.blocks.insert(to, false);
                    unsafe_blocks.push(to);
                }
            }
        }
        let is_covered = |link: &&Link| block_of(link).is_some_and(|block| self.blocks[&block]);
        let covered = region.links.iter().filter(is_covered);
        self.links
            .extend(covered.map(|link| (link.to, link.passage)));
        Ok(())
    }

    /// Walks back to the accesses, and returns the blocks at which it ends without one.
    fn search(
        &mut self,
        cx: PlanContext,
        expression: &Expression,
        mut pending: Vec<BlockId>,
        limit: usize,
    ) -> Vec<BlockId> {
        let (model, graph) = (cx.model, &cx.model.flow.graph);
        let mut failures = Vec::new();
        self.blocks.clear();
        while let Some(block) = pending.pop() {
            if self.blocks.contains_key(&block) {
                continue;
            }
            let is_accessed = expression.occurs_in(block);
            let mut leaves = expression.term.leaves.iter();
            let is_start = block == Graph::ENTRY
                || self.blocks.len() + graph.predecessors(block).len() > limit
                || leaves.any(|&leaf| model.values[leaf].block == block);
            let fails = graph[block].summary.has_call || is_start && !is_accessed;
            self.blocks.insert(block, !fails);
            if fails {
                failures.push(block);
            } else if !is_accessed {
                pending.extend(
                    graph
                        .predecessors(block)
                        .iter()
                        .map(|&edge| graph[edge].from),
                );
            }
        }
        failures
    }
}
