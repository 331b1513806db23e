//! Poses variants of an expression's problem, and solves them.

use super::analysis::Analysis;
use super::lifetimes::Shortage;
use super::placement::Solved;
use super::pricing::{Pricing, Variant};
use super::region::{Point, Region};
use super::solving::{Method, Solving};
use super::{Expression, PlanContext, operands};
use crate::cost::{RegisterClass, Scale};
use crate::flow::{BlockId, Pressure};
use crate::model::Model;
use crate::solver::{Exhausted, Meter, Problem, Solution};
use crate::{Report, Technique};

#[derive(Default)]
pub(crate) struct Trials {
    /// Each loop's budget of registers, which the best candidates spend first.
    pressure: Pressure,
    shortages: Vec<Shortage>,
    /// By node.
    lifetimes: Vec<u64>,
    /// By link. `None` where it is forbidden.
    costs: Vec<Option<u64>>,
    solving: Solving,
    count: u32,
}

impl Trials {
    pub(crate) fn start_function(&mut self, model: &Model) {
        self.pressure.reset(&model.flow);
    }

    pub(crate) fn finish_function(&mut self, report: &mut Report) {
        let solving = &mut self.solving;
        report.width = solving.ranking.greatest_width.take();
        report.solved = std::mem::take(&mut self.count);
        report.times.decomposition = std::mem::take(&mut solving.ranking.time);
        report.times.solving = std::mem::take(&mut solving.time);
    }

    /// Of the variant that was solved last.
    pub(crate) fn solution(&self) -> &Solution<u64> {
        &self.solving.solution
    }

    pub(crate) fn solved<'a>(&'a self, cx: PlanContext<'a>, analysis: &'a Analysis) -> Solved<'a> {
        Solved {
            cx,
            expression: &analysis.expression,
            region: &analysis.region,
            anticipation: &analysis.anticipation,
            solution: self.solution(),
        }
    }

    /// Charges the loops that the expression's value is to live through.
    pub(crate) fn take_registers(
        &mut self,
        cx: PlanContext,
        expression: &Expression,
        live_in: &[BlockId],
    ) {
        let PlanContext { func, model, .. } = cx;
        let headed = |&block| model.flow.loops.headed_by(&model.flow.graph, block);
        for id in live_in.iter().filter_map(headed) {
            for &result in expression.results(&func.dfg) {
                let (class, count) = RegisterClass::of(func.dfg.value_type(result));
                self.pressure.hold(id, class, count);
            }
        }
    }

    /// Solves `variant`, and returns the gain if there is one worth having.
    pub(crate) fn solve(
        &mut self,
        cx: PlanContext,
        analysis: &Analysis,
        variant: Variant,
        meter: &mut Meter,
    ) -> Result<Option<f64>, Exhausted> {
        let (rules, region) = (cx.rules, &analysis.region);
        let scale = Scale::for_frequency(analysis.baseline.hottest);
        let pricing = Pricing {
            cx,
            expression: &analysis.expression,
            region,
            anticipation: &analysis.anticipation,
            baseline: &analysis.baseline,
            speculation: analysis.speculation,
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
        let allowed = self
            .costs
            .iter_mut()
            .zip(&region.links)
            .filter_map(|(cost, link)| {
                Some((
                    cost.as_mut()?,
                    matches!(region[link.to].point, Point::Use(_)),
                ))
            });
        let mut baseline = rules.noise.perturb(allowed, pricing.baseline_cost());
        let extension = &mut solving.extension;
        let operands = (rules.allows(Technique::OperandLifetimes)
            && !variant.splits_division
            && analysis.speculation.is_none())
        .then(|| operands::extend(cx, pricing.expression, region, shortages, extension))
        .flatten();

        // A forbidden link costs more than leaving all as it is, so no gain can include one.
        let forbidden = baseline
            .saturating_add(operands.unwrap_or(0))
            .saturating_add(1);
        self.count += 1;
        let mut solve = |lifetimes: &[u64], method| {
            pose(
                &mut solving.problem,
                region,
                lifetimes,
                &self.costs,
                forbidden,
            );
            solving.solve(region, method, meter)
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
