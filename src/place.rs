//! The pass that places computations: model, plan and rewrite, in up to three rounds.
//!
//! A round moves expressions one at a time, most valuable first. It ends by rotating or peeling
//! the loops that asked for it, and only then is there another round, for those loops.

use crate::cost::growth;
use crate::model::{Counts, LoopId, Model};
use crate::plan::{PlanContext, Planner, Request, Reshaping, Round};
use crate::rewrite::{Editor, Scratch, can_move};
use crate::rules::Rules;
use crate::solver::Meter;
use crate::{Report, Stop, Technique};
use cranelift_codegen::Context;
use cranelift_codegen::entity::{EntityRef, EntitySet};
use cranelift_codegen::ir::{Block, Function, Value};
use std::time::Instant;

const ROUNDS: u32 = 3;

/// Larger functions are left as stock.
const MOST_BLOCKS: usize = 1 << 19;
const MOST_INSTRUCTIONS: usize = 1 << 22;

/// Everything that is kept from one function to the next.
#[derive(Default)]
pub(crate) struct Workspace {
    model: Model,
    planner: Planner,
    pub(crate) scratch: Scratch,
}

pub(crate) struct Place<'a> {
    workspace: &'a mut Workspace,
    rules: &'a Rules<'a>,
    report: &'a mut Report,
    meter: Meter,
    counts: Option<Counts>,
    /// Each block made by rotating or peeling, with the block that it copies.
    copies: Vec<(Block, Block)>,
    /// After the first round: the blocks of the loops that asked for another.
    focus: EntitySet<Block>,
    /// Values from here on are the stage's own.
    first_new_value: Value,
    /// The instructions that the function had, and how many it has gained by copying.
    size: usize,
    copied: usize,
    was_cramped: bool,
}

impl<'a> Place<'a> {
    pub(crate) fn new(
        workspace: &'a mut Workspace,
        rules: &'a Rules<'a>,
        counts: Option<Counts>,
        meter: Meter,
        report: &'a mut Report,
    ) -> Self {
        Self {
            workspace,
            rules,
            report,
            meter,
            counts,
            copies: Vec::new(),
            focus: EntitySet::new(),
            first_new_value: Value::new(0),
            size: 0,
            copied: 0,
            was_cramped: false,
        }
    }

    /// Optimises `ctx.func`, whose dominator tree must be current, and returns the copied blocks.
    pub(crate) fn run(mut self, ctx: &mut Context) -> Vec<(Block, Block)> {
        self.first_new_value = Value::new(ctx.func.dfg.num_values());
        self.workspace.model.start_function(&ctx.func);
        self.workspace.planner.start_function(&ctx.func);
        self.workspace.scratch.start_function(&ctx.func);
        self.report.stop = match self.run_rounds(ctx) {
            Ok(()) if self.was_cramped => Stop::GrowthLimit,
            Ok(()) => Stop::Finished,
            Err(stop) => stop,
        };
        self.report.steps = self.meter.spent();
        self.workspace
            .planner
            .finish_function(&ctx.func, self.report);
        self.copies
    }

    fn run_rounds(&mut self, ctx: &mut Context) -> Result<(), Stop> {
        let dfg = &ctx.func.dfg;
        if dfg.num_blocks() > MOST_BLOCKS || dfg.num_insts() > MOST_INSTRUCTIONS {
            return Err(Stop::TooLarge);
        }
        if !can_move::can_be_revoked(&ctx.func) {
            return Err(Stop::Unsupported("it has too many sets of memory flags"));
        }
        for index in 0..ROUNDS {
            let round = Round {
                is_first: index == 0,
                is_last: index + 1 == ROUNDS,
            };
            if !self.build_model(ctx, round)? {
                break;
            }
            let requests = self.move_expressions(&mut ctx.func, round)?;
            self.remove_dead_params(&mut ctx.func)?;
            if requests.is_empty() {
                break;
            }
            self.workspace.model.remember_polls(&ctx.func, self.rules);
            self.reshape_loops(&mut ctx.func, &requests)?;
            self.meter.spend(16 * self.workspace.model.graph.len())?;
            ctx.flowgraph();
        }
        if self.rules.options.remarks {
            let Workspace { model, planner, .. } = &mut *self.workspace;
            planner.measure_width(model);
        }
        Ok(())
    }

    fn build_model(&mut self, ctx: &mut Context, round: Round) -> Result<bool, Stop> {
        let model = &mut self.workspace.model;
        if !model.build(
            &ctx.func,
            &ctx.domtree,
            self.rules,
            !round.is_first,
            &mut self.meter,
        )? {
            return Ok(false);
        }
        if round.is_first {
            self.size = model.size;
        } else if !self.rules.effort.is_exhaustive {
            let layout = &ctx.func.layout;
            let is_in_focus = |block| self.focus.contains(block);
            model
                .candidates
                .retain(|candidate| layout.inst_block(candidate.inst).is_some_and(is_in_focus));
        }
        if !model.redundant_params.is_empty() {
            self.edit(&mut ctx.func, |editor, meter| {
                editor.prune_redundant_params(meter)
            })??;
        }
        Ok(true)
    }

