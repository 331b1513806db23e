//! Reads a function for placement: its values, expressions and polls.

mod candidates;
mod folding;
mod polls;
mod recurrence;
mod scan;
mod term;
mod translation;
mod triage;
mod twins;
mod values;
mod writes;

pub(crate) use candidates::{Candidate, Opportunity};
pub(crate) use folding::{constant_price, is_rematerialised};
pub(crate) use recurrence::stall;
pub(crate) use term::{Leaves, Operand, Reach, Term};
pub(crate) use triage::{MOST_AHEAD, Scope, Triage};
pub(crate) use twins::Fingerprint;
pub(crate) use values::{Traits, Values};

use crate::flow::{BlockId, Flow, Params};
use crate::memory::Privacy;
use crate::rules::Rules;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::ir::{Function, Inst, Value};
use rustc_hash::FxHashSet;

/// What placement knows about one function. The rewriter keeps it current.
#[derive(Default)]
pub(crate) struct Model {
    /// On loan from the pipeline.
    pub(crate) flow: Flow,
    pub(crate) scope: Scope,
    pub(crate) privacy: Privacy,
    pub(crate) values: Values,
    pub(crate) twins: twins::Twins,
    pub(crate) candidates: candidates::Candidates,
    pub(crate) polls: polls::Polls,
    pub(crate) writes: writes::Writes,
    /// The parts of split divisions. They stay, because their guard is what makes them safe.
    pub(crate) pinned: FxHashSet<Inst>,
    params: Params,
}

impl Model {
    /// `copied_loads` has each load that an earlier pass copied, after its copy.
    pub(crate) fn build(
        &mut self,
        func: &Function,
        rules: &Rules,
        copied_loads: &[(Inst, Inst)],
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        self.candidates.clear();
        self.pinned.clear();
        self.writes.clear();
        let graph = &self.flow.graph;
        let is_in_loop = |block: BlockId, _| {
            graph[block].innermost_loop.is_some() && self.scope.has_block(block)
        };
        self.params.read(func, graph, is_in_loop, meter)?;
        (self.values.repeated_exits).clone_from(&self.flow.repeated_exits);
        self.scan(func, rules, meter)?;
        if rules.is_for_speed() {
            self.flow.loops.summarise(&self.flow.graph);
        }
        self.with_polls(func, rules, |polls, cx| {
            (copied_loads.iter()).for_each(|&(copy, load)| polls.note_copy(cx, copy, load))
        });
        Ok(())
    }

    pub(crate) fn poll_context<'a>(
        &'a self,
        func: &'a Function,
        rules: &'a Rules,
    ) -> polls::Context<'a> {
        polls::Context {
            func,
            rules,
            flow: &self.flow,
            values: &self.values,
            privacy: &self.privacy,
        }
    }

    fn with_polls<T>(
        &mut self,
        func: &Function,
        rules: &Rules,
        work: impl FnOnce(&mut polls::Polls, polls::Context) -> T,
    ) -> T {
        let Self {
            flow,
            values,
            privacy,
            ..
        } = self;
        work(
            &mut self.polls,
            polls::Context {
                func,
                rules,
                flow,
                values,
                privacy,
            },
        )
    }

    /// Finds the polls that matter to `insts`, and tells whether any were still to be looked for.
    pub(crate) fn find_polls(
        &mut self,
        func: &Function,
        rules: &Rules,
        mut insts: impl Iterator<Item = Inst>,
        meter: &mut Meter,
    ) -> Result<bool, Exhausted> {
        self.with_polls(func, rules, |polls, cx| {
            insts.try_fold(false, |any, inst| {
                Ok(any | polls.search_for(cx, inst, meter)?)
            })
        })
    }

    /// Notes that `new` is about to replace `old`, and returns the steps that this took.
    pub(crate) fn inherit(
        &mut self,
        func: &Function,
        rules: &Rules,
        [old, new]: [Value; 2],
    ) -> usize {
        if self.values[old].is_guard_condition {
            self.values.mark_guard_condition(func, new);
        }
        self.with_polls(func, rules, |polls, cx| {
            polls.inherit_steering(cx, [old, new])
        })
    }
}
