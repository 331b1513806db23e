//! Poses one variant of an expression's problem, and solves it.

use super::pricing::{Pricing, Scale, Variant};
use super::region::{Point, Region};
use super::solving::Method;
use super::{PlanContext, Planner, operands};
use crate::Technique;
use crate::solver::{Exhausted, Meter, Problem};

impl Planner {
    /// Solves `variant`, and returns the gain if there is one worth having.
    pub(super) fn try_variant(
        &mut self,
        cx: PlanContext,
        variant: Variant,
        meter: &mut Meter,
    ) -> Result<Option<f64>, Exhausted> {
        let (graph, rules, region) = (&cx.model.graph, cx.rules, &self.region);
        let scale = Scale::for_frequency(self.baseline.hottest);
        let pricing = Pricing {
            cx,
            expression: &self.expression,
            region,
            anticipation: &self.anticipation,
            baseline: &self.baseline,
            speculation: self.speculation,
            variant,
            scale,
        };
        let solving = &mut self.solving;
        let (lifetimes, shortages) = (&mut self.lifetimes, &mut self.shortages);
        pricing.list_lifetimes(lifetimes, &mut self.pressure, shortages, meter)?;
        self.costs.clear();
        self.costs
            .extend(region.links.iter().map(|link| pricing.link_cost(link)));
        meter.spend(2 * region.links.len())?;
        let mut baseline = pricing.baseline_cost();
        if let Some(chaos) = &mut self.chaos {
            baseline = 1;
            for (cost, link) in self.costs.iter_mut().zip(&region.links) {
                let is_use = matches!(region[link.to].point, Point::Use(_));
                // As with real prices, no copy is free. Otherwise a sunk value could be made again
                // on an edge that passes it on, and the new block's jump would keep the old one.
                *cost = cost.map(|_| chaos.below(if is_use { 4000 } else { 1000 }).max(1));
                baseline += cost.filter(|_| is_use).unwrap_or(0);
            }
        }
        let extension = &mut solving.extension;
        let operands = (rules.allows(Technique::OperandLifetimes) && !variant.splits_division)
            .then(|| operands::extend(cx, &self.expression, region, shortages, extension))
            .flatten();

        // A forbidden link costs more than leaving all as it is, so no gain can include one.
        let forbidden = baseline
            .saturating_add(operands.unwrap_or(0))
            .saturating_add(1);
        self.solved += 1;
        let mut solve = |lifetimes: &[u64], method| {
            pose(
                &mut solving.problem,
                region,
                lifetimes,
                &self.costs,
                forbidden,
            );
            solving.solve(graph, region, method, meter)
        };
        if let Some(operands) = operands
            && solve(lifetimes, Method::Extended)?
        {
            baseline = baseline.saturating_add(operands);
        } else {
            for shortage in &self.shortages {
                lifetimes[shortage.node.index()] += shortage.spill;
            }
            solve(lifetimes, Method::Plain(rules.options.solver))?;
        }

        let solution = &solving.solution;
        let is_allowed = |index: usize| {
            let site = &region[region.links[index].to];
            let is_use = matches!(site.point, Point::Use(_));
            self.costs[index].is_some() && (!is_use || pricing.may_sink_to(site.block))
        };
        let gain = baseline.saturating_sub(solution.cost());
        let is_worthwhile = gain > pricing.least_gain()
            && (solution.calculation_set()).all(|edge| is_allowed(edge.index()));
        Ok(is_worthwhile.then(|| scale.amount(gain)))
    }
}

fn pose(
    problem: &mut Problem<u64>,
    region: &Region,
    lifetimes: &[u64],
    costs: &[Option<u64>],
    forbidden: u64,
) {
    problem.clear();
    for (site, &lifetime) in region.sites.iter().zip(lifetimes) {
        let node = problem.add_node(lifetime);
        if let Point::Use(_) = site.point {
            problem.add_use(node);
        }
    }
    for (link, cost) in region.links.iter().zip(costs) {
        problem.add_edge(link.from, link.to, cost.unwrap_or(forbidden));
    }
}
