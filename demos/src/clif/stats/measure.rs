//! Compiles one function with and without the stage.

use crate::clif::estimate::Outlook;
use crate::clif::read::{Loaded, Subject};
use crate::clif::worker::{Times, Worker};
use anyhow::{Context, Result};
use lospre::{Objective, Options, Report};

pub struct Measured<'a> {
    pub subject: &'a Subject<'a>,
    pub name: String,
    pub inferred: Vec<String>,
    pub report: Report,
    pub outlook: Outlook,
    pub stock_bytes: usize,
    pub bytes: usize,
    /// One for each run.
    pub times: Vec<Times>,
}

pub struct Plan {
    pub options: Options,
    pub objective: Objective,
    pub runs: usize,
}

pub fn measure<'a>(
    worker: &mut Worker,
    subject: &'a Subject,
    loaded: Loaded,
    plan: &Plan,
) -> Result<Measured<'a>> {
    let (func, isa) = (&loaded.func, &loaded.isa);
    let compare = || -> Result<Measured> {
        let stock = worker.build_stock(func, isa)?;
        let (ctx, report) = worker.optimize(func.clone(), isa, &plan.options)?;
        let staged = match report.changed() {
            true => worker.finish(ctx, isa)?,
            false => stock,
        };
        let times = (0..plan.runs).map(|run| worker.time(func, isa, &plan.options, run % 2 == 0));
        Ok(Measured {
            subject,
            times: times.collect::<Result<_>>()?,
            name: loaded.name,
            inferred: loaded.inferred,
            report,
            outlook: Outlook::new(stock.cost(plan.objective), staged.cost(plan.objective)),
            stock_bytes: stock.bytes,
            bytes: staged.bytes,
        })
    };
    compare().with_context(|| subject.place())
}

impl Measured<'_> {
    /// The fastest of the runs, which is the one that was disturbed least.
    pub fn fastest(&self) -> Times {
        let faster = |a: Times, b: Times| Times {
            stock: a.stock.min(b.stock),
            staged: a.staged.min(b.staged),
            stage: a.stage.min(b.stage),
        };
        self.times
            .iter()
            .copied()
            .reduce(faster)
            .unwrap_or_default()
    }

    /// Its name, or the one that its log gives it, and its place.
    pub fn title(&self) -> String {
        let name = self.subject.label().unwrap_or(&self.name);
        format!("{name} ({})", self.subject.place())
    }
}
