//! A function's dominators and loops, as Cranelift finds them.

use cranelift_codegen::dominator_tree::DominatorTree;
use cranelift_codegen::flowgraph::ControlFlowGraph;
use cranelift_codegen::ir::{Block, Function, Inst};
use cranelift_codegen::loop_analysis::{Loop, LoopAnalysis};

pub struct Flow {
    pub cfg: ControlFlowGraph,
    pub dominators: DominatorTree,
    pub loops: LoopAnalysis,
}

impl Flow {
    pub fn of(func: &Function) -> Self {
        let cfg = ControlFlowGraph::with_function(func);
        let dominators = DominatorTree::with_function(func, &cfg);
        let mut loops = LoopAnalysis::new();
        loops.compute(func, &cfg, &dominators);
        Self {
            cfg,
            dominators,
            loops,
        }
    }

    /// How many loops are around `block`.
    pub fn depth(&self, block: Block) -> usize {
        self.loops.loop_level(block).level()
    }

    /// `innermost`, and the loops around it.
    pub fn outwards(&self, innermost: Option<Loop>) -> impl Iterator<Item = Loop> {
        std::iter::successors(innermost, |&inner| self.loops.loop_parent(inner))
    }

    /// `None` stands for the whole function.
    pub fn contains(&self, around: Option<Loop>, block: Block) -> bool {
        around.is_none_or(|around| self.loops.is_in_loop(block, around))
    }
}

/// Every instruction, with its block.
pub fn instructions(func: &Function) -> impl Iterator<Item = (Block, Inst)> {
    let layout = &func.layout;
    (layout.blocks())
        .flat_map(move |block| layout.block_insts(block).map(move |inst| (block, inst)))
}
