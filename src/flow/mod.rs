//! The shape of a function, which every pass reads: blocks, loops, frequencies and merges.

mod counts;
mod dominance;
mod frequency;
mod graph;
mod loops;
mod merges;
mod params;
mod pressure;
mod ssa;

pub(crate) use counts::Counts;
pub(crate) use dominance::Dominance;
pub(crate) use graph::{BlockId, EdgeId, Graph, LoopId, Order};
pub(crate) use loops::Loops;
pub(crate) use merges::{MergeId, Merges, Origin};
pub(crate) use params::Params;
pub(crate) use pressure::Pressure;
pub(crate) use ssa::{Reaching, Ssa};

use crate::Stop;
use crate::clif::defining_block;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::dominator_tree::DominatorTree;
use cranelift_codegen::ir::{Block, Function, Inst, Value};
use rustc_hash::FxHashSet;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Invalid,
    /// Instructions have changed, and perhaps branches.
    Doubtful,
    Current,
}

#[derive(Default)]
pub(crate) struct Flow {
    pub(crate) graph: Graph,
    pub(crate) loops: Loops,
    /// From a profile. Whoever edits branches keeps them current.
    pub(crate) counts: Option<Counts>,
    /// Copies of a loop's exits. An estimate would not know that they are seldom taken.
    pub(crate) early_exits: FxHashSet<(Block, Block)>,
    /// A peeled loop's invariant exits, and the branches of its peeled trip. The former go once
    /// placement has given them the conditions of the latter.
    pub(crate) repeated_exits: FxHashSet<Inst>,
    /// The instructions that run in one call, once it is weighed.
    pub(crate) work: f64,
    estimator: frequency::Estimator,
    state: State,
    is_weighed: bool,
}

impl Flow {
    pub(crate) fn start_function(&mut self, counts: Option<Counts>) {
        self.counts = counts;
        self.early_exits.clear();
        self.repeated_exits.clear();
        self.state = State::Invalid;
    }

    /// Notes that a branch has changed.
    pub(crate) fn invalidate(&mut self) {
        self.state = State::Invalid;
    }

    /// Notes that Cranelift has been over the function, which seldom changes its edges.
    pub(crate) fn doubt(&mut self) {
        if self.state == State::Current {
            self.state = State::Doubtful;
        }
    }

    /// Whether `value` gets its value inside the loop.
    pub(crate) fn defines_in(&self, func: &Function, id: LoopId, value: Value) -> bool {
        let block = defining_block(func, value).map(|block| self.graph.id(block));
        block.is_some_and(|block| self.loops.contains(&self.graph, id, block))
    }

    pub(crate) fn is_current(&self) -> bool {
        self.state == State::Current
    }

    pub(crate) fn build(
        &mut self,
        func: &Function,
        domtree: &DominatorTree,
        meter: &mut Meter,
    ) -> Result<(), Stop> {
        let state = std::mem::take(&mut self.state);
        if state == State::Doubtful && self.graph.revise(func, domtree, meter)? {
            self.work = self.loops.add_up_work(&self.graph);
        } else {
            self.graph.build(func, domtree, meter)?;
            self.loops.build(&mut self.graph, meter)?;
            self.is_weighed = false;
        }
        self.state = State::Current;
        Ok(())
    }

    /// Gives blocks and edges their frequencies, which are 1 until then and stay so for size.
    pub(crate) fn weigh(&mut self, is_for_speed: bool, meter: &mut Meter) -> Result<(), Exhausted> {
        let Self { graph, loops, .. } = self;
        match &self.counts {
            _ if self.is_weighed => return Ok(()),
            _ if !is_for_speed => {}
            Some(counts) => counts.apply(graph, meter)?,
            None => (self.estimator).estimate(graph, loops, &self.early_exits, meter)?,
        }
        self.work = loops.add_up_work(graph);
        self.is_weighed = true;
        Ok(())
    }

    /// How often `block` runs for each call of the function.
    pub(crate) fn runs_per_call(&self, block: BlockId) -> f64 {
        self.graph[block].frequency / self.graph[Graph::ENTRY].frequency.max(1.0)
    }

    /// How often `block` runs in a trip of the innermost loop around it, or else in a call.
    pub(crate) fn share(&self, block: BlockId) -> f64 {
        let innermost = self.graph[block].innermost_loop.expand();
        let start = innermost.map_or(Graph::ENTRY, |id| self.loops[id].header);
        self.graph[block].frequency / self.graph[start].frequency.max(f64::MIN_POSITIVE)
    }

    /// The instructions that run in a trip of the innermost loop around `block`, or else in a call.
    pub(crate) fn work_around(&self, block: BlockId) -> f64 {
        let innermost = self.graph[block].innermost_loop.expand();
        innermost.map_or(self.work, |id| self.loops[id].work)
    }
}
