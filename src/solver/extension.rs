//! The further input of extended lifetime optimality.

use super::{Cost, Node};

/// An operand of the expression.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Operand {
    /// The first operand.
    Left,
    /// The second operand.
    Right,
}

impl Operand {
    /// Both operands.
    pub const BOTH: [Self; 2] = [Self::Left, Self::Right];
}

/// What an [`Extension`] says of one node.
#[derive(Clone, Copy, Debug)]
pub(super) struct Site<C> {
    /// Indexed by the bits of the temporary (lowest), the left operand and the right operand.
    costs: [C; 8],
    pub defines: [bool; 2],
    pub needs: [bool; 2],
}

impl<C: Cost> Site<C> {
    const BLANK: Self = Self {
        costs: [C::ZERO; 8],
        defines: [false; 2],
        needs: [false; 2],
    };

    pub fn cost(&self, [temporary, left, right]: [bool; 3]) -> C {
        self.costs[usize::from(temporary) | usize::from(left) << 1 | usize::from(right) << 2]
    }

    /// Whether the cost ever changes with the state of `operand`.
    pub fn depends_on(&self, operand: Operand) -> bool {
        (0..8).any(|cell| self.costs[cell] != self.costs[cell | 2 << operand as usize])
    }

    /// Whether a live temporary ever costs less than a dead one.
    pub fn rewards_temporary(&self) -> bool {
        (0..8).any(|cell| self.costs[cell | 1] < self.costs[cell])
    }
}

/// Brings the lifetimes of an expression's operands into a [`Problem`](super::Problem).
///
/// An operand must be live at each node that needs it, at the origin of each edge that calculates
/// the expression, and at all predecessors of a node where it is live, unless that node defines it.
/// Sources define both operands. A definition does not invalidate the expression by itself.
///
/// Nodes that are never named cost nothing more.
#[derive(Clone, Debug)]
pub struct Extension<C> {
    sites: Vec<Site<C>>,
}

impl<C: Cost> Default for Extension<C> {
    fn default() -> Self {
        Self { sites: Vec::new() }
    }
}

impl<C: Cost> Extension<C> {
    /// Removes everything, and keeps the memory.
    pub fn clear(&mut self) {
        self.sites.clear();
    }

    /// Sets what `node` costs beyond its plain lifetime cost, as a function of whether the
    /// temporary, the left operand and the right operand are live there.
    ///
    /// # Panics
    ///
    /// If a cost is negative.
    pub fn set_lifetime(&mut self, node: Node, cost: impl Fn(bool, bool, bool) -> C) {
        let costs = std::array::from_fn(|cell| cost(cell & 1 != 0, cell & 2 != 0, cell & 4 != 0));
        assert!(
            costs.iter().all(|&cost| cost >= C::ZERO),
            "a lifetime cost is negative"
        );
        self.site_mut(node).costs = costs;
    }

    /// Says that `node` defines `operand`, so that being live there asks nothing of earlier nodes.
    pub fn add_definition(&mut self, operand: Operand, node: Node) {
        self.site_mut(node).defines[operand as usize] = true;
    }

    /// Says that `operand` is live at `node` for another use, which follows any definition there.
    pub fn add_need(&mut self, operand: Operand, node: Node) {
        self.site_mut(node).needs[operand as usize] = true;
    }

    pub(super) fn site(&self, node: Node) -> Site<C> {
        self.sites.get(node.index()).copied().unwrap_or(Site::BLANK)
    }

    fn site_mut(&mut self, node: Node) -> &mut Site<C> {
        if self.sites.len() <= node.index() {
            self.sites.resize(node.index() + 1, Site::BLANK);
        }
        &mut self.sites[node.index()]
    }
}
