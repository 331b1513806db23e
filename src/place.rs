//! The pass that places computations and loads, one expression at a time and the most valuable first.

use crate::flow::{BlockId, Graph};
use crate::memory::{Privacy, Slots};
use crate::model::{Candidate, Model, Scope, Triage};
use crate::pass::Pass;
use crate::plan::{PlanContext, Planner};
use crate::rewrite::{Editor, Scratch};
use crate::rules::Rules;
use crate::solver::{Decomposition, Exhausted, Meter, Node};
use crate::{Cause, Stop, Technique};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::Function;
use std::time::Instant;

/// Its buffers are kept from one function to the next.
#[derive(Default)]
pub(crate) struct Place {
    triage: Triage,
    model: Model,
    planner: Planner,
    scratch: Scratch,
}

impl Place {
    pub(crate) fn run(&mut self, pass: &mut Pass, slots: &mut Slots) -> Result<(), Stop> {
        pass.weigh()?;
        let (func, flow, rules) = (&pass.ctx.func, &*pass.flow, pass.rules);
        self.model.privacy = Privacy::default();
        if rules.allows(Technique::SlotPromotion) {
            slots.analyse(func, &flow.graph, &mut pass.meter)?;
            self.model.privacy = Privacy::of(slots);
        }
        self.model.scope =
            (self.triage).choose((func, flow, rules), &self.model.privacy, &mut pass.meter)?;
        note_skipped_loops(pass, &self.model.scope);
        if self.model.scope.is_empty() {
            return Ok(());
        }
        let split_edges = pass.report.moves.split_edges;
        self.scratch.start_function(&pass.ctx.func);
        std::mem::swap(pass.flow, &mut self.model.flow);
        self.planner.start_function(&pass.ctx.func, &self.model);
        let result = self.move_expressions(pass);
        self.planner
            .finish_function(&pass.ctx.func, &mut pass.report);
        std::mem::swap(pass.flow, &mut self.model.flow);
        if rules.options.remarks {
            pass.report.width = width(&pass.flow.graph);
        }
        pass.may_have_dead_code |= self.scratch.has_idle_params || !rules.effort.is_selective;
        if pass.report.moves.split_edges > split_edges {
            if let Some(counts) = pass.flow.counts.as_mut().filter(|_| rules.is_for_speed()) {
                counts.update(&pass.flow.graph);
            }
            pass.forget_flow();
        }
        result
    }

    fn move_expressions(&mut self, pass: &mut Pass) -> Result<(), Stop> {
        let Self {
            model,
            planner,
            scratch,
            ..
        } = self;
        let rules = pass.rules;
        model.build(&pass.ctx.func, rules, &pass.copied_loads, &mut pass.meter)?;
        // Each move lowers its own estimate, but they share no single one that must reach a floor.
        while (pass.report.moves.expressions as usize) < model.flow.graph.length() {
            let func = &pass.ctx.func;
            model.confirm_deferred(func, rules, &mut pass.meter)?;
            let Some(candidate) = planner.next_candidate(func, model, rules) else {
                break;
            };
            if !plan(planner, model, (func, rules), candidate, &mut pass.meter)? {
                continue;
            } else if planner.growth() > pass.room {
                pass.report.stop = Stop::GrowthLimit;
                continue;
            }
            planner.commit(PlanContext { func, model, rules });
            let (start, before) = (Instant::now(), pass.report.moves);
            let (expression, placement) = planner.decision();
            let mut editor = Editor {
                func: &mut pass.ctx.func,
                model,
                rules,
                moves: &mut pass.report.moves,
                scratch,
                steps: 0,
            };
            let hoisted = editor.apply(expression, placement);
            let chain = hoisted.and_then(|value| editor.hoist_chain(value, expression.home));
            let (steps, moves) = (editor.steps, pass.report.moves);
            pass.room += (moves.removed - before.removed) as usize;
            pass.room = pass
                .room
                .saturating_sub((moves.inserted - before.inserted) as usize);
            pass.has_edited = true;
            pass.report.estimated_saving += placement.saving;
            if let Some(chain) = chain {
                pass.report.estimated_saving += chain.saving;
                planner.note_chain(&pass.ctx.func, rules, &chain);
            }
            pass.report.times.rewriting += start.elapsed();
            // An edit runs to its end, and only then is charged for.
            pass.meter.spend(steps)?;
        }

        Ok(())
    }
}

/// Most plans come to nothing, so polls are looked for only once there is one that they could stop.
fn plan(
    planner: &mut Planner,
    model: &mut Model,
    (func, rules): (&Function, &Rules),
    candidate: Candidate,
    meter: &mut Meter,
) -> Result<bool, Exhausted> {
    while planner.plan(PlanContext { func, model, rules }, candidate, meter)? {
        let occurrences = planner.decision().0.occurrences.iter();
        if !model.find_polls(func, rules, occurrences.map(|other| other.inst), meter)? {
            return Ok(true);
        }
    }
    Ok(false)
}

fn note_skipped_loops(pass: &mut Pass, scope: &Scope) {
    for id in pass
        .flow
        .loops
        .inner_first()
        .filter(|&id| !scope.has_loop(id))
    {
        let header = pass.flow.loops[id].header;
        pass.note_stayed(
            pass.flow.graph[header].terminator,
            header,
            Cause::Skipped,
            None,
        );
    }
}

/// For the report's sake, and so outside the budget.
fn width(graph: &Graph) -> Option<u32> {
    let node = |block: BlockId| Node::new(block.index());
    let edges = graph.edges().map(|edge| (node(edge.from), node(edge.to)));
    let mut decomposition = Decomposition::default();
    let made = decomposition.compute(graph.len(), edges, &mut Meter::unlimited());
    made.ok().map(|()| decomposition.width())
}
