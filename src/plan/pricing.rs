//! The paper's edge costs: what computing the expression costs on each link of its region.

use super::anticipation::Anticipation;
use super::baseline::Baseline;
use super::placement::{Spot, spot_on};
use super::region::{Link, Passage, Point, Region};
use super::speculation::Speculation;
use super::{Expression, PlanContext};
use crate::cost::growth::FOOTPRINT;
use crate::cost::{Price, Scale};
use crate::flow::{BlockId, EdgeId, Graph};
use crate::solver::Node;
use cranelift_codegen::ir::Inst;

/// A variation of the problem.
#[derive(Clone, Copy, Default)]
pub(crate) struct Variant {
    /// Copies of a division are guarded and may go anywhere, and each use leaves a check behind.
    pub(crate) splits_division: bool,
}

pub(crate) struct Pricing<'a> {
    pub(crate) cx: PlanContext<'a>,
    pub(crate) expression: &'a Expression,
    pub(crate) region: &'a Region,
    pub(crate) anticipation: &'a Anticipation,
    pub(crate) baseline: &'a Baseline,
    pub(crate) speculation: Option<Speculation>,
    pub(crate) variant: Variant,
    pub(crate) scale: Scale,
}

impl Pricing<'_> {
    /// The cost of computing on `link`, or `None` where that is not allowed.
    pub(crate) fn link_cost(&self, link: &Link) -> Option<u64> {
        let graph = &self.cx.model.flow.graph;
        let site = &self.region[link.to];
        let (block, frequency, extra) = match (link.passage, site.point) {
            (Passage::Impassable, _) => return None,
            (_, Point::Supply(_)) => return Some(0),
            (_, Point::Use(inst)) => return Some(self.use_cost(link.to, inst)),
            (Passage::Within, _) => (site.block, graph[site.block].frequency, Price::FREE),
            (Passage::Edge(edge, _), _) => (
                graph[edge].from,
                graph[edge].frequency,
                self.split_price(edge),
            ),
        };
        let is_rash = self
            .speculation
            .is_some_and(|speculation| !speculation.allows(self.cx, block));
        if is_rash || !self.permits(link) || !self.may_sink_to(block) {
            return None;
        }
        let rules = self.cx.rules;
        let mut price = self.baseline.copy + self.baseline.stall_in(self.cx, block) + extra;
        if self.variant.splits_division {
            price = price + self.check_price();
        }
        let calls = graph[Graph::ENTRY].frequency;
        let charges_size = rules.weighs_lifetimes && rules.is_for_speed();
        let footprint = FOOTPRINT * calls.min(self.baseline.hottest) * f64::from(charges_size);
        // Of two equally fast placements, the one with fewer copies wins.
        Some(self.scale.cost(price.times(frequency + footprint)) + 1)
    }

    fn permits(&self, link: &Link) -> bool {
        self.variant.splits_division || self.anticipation.permits(self.region, link)
    }

    /// A guess at trip counts is no ground for sinking into a loop, unless the place is cold.
    pub(crate) fn may_sink_to(&self, block: BlockId) -> bool {
        let PlanContext { model, rules, .. } = self.cx;
        let (graph, home) = (&model.flow.graph, self.expression.home);
        let innermost = graph[block].innermost_loop.expand();
        !self.expression.sinks
            || innermost.is_none_or(|id| model.flow.loops.contains(graph, id, home))
            || rules.speculates && (rules.is_profiled || graph[block].is_cold)
    }

    fn use_cost(&self, node: Node, inst: Inst) -> u64 {
        let frequency = self.cx.model.flow.graph[self.region[node].block].frequency;
        self.scale.cost(if self.variant.splits_division {
            let division = self.cx.rules.price(&self.cx.func.dfg, inst);
            division.minus(self.check_price()).times(frequency)
        } else {
            self.baseline.costs[node.index() - 1]
        })
    }

    /// About what a division's guard costs, and as much as the check that it leaves behind.
    fn check_price(&self) -> Price {
        Price::whole(if self.expression.term.may_overflow() {
            3
        } else {
            1
        })
    }

    fn split_price(&self, edge: EdgeId) -> Price {
        let PlanContext { model, rules, .. } = self.cx;
        let (graph, info) = (&model.flow.graph, &model.flow.graph[edge]);
        // A block in front of a loop falls through into it.
        let is_preheader = model.flow.loops.headed_by(graph, info.to).is_some()
            && graph[info.from].order < graph[info.to].order;
        match spot_on(self.cx, edge) {
            Spot::Edge(_) if !is_preheader => rules.overheads.jump,
            Spot::Edge(_) | Spot::Before(_) => Price::FREE,
        }
    }

    /// What the solution must beat.
    pub(crate) fn baseline_cost(&self) -> u64 {
        if self.expression.sinks {
            return self.scale.cost(self.baseline.total);
        }
        let uses = self.expression.uses().zip(self.region.nodes());
        let costs = uses.map(|(occurrence, node)| self.use_cost(node, occurrence.inst));
        costs.fold(0, u64::saturating_add)
    }

    /// The gain below which an estimate is no reason to disturb the code.
    pub(crate) fn least_gain(&self) -> u64 {
        let PlanContext { rules, .. } = self.cx;
        if !rules.weighs_lifetimes {
            return 0;
        }
        let price = if self.expression.sinks {
            // Each operand beyond the first takes a register that the result did not.
            Price::whole(self.expression.term.leaves.len().max(1) as u16)
        } else {
            Price::sixteenths(4)
        };
        self.scale.cost(price.times(self.baseline.hottest))
    }
}
