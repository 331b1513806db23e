//! Decides where one expression goes: maps its region, prices it, and asks the solver.

mod anticipation;
mod baseline;
mod ceiling;
mod chaos;
mod expression;
mod lifetimes;
mod operands;
mod placement;
mod pricing;
mod region;
mod remarks;
mod reshaping;
mod solving;
mod speculation;
mod trial;
mod worklist;

pub(crate) use expression::{Expression, PlanContext};
pub(crate) use placement::{Insertion, Placement, Provider, Spot};
pub(crate) use reshaping::{Request, Reshaping};

use crate::model::{
    Candidate, Graph, Hazard, Kind, Model, Opportunity, Pressure, RegisterClass, Rules,
};
use crate::solver::{Exhausted, Meter};
use crate::{Report, SolverChoice, Technique};
use chaos::Chaos;
use cranelift_codegen::ir::Function;
use pricing::Variant;

/// Outside loops, a candidate must promise this share of the least significant price, for each call.
const LEAST_SHARE: f64 = 0.25;

/// How far the run has come.
#[derive(Clone, Copy)]
pub(crate) struct Round {
    pub(crate) is_first: bool,
    pub(crate) is_last: bool,
}

#[derive(Default)]
pub(crate) struct Planner {
    /// With `placement`: the plan, after `plan` has said that there is one.
    pub(crate) expression: Expression,
    pub(crate) placement: Placement,
    worklist: worklist::Worklist,
    region: region::Region,
    anticipation: anticipation::Anticipation,
    baseline: baseline::Baseline,
    allowances: speculation::Allowances,
    speculation: Option<speculation::Speculation>,
    shortages: Vec<lifetimes::Shortage>,
    /// By node.
    lifetimes: Vec<u64>,
    /// By link. `None` where it is forbidden.
    costs: Vec<Option<u64>>,
    solving: solving::Solving,
    pressure: Pressure,
    requests: reshaping::Requests,
    remarks: remarks::Remarks,
    chaos: Option<Chaos>,
    solved: u32,
}

impl Planner {
    pub(crate) fn start_function(&mut self, func: &Function, rules: &Rules) {
        self.remarks.originals = func.dfg.num_insts();
        self.chaos = rules.chaos.map(Chaos);
        self.allowances.clear();
        self.solving.decomposition.forget();
    }

    pub(crate) fn start_round(&mut self, model: &Model, rules: &Rules, round: Round) {
        self.worklist.clear();
        self.pressure.reset(model);
        self.solving.decomposition.forget();
        self.requests.clear();
        self.requests.are_heard = rules.allows(Technique::LoopPeeling) && !round.is_last;
        self.requests.may_rotate = self.requests.are_heard && round.is_first;
    }

    /// Writes the planner's part of the report, and is ready for the next function.
    pub(crate) fn finish_function(&mut self, func: &Function, report: &mut Report) {
        let solving = &mut self.solving;
        report.width = solving.decomposition.width();
        report.solved = std::mem::take(&mut self.solved);
        report.times.decomposition = std::mem::take(&mut solving.decomposition.time);
        report.times.solving = std::mem::take(&mut solving.time);
        report.remarks = self.remarks.take(func);
    }

    /// Takes the model's new candidates, and returns the most valuable one that is left.
    pub(crate) fn next_candidate(
        &mut self,
        func: &Function,
        model: &mut Model,
        rules: &Rules,
    ) -> Option<Candidate> {
        self.schedule(func, model, rules);
        self.worklist.pop().or_else(|| {
            self.worklist.take_unblocked(&mut model.candidates);
            self.schedule(func, model, rules);
            self.worklist.pop()
        })
    }

