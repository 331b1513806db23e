//! The paper's edge costs: what computing the expression costs on each link of its region.

use super::anticipation::Anticipation;
use super::baseline::Baseline;
use super::placement::{Spot, spot_on};
use super::region::{Link, Passage, Point, Region};
use super::speculation::Speculation;
use super::{Expression, PlanContext};
use crate::cost::Price;
use crate::cost::growth::FOOTPRINT;
use crate::model::{BlockId, EdgeId, Graph, LoopId};
use crate::solver::Node;
use cranelift_codegen::ir::Inst;

/// The solver's cost for one cycle at the hottest use. Counts below it stay exact.
const RESOLUTION: f64 = (1u64 << 32) as f64;
/// Leaves room to add up a region's costs.
const DEAREST: f64 = (1u64 << 46) as f64;

/// A variation of the problem.
#[derive(Clone, Copy, Default)]
pub(crate) struct Variant {
    /// Copies of a division are guarded and may go anywhere, and each use leaves a check behind.
    pub(crate) splits_division: bool,
    /// As if this loop's first iteration had been peeled: anything may be computed on entering it.
    pub(crate) peeled: Option<LoopId>,
}

/// Converts cycles or bytes to the solver's integers, by a power of two.
#[derive(Clone, Copy)]
pub(crate) struct Scale(f64);

impl Scale {
    pub(crate) fn for_frequency(hottest: f64) -> Self {
        const EXPONENT: u64 = 0x7ff << 52;
        let power = f64::from_bits(hottest.to_bits() & EXPONENT);
        Self(RESOLUTION / power.max(1e-250))
    }

    pub(crate) fn cost(self, amount: f64) -> u64 {
        (amount * self.0).min(DEAREST) as u64
    }

    pub(crate) fn amount(self, cost: u64) -> f64 {
        cost as f64 / self.0
    }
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
        let graph = &self.cx.model.graph;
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
        let (model, site) = (self.cx.model, &self.region[link.to]);
        let enters_peeled_loop = match (self.variant.peeled, link.passage) {
            (Some(id), Passage::Edge(edge, _)) => {
                site.block == model.loops[id].header
                    && !(model.loops).contains(&model.graph, id, model.graph[edge].from)
            }
            _ => false,
        };
        self.variant.splits_division
            || enters_peeled_loop
            || self.anticipation.permits(self.region, link)
    }

    /// A guess at trip counts is no ground for sinking into a loop, unless the place is cold.
    pub(crate) fn may_sink_to(&self, block: BlockId) -> bool {
        let PlanContext { model, rules, .. } = self.cx;
        let (graph, home) = (&model.graph, self.expression.home);
        let innermost = graph[block].innermost_loop.expand();
        !self.expression.sinks
            || innermost.is_none_or(|id| model.loops.contains(graph, id, home))
            || rules.speculates && (rules.is_profiled || graph[block].is_cold)
    }

    fn use_cost(&self, node: Node, inst: Inst) -> u64 {
        let frequency = self.cx.model.graph[self.region[node].block].frequency;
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
        let (graph, info) = (&model.graph, &model.graph[edge]);
        // A block in front of a loop falls through into it.
        let is_preheader = model.loops.headed_by(graph, info.to).is_some()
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
