//! The one graph on which both functions run: the rewritten function's, paired with the original.

use super::Hints;
use super::objection::{Fault, Reason};
use cranelift_codegen::dominator_tree::DominatorTree;
use cranelift_codegen::entity::{PrimaryMap, SecondaryMap, entity_impl};
use cranelift_codegen::flowgraph::ControlFlowGraph;
use cranelift_codegen::ir::{Block, BlockArg, BlockCall, Function, Opcode, Value};
use rustc_hash::FxHashMap;
use std::ops::Range;

/// A reachable block of the rewritten function. Nodes are numbered in reverse postorder, so a
/// dominator has a lower number.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Node(u32);
entity_impl!(Node);

impl Node {
    pub(super) const ENTRY: Self = Self(0);
}

/// One slot of one terminator.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Edge(u32);
entity_impl!(Edge);

pub(super) struct NodeData {
    pub(super) block: Block,
    /// The original block that runs here, or `None` for a new block on an edge.
    pub(super) origin: Option<Block>,
    /// The slot that the original's branch is said to take, where the rewritten block jumps.
    pub(super) decided: Option<usize>,
    /// The first comes from a lower node, so first edges form a spanning tree.
    pub(super) incoming: Vec<Edge>,
    pub(super) outgoing: Vec<Edge>,
    pub(super) idom: Option<Node>,
    /// This node and all that it dominates, as positions in a preorder of the dominator tree.
    pub(super) span: Range<u32>,
}

/// What an edge passes to a parameter.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Argument {
    Value(Value),
    /// A result of the `try_call` that ends this node.
    Returned(Node, u32),
    /// A payload of the exception that it caught.
    Thrown(Node, u32),
}

/// A branch target in either function.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Target {
    block: Block,
    pub(super) arguments: Vec<Argument>,
}

pub(super) struct EdgeData {
    pub(super) from: Node,
    pub(super) to: Node,
    /// Where the original is heading. It binds the arguments on entering a node with an origin.
    pub(super) before: Target,
    pub(super) after: Target,
}

pub(super) struct Graph {
    pub(super) nodes: PrimaryMap<Node, NodeData>,
    pub(super) edges: PrimaryMap<Edge, EdgeData>,
    pub(super) original_dominators: DominatorTree,
}

impl Graph {
    /// Walks both functions in step, and fails unless each branch leads to the same place.
    pub(super) fn pair(before: &Function, after: &Function, hints: &Hints) -> Result<Self, Fault> {
        check_layout(after)?;
        let dominators = dominators_of(after);
        let origins = origins(before, hints);
        let decided: FxHashMap<Block, usize> = hints.decided.iter().copied().collect();
        let mut graph = Self {
            nodes: PrimaryMap::new(),
            edges: PrimaryMap::new(),
            original_dominators: dominators_of(before),
        };
        let mut block_to_node = SecondaryMap::with_default(Node::ENTRY);
        for &block in dominators.cfg_rpo() {
            block_to_node[block] = graph.nodes.push(NodeData {
                block,
                origin: origins.get(&block).copied(),
                decided: decided.get(&block).copied(),
                incoming: Vec::new(),
                outgoing: Vec::new(),
                idom: dominators.idom(block).map(|idom| block_to_node[idom]),
                span: 0..1,
            });
        }
        if graph.nodes.get(Node::ENTRY).and_then(|entry| entry.origin)
            != before.layout.entry_block()
        {
            return Err(Fault::general(Reason::ControlFlow));
        }
        for node in graph.nodes.keys() {
            graph
                .link(before, after, node, &block_to_node)
                .ok_or(Fault {
                    inst: after.layout.last_inst(graph.nodes[node].block),
                    reason: Reason::ControlFlow,
                })?;
        }
        if graph.has_cycle_of_edge_blocks() {
            return Err(Fault::general(Reason::ControlFlow));
        }
        graph.number_dominator_tree();
        Ok(graph)
    }

    /// Every node dominates itself.
    pub(super) fn dominates(&self, upper: Node, lower: Node) -> bool {
        self.nodes[upper]
            .span
            .contains(&self.nodes[lower].span.start)
    }

    /// Whether the original has run `block` on every path to where it is at `node`.
    pub(super) fn original_dominates(&self, block: Block, mut node: Node) -> bool {
        loop {
            match (self.nodes[node].origin, &self.nodes[node].incoming[..]) {
                (Some(origin), _) => {
                    return self.original_dominators.block_dominates(block, origin);
                }
                (None, &[edge]) => node = self.edges[edge].from,
                (None, _) => return false,
            }
        }
    }

