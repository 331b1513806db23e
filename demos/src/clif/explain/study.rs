//! Runs the stage on one function, and gathers what there is to say of it.

use super::hints::Trials;
use super::loops::Loops;
use super::note::{Explanation, Note};
use super::origins::Origins;
use super::remarks::Run;
use crate::clif::estimate::{Estimate, Outlook, Prospect};
use crate::clif::flags::{AMPLE_STEPS, Flags, is_out_of_budget};
use crate::clif::read::{Loaded, Subject};
use crate::clif::wording::{counted, percent};
use crate::clif::worker::Worker;
use anyhow::Result;
use cranelift_codegen::Context;
use cranelift_codegen::ir::Function;
use lospre::{Budget, Objective, Options, Profile, Report, Stop};
use std::collections::hash_map::{Entry, HashMap};

pub struct Study<'a> {
    pub worker: &'a mut Worker,
    pub loaded: &'a Loaded<'a>,
    pub flags: &'a Flags,
    pub profile: Option<Profile>,
    /// Whether to try a remedy for every obstacle, however long that takes.
    pub is_thorough: bool,
}

impl<'a> Study<'a> {
    pub fn explain<'s>(mut self, subject: &'s Subject<'s>) -> Result<Explanation<'s>> {
        let plain =
            (self.profile.iter().cloned()).fold(self.flags.options(), Options::with_profile);
        let options = plain.clone().with_remarks(true);
        let (origins, ctx, report) = self.optimize(&options)?;
        let output = ctx.func.clone();
        let plain_input = self.without_constant_parameters()?;
        let (input, loops) = (Loops::of(&plain_input), Loops::of(&output));
        let stock = self.stock(&origins, &report)?;
        let run = Run {
            stock: stock.as_ref().map(|stock| &stock.func),
            origins: &origins,
            input: &input,
            output: &loops,
            report: &report,
            options: &options,
        };
        let mut notes = fold(run.notes());

        let is_eventful = report.changed() || report.stop != Stop::Finished || !notes.is_empty();
        let cost = is_eventful.then(|| self.cost(ctx)).flatten();
        let outlook = cost
            .zip(stock)
            .and_then(|(cost, stock)| Some(Outlook::new(self.cost(stock)?, cost)));
        let mut summary = self.summary(&report, &output, cost, outlook, &plain);
        let mut trials = Trials {
            worker: self.worker,
            origins: &origins,
            input: &input,
            output: &output,
            cost,
            options: &options,
            objective: self.flags.objective(),
            spent: 0,
        };
        let untried = trials.annotate(&mut notes, self.is_thorough);
        if untried > 0 {
            summary += &format!(
                "; only --all tries remedies for {}",
                counted(untried, "more obstacle")
            );
        }
        notes.sort_by(|a, b| {
            let rank =
                |note: &Note| (!note.kind.is_change()).then_some((note.kind, note.hint.is_none()));
            let by_size = b.saving.total_cmp(&a.saving).then(b.depth.cmp(&a.depth));
            rank(a)
                .cmp(&rank(b))
                .then(by_size)
                .then(a.line.cmp(&b.line))
        });
        Ok(Explanation {
            subject,
            name: subject.label().unwrap_or(&self.loaded.name).to_owned(),
            options: plain,
            summary,
            is_eventful,
            prospect: outlook.map_or(Prospect::Same, |outlook| outlook.prospect),
            saving: outlook.map_or(report.estimated_saving, |outlook| {
                outlook.cost * outlook.saving
            }),
            unit: self.flags.saving_unit(),
            notes,
        })
    }

    /// The input with the same instructions, in which one value has one name.
    fn without_constant_parameters(&self) -> Result<Function> {
        let mut ctx = Context::for_function(self.loaded.func.clone());
        ctx.flowgraph();
        ctx.eliminate_unreachable_code(&*self.loaded.isa)?;
        ctx.remove_constant_phis(&*self.loaded.isa)?;
        Ok(ctx.func)
    }

    /// With a location for each instruction, unless that changes what the stage does.
    fn optimize(&mut self, options: &Options) -> Result<(Origins<'a>, Context, Report)> {
        let mut run = |keeps_equal| -> Result<_> {
            let origins = Origins::new(self.loaded, keeps_equal);
            let (ctx, report) =
                self.worker
                    .optimize(origins.tagged.clone(), &self.loaded.isa, options)?;
            Ok((origins, ctx, report))
        };
        let faithful = run(true)?;
        if !faithful.0.has_shared_tags() {
            return Ok(faithful);
        }
        let exact = run(false)?;
        Ok(if exact.2.moves == faithful.2.moves {
            exact
        } else {
            faithful
        })
    }

    /// What stock Cranelift makes of the input, if the stage made something else.
    fn stock(&mut self, origins: &Origins, report: &Report) -> Result<Option<Context>> {
        let (isa, off) = (&self.loaded.isa, Options::off());
        let optimize = || Ok(self.worker.optimize(origins.tagged.clone(), isa, &off)?.0);
        report.changed().then(optimize).transpose()
    }

