//! Iterated dominance frontiers, without the frontiers themselves: in a deep nest of loops those
//! are quadratic in size.
//!
//! An edge leaves the part of the graph that a node strictly dominates if the node dominates its
//! source, and the immediate dominator of its target is higher than the node. With the edges in
//! the dominator tree's preorder of their sources, that is a search of a range for small keys.

use super::graph::{Graph, Node};
use super::work::Work;
use cranelift_codegen::packed_option::ReservedValue;

pub(super) struct Frontiers<'a> {
    graph: &'a Graph,
    /// Each edge as its source's position in the preorder and its target, in that order.
    edges: Vec<(u32, Node)>,
    /// A binary heap's layout with the edges as leaves. Each entry is the highest immediate
    /// dominator of a target below it.
    highest: Vec<Node>,
}

impl<'a> Frontiers<'a> {
    pub(super) fn new(graph: &'a Graph) -> Self {
        let ends = graph
            .edges
            .values()
            .map(|edge| (graph.nodes[edge.from].span.start, edge.to));
        let mut edges: Vec<_> = ends.collect();
        edges.sort_unstable();
        let highest = vec![Node::reserved_value(); 2 * edges.len().next_power_of_two()];
        let mut frontiers = Self {
            graph,
            edges,
            highest,
        };
        for edge in 0..frontiers.edges.len() {
            frontiers.show(edge);
        }
        frontiers
    }

    /// The nodes at which the `definitions` of a variable meet. A node may occur more than once.
    pub(super) fn iterated(&mut self, definitions: &[Node], work: &Work) -> Option<Vec<Node>> {
        // An edge is hidden once found, so that nested nodes do not find it again.
        let mut found = Vec::new();
        let mut pending = definitions.to_vec();
        while let Some(node) = pending.pop() {
            for edge in self.leaving(node) {
                work.spend(1)?;
                self.set(edge, Node::reserved_value());
                found.push(edge);
                pending.push(self.edges[edge].1);
            }
        }
        for &edge in &found {
            self.show(edge);
        }
        Some(found.into_iter().map(|edge| self.edges[edge].1).collect())
    }

    /// The edges into the dominance frontier of `node` that are not hidden.
    fn leaving(&self, node: Node) -> Vec<usize> {
        let span = &self.graph.nodes[node].span;
        let [start, end] = [span.start, span.end]
            .map(|bound| self.edges.partition_point(|&(source, _)| source < bound));
        let mut leaving = Vec::new();
        let mut pending = vec![(1, 0..self.highest.len() / 2)];
        while let Some((entry, below)) = pending.pop() {
            if self.highest[entry] >= node || below.end <= start || end <= below.start {
                continue;
            }
            let middle = below.start.midpoint(below.end);
            match below.len() {
                1 => leaving.push(below.start),
                _ => pending.extend([
                    (2 * entry, below.start..middle),
                    (2 * entry + 1, middle..below.end),
                ]),
            }
        }
        leaving
    }

    fn show(&mut self, edge: usize) {
        let idom = self.graph.nodes[self.edges[edge].1].idom;
        self.set(edge, idom.unwrap_or(Node::ENTRY));
    }

    fn set(&mut self, edge: usize, key: Node) {
        let mut entry = self.highest.len() / 2 + edge;
        self.highest[entry] = key;
        while entry > 1 {
            entry /= 2;
            self.highest[entry] = self.highest[2 * entry].min(self.highest[2 * entry + 1]);
        }
    }
}
