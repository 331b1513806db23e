//! The candidates still to be tried, most valuable first.

use super::baseline::follower_price;
use super::{Expression, PlanContext};
use crate::cost::Stake;
use crate::cost::instructions::ACCESS;
use crate::model::{Candidate, Model, Opportunity};
use crate::opcodes::Kind;
use crate::rules::Rules;
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::Function;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

#[derive(Default)]
pub(crate) struct Worklist {
    /// A non-negative float orders as its bits do. Ties go in the order of arrival.
    heap: BinaryHeap<(u64, Reverse<u32>)>,
    arrivals: Vec<Candidate>,
    /// By instruction: a bit for each kind of candidate that is waiting.
    waiting: Vec<u8>,
    /// Candidates that an effect in front of them held back. That effect may yet move away.
    blocked: Vec<Candidate>,
    may_be_unblocked: bool,
}

fn bit(opportunity: Opportunity) -> u8 {
    1 << u8::from(opportunity == Opportunity::PartiallyDead)
}

impl Worklist {
    pub(crate) fn clear(&mut self) {
        for candidate in self.arrivals.drain(..) {
            self.waiting[candidate.inst.index()] = 0;
        }
        self.heap.clear();
        self.blocked.clear();
        self.may_be_unblocked = false;
    }

    /// Takes the model's new candidates, and returns the most valuable one that is left.
    pub(crate) fn next(
        &mut self,
        func: &Function,
        model: &mut Model,
        rules: &Rules,
    ) -> Option<Candidate> {
        self.schedule(func, model, rules);
        self.pop().or_else(|| {
            if std::mem::take(&mut self.may_be_unblocked) {
                model.candidates.found.append(&mut self.blocked);
            }
            self.schedule(func, model, rules);
            self.pop()
        })
    }

    fn schedule(&mut self, func: &Function, model: &mut Model, rules: &Rules) {
        for &candidate in &model.candidates.found {
            if let Some(worth) = priority(PlanContext { func, model, rules }, candidate) {
                self.push(candidate, worth);
            }
        }
        model.candidates.found.clear();
    }

    fn push(&mut self, candidate: Candidate, worth: f64) {
        if self.waiting.len() <= candidate.inst.index() {
            self.waiting.resize(candidate.inst.index() + 256, 0);
        }
        self.waiting[candidate.inst.index()] |= bit(candidate.opportunity);
        let arrival = Reverse(self.arrivals.len() as u32);
        self.heap.push((worth.to_bits(), arrival));
        self.arrivals.push(candidate);
    }

    fn pop(&mut self) -> Option<Candidate> {
        while let Some((_, Reverse(arrival))) = self.heap.pop() {
            let candidate = self.arrivals[arrival as usize];
            let waiting = &mut self.waiting[candidate.inst.index()];
            if *waiting & bit(candidate.opportunity) != 0 {
                *waiting &= !bit(candidate.opportunity);
                return Some(candidate);
            }
        }
        None
    }

    /// Drops the candidates that are solved together with `expression`.
    pub(crate) fn settle_twins(&mut self, cx: PlanContext, expression: &Expression) {
        if expression.sinks || expression.is_futile {
            return;
        }
        let graph = &cx.model.flow.graph;
        for twin in expression.uses() {
            let around = graph[twin.block].innermost_loop;
            let is_elsewhere = |id| {
                around != graph[expression.home].innermost_loop
                    && expression.is_rewritten_in(cx, id)
            };
            if !around.expand().is_some_and(is_elsewhere)
                && let Some(waiting) = self.waiting.get_mut(twin.inst.index())
            {
                *waiting &= !bit(Opportunity::Redundant);
            }
        }
    }

    pub(crate) fn block(&mut self, candidate: Candidate) {
        self.blocked.push(candidate);
    }

    pub(crate) fn note_effect_moved(&mut self) {
        self.may_be_unblocked |= !self.blocked.is_empty();
    }
}

/// The most that moving `candidate` could save, unless that is too little to try.
fn priority(cx: PlanContext, candidate: Candidate) -> Option<f64> {
    let PlanContext { func, model, rules } = cx;
    let (flow, inst) = (&model.flow, candidate.inst);
    let block = flow.graph.block_of(func, inst)?;
    let (view, work) = (rules.view(&func.dfg, inst), flow.work_around(block));
    let is_worth_trying = |weight| {
        let stake = Stake::of(weight, flow.share(block), rules.weight(&func.dfg, view));
        !rules.effort.is_selective || stake.is_worth_an_attempt(work)
    };
    let mut weight = candidate.weight;
    // Whatever goes first gets the registers, and in a small loop they decide its speed.
    if rules.is_felt(ACCESS, work) || !is_worth_trying(weight) {
        weight = weight + follower_price(cx, inst, block);
    }
    let worth = is_worth_trying(weight).then(|| weight.times(flow.graph[block].frequency));
    rules.noise.priority(worth, view.kind == Kind::Pure)
}
