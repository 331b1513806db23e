//! An undirected graph that gives up its nodes in order of least degree.
//!
//! Degrees are never counted in full, or a hub would make that quadratic. Each node waits in the
//! queue of a lower bound on its degree. When its turn comes, its list is read just far enough to
//! confirm or raise the bound, and stale and parallel arcs are dropped on the way.

use super::network::Arc;
use super::{Exhausted, Meter, Node};

/// The greatest degree at which a node can be removed.
pub(super) const MAX_DEGREE: usize = 12;

/// How far past its bound a node's neighbours are counted, to spare it the next look.
const LOOKAHEAD: usize = 2;

/// The bound of a node that is not in the graph.
const ABSENT: u8 = u8::MAX;

/// The head of an arc that is waiting to be dropped from its list.
const STALE: Node = Node(u32::MAX);

#[derive(Clone, Copy, Debug)]
struct Entry {
    head: Node,
    next: Arc,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Neighbour {
    pub node: Node,
    pub arc: Arc,
}

#[derive(Clone, Debug, Default)]
pub(super) struct MinDegree {
    first: Vec<Arc>,
    entries: Vec<Entry>,
    bounds: Vec<u8>,
    /// Nodes by bound. An entry whose node has another bound by now is skipped.
    queues: [Vec<Node>; MAX_DEGREE + LOOKAHEAD + 1],
    /// No queue below this one has an entry.
    lowest: usize,
    /// Degrees up to this count as equal. It rises from one to two when no leaf is left: from then
    /// on, removing a node of degree two cannot add to the width.
    floor: usize,
    found: Vec<Neighbour>,
}

impl MinDegree {
    pub fn reset(&mut self, node_count: usize) {
        let Self {
            first,
            entries,
            bounds,
            queues,
            lowest: _,
            floor: _,
            found: _,
        } = self;
        first.clear();
        first.resize(node_count, Arc::NONE);
        let unused = Entry {
            head: STALE,
            next: Arc::NONE,
        };
        entries.clear();
        entries.resize(Arc::FIRST.index(), unused);
        bounds.clear();
        bounds.resize(node_count, ABSENT);
        queues.iter_mut().for_each(Vec::clear);
    }

    /// Links two different nodes, whether or not they are linked already.
    #[inline]
    pub fn connect(&mut self, tail: Node, head: Node) -> Arc {
        let arc = Arc(self.entries.len() as u32);
        let mut entry = |arc, tail: Node, head| Entry {
            head,
            next: std::mem::replace(&mut self.first[tail.index()], arc),
        };
        let pair = [entry(arc, tail, head), entry(arc.reverse(), head, tail)];
        self.entries.extend_from_slice(&pair);
        arc
    }

    /// Names the nodes to remove, which include all linked ones. `floor` is one or two.
    pub fn enqueue(&mut self, nodes: impl Iterator<Item = Node>, floor: usize) {
        (self.floor, self.lowest) = (floor, floor);
        nodes.for_each(|node| self.set_bound(node, floor));
    }

    /// Removes a node of least degree, unless that is above `limit`.
    #[inline]
    pub fn remove_least(
        &mut self,
        limit: usize,
        meter: &mut Meter,
        mut merge: impl FnMut(Arc, Arc),
    ) -> Result<Option<Node>, Exhausted> {
        while self.lowest <= limit {
            let bound = self.lowest;
            let Some(node) = self.queues[bound].pop() else {
                self.lowest += 1;
                self.floor = 2;
                continue;
            };
            if usize::from(self.bounds[node.index()]) != bound {
                continue;
            }
            self.find_neighbours(node, bound + LOOKAHEAD, meter, &mut merge)?;
            meter.spend(1 + self.found.len() * self.found.len() / 8)?;
            if self.found.len() <= bound {
                self.detach(node);
                return Ok(Some(node));
            }
            self.set_bound(node, self.found.len());
        }
        Ok(None)
    }

    /// The neighbours of the node that was just removed.
    #[inline]
    pub fn removed(&self) -> &[Neighbour] {
        &self.found
    }

    /// Links the neighbours of the node that was just removed to one another.
    #[inline]
    pub fn fill(&mut self) {
        for later in 1..self.found.len() {
            for earlier in 0..later {
                self.connect(self.found[earlier].node, self.found[later].node);
            }
        }
    }

    pub fn remaining(&self) -> impl Iterator<Item = Node> {
        (0..self.bounds.len() as u32)
            .map(Node)
            .filter(|node| self.bounds[node.index()] != ABSENT)
    }

    #[inline]
    fn set_bound(&mut self, node: Node, bound: usize) {
        self.bounds[node.index()] = bound as u8;
        self.queues[bound].push(node);
    }

    #[inline]
    fn find_neighbours(
        &mut self,
        node: Node,
        enough: usize,
        meter: &mut Meter,
        merge: &mut impl FnMut(Arc, Arc),
    ) -> Result<(), Exhausted> {
        self.found.clear();
        let mut arc = self.first[node.index()];
        while arc != Arc::NONE && self.found.len() < enough {
            let Entry { head, next } = self.entries[arc.index()];
            let parallel = self.found.iter().find(|known| known.node == head);
            if let Some(known) = parallel {
                merge(known.arc, arc);
                self.entries[arc.reverse().index()].head = STALE;
            }
            if head == STALE || parallel.is_some() {
                meter.spend(1)?;
                match self.found.last() {
                    Some(previous) => self.entries[previous.arc.index()].next = next,
                    None => self.first[node.index()] = next,
                }
            } else {
                self.found.push(Neighbour { node: head, arc });
            }
            arc = next;
        }
        Ok(())
    }

    #[inline]
    fn detach(&mut self, node: Node) {
        self.bounds[node.index()] = ABSENT;
        for index in 0..self.found.len() {
            let Neighbour { node, arc } = self.found[index];
            self.entries[arc.reverse().index()].head = STALE;
            let bound = usize::from(self.bounds[node.index()]);
            if bound > self.floor {
                self.set_bound(node, bound - 1);
                self.lowest = self.lowest.min(bound - 1);
            }
        }
    }
}
