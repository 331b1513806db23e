//! The part of the function that an expression can occupy, found by walking back from its uses.
//!
//! A block has a node for its entry and one for its exit, so that a computation inside it costs one
//! copy. Behind a block parameter the walk goes on with the edge's arguments as leaves. A block
//! that is met with several sets of leaves gets nodes for each: they are different temporaries.

mod walk;

use super::{Expression, PlanContext};
use crate::flow::{BlockId, EdgeId, Order};
use crate::memory::Footprint;
use crate::model::Leaves;
use crate::solver::{Exhausted, Meter, Node};
use cranelift_codegen::entity::{EntityRef, PrimaryMap, entity_impl};
use cranelift_codegen::ir::Inst;
use std::ops::{Index, Range};
use walk::Walk;

/// How many sets of leaves are followed through one block.
const MOST_BINDINGS_IN_A_BLOCK: usize = 3;

/// The term over one set of leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct BindingId(u32);
entity_impl!(BindingId);

impl BindingId {
    /// The leaves that the uses have.
    pub(crate) const OWN: Self = Self(0);
}

pub(crate) struct Binding {
    pub(crate) leaves: Leaves,
    occurrences: Range<usize>,
    /// Made when a store or a call is first met.
    footprint: Option<Footprint>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Point {
    /// Stands for every place where the value is not to be had: the paper's invalidation set.
    Source,
    Entry,
    /// Just before the terminator.
    Exit,
    Use(Inst),
    /// An instruction that stays, and whose value can be reused.
    Supply(Inst),
}

pub(crate) struct Site {
    pub(crate) point: Point,
    pub(crate) block: BlockId,
    pub(crate) binding: BindingId,
    /// Whether a value held from here on crosses a call before the next site in the block.
    pub(crate) crosses_call: bool,
    links: Range<usize>,
    /// The block's exit for another binding.
    sibling: Option<Node>,
}

/// Where a link would compute the expression.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Passage {
    /// At the use, supply or exit to which it leads.
    Within,
    Edge(EdgeId, BindingId),
    /// Nowhere: an operand has no name on this edge.
    Impassable,
}

/// An edge of the paper's graph.
#[derive(Clone, Copy)]
pub(crate) struct Link {
    pub(crate) from: Node,
    pub(crate) to: Node,
    pub(crate) passage: Passage,
    /// An effect on the way, in front of which the expression may not be inserted.
    pub(crate) barrier: Option<Inst>,
}

#[derive(Default)]
pub(crate) struct Region {
    /// Indexed by `Node`. The source is first, and the uses follow in order.
    pub(crate) sites: Vec<Site>,
    /// Indexed by the solver's `Edge`.
    pub(crate) links: Vec<Link>,
    pub(crate) bindings: PrimaryMap<BindingId, Binding>,
    /// Whether any value might be used twice. If none might, no move saves time.
    pub(crate) has_redundancy: bool,
    /// Whether the walk ended at the header of a polled loop.
    pub(crate) meets_poll: bool,
    /// Blocks that end the walk, with the instruction that does so.
    pub(crate) invalidations: Vec<(BlockId, Inst)>,
    /// By block: its latest exit node, if the stamp is this region's.
    exits: Vec<(u64, Node)>,
    stamp: u64,
    /// By occurrence.
    nodes: Vec<Option<Node>>,
}

impl Region {
    pub(crate) fn source() -> Node {
        Node::new(0)
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = Node> + use<> {
        (1..self.sites.len()).map(Node::new)
    }

    /// The indices of the links into `node`. An entry has one for each predecessor, in order.
    pub(crate) fn links_into(&self, node: Node) -> Range<usize> {
        self[node].links.clone()
    }

    /// Whether the occurrence at `index` is a use that could take its value from elsewhere.
    pub(crate) fn may_replace(&self, index: usize) -> bool {
        let used = self.nodes[index].filter(|&node| matches!(self[node].point, Point::Use(_)));
        used.is_some_and(|node| self.links[self.links_into(node).start].from != Self::source())
    }

    /// Maps the region. The walk goes no further up than the blocks at `ceiling`.
    pub(crate) fn map(
        &mut self,
        cx: PlanContext,
        expression: &mut Expression,
        ceiling: Order,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        self.start(cx, expression);
        let mut walk = Walk {
            region: self,
            expression,
            cx,
            ceiling,
            meter,
        };
        let mut next = 1;
        while next < walk.region.sites.len() {
            let first_link = walk.region.links.len();
            walk.link(Node::new(next))?;
            walk.region.sites[next].links = first_link..walk.region.links.len();
            next += 1;
        }
        Ok(())
    }

    fn start(&mut self, cx: PlanContext, expression: &Expression) {
        self.sites.clear();
        self.links.clear();
        self.bindings.clear();
        self.invalidations.clear();
        self.nodes.clear();
        (self.has_redundancy, self.meets_poll) = (false, false);
        self.stamp += 1;
        if self.exits.len() < cx.model.flow.graph.len() {
            self.exits
                .resize(cx.model.flow.graph.len(), (0, Self::source()));
        }
        self.bindings.push(Binding {
            leaves: expression.term.leaves.clone(),
            occurrences: expression.own.clone(),
            footprint: None,
        });
        self.add_site(Point::Source, expression.home, BindingId::OWN);
        for occurrence in &expression.occurrences {
            let point = Point::Use(occurrence.inst);
            let is_use = occurrence.is_use;
            let node = is_use.then(|| self.add_site(point, occurrence.block, BindingId::OWN));
            self.nodes.push(node);
        }
    }

    fn add_site(&mut self, point: Point, block: BlockId, binding: BindingId) -> Node {
        self.sites.push(Site {
            point,
            block,
            binding,
            crosses_call: false,
            links: 0..0,
            sibling: None,
        });
        Node::new(self.sites.len() - 1)
    }

    fn add_link(&mut self, from: Node, to: Node, passage: Passage, barrier: Option<Inst>) {
        self.links.push(Link {
            from,
            to,
            passage,
            barrier,
        });
    }

    /// The block's exit node for `binding`, unless the block has too many.
    fn exit(&mut self, block: BlockId, binding: BindingId) -> Option<Node> {
        let (stamp, latest) = self.exits[block.index()];
        let latest = (stamp == self.stamp).then_some(latest);
        let mut count = 0;
        for node in std::iter::successors(latest, |&node| self[node].sibling) {
            if self[node].binding == binding {
                return Some(node);
            }
            count += 1;
        }
        (count < MOST_BINDINGS_IN_A_BLOCK).then(|| {
            let node = self.add_site(Point::Exit, block, binding);
            self.sites[node.index()].sibling = latest;
            self.exits[block.index()] = (self.stamp, node);
            node
        })
    }
}

impl Index<Node> for Region {
    type Output = Site;
    fn index(&self, node: Node) -> &Site {
        &self.sites[node.index()]
    }
}
