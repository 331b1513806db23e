//! A function as a network in which flow is conserved.
//!
//! Each block is an arc from its top to its bottom, and each edge an arc from a bottom to a top.
//! The caller is one more vertex, which stands for the entry's top and every exit's bottom.

use super::ProfileError;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::dominator_tree::DominatorTree;
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::flowgraph::ControlFlowGraph;
use cranelift_codegen::ir::{Block, BlockCall, Function};
use cranelift_codegen::loop_analysis::LoopAnalysis;
use std::ops::Range;

/// Something that can be counted: a block, or one of its branch slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Site {
    pub block: Block,
    /// Below `u32::MAX`, which leaves the file format a number for the block itself.
    pub slot: Option<u32>,
}

impl Site {
    pub fn block(block: Block) -> Self {
        Self { block, slot: None }
    }

    pub fn edge(block: Block, slot: usize) -> Self {
        let slot = Some(slot.min(u32::MAX as usize - 1) as u32);
        Self { block, slot }
    }

    pub fn missing(self) -> ProfileError {
        match self.slot {
            None => ProfileError::NoSuchBlock(self.block),
            Some(slot) => ProfileError::NoSuchEdge(self.block, slot as usize),
        }
    }
}

pub(super) fn branches(func: &Function, block: Block) -> &[BlockCall] {
    let dfg = &func.dfg;
    func.layout.last_inst(block).map_or(&[], |inst| {
        dfg.insts[inst].branch_destination(&dfg.jump_tables, &dfg.exception_tables)
    })
}

pub(super) fn dominators_and_loops(func: &Function) -> (DominatorTree, LoopAnalysis) {
    let cfg = ControlFlowGraph::with_function(func);
    let dominators = DominatorTree::with_function(func, &cfg);
    let mut loops = LoopAnalysis::new();
    loops.compute(func, &cfg, &dominators);
    (dominators, loops)
}

const CALLER: usize = 0;

/// Numbers the arcs: each block's own, followed by its edges.
#[derive(Clone, Debug)]
pub(super) struct FlowGraph {
    entry: Option<Block>,
    /// By block, and one more: its first arc.
    starts: Vec<usize>,
    /// By arc: the block that it enters, or is.
    targets: Vec<Block>,
}

impl FlowGraph {
    pub fn new(func: &Function) -> Self {
        let (mut starts, mut targets) = (vec![0], Vec::new());
        for block in (0..func.dfg.num_blocks()).map(Block::new) {
            targets.push(block);
            let calls = branches(func, block).iter();
            targets.extend(calls.map(|call| call.block(&func.dfg.value_lists)));
            starts.push(targets.len());
        }
        Self {
            entry: func.layout.entry_block(),
            starts,
            targets,
        }
    }

    /// Whether all branches go to blocks that exist. The verifier has not run yet.
    pub fn is_closed(&self) -> bool {
        let exists = |target: &Block| target.index() < self.block_count();
        self.targets.iter().all(exists)
    }