    /// There is none with a profile, since the estimate guesses the odds that a profile knows, or
    /// if the backend cannot lower the function: the remarks are still worth having.
    fn cost(&mut self, ctx: Context) -> Option<Estimate> {
        if self.profile.is_some() {
            return None;
        }
        Some(
            self.worker
                .finish(ctx, &self.loaded.isa)
                .ok()?
                .cost(self.flags.objective()),
        )
    }

    fn summary(
        &mut self,
        report: &Report,
        output: &Function,
        cost: Option<Estimate>,
        outlook: Option<Outlook>,
        options: &Options,
    ) -> String {
        let mut parts = vec![changes(report, &self.loaded.func, output)];
        if report.changed() {
            parts.extend(self.worth(report, outlook));
        }
        if report.stop != Stop::Finished {
            parts.push(report.stop.to_string());
        }
        if is_out_of_budget(&report.stop) {
            parts.extend(cost.and_then(|cost| self.with_more_steps(cost, options)));
        }
        parts.extend(
            self.loaded
                .imitated
                .map(|word| format!("fences stand in for `{word}`")),
        );
        parts.join("; ")
    }

    fn worth(&self, report: &Report, outlook: Option<Outlook>) -> Option<String> {
        if self.profile.is_some() {
            let (saving, unit) = (report.estimated_saving, self.flags.saving_unit());
            return Some(format!("by its profile, saves about {saving:.1} {unit}"));
        }
        let (objective, outlook) = (self.flags.objective(), outlook?);
        let measure = if objective == Objective::Size {
            "size"
        } else {
            "estimated run time"
        };
        let share = percent(outlook.saving.abs());
        Some(match outlook.prospect {
            Prospect::Gain => format!("saves about {share} of its {measure}"),
            Prospect::Loss => format!("but its machine code has about {share} more {measure}"),
            Prospect::Same => format!("its {measure} stays about the same"),
            Prospect::Unclear => {
                "whether it gains or loses depends on which way its branches go".to_owned()
            }
        })
    }

    fn with_more_steps(&mut self, cost: Estimate, options: &Options) -> Option<String> {
        let options = options
            .clone()
            .with_budget(Budget::steps_per_instruction(AMPLE_STEPS));
        let (ctx, _) = self
            .worker
            .optimize(self.loaded.func.clone(), &self.loaded.isa, &options)
            .ok()?;
        let outlook = Outlook::new(cost, self.cost(ctx)?);
        let gains = outlook.prospect == Prospect::Gain;
        gains.then(|| {
            format!(
                "--steps {AMPLE_STEPS} saves about {} more",
                percent(outlook.saving)
            )
        })
    }
}

fn changes(report: &Report, input: &Function, output: &Function) -> String {
    let moves = &report.moves;
    // The stage's count includes the parameters that it had added itself.
    let blocks = input
        .layout
        .blocks()
        .filter(|&block| output.layout.is_block_inserted(block));
    let gone = blocks.flat_map(|block| {
        let parameters = input.dfg.block_params(block).iter();
        parameters.filter(move |parameter| !output.dfg.block_params(block).contains(parameter))
    });
    let counts = [
        (moves.expressions, "moved", "expression"),
        (moves.promoted_slots, "promoted", "stack slot"),
        (moves.sunk_stores, "sank or removed", "store"),
        (moves.threaded_branches, "threaded", "jump"),
        (moves.implied_checks, "removed", "implied check"),
        (moves.reduced_products, "stepped", "product"),
        (moves.held_constants, "hoisted", "constant"),
        (moves.derived_remainders, "derived", "remainder"),
        (moves.folded_loads, "folded work into", "load"),
        (moves.split_divisions, "split", "division"),
        (moves.rotated_loops, "rotated", "loop"),
        (moves.peeled_loops, "peeled", "loop"),
        (
            moves.pruned_parameters.min(gone.count() as u32),
            "removed",
            "block parameter",
        ),
    ];
    let done = counts.into_iter().filter(|&(count, ..)| count > 0);
    let parts = Vec::from_iter(
        done.map(|(count, verb, noun)| format!("{verb} {}", counted(count as usize, noun))),
    );
    match (parts.is_empty(), report.changed()) {
        (false, _) => parts.join(", "),
        (true, true) => "changed".to_owned(),
        (true, false) => "nothing moved".to_owned(),
    }
}

/// Joins the notes that would read alike, as those on the copies of one instruction do.
fn fold(notes: Vec<Note>) -> Vec<Note> {
    let (mut folded, mut positions) = (Vec::<Note>::new(), HashMap::new());
    for note in notes {
        match positions.entry((
            note.kind,
            note.line,
            note.topic.clone(),
            note.detail.clone(),
        )) {
            Entry::Occupied(position) => {
                let first: &mut Note = &mut folded[*position.get()];
                first.count += usize::from(first.origin.is_none() || first.origin != note.origin);
                first.saving += note.saving;
            }
            Entry::Vacant(position) => {
                position.insert(folded.len());
                folded.push(note);
            }
        }
    }
    folded
}