    fn link(
        &mut self,
        before: &Function,
        after: &Function,
        from: Node,
        block_to_node: &SecondaryMap<Block, Node>,
    ) -> Option<()> {
        let block = self.nodes[from].block;
        let expected = match self.nodes[from].origin {
            Some(origin) if let Some(slot) = self.nodes[from].decided => {
                vec![targets(before, origin, from).get(slot)?.clone()]
            }
            Some(origin) => targets(before, origin, from),
            None if after.dfg.insts[after.layout.last_inst(block)?].opcode() == Opcode::Jump => {
                vec![self.heading(from)?.clone()]
            }
            None => return None,
        };
        let actual = targets(after, block, from);
        if actual.len() != expected.len() {
            return None;
        }
        for (before, after) in expected.into_iter().zip(actual) {
            let to = block_to_node[after.block];
            let agrees = match self.nodes[to].origin {
                Some(origin) => origin == before.block,
                None => self.heading(to).is_none_or(|heading| *heading == before),
            };
            if !agrees || to == Node::ENTRY {
                return None;
            }
            let edge = self.edges.push(EdgeData {
                from,
                to,
                before,
                after,
            });
            self.nodes[from].outgoing.push(edge);
            self.nodes[to].incoming.push(edge);
        }
        Some(())
    }

    /// Where the original is heading while the rewritten function is in an edge block.
    fn heading(&self, node: Node) -> Option<&Target> {
        let &edge = self.nodes[node].incoming.first()?;
        Some(&self.edges[edge].before)
    }

    /// The rewritten function would spin in such a cycle while the original went on.
    fn has_cycle_of_edge_blocks(&self) -> bool {
        let mut walked_from = SecondaryMap::<Node, Option<Node>>::new();
        self.nodes.keys().any(|start| {
            let mut node = start;
            while let (None, None, &[edge]) = (
                walked_from[node],
                self.nodes[node].origin,
                &self.nodes[node].outgoing[..],
            ) {
                walked_from[node] = Some(start);
                node = self.edges[edge].to;
            }
            walked_from[node] == Some(start)
        })
    }

    fn number_dominator_tree(&mut self) {
        for node in self.nodes.keys().rev() {
            if let Some(idom) = self.nodes[node].idom {
                self.nodes[idom].span.end += self.nodes[node].span.end;
            }
        }
        let mut next_child = SecondaryMap::<Node, u32>::new();
        for (node, data) in self.nodes.iter_mut() {
            let size = data.span.end;
            if let Some(idom) = data.idom {
                data.span = next_child[idom]..next_child[idom] + size;
                next_child[idom] += size;
            }
            next_child[node] = data.span.start + 1;
        }
    }
}

pub(super) fn dominators_of(func: &Function) -> DominatorTree {
    DominatorTree::with_function(func, &ControlFlowGraph::with_function(func))
}

/// Maps each original block to itself, and each copy to the original block behind it, if any.
fn origins(before: &Function, hints: &Hints) -> FxHashMap<Block, Block> {
    let mut origins: FxHashMap<_, _> = before.layout.blocks().map(|block| (block, block)).collect();
    let mut oldest_first = hints.copies.clone();
    oldest_first.sort_unstable();
    for (copy, source) in oldest_first {
        if let Some(&origin) = origins.get(&source) {
            origins.insert(copy, origin);
        }
    }
    origins
}

pub(super) fn destinations(func: &Function, block: Block) -> &[BlockCall] {
    let dfg = &func.dfg;
    func.layout.last_inst(block).map_or(&[], |inst| {
        dfg.insts[inst].branch_destination(&dfg.jump_tables, &dfg.exception_tables)
    })
}

fn targets(func: &Function, block: Block, node: Node) -> Vec<Target> {
    let pool = &func.dfg.value_lists;
    let argument = |argument| match argument {
        BlockArg::Value(value) => Argument::Value(value),
        BlockArg::TryCallRet(index) => Argument::Returned(node, index),
        BlockArg::TryCallExn(index) => Argument::Thrown(node, index),
    };
    let target = |call: &BlockCall| Target {
        block: call.block(pool),
        arguments: call.args(pool).map(argument).collect(),
    };
    destinations(func, block).iter().map(target).collect()
}

/// Cranelift's verifier would do, but it needs an ISA.
pub(super) fn check_layout(func: &Function) -> Result<(), Fault> {
    let dfg = &func.dfg;
    let fits = |call: &BlockCall| {
        let target = call.block(&dfg.value_lists);
        let has_type = |(argument, &parameter): (BlockArg, &Value)| match argument {
            BlockArg::Value(value) => dfg.value_type(value) == dfg.value_type(parameter),
            BlockArg::TryCallRet(_) | BlockArg::TryCallExn(_) => true,
        };
        func.layout.is_block_inserted(target)
            && call.len(&dfg.value_lists) == dfg.num_block_params(target)
            && call
                .args(&dfg.value_lists)
                .zip(dfg.block_params(target))
                .all(has_type)
    };
    for block in func.layout.blocks() {
        let inst = func.layout.last_inst(block);
        let is_closed = inst.is_some_and(|inst| dfg.insts[inst].opcode().is_terminator());
        if !is_closed || !destinations(func, block).iter().all(fits) {
            let reason = Reason::Malformed;
            return Err(Fault { inst, reason });
        }
    }
    Ok(())
}
