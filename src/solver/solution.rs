//! The output: a life set, its calculation set and their cost.

use super::cost::cost_if;
use super::meter::BATCH;
use super::{Cost, Edge, Exhausted, Meter, Node, Operand, Problem};

/// A solver's answer. It can be reused, and means nothing after a call that failed.
///
/// A node or an edge that was not in the problem is in none of its sets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Solution<C> {
    pub(super) cost: C,
    pub(super) live: Vec<bool>,
    pub(super) calculated: Vec<bool>,
    pub(super) operands: [Vec<bool>; 2],
}

impl<C: Cost> Default for Solution<C> {
    fn default() -> Self {
        Self {
            cost: C::ZERO,
            live: Vec::new(),
            calculated: Vec::new(),
            operands: Default::default(),
        }
    }
}

impl<C: Cost> Solution<C> {
    /// The cost of all calculations and lifetimes.
    pub fn cost(&self) -> C {
        self.cost
    }

    /// Whether the temporary is live at `node`.
    pub fn is_live(&self, node: Node) -> bool {
        self.live.get(node.index()) == Some(&true)
    }

    /// Whether the expression is calculated on `edge`.
    pub fn is_calculated(&self, edge: Edge) -> bool {
        self.calculated.get(edge.index()) == Some(&true)
    }

    /// Whether `operand` is live at `node`. Only the extended solver says so of any node.
    pub fn is_operand_live(&self, operand: Operand, node: Node) -> bool {
        self.operands[operand as usize].get(node.index()) == Some(&true)
    }

    /// The nodes at which the temporary is live, in order.
    pub fn life_set(&self) -> impl Iterator<Item = Node> + '_ {
        members(&self.live).map(Node::new)
    }

    /// The edges on which the expression is calculated, in order.
    pub fn calculation_set(&self) -> impl Iterator<Item = Edge> + '_ {
        members(&self.calculated).map(Edge::new)
    }

    /// The nodes at which `operand` is live, in order.
    pub fn operand_life_set(&self, operand: Operand) -> impl Iterator<Item = Node> + '_ {
        members(&self.operands[operand as usize]).map(Node::new)
    }

    /// Starts with nothing live.
    pub(super) fn reset(&mut self, node_count: usize) {
        self.live.clear();
        self.live.resize(node_count, false);
        self.operands.iter_mut().for_each(Vec::clear);
    }

    /// Derives the calculation set and the cost from the life set.
    pub(super) fn price(
        &mut self,
        problem: &Problem<C>,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        let live = self.live.as_slice();
        let add_if = |sum: C, paid: bool, cost: C| sum.plus(cost_if(paid, cost));
        let lifetimes = live.iter().zip(&problem.lifetimes);
        let mut sum = lifetimes.fold(C::ZERO, |sum, (&live, &cost)| add_if(sum, live, cost));
        self.calculated.clear();
        for edges in problem.edges.chunks(BATCH) {
            meter.spend(1 + edges.len() / 4)?;
            self.calculated.extend(edges.iter().map(|edge| {
                let paid = problem.calculates(edge, live[edge.from.index()], live[edge.to.index()]);
                sum = add_if(sum, paid, edge.cost);
                paid
            }));
        }
        self.cost = sum;
        Ok(())
    }

    /// As `price`. Where the optimum saturates every life set ties, so the smallest is empty.
    pub(super) fn finish(
        &mut self,
        problem: &Problem<C>,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        self.price(problem, meter)?;
        if self.cost == C::MAX {
            self.live.fill(false);
            self.price(problem, meter)?;
        }
        Ok(())
    }
}

fn members(set: &[bool]) -> impl Iterator<Item = usize> + '_ {
    (0..set.len()).filter(|&index| set[index])
}
