//! What more other options and memory flags would save, found by trying them on copies.

use super::measure::{Measured, Plan};
use super::regions;
use crate::clif::estimate::Outlook;
use crate::clif::flags::{AMPLE_STEPS, is_out_of_budget};
use crate::clif::flow::instructions;
use crate::clif::memory::{self, Access};
use crate::clif::worker::Worker;
use crate::clif::workers;
use anyhow::Result;
use cranelift_codegen::ir::Function;
use lospre::{Budget, Options, Technique};

/// The trials are made on this many functions, the costliest.
const MOST_FUNCTIONS: usize = 30;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Unrestricted,
    Steps,
    Unshared,
    CanMove,
    Regions,
    All,
}

const CHANGES: [Change; 6] = [
    Change::Unrestricted,
    Change::Steps,
    Change::Unshared,
    Change::CanMove,
    Change::Regions,
    Change::All,
];

pub struct Unlock {
    pub change: Change,
    /// What it saves besides, in the unit of [`Outlook::cost`].
    pub saving: f64,
    /// How many functions gain from it.
    pub functions: usize,
}

impl Change {
    /// A name for JSON, and the advice.
    pub fn words(self) -> (&'static str, String) {
        let (name, advice) = match self {
            Self::Unrestricted => (
                "unrestricted",
                "what --no-speculation, --no-load-motion or --without switches off",
            ),
            Self::Steps => {
                return (
                    "steps",
                    format!("--steps {AMPLE_STEPS}, for more compile time"),
                );
            }
            Self::Unshared => (
                "unshared-memory",
                "--unshared-memory, if no other thread or signal handler touches the memory",
            ),
            Self::CanMove => (
                "can-move",
                "`notrap can_move` on loads whose address is always valid, and on which no loop waits",
            ),
            Self::Regions => (
                "alias-regions",
                "an alias region for each field and array, if they never overlap",
            ),
            Self::All => (
                "all",
                "alias regions, `notrap can_move` and the options together, where they are true",
            ),
        };
        (name, advice.to_owned())
    }

    fn apply(self, func: &mut Function, options: Options, measured: &Measured) -> Options {
        match self {
            Self::Unrestricted => {
                let options = options.with_speculation(true).with_load_motion(true);
                Technique::ALL
                    .iter()
                    .fold(options, |options, &technique| options.with(technique, true))
            }
            Self::Steps if is_out_of_budget(&measured.report.stop) => {
                options.with_budget(Budget::steps_per_instruction(AMPLE_STEPS))
            }
            Self::Steps => options,
            Self::Unshared => options.with_unshared_memory(true),
            Self::CanMove => {
                for (_, inst) in Vec::from_iter(instructions(func)) {
                    if Access::of(func, inst).is_some_and(|access| access.is_load) {
                        memory::edit_flags(func, inst, |flags| flags.with_notrap().with_can_move());
                    }
                }
                options
            }
            Self::Regions => {
                regions::annotate(func);
                options
            }
            Self::All => (CHANGES.iter().filter(|&&change| change != self))
                .fold(options, |options, change| {
                    change.apply(func, options, measured)
                }),
        }
    }
}

/// Those that save anything, the greatest first.
pub fn find(functions: &[Measured], plan: &Plan, threads: usize) -> Result<Vec<Unlock>> {
    let mut costliest = Vec::from_iter(functions);
    costliest.sort_by(|a, b| b.outlook.cost.total_cmp(&a.outlook.cost));
    costliest.truncate(MOST_FUNCTIONS);
    let savings = workers::map(&costliest, threads, |worker, measured| {
        // The function itself compiled. A copy that does not is only advice that cannot be given.
        let tried = try_all(worker, measured, plan);
        tried
            .inspect_err(|error| log::debug!("{}: {error:#}", measured.title()))
            .unwrap_or_default()
    })?;
    let unlocks = CHANGES.iter().enumerate().map(|(index, &change)| {
        let gains = || {
            savings
                .iter()
                .map(|savings| savings[index])
                .filter(|&saving| saving > 0.0)
        };
        Unlock {
            change,
            saving: gains().sum(),
            functions: gains().count(),
        }
    });
    let mut unlocks = Vec::from_iter(unlocks.filter(|unlock| unlock.functions > 0));
    unlocks.sort_by(|a, b| b.saving.total_cmp(&a.saving));
    // The sort is stable, so all together come first only if they save more than any one.
    if unlocks
        .first()
        .is_some_and(|best| best.change != Change::All)
    {
        unlocks.retain(|unlock| unlock.change != Change::All);
    }
    Ok(unlocks)
}

fn try_all(worker: &mut Worker, measured: &Measured, plan: &Plan) -> Result<[f64; CHANGES.len()]> {
    let loaded = measured.subject.load()?;
    let stock = worker
        .build_stock(&loaded.func, &loaded.isa)?
        .cost(plan.objective);
    let mut savings = [0.0; CHANGES.len()];
    for (saving, change) in savings.iter_mut().zip(CHANGES) {
        let mut func = loaded.func.clone();
        let options = change.apply(&mut func, plan.options.clone(), measured);
        if options != plan.options || func != loaded.func {
            let (ctx, _) = worker.optimize(func, &loaded.isa, &options)?;
            let outlook =
                Outlook::new(stock, worker.finish(ctx, &loaded.isa)?.cost(plan.objective));
            *saving = outlook.beyond(&measured.outlook);
        }
    }
    Ok(savings)
}
