//! The loops of one function. A loop is a block that a later one branches back to, in reverse
//! postorder, with all that leads to such a branch without passing an earlier block.

use super::graph::destinations;
use super::work::Work;
use cranelift_codegen::dominator_tree::DominatorTree;
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function};
use std::ops::Range;

/// A loop goes by its header.
#[derive(Default)]
pub(super) struct Loops {
    pub(super) predecessors: SecondaryMap<Block, Vec<Block>>,
    order: SecondaryMap<Block, usize>,
    innermost: SecondaryMap<Block, Option<Block>>,
    parent: SecondaryMap<Block, Option<Block>>,
    outermost: SecondaryMap<Block, Option<Block>>,
    /// A loop and those inside it, as positions in a preorder of the forest.
    span: SecondaryMap<Block, (usize, usize)>,
}

impl Loops {
    pub(super) fn new(func: &Function, dominators: &DominatorTree, work: &Work) -> Option<Self> {
        let blocks: Vec<Block> = dominators.cfg_rpo().copied().collect();
        let mut loops = Self::default();
        for (index, &block) in blocks.iter().enumerate() {
            loops.order[block] = index;
            for call in destinations(func, block) {
                let predecessors = &mut loops.predecessors[call.block(&func.dfg.value_lists)];
                if predecessors.last() != Some(&block) {
                    predecessors.push(block);
                }
            }
        }
        // By loop: the blocks that enter it, and how many loops it holds with itself.
        let (mut entrances, mut sizes) = (SecondaryMap::new(), SecondaryMap::with_default(1));
        for &header in blocks.iter().rev() {
            loops.collect(header, &mut entrances, &mut sizes, work)?;
        }
        let mut next_root = 0;
        for &header in blocks
            .iter()
            .filter(|&&block| loops.innermost[block] == Some(block))
        {
            let parent = loops.parent[header];
            let next = parent.map_or(&mut next_root, |parent| &mut loops.span[parent].1);
            let start = std::mem::replace(next, *next + sizes[header]);
            loops.span[header] = (start, start + 1);
            loops.outermost[header] = parent.map_or(Some(header), |parent| loops.outermost[parent]);
        }
        Some(loops)
    }

    fn collect(
        &mut self,
        header: Block,
        entrances: &mut SecondaryMap<Block, Vec<Block>>,
        sizes: &mut SecondaryMap<Block, usize>,
        work: &Work,
    ) -> Option<()> {
        let mut pending = self.predecessors[header].clone();
        if pending
            .iter()
            .all(|&from| self.order[from] < self.order[header])
        {
            return Some(());
        }
        self.innermost[header] = Some(header);
        while let Some(block) = pending.pop() {
            work.spend(1)?;
            if self.order[block] < self.order[header] {
                entrances[header].push(block);
            } else if let Some(inner) = self.innermost[block] {
                let child = self.root(inner);
                if child != header {
                    (self.parent[child], self.outermost[child]) = (Some(header), Some(header));
                    sizes[header] += sizes[child];
                    pending.append(&mut entrances[child]);
                }
            } else {
                self.innermost[block] = Some(header);
                pending.extend(&self.predecessors[block]);
            }
        }
        Some(())
    }

    /// The outermost loop found so far around `header`, by union-find.
    fn root(&mut self, mut header: Block) -> Block {
        while let Some(outer) = self.outermost[header] {
            self.outermost[header] = self.outermost[outer].or(Some(outer));
            header = outer;
        }
        header
    }

    pub(super) fn innermost(&self, block: Block) -> Option<Block> {
        self.innermost[block]
    }

    pub(super) fn outermost(&self, block: Block) -> Option<Block> {
        self.outermost[self.innermost[block]?]
    }

    /// Of two loops that both hold a block, whether the first is inside the second or is it.
    pub(super) fn is_within(&self, inner: Block, outer: Block) -> bool {
        let (start, end) = self.span[outer];
        Range { start, end }.contains(&self.span[inner].0)
    }

    /// The innermost loop that holds both the loop at `header` and `block`.
    pub(super) fn around(&self, header: Block, block: Block, work: &Work) -> Option<Block> {
        let inner =
            self.innermost[block].filter(|_| self.outermost(block) == self.outermost(header))?;
        let outwards = std::iter::successors(Some(header), |&header| self.parent[header]);
        outwards
            .take_while(|_| work.spend(1).is_some())
            .find(|&header| self.is_within(inner, header))
    }
}