    /// Tries every candidate, and returns the loops that asked to be rotated or peeled.
    fn move_expressions(
        &mut self,
        func: &mut Function,
        round: Round,
    ) -> Result<Vec<Request>, Stop> {
        let Workspace { model, planner, .. } = &mut *self.workspace;
        let rules = self.rules;
        if model.candidates.is_empty() {
            return Ok(Vec::new());
        }
        model.weigh(rules, self.counts.as_ref(), &mut self.meter)?;
        planner.start_round(model, rules, round);
        // Each move lowers its own estimate, but they share no single one that must reach a floor.
        let most_moves = self.report.moves.expressions + model.size as u32;
        while self.report.moves.expressions < most_moves {
            let room = self.room();
            let Workspace { model, planner, .. } = &mut *self.workspace;
            model.confirm_deferred(func, rules, &mut self.meter)?;
            let Some(candidate) = planner.next_candidate(func, model, rules) else {
                break;
            };
            let cx = PlanContext { func, model, rules };
            if !planner.plan(cx, candidate, &mut self.meter)? {
                continue;
            }
            if planner.growth() > room {
                self.was_cramped = true;
                continue;
            }
            planner.commit(cx);
            self.report.estimated_saving += planner.decision().1.saving;
            self.edit_with_plan(func, |editor, planner, _| {
                let (expression, placement) = planner.decision();
                editor.apply(expression, placement);
            })?;
        }
        let Workspace { model, planner, .. } = &mut *self.workspace;
        Ok(planner.take_requests(PlanContext { func, model, rules }))
    }

    fn remove_dead_params(&mut self, func: &mut Function) -> Result<(), Stop> {
        let prunes = self.rules.allows(Technique::ParameterPruning);
        if !self.workspace.model.may_have_dead_params {
            return Ok(());
        }
        let own = self.first_new_value;
        let first = if prunes { Value::new(0) } else { own };
        Ok(self.edit(func, |editor, meter| {
            editor.remove_dead_params(first, own, meter)
        })??)
    }

    fn reshape_loops(&mut self, func: &mut Function, requests: &[Request]) -> Result<(), Stop> {
        self.set_focus(requests);
        // The model no longer knows the shape of a loop once one inside it has changed.
        let mut changed_inside = EntitySet::<LoopId>::new();
        for &request in requests {
            if request.reshaping == Reshaping::Peel && changed_inside.contains(request.id) {
                continue;
            }
            let (room, known) = (self.room() as u32, self.copies.len());
            let mut copies = std::mem::take(&mut self.copies);
            let result = self.edit(func, |editor, meter| {
                editor.reshape(request, room, &mut copies, meter)
            });
            self.copies = copies;
            result??;
            let model = &self.workspace.model;
            let mut around = Some(request.id).filter(|_| self.copies.len() > known);
            while let Some(id) = around.filter(|&id| changed_inside.insert(id)) {
                around = model.loops[id].parent.expand();
            }
            let insts = |&(copy, _): &(Block, Block)| func.layout.block_insts(copy).count();
            self.copied += self.copies[known..].iter().map(insts).sum::<usize>();
        }
        // A fresh estimate would not know that a copied test mostly enters its loop.
        let counts = self.counts.get_or_insert_default();
        counts.update(&self.workspace.model.graph);
        Ok(())
    }

    fn set_focus(&mut self, requests: &[Request]) {
        let Model { graph, loops, .. } = &self.workspace.model;
        let mut requested: EntitySet<LoopId> = EntitySet::new();
        requested.extend(requests.iter().map(|request| request.id));
        for id in loops.inner_first().rev() {
            if loops[id]
                .parent
                .expand()
                .is_some_and(|parent| requested.contains(parent))
            {
                requested.insert(id);
            }
        }
        self.focus.clear();
        for info in graph.blocks().map(|block| &graph[block]) {
            if info
                .innermost_loop
                .expand()
                .is_some_and(|id| requested.contains(id))
            {
                self.focus.insert(info.block);
            }
        }
    }

    /// How many instructions the function may still gain.
    fn room(&self) -> usize {
        let moves = &self.report.moves;
        let allowed = growth::function_limit(self.size) + moves.removed as usize;
        allowed.saturating_sub(moves.inserted as usize + self.copied)
    }

    fn edit<T>(
        &mut self,
        func: &mut Function,
        edit: impl FnOnce(&mut Editor, &mut Meter) -> T,
    ) -> Result<T, Stop> {
        self.edit_with_plan(func, |editor, _, meter| edit(editor, meter))
    }

    /// Runs an edit to its end, and only then charges for it.
    fn edit_with_plan<T>(
        &mut self,
        func: &mut Function,
        edit: impl FnOnce(&mut Editor, &Planner, &mut Meter) -> T,
    ) -> Result<T, Stop> {
        let start = Instant::now();
        let mut editor = Editor {
            func,
            model: &mut self.workspace.model,
            rules: self.rules,
            moves: &mut self.report.moves,
            scratch: &mut self.workspace.scratch,
            steps: 0,
        };
        let result = edit(&mut editor, &self.workspace.planner, &mut self.meter);
        let steps = editor.steps;
        self.report.times.rewriting += start.elapsed();
        self.meter.spend(steps)?;
        Ok(result)
    }
}