    fn schedule(&mut self, func: &Function, model: &mut Model, rules: &Rules) {
        let mut candidates = std::mem::take(&mut model.candidates);
        let (graph, cx) = (&model.graph, PlanContext { func, model, rules });
        let least = rules
            .significant
            .times(LEAST_SHARE * graph[Graph::ENTRY].frequency);
        for candidate in candidates.drain(..) {
            let Some(block) = graph.block_of(func, candidate.inst) else {
                continue;
            };
            let mut weight = candidate.weight;
            // Whatever goes first gets the registers, and in a small loop they decide its speed.
            if model.loops.is_in_small_loop(graph, block) {
                weight = weight + baseline::follower_price(cx, candidate.inst, block);
            }
            let worth = weight.times(graph[block].frequency);
            if let Some(chaos) = &mut self.chaos {
                // Pure instructions are so many that they would use up the budget.
                if Kind::of(&func.dfg, &func.dfg.insts[candidate.inst]) != Kind::Pure
                    || chaos.one_in(4)
                {
                    self.worklist.push(candidate, chaos.below(1000) as f64);
                }
            } else if graph[block].innermost_loop.is_some()
                || worth >= least && (rules.is_thorough() || candidate.weight >= rules.significant)
            {
                self.worklist.push(candidate, worth);
            }
        }
        model.candidates = candidates;
    }

    /// Plans the expression at `candidate`, and tells whether it is to move.
    pub(crate) fn plan(
        &mut self,
        cx: PlanContext,
        candidate: Candidate,
        meter: &mut Meter,
    ) -> Result<bool, Exhausted> {
        let (graph, rules) = (&cx.model.graph, cx.rules);
        let home = graph.block_of(cx.func, candidate.inst);
        if home.is_some_and(|home| self.requests.awaits_rotation(cx.model, home))
            || !self.expression.read(cx, candidate, meter)?
        {
            return Ok(false);
        }
        let solves_twins = !self.expression.sinks && !self.expression.is_futile;
        for occurrence in self.expression.uses().filter(|_| solves_twins) {
            let around = graph[occurrence.block].innermost_loop;
            let is_elsewhere = |id| {
                around != graph[self.expression.home].innermost_loop
                    && self.expression.is_rewritten_in(cx, id)
            };
            if !around.expand().is_some_and(is_elsewhere) {
                self.worklist.settle(occurrence.inst);
            }
        }
        self.baseline.assess(cx, &self.expression);
        meter.spend(2 * self.expression.own.len() * self.expression.term.steps.len())?;
        self.speculation = (self.allowances).assess(cx, &self.expression, self.baseline.copy);
        if self.expression.sinks && !self.has_colder_consumers(cx) {
            return Ok(false);
        }
        let ceiling = ceiling::ceiling(cx, &self.expression, candidate, &self.baseline, meter)?;
        self.region.map(cx, &mut self.expression, ceiling, meter)?;
        let has_hope = self.region.has_redundancy
            || self.expression.sinks
            || !rules.is_for_speed()
            || self.chaos.is_some();
        let gain = if has_hope && !self.expression.is_futile {
            self.choose(cx, candidate, meter)?
        } else {
            None
        };
        let Some(gain) = gain else {
            if rules.options.remarks {
                self.remark_on_stay(cx);
            }
            return Ok(false);
        };
        if self.prefers_rotation(cx, gain) || !self.finalize(cx, meter)? {
            return Ok(false);
        }
        self.placement.saving = gain / graph[Graph::ENTRY].frequency.max(1.0);
        Ok(true)
    }

    fn has_colder_consumers(&self, cx: PlanContext) -> bool {
        let graph = &cx.model.graph;
        let home = graph[self.expression.home].frequency;
        let mut consumers = self.expression.uses();
        self.chaos.is_some() || consumers.all(|consumer| graph[consumer.block].frequency < home)
    }

