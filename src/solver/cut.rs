//! The minimum cut (MC-PRE), by first-in first-out push-relabel with global relabelling.
//!
//! What a node costs when live is its excess, and what it costs when dead is its demand. Once no
//! excess can reach a demand, the nodes that still can are the smallest optimal life set. A preflow
//! is enough for that, so excess is never sent back.

use super::network::{Arc, Network};
use super::{Cost, Exhausted, Meter, Node};
use bumpalo::Bump;

/// The distance of a node that can reach no demand.
const CUT_OFF: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Vertex {
    first: Arc,
    /// No arc before this one leads downhill.
    current: Arc,
    /// A lower bound on the number of arcs to a demand.
    distance: u32,
}

struct Flow<'a, 'n, C> {
    network: &'a mut Network<'n, C>,
    nodes: &'a [Node],
    vertices: &'a mut [Vertex],
    next: &'a [Arc],
    /// The nodes with excess, in a ring whose size is a power of two.
    active: &'a mut [Node],
    front: usize,
    back: usize,
    reached: &'a mut [Node],
}

/// Chooses the states of the open nodes.
pub(super) fn solve<C: Cost>(
    arena: &Bump,
    network: &mut Network<'_, C>,
    meter: &mut Meter,
    live: &mut [bool],
) -> Result<(), Exhausted> {
    let mut flow = Flow::new(arena, network, meter)?;
    while flow.measure_distances(meter)? {
        // Local relabelling lifts stranded excess only slowly, so it gets about as much work as a
        // fresh measurement takes.
        let mut allowance = 2 * flow.nodes.len();
        while flow.front != flow.back && allowance > 0 {
            let node = flow.active[flow.front & (flow.active.len() - 1)];
            flow.front += 1;
            allowance = allowance.saturating_sub(flow.discharge(node, meter)?);
        }
    }
    for node in flow.nodes {
        live[node.index()] = flow.vertices[node.index()].distance != CUT_OFF;
    }
    Ok(())
}

impl<'a, 'n, C: Cost> Flow<'a, 'n, C> {
    fn new(
        arena: &'a Bump,
        network: &'a mut Network<'n, C>,
        meter: &mut Meter,
    ) -> Result<Self, Exhausted> {
        meter.spend(3 + network.open.len() / 4 + network.fresh.index() / 8)?;
        let isolated = Vertex {
            first: Arc::NONE,
            current: Arc::NONE,
            distance: CUT_OFF,
        };
        let vertices = arena.alloc_slice_fill_copy(network.open.len(), isolated);
        let next = arena.alloc_slice_fill_copy(network.fresh.index(), Arc::NONE);
        for arc in network.links() {
            if let Some([tail, head]) = network.open_ends(arc) {
                for (arc, tail) in [(arc, tail), (arc.reverse(), head)] {
                    next[arc.index()] = std::mem::replace(&mut vertices[tail.index()].first, arc);
                }
            }
        }
        let nodes = arena.alloc_slice_fill_copy(network.open_count, Node(0));
        for (slot, node) in nodes.iter_mut().zip(network.open_nodes()) {
            *slot = node;
        }
        for node in &*nodes {
            network.bias[node.index()] = network.bias[node.index()].net();
        }
        Ok(Self {
            active: arena.alloc_slice_fill_copy(nodes.len().next_power_of_two(), Node(0)),
            reached: arena.alloc_slice_fill_copy(nodes.len(), Node(0)),
            network,
            nodes,
            vertices,
            next,
            front: 0,
            back: 0,
        })
    }

    /// Searches backwards from the demands. Returns whether any excess can reach one.
    fn measure_distances(&mut self, meter: &mut Meter) -> Result<bool, Exhausted> {
        meter.spend(1 + self.nodes.len() / 4)?;
        let mut count = 0;
        for &node in self.nodes {
            let demands = self.network.bias[node.index()].dead > C::ZERO;
            let vertex = &mut self.vertices[node.index()];
            vertex.current = vertex.first;
            vertex.distance = if demands { 0 } else { CUT_OFF };
            self.reached[count] = node;
            count += usize::from(demands);
        }
        let mut done = 0;
        while done < count {
            let vertex = self.vertices[self.reached[done].index()];
            done += 1;
            let (mut arc, mut arcs) = (vertex.first, 0);
            while arc != Arc::NONE {
                let head = self.network.head(arc);
                let distance = &mut self.vertices[head.index()].distance;
                if *distance == CUT_OFF && self.network.cost(arc.reverse()) > C::ZERO {
                    *distance = vertex.distance + 1;
                    self.reached[count] = head;
                    count += 1;
                }
                (arc, arcs) = (self.next[arc.index()], arcs + 1);
            }
            meter.spend(1 + arcs / 4)?;
        }
        // Farthest first, so that excess gathers on its way and moves as one.
        (self.front, self.back) = (0, 0);
        for &node in self.reached[..count].iter().rev() {
            self.active[self.back] = node;
            self.back += usize::from(self.network.bias[node.index()].live > C::ZERO);
        }
        Ok(self.back > 0)
    }

    /// Pushes all the excess of `node` that can go. Returns the work spent on relabelling.
    fn discharge(&mut self, node: Node, meter: &mut Meter) -> Result<usize, Exhausted> {
        let Vertex {
            first,
            mut current,
            mut distance,
        } = self.vertices[node.index()];
        let mut relabelling = 0;
        while distance != CUT_OFF {
            if current == Arc::NONE {
                let (lowest, arcs) = self.lowest_neighbour(first);
                meter.spend(1 + arcs / 2)?;
                relabelling += 2 + arcs;
                let in_reach = (lowest as usize) < self.nodes.len();
                (current, distance) = (first, if in_reach { lowest + 1 } else { CUT_OFF });
                continue;
            }
            let head = self.network.head(current);
            if self.vertices[head.index()].distance < distance
                && self.network.cost(current) > C::ZERO
            {
                meter.spend(1)?;
                if self.push(node, current, head) {
                    break;
                }
            }
            current = self.next[current.index()];
        }
        self.vertices[node.index()] = Vertex {
            first,
            current,
            distance,
        };
        Ok(relabelling)
    }

    /// The least distance across the unsaturated arcs of a list, and the list's length.
    fn lowest_neighbour(&self, mut arc: Arc) -> (u32, usize) {
        let (mut lowest, mut arcs) = (CUT_OFF, 0);
        while arc != Arc::NONE {
            if self.network.cost(arc) > C::ZERO {
                lowest = lowest.min(self.vertices[self.network.head(arc).index()].distance);
            }
            (arc, arcs) = (self.next[arc.index()], arcs + 1);
        }
        (lowest, arcs)
    }

    /// Returns whether `tail` is rid of its excess.
    fn push(&mut self, tail: Node, arc: Arc, head: Node) -> bool {
        let network = &mut *self.network;
        let excess = network.bias[tail.index()].live;
        let amount = excess.min(network.cost(arc));
        network.bias[tail.index()].live = excess.minus(amount);
        network.costs[arc.index()] = network.cost(arc).minus(amount);
        network.raise(arc.reverse(), amount);
        let bias = &mut network.bias[head.index()];
        let was_idle = bias.live == C::ZERO;
        bias.live = bias.live.plus(amount);
        *bias = bias.net();
        if was_idle && bias.live > C::ZERO {
            self.active[self.back & (self.active.len() - 1)] = head;
            self.back += 1;
        }
        amount == excess
    }
}
