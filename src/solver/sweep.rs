//! Searches of a problem's graph, forwards or backwards.

use super::meter::BATCH;
use super::problem::WeightedEdge;
use super::{Cost, Exhausted, Meter, Node, Problem};
use bumpalo::Bump;
use bumpalo::collections::Vec as BumpVec;

/// The edges of a problem, listed by the node at which a search enters them.
pub(super) struct Sweep<'a> {
    first: &'a [Option<u32>],
    /// By edge: the node that it leads to, and the next edge in its list.
    edges: &'a [(Node, Option<u32>)],
    stack: BumpVec<'a, Node>,
}

impl<'a> Sweep<'a> {
    pub fn forwards<C: Cost>(
        arena: &'a Bump,
        problem: &Problem<C>,
        meter: &mut Meter,
    ) -> Result<Self, Exhausted> {
        Self::new(arena, problem, meter, |edge| (edge.from, edge.to))
    }

    pub fn backwards<C: Cost>(
        arena: &'a Bump,
        problem: &Problem<C>,
        meter: &mut Meter,
    ) -> Result<Self, Exhausted> {
        Self::new(arena, problem, meter, |edge| (edge.to, edge.from))
    }

    fn new<C: Cost>(
        arena: &'a Bump,
        problem: &Problem<C>,
        meter: &mut Meter,
        ends: impl Fn(&WeightedEdge<C>) -> (Node, Node),
    ) -> Result<Self, Exhausted> {
        let first = arena.alloc_slice_fill_copy(problem.node_count(), None);
        let mut edges = BumpVec::with_capacity_in(problem.edge_count(), arena);
        for batch in problem.edges.chunks(BATCH) {
            meter.spend(1 + batch.len() / 4)?;
            for (start, end) in batch.iter().map(&ends) {
                edges.push((end, first[start.index()].replace(edges.len() as u32)));
            }
        }
        Ok(Self {
            first,
            edges: edges.into_bump_slice(),
            stack: BumpVec::with_capacity_in(problem.node_count(), arena),
        })
    }

    /// Searches from the members of `set`, and adds each node that `admit` accepts. That is asked
    /// once for each edge from a member to a node outside.
    pub fn grow(
        &mut self,
        set: &mut [bool],
        meter: &mut Meter,
        mut admit: impl FnMut(Node, Node) -> bool,
    ) -> Result<(), Exhausted> {
        meter.spend(1 + set.len() / 8)?;
        self.stack.clear();
        self.stack
            .extend((0..set.len()).filter(|&node| set[node]).map(Node::new));
        while let Some(member) = self.stack.pop() {
            let mut edge = self.first[member.index()];
            while let Some((node, next)) = edge.map(|edge| self.edges[edge as usize]) {
                meter.spend(1)?;
                if !set[node.index()] && admit(member, node) {
                    set[node.index()] = true;
                    self.stack.push(node);
                }
                edge = next;
            }
        }
        Ok(())
    }
}
