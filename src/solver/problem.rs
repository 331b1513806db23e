//! The input: a weighted graph, a use set and an invalidation set.

use super::Cost;

macro_rules! index_type {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub(super) u32);

        impl $name {
            /// The one with this index, which must fit in 32 bits.
            #[inline]
            pub fn new(index: usize) -> Self {
                Self(u32::try_from(index).expect("an index fits in 32 bits"))
            }

            /// Its position in the order of creation, from zero.
            #[inline]
            pub fn index(self) -> usize {
                self.0 as usize
            }
        }
    };
}

index_type! {
    /// A node of a graph.
    Node
}
index_type! {
    /// An edge of a [`Problem`].
    Edge
}

/// What a node is to the expression.
#[derive(Clone, Copy, Debug)]
pub(super) struct Role(u8);

impl Role {
    const USE: u8 = 1;
    const INVALIDATION: u8 = 2;
    const SOURCE: u8 = 4;
    const SINK: u8 = 8;

    #[inline]
    pub fn is_use(self) -> bool {
        self.0 & Self::USE != 0
    }

    #[inline]
    pub fn invalidates(self) -> bool {
        self.0 & (Self::INVALIDATION | Self::SOURCE | Self::SINK) != 0
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct WeightedEdge<C> {
    pub from: Node,
    pub to: Node,
    pub cost: C,
}

/// One expression's placement problem.
///
/// A solver chooses the *life set*: the nodes at which a temporary holds the expression. An edge is
/// then in the *calculation set* if its target is a use or live, and its origin is dead or
/// invalidating. The cost is that of those edges plus that of the live nodes.
///
/// Nodes without predecessors or without successors are always invalidating. A node that both uses
/// and invalidates does so in that order. Self-loops and parallel edges are allowed.
///
/// # Panics
///
/// Methods panic on a negative cost, and on a node that is not in the problem.
#[derive(Clone, Debug)]
pub struct Problem<C> {
    pub(super) lifetimes: Vec<C>,
    pub(super) roles: Vec<Role>,
    pub(super) edges: Vec<WeightedEdge<C>>,
}

impl<C: Cost> Default for Problem<C> {
    fn default() -> Self {
        Self::new()
    }
}

impl<C: Cost> Problem<C> {
    /// A problem without nodes.
    pub fn new() -> Self {
        Self {
            lifetimes: Vec::new(),
            roles: Vec::new(),
            edges: Vec::new(),
        }
    }

    /// Removes everything, and keeps the memory.
    pub fn clear(&mut self) {
        let Self {
            lifetimes,
            roles,
            edges,
        } = self;
        lifetimes.clear();
        roles.clear();
        edges.clear();
    }

    /// Adds a node, at which a live temporary costs `lifetime`.
    #[inline]
    pub fn add_node(&mut self, lifetime: C) -> Node {
        assert!(lifetime >= C::ZERO, "a lifetime cost is negative");
        self.lifetimes.push(lifetime);
        self.roles.push(Role(Role::SOURCE | Role::SINK));
        Node::new(self.roles.len() - 1)
    }

    /// Adds an edge, on which a calculation costs `cost`.
    #[inline]
    pub fn add_edge(&mut self, from: Node, to: Node, cost: C) -> Edge {
        assert!(cost >= C::ZERO, "an edge cost is negative");
        self.roles[from.index()].0 &= !Role::SINK;
        self.roles[to.index()].0 &= !Role::SOURCE;
        self.edges.push(WeightedEdge { from, to, cost });
        Edge::new(self.edges.len() - 1)
    }

    /// Says that `node` needs the expression's value.
    #[inline]
    pub fn add_use(&mut self, node: Node) {
        self.roles[node.index()].0 |= Role::USE;
    }

    /// Says that no value of the expression survives `node`.
    #[inline]
    pub fn add_invalidation(&mut self, node: Node) {
        self.roles[node.index()].0 |= Role::INVALIDATION;
    }

    /// Whether `node` is in the invalidation set, as sources and sinks always are.
    pub fn is_invalidating(&self, node: Node) -> bool {
        self.role(node).invalidates()
    }

    /// The number of nodes.
    pub fn node_count(&self) -> usize {
        self.roles.len()
    }

    /// The number of edges.
    pub fn edge_count(&self) -> usize {
        self.edges.len()
    }

    #[inline]
    pub(super) fn role(&self, node: Node) -> Role {
        self.roles[node.index()]
    }

    /// Whether `edge` is in the calculation set, given where the temporary is live.
    #[inline]
    pub(super) fn calculates(&self, edge: &WeightedEdge<C>, at_from: bool, at_to: bool) -> bool {
        (!at_from | self.role(edge.from).invalidates()) & (at_to | self.role(edge.to).is_use())
    }
}
