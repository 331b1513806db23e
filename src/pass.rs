//! What a pass is given. Passes share the function and its flow, and nothing else.

use crate::check::Hints;
use crate::cost::Stake;
use crate::flow::{BlockId, Flow};
use crate::remark::location;
use crate::rules::Rules;
use crate::solver::Meter;
use crate::substitutes::Substitutes;
use crate::{Cause, Obstacle, Outcome, Remark, Report, Sets, Stop, Technique};
use cranelift_codegen::Context;
use cranelift_codegen::ir::{Block, Inst, Value};
use rustc_hash::FxHashSet;

pub(crate) struct Pass<'a> {
    pub(crate) ctx: &'a mut Context,
    pub(crate) flow: &'a mut Flow,
    pub(crate) substitutes: &'a mut Substitutes,
    pub(crate) rules: &'a Rules<'a>,
    pub(crate) meter: Meter,
    pub(crate) report: Report,
    /// What the checker is told of the running pass.
    pub(crate) hints: Hints,
    /// How many instructions the function may still gain.
    pub(crate) room: usize,
    /// Values from here on are the stage's own, or the e-graph's.
    pub(crate) first_new_value: Value,
    /// Each load that has been copied, after its copy.
    pub(crate) copied_loads: Vec<(Inst, Inst)>,
    /// The headers of the loops that are left as they are until the e-graph has run. It hoists
    /// every invariant that it is shown, even from an arm that never runs.
    pub(crate) postponed: FxHashSet<Block>,
    pub(crate) has_copied_loops: bool,
    /// Whether Cranelift's e-graph is still to run.
    pub(crate) awaits_egraph: bool,
    /// Whether a search for values and parameters that nothing needs is worth its time.
    pub(crate) may_have_dead_code: bool,
    /// Whether the running pass has made more work for itself.
    pub(crate) wants_repeat: bool,
    /// Whether any pass has edited the function since this was last cleared.
    pub(crate) has_edited: bool,
}

impl Pass<'_> {
    /// Brings the flow up to date.
    pub(crate) fn refresh(&mut self) -> Result<(), Stop> {
        if !self.flow.is_current() {
            if !self.ctx.domtree.is_valid() {
                self.meter.spend(4 * self.ctx.func.dfg.num_blocks())?;
                self.ctx.flowgraph();
            }
            (self.flow).build(&self.ctx.func, &self.ctx.domtree, &mut self.meter)?;
        }
        Ok(())
    }

    /// Brings the flow up to date, with its frequencies.
    pub(crate) fn weigh(&mut self) -> Result<(), Stop> {
        self.refresh()?;
        Ok(self
            .flow
            .weigh(self.rules.is_for_speed(), &mut self.meter)?)
    }

    /// Whether `stake` is worth a pass's edits. The flow must be weighed.
    pub(crate) fn is_worth(&self, stake: &Stake) -> bool {
        !self.rules.effort.is_selective || stake.is_worth_an_attempt(self.flow.work)
    }

    /// Notes that a branch has changed. The verifier would compare Cranelift's analyses with it.
    pub(crate) fn forget_flow(&mut self) {
        self.flow.invalidate();
        self.ctx.cfg.clear();
        self.ctx.domtree.clear();
        self.ctx.loop_analysis.clear();
    }

    /// Takes `size` from the room to grow, if there is that much.
    pub(crate) fn grow(&mut self, size: usize) -> bool {
        let left = self.room.checked_sub(size);
        self.room = left.unwrap_or(self.room);
        if left.is_none() {
            self.report.stop = Stop::GrowthLimit;
        }
        left.is_some()
    }

    /// Carries out the replacements that the pass has noted. The flow must be current.
    pub(crate) fn substitute(&mut self) {
        self.substitutes.apply(&mut self.ctx.func, &self.flow.graph);
    }

    /// Reports that `technique` saves `saving` for each call, at `inst`.
    pub(crate) fn note_applied(&mut self, technique: Technique, inst: Inst, saving: f64) {
        self.has_edited = true;
        self.report.estimated_saving += saving;
        self.remark(inst, Outcome::Applied { technique, saving });
    }

    /// Reports that `cause`, or the instruction `by`, has kept `inst` in `block` as it is.
    pub(crate) fn note_stayed(
        &mut self,
        inst: Inst,
        block: BlockId,
        cause: Cause,
        by: Option<Inst>,
    ) {
        if self.rules.options.remarks && !self.flow.graph[block].is_cold {
            let obstacle = Obstacle::new(&self.ctx.func, cause, by);
            self.remark(inst, Outcome::Stayed(obstacle));
        }
    }

    fn remark(&mut self, inst: Inst, outcome: Outcome) {
        let func = &self.ctx.func;
        if let Some(block) = func
            .layout
            .inst_block(inst)
            .filter(|_| self.rules.options.remarks)
        {
            self.report.remarks.push(Remark {
                instruction: func.dfg.display_inst(inst).to_string(),
                block,
                srcloc: location(func, inst),
                outcome,
                sets: Sets::default(),
            });
        }
    }
}
