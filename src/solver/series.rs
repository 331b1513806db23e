//! The dynamic program for bags of up to three nodes, which is all that most regions need.
//!
//! Forgetting a node with two neighbours leaves a two-by-two table. It is a cut function again, so
//! it is stored as one link and a bias on each neighbour, and parallel tables add up in place.

use super::cost::cost_if;
use super::min_degree::MinDegree;
use super::network::{Arc, Bias, Links, Network};
use super::{Cost, Exhausted, Meter, Node};
use bumpalo::Bump;
use std::hint::select_unpredictable;

/// A forgotten node, and its arcs to the neighbours that it had then.
#[derive(Clone, Copy)]
pub(super) struct Forgotten {
    node: Node,
    arcs: [Arc; 2],
}

/// A graph that gives up its nodes of degree two or less.
pub(super) trait Reducible: Links {
    fn remove_next<C: Cost>(
        &mut self,
        network: &mut Network<'_, C>,
        meter: &mut Meter,
    ) -> Result<Option<Forgotten>, Exhausted>;
}

/// Forgets nodes until all that are left have three neighbours or more.
pub(super) fn reduce<'a, C: Cost>(
    arena: &'a Bump,
    network: &mut Network<'_, C>,
    graph: &mut impl Reducible,
    meter: &mut Meter,
) -> Result<&'a [Forgotten], Exhausted> {
    let blank = Forgotten {
        node: Node(0),
        arcs: [Arc::NONE; 2],
    };
    let history = arena.alloc_slice_fill_copy(network.open_count, blank);
    let mut count = 0;
    while let Some(next) = graph.remove_next(network, meter)? {
        forget(network, graph, next);
        history[count] = next;
        count += 1;
    }
    network.open_count -= count;
    Ok(&history[..count])
}

#[inline]
fn forget<C: Cost>(network: &mut Network<'_, C>, graph: &mut impl Links, next: Forgotten) {
    network.open[next.node.index()] = false;
    let mut bias = network.bias[next.node.index()].net();
    let [first, second] = next.arcs;
    let (to_first, from_first) = hand_over(network, &mut bias, first);
    let (to_second, from_second) = hand_over(network, &mut bias, second);
    // Either the node is now indifferent and sides with whichever neighbour makes the cheaper
    // arc, or its bias outweighs both links and these are zero.
    let costs = [from_first.min(to_second), from_second.min(to_first)];
    if costs[0].max(costs[1]) > C::ZERO {
        network.connect(graph, next.arcs.map(|arc| network.head(arc)), costs);
    }
}

/// Passes as much of `bias` to the head of `arc` as the link allows, which changes no life set's
/// cost. Returns what the arc and its reverse cost after that.
#[inline]
fn hand_over<C: Cost>(network: &mut Network<'_, C>, bias: &mut Bias<C>, arc: Arc) -> (C, C) {
    let (outward, inward) = (network.cost(arc), network.cost(arc.reverse()));
    let (dead, live) = (bias.dead.min(inward), bias.live.min(outward));
    bias.dead = bias.dead.minus(dead);
    bias.live = bias.live.minus(live);
    let neighbour = &mut network.bias[network.head(arc).index()];
    neighbour.dead = neighbour.dead.plus(dead);
    neighbour.live = neighbour.live.plus(live);
    (
        outward.minus(live).plus(dead),
        inward.minus(dead).plus(live),
    )
}

/// Chooses the forgotten nodes' states, given the others'. Ties go to dead, which gives the
/// smallest life set.
pub(super) fn recall<C: Cost>(network: &Network<'_, C>, history: &[Forgotten], live: &mut [bool]) {
    for &Forgotten { node, arcs } in history.iter().rev() {
        let mut bias = network.bias[node.index()].net();
        for arc in arcs {
            let (outward, inward) = (network.cost(arc), network.cost(arc.reverse()));
            let head_live = live[network.head(arc).index()];
            bias.dead = bias.dead.plus(cost_if(head_live, outward));
            bias.live = bias.live.plus(cost_if(!head_live, inward));
        }
        live[node.index()] = bias.live < bias.dead;
    }
}

