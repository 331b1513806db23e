//! Problems as plain data, and the paper's objective written out directly.

use fastrand::Rng;
use lospre::solver::{Cost, Decomposition, Meter, Node, Problem};

#[derive(Clone, Debug)]
pub struct Graph<C> {
    pub lifetimes: Vec<C>,
    pub edges: Vec<(usize, usize, C)>,
    pub uses: Vec<usize>,
    pub invalidations: Vec<usize>,
}

impl<C: Cost> Graph<C> {
    /// Mostly a path with short jumps, like a function, plus up to `tangle` arbitrary edges.
    pub fn random(rng: &mut Rng, nodes: usize, tangle: usize, cost: fn(&mut Rng) -> C) -> Self {
        let mut ends = Vec::new();
        for node in 1..nodes {
            ends.push((node.saturating_sub(rng.usize(1..3)), node));
            if rng.bool() {
                ends.push((node, (node + rng.usize(..6)).saturating_sub(3) % nodes));
            }
        }
        ends.extend((0..rng.usize(..=tangle)).map(|_| (rng.usize(..nodes), rng.usize(..nodes))));
        let (use_odds, invalidation_odds) = (rng.u8(2..9), rng.u8(3..20));
        Self {
            lifetimes: (0..nodes).map(|_| cost(rng).min(cost(rng))).collect(),
            edges: ends
                .iter()
                .map(|&(a, b)| (a, b, cost(rng).max(cost(rng))))
                .collect(),
            uses: (0..nodes).filter(|_| rng.u8(..use_odds) == 0).collect(),
            invalidations: (0..nodes)
                .filter(|_| rng.u8(..invalidation_odds) == 0)
                .collect(),
        }
    }

    pub fn problem(&self) -> Problem<C> {
        let mut problem = Problem::new();
        for &lifetime in &self.lifetimes {
            problem.add_node(lifetime);
        }
        for &(from, to, cost) in &self.edges {
            problem.add_edge(Node::new(from), Node::new(to), cost);
        }
        for &node in &self.uses {
            problem.add_use(Node::new(node));
        }
        for &node in &self.invalidations {
            problem.add_invalidation(Node::new(node));
        }
        problem
    }

    pub fn decomposition(&self) -> Decomposition {
        let edges = self.edges.iter().map(|e| (Node::new(e.0), Node::new(e.1)));
        let mut decomposition = Decomposition::default();
        decomposition
            .compute(self.lifetimes.len(), edges, &mut Meter::unlimited())
            .unwrap();
        decomposition
    }

    /// The use set and the invalidation set of a small graph, a bit for each node.
    pub fn masks(&self) -> (u32, u32) {
        let origins = mask(self.edges.iter().map(|edge| edge.0));
        let targets = mask(self.edges.iter().map(|edge| edge.1));
        let invalid = mask(self.invalidations.iter().copied()) | !origins | !targets;
        (mask(self.uses.iter().copied()), invalid)
    }

    /// The calculation set and the cost of a life set.
    pub fn evaluate(&self, (uses, invalid): (u32, u32), live: u32) -> (Vec<usize>, C) {
        let calculated: Vec<_> = (0..self.edges.len())
            .filter(|&edge| !has(live & !invalid, self.edges[edge].0))
            .filter(|&edge| has(live | uses, self.edges[edge].1))
            .collect();
        let lifetimes = (0..self.lifetimes.len()).filter(|&node| has(live, node));
        let cost = (calculated.iter().map(|&edge| self.edges[edge].2))
            .chain(lifetimes.map(|node| self.lifetimes[node]))
            .fold(C::ZERO, C::plus);
        (calculated, cost)
    }
}

pub fn mask(members: impl Iterator<Item = usize>) -> u32 {
    members.fold(0, |set, member| set | 1 << member)
}

pub fn has(set: u32, member: usize) -> bool {
    set >> member & 1 != 0
}
