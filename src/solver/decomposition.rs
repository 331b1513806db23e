//! A tree-decomposition, as an elimination order.

use super::min_degree::{MAX_DEGREE, MinDegree};
use super::{Exhausted, Meter, Node};
use bumpalo::Bump;
use bumpalo::collections::Vec as BumpVec;
use std::time::{Duration, Instant};

/// Tells a solver in which order to eliminate a problem's nodes: lowest rank first.
///
/// Ranks decide the width, and so the time, but never the answer. Nodes may share a rank. A solver
/// asks only about nodes that series and parallel reductions leave, so an implementation can put
/// off its [`Decomposition`] until the first call.
pub trait Ranking {
    /// The rank of `node`, with any work charged to `meter`.
    fn rank(&mut self, node: Node, meter: &mut Meter) -> Result<u32, Exhausted>;
}

/// A tree-decomposition of a graph, by the minimum-degree heuristic, in linear time.
///
/// Each node has a bag: itself and the neighbours that it has when it is eliminated. The order also
/// serves any subgraph, at no greater width. Once every node left has more than
/// [`Self::MAX_DEGREE`] neighbours, they all share one bag.
///
/// The methods that take a node panic if it was not in the graph.
#[derive(Clone, Debug, Default)]
pub struct Decomposition {
    graph: MinDegree,
    ranks: Vec<u32>,
    /// The bags by rank. Each node of the shared bag owns the part from itself to the end.
    bags: Vec<Node>,
    /// By rank: where the bag starts and ends.
    spans: Vec<(u32, u32)>,
    width: u32,
}

impl Decomposition {
    /// The greatest degree at which the heuristic carries on.
    pub const MAX_DEGREE: u32 = MAX_DEGREE as u32;

    /// Decomposes a graph, ignoring directions, self-loops and repeated edges. After an error, the
    /// other methods must not be used until a call succeeds.
    ///
    /// # Panics
    ///
    /// If an edge names a node that is not below `node_count`.
    pub fn compute(
        &mut self,
        node_count: usize,
        edges: impl Iterator<Item = (Node, Node)>,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        meter.spend(2 + node_count / 4)?;
        self.reset(node_count);
        for (from, to) in edges {
            meter.spend(1)?;
            if from != to {
                self.graph.connect(from, to);
            }
        }
        self.graph.enqueue((0..node_count).map(Node::new), 1);
        while let Some(node) = self.graph.remove_least(MAX_DEGREE, meter, |_, _| {})? {
            let start = self.bags.len();
            self.bags.push(node);
            self.bags
                .extend(self.graph.removed().iter().map(|n| n.node));
            self.graph.fill();
            self.close_bag(start);
        }
        if self.spans.len() < node_count {
            meter.spend(node_count / 4)?;
            let start = self.bags.len();
            self.bags.extend(self.graph.remaining());
            (start..self.bags.len()).for_each(|start| self.close_bag(start));
        }
        Ok(())
    }

    /// The size of the largest bag, less one.
    pub fn width(&self) -> u32 {
        self.width
    }

    /// The position of `node` in the elimination order.
    pub fn rank(&self, node: Node) -> u32 {
        self.ranks[node.index()]
    }

    /// The nodes in elimination order, so children come before their parents.
    pub fn order(&self) -> impl Iterator<Item = Node> + '_ {
        self.spans.iter().map(|span| self.bags[span.0 as usize])
    }

    /// The bag of `node`: itself first, then nodes of higher rank.
    pub fn bag(&self, node: Node) -> &[Node] {
        let (start, end) = self.spans[self.rank(node) as usize];
        &self.bags[start as usize..end as usize]
    }

    /// The node whose bag is the parent of this node's. Each connected component has one root.
    pub fn parent(&self, node: Node) -> Option<Node> {
        // The shared bag is in order of rank, so its first few members are enough.
        let others = self.bag(node)[1..].iter().take(MAX_DEGREE);
        others.copied().min_by_key(|&other| self.rank(other))
    }

    fn reset(&mut self, node_count: usize) {
        let Self {
            graph,
            ranks,
            bags,
            spans,
            width,
        } = self;
        graph.reset(node_count);
        ranks.clear();
        ranks.resize(node_count, 0);
        bags.clear();
        spans.clear();
        *width = 0;
    }

    /// Gives the next rank to the node at `start`, whose bag runs from there to the end.
    #[inline]
    fn close_bag(&mut self, start: usize) {
        let end = self.bags.len();
        self.ranks[self.bags[start].index()] = self.spans.len() as u32;
        self.spans.push((start as u32, end as u32));
        self.width = self.width.max((end - start - 1) as u32);
    }
}

impl Ranking for Decomposition {
    fn rank(&mut self, node: Node, _: &mut Meter) -> Result<u32, Exhausted> {
        Ok(Decomposition::rank(self, node))
    }
}

/// The decompositions of single problems, which are much smaller than their function.
#[derive(Default)]
pub(crate) struct OwnRanking {
    decomposition: Decomposition,
    pub(crate) greatest_width: Option<u32>,
    pub(crate) time: Duration,
}

impl OwnRanking {
    pub(crate) fn decompose(
        &mut self,
        node_count: usize,
        edges: impl Iterator<Item = (Node, Node)>,
        meter: &mut Meter,
    ) -> Result<&mut Decomposition, Exhausted> {
        let start = Instant::now();
        let result = self.decomposition.compute(node_count, edges, meter);
        self.time += start.elapsed();
        result?;
        self.greatest_width = self.greatest_width.max(Some(self.decomposition.width()));
        Ok(&mut self.decomposition)
    }
}

/// Appends `nodes` to `order`, lowest rank first.
pub(super) fn append_by_rank(
    arena: &Bump,
    order: &mut BumpVec<'_, Node>,
    nodes: impl Iterator<Item = Node>,
    ranking: &mut impl Ranking,
    meter: &mut Meter,
) -> Result<(), Exhausted> {
    let mut ranked = BumpVec::new_in(arena);
    for node in nodes {
        meter.spend(2)?;
        ranked.push((ranking.rank(node, meter)?, node));
    }
    ranked.sort_unstable();
    order.extend(ranked.iter().map(|&(_, node)| node));
    Ok(())
}