/// A graph small enough that a node's neighbours fit in a word.
pub(super) struct SmallGraph {
    neighbours: [u64; Self::CAPACITY],
    /// Valid only where `neighbours` has the bit, so it is never cleared.
    arcs: Box<[[u16; Self::CAPACITY]; Self::CAPACITY]>,
    /// Nodes whose degree may have become two or less.
    pending: u64,
}

impl Default for SmallGraph {
    fn default() -> Self {
        Self {
            neighbours: [0; Self::CAPACITY],
            arcs: Box::new([[0; Self::CAPACITY]; Self::CAPACITY]),
            pending: 0,
        }
    }
}

impl SmallGraph {
    pub const CAPACITY: usize = u64::BITS as usize;

    pub fn clear(&mut self) {
        self.neighbours = [0; Self::CAPACITY];
    }

    pub fn enqueue(&mut self, open: &[bool]) {
        self.pending = open
            .iter()
            .rfold(0, |set, &open| set << 1 | u64::from(open));
    }

    /// Removes `node` from the lowest of `neighbours`, and returns the arc to it.
    #[inline]
    fn detach(&mut self, node: usize, neighbours: u64) -> Arc {
        // With no neighbour this picks node zero, which does not have the bit.
        let neighbour = neighbours.trailing_zeros() as usize % Self::CAPACITY;
        self.neighbours[neighbour] &= !(1 << node);
        let arc = Arc(self.arcs[node][neighbour].into());
        select_unpredictable(neighbours == 0, Arc::NONE, arc)
    }
}

impl Links for SmallGraph {
    #[inline]
    fn link(&mut self, tail: Node, head: Node, fresh: Arc) -> Arc {
        let (tail, head) = (tail.index() % Self::CAPACITY, head.index() % Self::CAPACITY);
        let known = self.neighbours[tail] >> head & 1 != 0;
        let old = Arc(self.arcs[tail][head].into());
        let arc = select_unpredictable(known, old, fresh);
        self.neighbours[tail] |= 1 << head;
        self.neighbours[head] |= 1 << tail;
        // Each pair of nodes gets one link at most, so arcs fit in 16 bits.
        self.arcs[tail][head] = arc.0 as u16;
        self.arcs[head][tail] = arc.reverse().0 as u16;
        arc
    }
}

impl Reducible for SmallGraph {
    #[inline]
    fn remove_next<C: Cost>(
        &mut self,
        _: &mut Network<'_, C>,
        meter: &mut Meter,
    ) -> Result<Option<Forgotten>, Exhausted> {
        let without_lowest = |set: u64| set & set.wrapping_sub(1);
        while self.pending != 0 {
            let node = self.pending.trailing_zeros() as usize;
            self.pending = without_lowest(self.pending);
            let all = self.neighbours[node];
            let rest = without_lowest(all);
            if without_lowest(rest) == 0 {
                meter.spend(1)?;
                self.pending |= all;
                return Ok(Some(Forgotten {
                    node: Node(node as u32),
                    arcs: [self.detach(node, all), self.detach(node, rest)],
                }));
            }
        }
        Ok(None)
    }
}

impl Links for MinDegree {
    #[inline]
    fn link(&mut self, tail: Node, head: Node, fresh: Arc) -> Arc {
        let arc = self.connect(tail, head);
        debug_assert_eq!(arc, fresh);
        arc
    }
}

impl Reducible for MinDegree {
    #[inline]
    fn remove_next<C: Cost>(
        &mut self,
        network: &mut Network<'_, C>,
        meter: &mut Meter,
    ) -> Result<Option<Forgotten>, Exhausted> {
        let node = self.remove_least(2, meter, |kept, dropped| network.merge(kept, dropped))?;
        let arc = |index: usize| self.removed().get(index).map_or(Arc::NONE, |n| n.arc);
        Ok(node.map(|node| Forgotten {
            node,
            arcs: [arc(0), arc(1)],
        }))
    }
}