    /// Solves the variants that apply, leaves the best one's solution, and returns its gain.
    fn choose(
        &mut self,
        cx: PlanContext,
        candidate: Candidate,
        meter: &mut Meter,
    ) -> Result<Option<f64>, Exhausted> {
        let rules = cx.rules;
        if rules.options.solver == SolverChoice::Tree {
            self.solving.decomposition.require(&cx.model.graph, meter)?;
        }
        self.anticipation
            .compute(cx, &self.expression, &self.region, meter)?;
        let plain = self.try_variant(cx, Variant::default(), meter)?;
        self.placement.splits_division = false;
        if !self.is_restricted() || candidate.opportunity == Opportunity::PartiallyDead {
            return Ok(plain);
        }
        let expression = &self.expression;
        let may_split = expression.hazard == Hazard::Traps
            && expression.is_division()
            && rules.speculates
            && rules.allows(Technique::DivisionSplitting)
            && self.chaos.as_mut().is_none_or(|chaos| chaos.one_in(2));
        if may_split
            && plain.is_none()
            && self.peels_smaller(cx)
            && self.consider_peeling(cx, meter)?
        {
            return Ok(None);
        }
        if may_split {
            let variant = Variant {
                splits_division: true,
                ..Variant::default()
            };
            let split = self.try_variant(cx, variant, meter)?;
            if split > plain {
                self.placement.splits_division = true;
                return Ok(split);
            } else if plain.is_some() {
                return self.try_variant(cx, Variant::default(), meter);
            }
        }
        if plain.is_none() && self.expression.is_partially_invariant {
            self.worklist.block(candidate);
            self.consider_peeling(cx, meter)?;
        }
        Ok(plain)
    }

    /// Whether a copy of the expression's loop is less code than splitting its other divisions too.
    fn peels_smaller(&self, cx: PlanContext) -> bool {
        let innermost = cx.model.graph[self.expression.home].innermost_loop.expand();
        innermost
            .filter(|_| self.expression.is_partially_invariant && self.chaos.is_none())
            .is_some_and(|id| {
                let around = &cx.model.loops[id];
                around.divisions.saturating_sub(1) as usize * 2 * self.guard_size()
                    > around.size as usize
            })
    }

    /// The instructions in a split division's guard, and as many in its checks.
    fn guard_size(&self) -> usize {
        if self.expression.term.may_overflow() {
            7
        } else {
            2
        }
    }

    /// Whether safety forbids any link.
    fn is_restricted(&self) -> bool {
        let mut links = self.region.links.iter();
        links.any(|link| !self.anticipation.permits(&self.region, link))
    }

    fn finalize(&mut self, cx: PlanContext, meter: &mut Meter) -> Result<bool, Exhausted> {
        let solved = placement::Solved {
            cx,
            expression: &self.expression,
            region: &self.region,
            anticipation: &self.anticipation,
            solution: &self.solving.solution,
        };
        self.placement.finalize(solved, meter)
    }

    /// At most how many instructions the plan adds.
    pub(crate) fn growth(&self) -> usize {
        let placement = &self.placement;
        let guard = self.guard_size() * usize::from(placement.splits_division);
        let copies = placement.insertions.len() * (self.expression.term.steps.len() + guard);
        let replaced = placement.replacements.len();
        let removed = if self.expression.sinks { 1 } else { replaced };
        (copies + replaced * guard).saturating_sub(removed)
    }

    /// Makes the decomposition for the report's sake, outside the budget.
    pub(crate) fn measure_width(&mut self, model: &Model) {
        let made = self
            .solving
            .decomposition
            .require(&model.graph, &mut Meter::unlimited());
        debug_assert!(made.is_ok());
    }

    /// Notes that the plan is about to be carried out.
    pub(crate) fn commit(&mut self, cx: PlanContext) {
        let PlanContext { func, model, rules } = cx;
        if rules.options.remarks {
            self.remark_on_move(cx);
        }
        if self.expression.hazard == Hazard::Traps {
            self.worklist.note_effect_moved();
        }
        if let Some(speculation) = self.speculation {
            let price = self.expression.term.price();
            (self.allowances).commit(cx, speculation, &self.placement.blocks, price);
        }
        let headers = self.placement.blocks.iter();
        for id in headers.filter_map(|&block| model.loops.headed_by(&model.graph, block)) {
            for &result in self.expression.results(&func.dfg) {
                let (class, count) = RegisterClass::of(func.dfg.value_type(result));
                self.pressure.hold(id, class, count);
            }
        }
    }

    /// The loops to rotate or peel before the next round.
    pub(crate) fn take_requests(&mut self, cx: PlanContext) -> Vec<Request> {
        self.request_at_random(cx);
        self.requests.take(cx)
    }
}
