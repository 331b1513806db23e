//! The paper's experiments, and what the options are worth. None of these lowers a function.

use crate::common::table::Table;
use crate::compiler::Compiler;
use crate::program::Program;
use crate::{milliseconds, percent};
use anyhow::{Context, Result};
use cranelift_codegen::ir::{Function, InstructionData};
use lospre::{Budget, Objective, Options, Report, Stop, Technique};

/// What happens to a function before the stage sees it.
#[derive(Clone, Copy, PartialEq)]
enum Input {
    AfterEgraph,
    WithoutEgraph,
    /// After the e-graph, with every load declared safe to run anywhere. Counted, never emitted.
    WithoutSafety,
}

fn reports(corpus: &[Program], input: Input, options: &Options) -> Result<Vec<Report>> {
    let mut reports = Vec::new();
    for program in corpus {
        let mut whole = Compiler::new(&program.isa)?;
        let mut bare = Compiler::new(&whole.stage.lowering_isa())?;
        for func in &program.functions {
            reports.push(match input {
                Input::AfterEgraph => whole.optimize(func, options)?,
                Input::WithoutEgraph => bare.optimize(func, options)?,
                Input::WithoutSafety => {
                    whole.optimize(func, &Options::off())?;
                    unguard_loads(&mut whole.ctx.func)?;
                    bare.optimize(&whole.ctx.func, options)?
                }
            });
        }
    }
    Ok(reports)
}

fn unguard_loads(func: &mut Function) -> Result<()> {
    let layout = &func.layout;
    let insts: Vec<_> = layout
        .blocks()
        .flat_map(|b| layout.block_insts(b))
        .collect();
    let dfg = &mut func.dfg;
    for inst in insts {
        if let InstructionData::Load { flags, .. } = &mut dfg.insts[inst] {
            let free = dfg.mem_flags[*flags].with_notrap().with_can_move();
            *flags = (dfg.mem_flags.insert(free).ok()).context("too many memory flags")?;
        }
    }
    Ok(())
}

fn sum(reports: &[Report], part: impl Fn(&Report) -> f64) -> f64 {
    reports.iter().map(part).fold(0.0, |sum, part| sum + part)
}

pub fn unlimited() -> Options {
    Options::default().with_budget(Budget::unlimited())
}

/// The rivals' estimated savings as shares of the reference's. A few deep nests dominate the
/// total, so the mean of the functions' own shares stands beside it.
pub fn against(
    corpus: &[Program],
    reference: &Options,
    rivals: &[(String, Options)],
) -> Result<Table> {
    let mut table = Table::new(&[
        "Options",
        "Expressions moved",
        "Total saving kept",
        "Mean function's",
        "Functions cut short",
        "Stage's time",
    ]);
    let best = reports(corpus, Input::AfterEgraph, reference)?;
    let saving = |report: &Report| report.estimated_saving;
    let mut row = |name: &str, reports: &[Report]| {
        let pairs = reports
            .iter()
            .zip(&best)
            .filter(|(_, best)| saving(best) > 0.0);
        let shares: Vec<f64> = pairs
            .map(|(own, best)| saving(own) / saving(best))
            .collect();
        let cells = [
            sum(reports, |report| report.moves.expressions.into()).to_string(),
            percent(sum(reports, saving), sum(&best, saving)),
            percent(shares.iter().sum(), shares.len() as f64),
            sum(reports, |report| (report.stop != Stop::Finished).into()).to_string(),
            milliseconds(sum(reports, |report| report.times.stage().as_secs_f64())),
        ];
        table.row(name, cells);
    };
    let is_default = *reference == Options::default();
    row(if is_default { "Default" } else { "No limit" }, &best);
    for (name, options) in rivals {
        row(name, &reports(corpus, Input::AfterEgraph, options)?);
    }
    Ok(table)
}

pub fn budgets(corpus: &[Program]) -> Result<Table> {
    let mut rivals = vec![("Default limit".to_owned(), Options::default())];
    rivals.extend([5, 10, 20, 80].map(|steps| {
        let options = Options::default().with_budget(Budget::steps_per_instruction(steps));
        (format!("{steps} steps an instruction"), options)
    }));
    against(corpus, &unlimited(), &rivals)
}

pub fn techniques(corpus: &[Program]) -> Result<Table> {
    let default = Options::default();
    let switched = |&technique: &Technique| {
        let off = default.clone().with(technique, false);
        if off == default {
            (format!("With {technique:?}"), off.with(technique, true))
        } else {
            (format!("Without {technique:?}"), off)
        }
    };
    let mut rivals: Vec<_> = Technique::ALL.iter().map(switched).collect();
    rivals.extend([
        (
            "Without speculation".to_owned(),
            default.clone().with_speculation(false),
        ),
        (
            "Without load motion".to_owned(),
            default.clone().with_load_motion(false),
        ),
    ]);
    against(corpus, &default, &rivals)
}

/// The paper counts static computations under the size objective.
pub fn removed(corpus: &[Program]) -> Result<Table> {
    let mut table = Table::new(&[
        "Input",
        "Objective",
        "Functions changed",
        "Removed",
        "Inserted",
        "Net",
        "Estimated saving",
    ]);
    let inputs = [
        ("After the e-graph", Input::AfterEgraph),
        ("Without the e-graph", Input::WithoutEgraph),
        ("After it, were every load safe", Input::WithoutSafety),
    ];
    for (objective, unit) in [(Objective::Size, "bytes"), (Objective::Speed, "cycles")] {
        for (name, input) in inputs {
            let reports = reports(corpus, input, &unlimited().with_objective(objective))?;
            let changed = sum(&reports, |report| report.changed().into());
            let removed = sum(&reports, |report| report.moves.removed.into());
            let inserted = sum(&reports, |report| report.moves.inserted.into());
            let saving = sum(&reports, |report| report.estimated_saving);
            let mut cells = vec![format!("{objective:?}")];
            cells.extend([changed, removed, inserted, removed - inserted].map(|n| n.to_string()));
            cells.push(format!("{saving:.3e} {unit}"));
            table.row(name, cells);
        }
    }
    Ok(table)
}
