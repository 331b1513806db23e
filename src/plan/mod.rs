//! Decides where one expression goes: maps its region, prices it, and asks the solver.

mod accessed;
mod analysis;
mod anticipation;
mod baseline;
mod ceiling;
mod expression;
mod lifetimes;
mod operands;
mod placement;
mod pricing;
mod region;
mod remarks;
mod solving;
mod speculation;
mod trial;
mod worklist;

pub(crate) use expression::Expression;
pub(crate) use placement::{Insertion, Placement, Provider, Spot};

use crate::flow::Graph;
use crate::memory::Hazard;
use crate::model::{Candidate, Model, Opportunity};
use crate::remark::Chain;
use crate::rules::Rules;
use crate::solver::{Exhausted, Meter};
use crate::{Report, Technique};
use cranelift_codegen::ir::Function;
use pricing::Variant;

/// Everything that planning reads.
#[derive(Clone, Copy)]
pub(crate) struct PlanContext<'a> {
    pub(crate) func: &'a Function,
    pub(crate) model: &'a Model,
    pub(crate) rules: &'a Rules<'a>,
}

#[derive(Default)]
pub(crate) struct Planner {
    worklist: worklist::Worklist,
    analysis: analysis::Analysis,
    trials: trial::Trials,
    placement: Placement,
    allowances: speculation::Allowances,
    remarks: remarks::Remarks,
}

impl Planner {
    pub(crate) fn start_function(&mut self, func: &Function, model: &Model) {
        self.remarks.start_function(func);
        self.allowances.clear();
        self.worklist.clear();
        self.trials.start_function(model);
    }

    /// Writes the planner's part of the report, and is ready for the next function.
    pub(crate) fn finish_function(&mut self, func: &Function, report: &mut Report) {
        self.trials.finish_function(report);
        report.remarks.append(&mut self.remarks.take(func));
    }

    /// Takes the model's new candidates, and returns the most valuable one that is left.
    pub(crate) fn next_candidate(
        &mut self,
        func: &Function,
        model: &mut Model,
        rules: &Rules,
    ) -> Option<Candidate> {
        self.worklist.next(func, model, rules)
    }

    /// Plans the expression at `candidate`, and tells whether it is to move.
    pub(crate) fn plan(
        &mut self,
        cx: PlanContext,
        candidate: Candidate,
        meter: &mut Meter,
    ) -> Result<bool, Exhausted> {
        let graph = &cx.model.flow.graph;
        if !self.analysis.expression.read(cx, candidate, meter)? {
            return Ok(false);
        }
        self.worklist.settle_twins(cx, &self.analysis.expression);
        if !self.analysis.map(cx, candidate, &self.allowances, meter)? {
            return Ok(false);
        }
        let gain = if self.analysis.may_gain(cx) {
            self.choose(cx, candidate, meter)?
        } else {
            None
        };
        let Some(gain) = gain else {
            if cx.rules.options.remarks {
                self.remarks.note_stay(cx, &self.analysis);
            }
            return Ok(false);
        };
        let solved = self.trials.solved(cx, &self.analysis);
        if !self.placement.finalize(solved, meter)? {
            return Ok(false);
        }
        // The work that follows the expression reports its own saving when it moves.
        let gain = gain * self.analysis.baseline.own_share;
        self.placement.saving = gain / graph[Graph::ENTRY].frequency.max(1.0);
        Ok(true)
    }

    /// Solves the variants that apply, leaves the best one's solution, and returns its gain.
    fn choose(
        &mut self,
        cx: PlanContext,
        candidate: Candidate,
        meter: &mut Meter,
    ) -> Result<Option<f64>, Exhausted> {
        let Self {
            analysis, trials, ..
        } = self;
        let rules = cx.rules;

        analysis.anticipate(cx, meter)?;
        let plain = trials.solve(cx, analysis, Variant::default(), meter)?;
        self.placement.splits_division = false;
        if !analysis.is_restricted() || candidate.opportunity == Opportunity::PartiallyDead {
            return Ok(plain);
        }
        let expression = &analysis.expression;
        let may_split = expression.hazard == Hazard::Traps
            && expression.is_division()
            && rules.speculates
            && rules.allows(Technique::DivisionSplitting)
            && rules.noise.decide(true, 2);
        if may_split {
            let variant = Variant {
                splits_division: true,
            };
            let split = trials.solve(cx, analysis, variant, meter)?;
            if split > plain {
                self.placement.splits_division = true;
                return Ok(split);
            } else if plain.is_some() {
                return trials.solve(cx, analysis, Variant::default(), meter);
            }
        }
        if plain.is_none() && expression.is_partially_invariant {
            self.worklist.block(candidate);
        }
        Ok(plain)
    }

    /// What to move and where, once [`plan`](Self::plan) has said that there is something.
    pub(crate) fn decision(&self) -> (&Expression, &Placement) {
        (&self.analysis.expression, &self.placement)
    }

    pub(crate) fn note_chain(&mut self, func: &Function, rules: &Rules, chain: &Chain) {
        if rules.options.remarks {
            self.remarks.note_chain(func, chain);
        }
    }

    /// At most how many instructions the decision adds.
    pub(crate) fn growth(&self) -> usize {
        let (expression, placement) = self.decision();
        let guard = expression.guard_size() * usize::from(placement.splits_division);
        let copies = placement.insertions.len() * (expression.term.steps.len() + guard);
        let replaced = placement.replacements.len();
        let removed = if expression.sinks { 1 } else { replaced };
        (copies + replaced * guard).saturating_sub(removed)
    }

    /// Notes that the decision is about to be carried out.
    pub(crate) fn commit(&mut self, cx: PlanContext) {
        let (expression, blocks) = (&self.analysis.expression, &self.placement.blocks);
        if cx.rules.options.remarks {
            let solution = self.trials.solution();
            self.remarks
                .note_move(cx, &self.analysis, solution, &self.placement);
        }
        if expression.hazard == Hazard::Traps {
            self.worklist.note_effect_moved();
        }
        if let Some(speculation) = self.analysis.speculation {
            let price = expression.term.price();
            self.allowances.commit(cx, speculation, blocks, price);
        }
        self.trials.take_registers(cx, expression, blocks);
    }
}
