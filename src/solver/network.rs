//! The objective as a cut function: a cost on each node's state, and one on each arc.

use super::cost::cost_if;
use super::problem::WeightedEdge;
use super::{Cost, Exhausted, Meter, Node, Problem};
use bumpalo::Bump;

/// One direction of a link between two nodes. It is paid if its tail is dead and its head live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Arc(pub u32);

impl Arc {
    /// Stands in for a missing arc. It and its reverse cost nothing.
    pub const NONE: Self = Self(0);
    pub const FIRST: Self = Self(2);

    #[inline]
    pub fn reverse(self) -> Self {
        Self(self.0 ^ 1)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// Keeps track of which nodes are linked.
pub(super) trait Links {
    /// The arc that is to carry a cost from `tail` to `head`: an existing one, or else `fresh`.
    fn link(&mut self, tail: Node, head: Node, fresh: Arc) -> Arc;
}

/// Gives every edge a link of its own.
pub(super) struct Unmerged;

impl Links for Unmerged {
    #[inline]
    fn link(&mut self, _: Node, _: Node, fresh: Arc) -> Arc {
        fresh
    }
}

/// What a node costs in each state.
#[derive(Clone, Copy)]
pub(super) struct Bias<C> {
    pub dead: C,
    pub live: C,
}

impl<C: Cost> Bias<C> {
    /// The same preference, with one side zero.
    #[inline]
    pub fn net(self) -> Self {
        let common = self.dead.min(self.live);
        Self {
            dead: self.dead.minus(common),
            live: self.live.minus(common),
        }
    }
}

/// A function of the open nodes' states that has the problem's minimisers.
pub(super) struct Network<'a, C> {
    pub bias: &'a mut [Bias<C>],
    /// Whether a node's state is still to be chosen.
    pub open: &'a mut [bool],
    pub open_count: usize,
    pub costs: &'a mut [C],
    pub heads: &'a mut [Node],
    pub fresh: Arc,
}

impl<'a, C: Cost> Network<'a, C> {
    /// A live invalidating node gains nothing, so it is dead, and a use needs the value whatever its
    /// state. Edges at either therefore depend on one node at most, and need no link.
    pub fn new(
        arena: &'a Bump,
        problem: &Problem<C>,
        links: &mut impl Links,
        meter: &mut Meter,
    ) -> Result<Self, Exhausted> {
        meter.spend(3 + problem.node_count() / 4)?;
        // Eliminating a node adds one link at most.
        let arcs = 2 * (1 + problem.edge_count() + problem.node_count());
        let bias = |&live| Bias {
            dead: C::ZERO,
            live,
        };
        let open = arena.alloc_slice_fill_iter(problem.roles.iter().map(|r| !r.invalidates()));
        let mut network = Self {
            bias: arena.alloc_slice_fill_iter(problem.lifetimes.iter().map(bias)),
            open_count: open.iter().filter(|&&open| open).count(),
            open,
            costs: arena.alloc_slice_fill_copy(arcs, C::ZERO),
            heads: arena.alloc_slice_fill_copy(arcs, Node(0)),
            fresh: Arc::FIRST,
        };
        for edges in problem.edges.chunks(u64::BITS as usize) {
            meter.spend(edges.len() / 2)?;
            // Two passes, so that no branch depends on an edge's kind.
            let mut linking = 0_u64;
            for (bit, edge) in edges.iter().enumerate() {
                linking |= u64::from(network.add_bias(edge, problem.role(edge.to).is_use())) << bit;
            }
            while linking != 0 {
                let edge = &edges[linking.trailing_zeros() as usize];
                network.connect(links, [edge.from, edge.to], [edge.cost, C::ZERO]);
                linking &= linking - 1;
            }
        }
        Ok(network)
    }

    /// Charges an edge that depends on one node to that node. Returns whether it depends on two.
    #[inline]
    fn add_bias(&mut self, edge: &WeightedEdge<C>, into_use: bool) -> bool {
        let (from, to) = (edge.from.index(), edge.to.index());
        let (from_open, to_open) = (self.open[from], self.open[to]);
        let dead = &mut self.bias[from].dead;
        *dead = dead.plus(cost_if(into_use, edge.cost));
        let live = &mut self.bias[to].live;
        *live = live.plus(cost_if(!into_use & !from_open, edge.cost));
        !into_use & from_open & to_open & (from != to)
    }

    /// Adds costs to the arc from `tail` to `head` and to its reverse.
    #[inline]
    pub fn connect(&mut self, links: &mut impl Links, [tail, head]: [Node; 2], costs: [C; 2]) {
        let arc = links.link(tail, head, self.fresh);
        self.fresh.0 += 2 * u32::from(arc == self.fresh);
        self.heads[arc.index()] = head;
        self.heads[arc.reverse().index()] = tail;
        self.raise(arc, costs[0]);
        self.raise(arc.reverse(), costs[1]);
    }

    /// Moves the costs of a link to a parallel one.
    pub fn merge(&mut self, kept: Arc, dropped: Arc) {
        for (kept, dropped) in [(kept, dropped), (kept.reverse(), dropped.reverse())] {
            let cost = std::mem::replace(&mut self.costs[dropped.index()], C::ZERO);
            self.raise(kept, cost);
        }
    }

    #[inline]
    pub fn raise(&mut self, arc: Arc, cost: C) {
        self.costs[arc.index()] = self.cost(arc).plus(cost);
    }

    #[inline]
    pub fn cost(&self, arc: Arc) -> C {
        self.costs[arc.index()]
    }

    #[inline]
    pub fn head(&self, arc: Arc) -> Node {
        self.heads[arc.index()]
    }

    pub fn open_nodes(&self) -> impl Iterator<Item = Node> {
        (0..self.open.len() as u32)
            .map(Node)
            .filter(|node| self.open[node.index()])
    }

    /// One arc of every link that was ever made.
    pub fn links(&self) -> impl Iterator<Item = Arc> + use<C> {
        (Arc::FIRST.0 / 2..self.fresh.0 / 2).map(|link| Arc(2 * link))
    }

    /// The tail and head of `arc`, if both are open.
    #[inline]
    pub fn open_ends(&self, arc: Arc) -> Option<[Node; 2]> {
        let (tail, head) = (self.head(arc.reverse()), self.head(arc));
        (self.open[tail.index()] & self.open[head.index()]).then_some([tail, head])
    }
}