    pub fn block_count(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn arc_count(&self) -> usize {
        self.targets.len()
    }

    pub fn vertex_count(&self) -> usize {
        1 + 2 * self.block_count()
    }

    pub fn target(&self, arc: usize) -> Block {
        self.targets[arc]
    }

    pub fn block_arc(&self, block: Block) -> usize {
        self.starts[block.index()]
    }

    pub fn edge_arcs(&self, block: Block) -> Range<usize> {
        match self.starts.get(block.index()..) {
            Some(&[start, end, ..]) => start + 1..end,
            _ => 0..0,
        }
    }

    pub fn arc(&self, site: Site) -> Option<usize> {
        match site.slot {
            Some(slot) => self.edge_arcs(site.block).nth(slot as usize),
            None => (site.block.index() < self.block_count()).then(|| self.block_arc(site.block)),
        }
    }

    /// Every arc with its site, in ascending order of both.
    pub fn sites(&self) -> impl Iterator<Item = (usize, Site)> {
        let of_block = |block| {
            let edges = (0..self.edge_arcs(block).len()).map(move |slot| Site::edge(block, slot));
            std::iter::once(Site::block(block)).chain(edges)
        };
        let blocks = (0..self.block_count()).map(Block::new);
        blocks.flat_map(of_block).enumerate()
    }

    /// The tail and head of every arc. Flow may vanish in a block that `leaks`.
    pub fn ends(&self, leaks: impl Fn(Block) -> bool) -> Vec<[usize; 2]> {
        let vertex = |block: Block, is_caller: bool, offset: usize| {
            if is_caller {
                CALLER
            } else {
                offset + block.index()
            }
        };
        let top = |block| vertex(block, Some(block) == self.entry, 1 + self.block_count());
        let mut ends = Vec::with_capacity(self.arc_count());
        for block in (0..self.block_count()).map(Block::new) {
            let edges = self.edge_arcs(block);
            let bottom = vertex(block, edges.is_empty() || leaks(block), 1);
            ends.push([top(block), bottom]);
            ends.extend(edges.map(|arc| [bottom, top(self.target(arc))]));
        }
        ends
    }
}

/// A vertex during the depth-first search of [`conserve`].
#[derive(Clone, Copy, Default)]
struct Vertex {
    /// The next unknown arc to follow, as twice its index plus the end that is here.
    unexplored: Option<usize>,
    /// The order of discovery, from one.
    number: usize,
    /// The lowest number that its subtree reaches by an arc outside the tree.
    lowest: usize,
    /// Known inflow less known outflow, of its whole subtree once that is done.
    surplus: i128,
}

/// Fills in the counts that conservation determines.
///
/// An unknown arc on a cycle of unknown arcs can carry anything. Any other is a bridge, and carries
/// the surplus of the part that it cuts off. If the counts do not add up, the error stays at the
/// lowest vertex: the caller, or else the bottom of a block, where a trap would explain it.
pub(super) fn conserve(
    vertex_count: usize,
    ends: &[[usize; 2]],
    counts: &mut [Option<u64>],
    meter: &mut Meter,
) -> Result<(), Exhausted> {
    meter.spend(ends.len())?;
    let mut vertices = vec![Vertex::default(); vertex_count];
    let mut next = vec![None; 2 * ends.len()];
    for (arc, &[tail, head]) in ends.iter().enumerate() {
        if let Some(count) = counts[arc] {
            vertices[tail].surplus -= i128::from(count);
            vertices[head].surplus += i128::from(count);
        } else {
            next[2 * arc] = vertices[tail].unexplored.replace(2 * arc);
            next[2 * arc + 1] = vertices[head].unexplored.replace(2 * arc + 1);
        }
    }
    let (ends, mut discovered, mut path) = (ends.as_flattened(), 0, Vec::new());
    for root in 0..vertex_count {
        // Each vertex on the path, with the end by which it was entered.
        path.extend((vertices[root].number == 0).then_some((root, None)));
        while let Some(&(here, entrance)) = path.last() {
            if vertices[here].number == 0 {
                discovered += 1;
                (vertices[here].number, vertices[here].lowest) = (discovered, discovered);
            }
            let vertex = vertices[here];
            if let Some(end) = vertex.unexplored {
                vertices[here].unexplored = next[end];
                match vertices[ends[end ^ 1]].number {
                    0 => path.push((ends[end ^ 1], Some(end ^ 1))),
                    _ if Some(end) == entrance => {}
                    number => vertices[here].lowest = vertex.lowest.min(number),
                }
                continue;
            }
            path.pop();
            meter.spend(1)?;
            let Some(end) = entrance else { continue };
            let parent = &mut vertices[ends[end ^ 1]];
            parent.lowest = parent.lowest.min(vertex.lowest);
            parent.surplus += vertex.surplus;
            if vertex.lowest == vertex.number {
                let flow = if end % 2 == 0 {
                    vertex.surplus
                } else {
                    -vertex.surplus
                };
                counts[end / 2] = Some(flow.clamp(0, u64::MAX.into()) as u64);
            }
        }
    }
    Ok(())
}
