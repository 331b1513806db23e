//! Reads a function for placement: its values, expressions and polls.

mod candidates;
mod folding;
mod guards;
mod polls;
mod recurrence;
mod scan;
mod term;
mod translation;
mod triage;
mod twins;
mod values;

pub(crate) use candidates::{Candidate, Opportunity};
pub(crate) use folding::{constant_price, is_rematerialised, main_type};
pub(crate) use recurrence::stall;
pub(crate) use term::{Leaves, Operand, Reach, Term};
pub(crate) use triage::{MOST_AHEAD, Scope, Triage};
pub(crate) use twins::Fingerprint;
pub(crate) use values::Traits;

use crate::flow::{BlockId, Flow, LoopId, Params};
use crate::memory::{Footprint, Privacy};
use crate::rules::Rules;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Function, Inst};
use rustc_hash::FxHashSet;

/// What placement knows about one function. The rewriter keeps it current.
#[derive(Default)]
pub(crate) struct Model {
    /// On loan from the pipeline.
    pub(crate) flow: Flow,
    pub(crate) scope: Scope,
    pub(crate) values: values::Values,
    pub(crate) twins: twins::Twins,
    /// Instructions that may be worth moving, not yet handed to the planner.
    pub(crate) candidates: Vec<Candidate>,
    /// Instructions that stay: copied polls, and the parts of split divisions, whose guard is what makes them safe.
    pub(crate) pinned: FxHashSet<Inst>,
    pub(crate) polls: polls::Polls,
    pub(crate) privacy: Privacy,
    /// The stores and calls in each loop's own blocks.
    writes: SecondaryMap<LoopId, Vec<Inst>>,
    params: Params,
    /// Instructions to look at again once every use is known.
    deferred: Vec<Candidate>,
}

impl Model {
    pub(crate) fn build(
        &mut self,
        func: &Function,
        rules: &Rules,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        self.candidates.clear();
        self.deferred.clear();
        self.pinned.clear();
        self.writes.clear();
        let graph = &self.flow.graph;
        let is_in_loop = |block: BlockId, _| {
            graph[block].innermost_loop.is_some() && self.scope.has_block(block)
        };
        self.params.read(func, graph, is_in_loop, meter)?;
        self.scan(func, rules, meter)?;
        self.find_polls(func, rules, meter)?;
        if rules.is_for_speed() {
            self.flow.loops.summarise(&self.flow.graph);
        }
        Ok(())
    }

    /// Whether a block of the loop that runs in at least `share` of its trips may write `read`.
    pub(crate) fn is_written_in(
        &self,
        func: &Function,
        rules: &Rules,
        read: &Footprint,
        (id, share): (LoopId, f64),
    ) -> bool {
        const MOST_WRITES: usize = 32;
        let Flow { graph, loops, .. } = &self.flow;
        let least = share * graph[loops[id].header].frequency;
        let is_frequent =
            |write| (graph.block_of(func, write)).is_some_and(|b| graph[b].frequency >= least);
        self.writes[id].len() > MOST_WRITES
            || self.writes[id].iter().any(|&write| {
                is_frequent(write) && read.is_clobbered_by(func, rules, &self.privacy, write)
            })
    }
}
