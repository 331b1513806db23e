//! Tries remedies on copies of a function, and keeps the fewest that make an instruction move.

use super::loops::Loops;
use super::note::{Kind, Note};
use super::origins::Origins;
use super::remedy::{self, Remedy};
use crate::clif::estimate::{Estimate, Outlook};
use crate::clif::flow::{Flow, instructions};
use crate::clif::wording::percent;
use crate::clif::worker::Worker;
use cranelift_codegen::Context;
use cranelift_codegen::ir::{Function, Inst};
use lospre::{Objective, Options, Outcome};

/// Each trial optimises the whole function, so a large one gets few: this many instructions in all.
const ALLOWANCE: usize = 200_000;

pub struct Trials<'a> {
    pub worker: &'a mut Worker,
    pub origins: &'a Origins<'a>,
    pub input: &'a Loops<'a>,
    /// What the stage made of the function as it is.
    pub output: &'a Function,
    /// The cost of that, unless the estimate is not to be used.
    pub cost: Option<Estimate>,
    pub options: &'a Options,
    pub objective: Objective,
    /// The instructions optimised so far.
    pub spent: usize,
}

impl Trials<'_> {
    /// Gives hints to the notes, the deepest in loops first. Returns how many went untried.
    pub fn annotate(&mut self, notes: &mut [Note], is_unlimited: bool) -> usize {
        let mut kept = Vec::from_iter(notes.iter_mut().filter(|note| note.kind == Kind::Kept));
        kept.sort_by_key(|note| std::cmp::Reverse(note.depth));
        let mut untried = 0;
        for note in kept {
            let Some(origin) = note
                .origin
                .filter(|&origin| !self.origins.is_pinned(origin))
            else {
                continue;
            };
            let mut sets = remedy::candidates(self.input, origin, self.options);
            sets.retain(|set| !set.is_empty());
            if self.spent > ALLOWANCE && !is_unlimited {
                untried += usize::from(!sets.is_empty());
            } else if let Some((hint, saving)) =
                sets.into_iter().find_map(|set| self.hint(origin, set))
            {
                (note.hint, note.saving) = (Some(hint), saving);
            }
        }
        untried
    }

    /// The advice, and the share of the function's cost that following it saves.
    fn hint(&mut self, origin: Inst, mut remedies: Vec<Remedy>) -> Option<(String, f64)> {
        let before = self.presence(self.output, origin);
        let mut moved = self.attempt(origin, &remedies, before)?;
        for spare in remedies.clone() {
            let rest = Vec::from_iter(remedies.iter().filter(|&other| *other != spare).cloned());
            if !rest.is_empty()
                && let Some(still) = self.attempt(origin, &rest, before)
            {
                (moved, remedies) = (still, rest);
            }
        }
        let advice = remedy::advice(origin, &remedies, self.origins);
        // The estimate leaves out cold blocks, so it would call marking one a gain.
        let marks_cold = remedies
            .iter()
            .any(|remedy| matches!(remedy, Remedy::Cold(_)));
        let Some(cost) = self.cost.filter(|_| !marks_cold) else {
            return Some((advice, 0.0));
        };
        let build = self.worker.finish(moved, &self.origins.loaded.isa).ok()?;
        match Outlook::new(cost, build.cost(self.objective)).saving {
            saving if saving > 0.01 => Some((
                format!("{advice} (saves about {})", percent(saving)),
                saving,
            )),
            saving => (saving > 0.0).then_some((advice, saving)),
        }
    }

    /// The optimised copy, if the instruction has moved in it. A copy that fails has not helped.
    fn attempt(&mut self, origin: Inst, remedies: &[Remedy], before: f64) -> Option<Context> {
        let (mut func, mut options) = (self.origins.tagged.clone(), self.options.clone());
        for remedy in remedies {
            remedy.edit(&mut func, origin);
            options = remedy.option(options);
        }
        self.spent += func.dfg.num_insts();
        let (ctx, report) = self
            .worker
            .optimize(func, &self.origins.loaded.isa, &options)
            .ok()?;
        let is_reported = report.remarks.iter().any(|remark| {
            matches!(remark.outcome, Outcome::Moved { .. })
                && self.origins.find(&remark.instruction, remark.srcloc) == Some(origin)
        });
        // Cranelift's own optimiser may be the one to move it, and makes no remark.
        (is_reported || self.presence(&ctx.func, origin) < before).then_some(ctx)
    }

    /// Roughly how often the copies of `origin` run.
    fn presence(&self, func: &Function, origin: Inst) -> f64 {
        let (flow, opcode) = (Flow::of(func), self.input.func.dfg.insts[origin].opcode());
        let copies = instructions(func).filter(|&(_, inst)| {
            func.dfg.insts[inst].opcode() == opcode && self.origins.of(func, inst) == Some(origin)
        });
        copies
            .map(|(block, _)| 8_f64.powi(flow.depth(block) as i32))
            .sum()
    }
}
