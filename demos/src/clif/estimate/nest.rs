//! The loop forest, with the irreducible cycles that Cranelift's leaves out.

use crate::clif::flow::Flow;
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::Block;

/// A loop goes by its header, which is its first block in reverse postorder.
#[derive(Default)]
pub struct Nest {
    innermost: SecondaryMap<Block, Option<Block>>,
    parents: SecondaryMap<Block, Option<Block>>,
}

impl Nest {
    pub fn of(flow: &Flow) -> Self {
        let order = || flow.dominators.cfg_rpo().copied();
        let ranks = SecondaryMap::<Block, Option<usize>>::from_iter(order().zip((0..).map(Some)));
        let mut nest = Self::default();
        // Outer loops come first, and inner ones take their blocks from them.
        for header in order() {
            let within = |block| {
                let sources = flow.cfg.pred_iter(block).map(|edge| edge.block);
                sources.filter(|&source| ranks[source] >= ranks[header])
            };
            let mut pending = Vec::from_iter(within(header));
            if !pending.is_empty() {
                nest.parents[header] = nest.innermost[header].replace(header);
            }
            while let Some(block) = pending.pop() {
                if nest.innermost[block].replace(header) != Some(header) {
                    pending.extend(within(block));
                }
            }
        }
        nest
    }

    /// The loops around `block`, the innermost first.
    pub fn around(&self, block: Block) -> impl Iterator<Item = Block> {
        std::iter::successors(self.innermost[block], |&inner| self.parents[inner])
    }

    /// `None` stands for the whole function.
    pub fn contains(&self, around: Option<Block>, block: Block) -> bool {
        around.is_none_or(|around| self.around(block).any(|header| header == around))
    }

    /// Where an edge to `to` counts as arriving in `within`: an inner loop is entered at its header.
    pub fn entrance(&self, within: Option<Block>, to: Block) -> Block {
        let entered = self.around(to).take_while(|&header| Some(header) != within);
        entered.last().unwrap_or(to)
    }
}
