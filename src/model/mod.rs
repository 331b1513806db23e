//! Reads CLIF: the block graph, loops, frequencies, effects, expressions and register pressure.

mod candidates;
mod counts;
mod effects;
mod folding;
mod frequency;
mod graph;
mod guards;
mod loops;
mod merges;
mod params;
mod polls;
mod pressure;
mod recurrence;
mod scan;
mod term;
mod translation;
mod triage;
mod twins;
mod values;

pub(crate) use candidates::{Candidate, Opportunity};
pub(crate) use counts::Counts;
pub(crate) use effects::{Hazard, Reads, Summary, access_flags};
pub(crate) use folding::{definition, main_type};
pub(crate) use graph::{BlockId, EdgeId, Graph, Order, targets};
pub(crate) use loops::{LoopId, Loops};
pub(crate) use merges::{MergeId, Merges, Origin};
pub(crate) use pressure::Pressure;
pub(crate) use term::{Leaves, Operand, Reach, Term, with_operands};
pub(crate) use twins::Fingerprint;
pub(crate) use values::{Role, Traits, for_each_use, uses_value};

use crate::rules::Rules;
use crate::solver::{Exhausted, Meter};
use crate::{Objective, Stop, Technique};
use cranelift_codegen::dominator_tree::DominatorTree;
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{Function, Inst, Value};
use rustc_hash::FxHashSet;

/// The stage adds no parameter to a block that has this many. Cranelift's own limit is 65,535.
pub(crate) const MOST_PARAMETERS: usize = 4096;

/// What the stage knows about one function. The rewriter keeps it current.
#[derive(Default)]
pub(crate) struct Model {
    pub(crate) graph: Graph,
    pub(crate) loops: Loops,
    pub(crate) values: values::Values,
    pub(crate) twins: twins::Twins,
    /// Instructions that may be worth moving, not yet handed to the planner.
    pub(crate) candidates: Vec<Candidate>,
    /// Instructions in the function when the model was built.
    pub(crate) size: usize,
    /// Instructions that stay: copied polls, and the parts of split divisions, whose guard is what
    /// makes them safe.
    pub(crate) pinned: FxHashSet<Inst>,
    pub(crate) polls: polls::Polls,
    /// Whether a search for block parameters that nothing needs is worth its time.
    pub(crate) may_have_dead_params: bool,
    /// The parameters to prune, block by block, each with its only value.
    pub(crate) redundant_params: Vec<(Value, Value)>,
    params: params::Params,
    original_blocks: usize,
    triage: triage::Triage,
    estimator: frequency::Estimator,
    /// Instructions to look at again once every use is known.
    deferred: Vec<Candidate>,
}

impl Model {
    /// Forgets what outlives a rebuild.
    pub(crate) fn start_function(&mut self, func: &Function) {
        self.original_blocks = func.dfg.num_blocks();
        self.pinned.clear();
        self.polls.start_function();
    }

    /// Whether the stage made `block`, as for a peeled iteration, whose values serve the loop.
    pub(crate) fn is_added(&self, block: BlockId) -> bool {
        self.graph[block].block.index() >= self.original_blocks
    }

    /// Returns whether there is a model. Unless one `is_wanted` anyway, there is none if nothing
    /// could be worth moving.
    pub(crate) fn build(
        &mut self,
        func: &Function,
        domtree: &DominatorTree,
        rules: &Rules,
        is_wanted: bool,
        meter: &mut Meter,
    ) -> Result<bool, Stop> {
        self.candidates.clear();
        self.deferred.clear();
        self.size = 0;
        self.may_have_dead_params = rules.effort.is_thorough();
        self.graph.build(func, domtree, meter)?;
        self.loops.build(&mut self.graph, meter)?;
        let shape = (&self.graph, &self.loops);
        if !is_wanted && !self.triage.finds_promise(func, shape, rules, meter)? {
            return Ok(false);
        }
        let is_in_small_loop = |block| self.loops.is_in_small_loop(&self.graph, block);
        let prunes = rules.allows(Technique::ParameterPruning);
        let may_prune =
            |block| prunes && (rules.effort.prunes_everywhere || is_in_small_loop(block));
        self.params.build(func, &self.graph, may_prune, meter)?;
        self.scan(func, rules, meter)?;
        self.find_polls(func, rules, meter)?;
        Ok(true)
    }

    /// Gives blocks and edges their frequencies. Under the size objective all stay at 1.
    pub(crate) fn weigh(
        &mut self,
        rules: &Rules,
        counts: Option<&Counts>,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        match (rules.objective, counts) {
            (Objective::Size, _) => return Ok(()),
            (Objective::Speed, Some(counts)) => counts.apply(&mut self.graph, meter)?,
            (Objective::Speed, None) => {
                self.estimator
                    .estimate(&mut self.graph, &self.loops, meter)?
            }
        }
        self.loops.summarise(&self.graph);
        Ok(())
    }
}
