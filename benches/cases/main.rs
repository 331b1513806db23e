//! The speed of the generated code: stock Cranelift, the stage, and code placed by hand.

#[path = "../common/mod.rs"]
mod common;
mod files;
mod hunt;
mod kernel;
mod loader;
mod losses;
mod race;
mod variations;
mod workload;

use anyhow::{Context as _, Result, anyhow};
use clap::{Parser, ValueEnum};
use common::table::Table;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::{CompiledCode, Context};
use kernel::MemoryFlags;
use lospre::{Options, Stage, Technique};
use race::{Schedule, Timings, geometric_mean};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use workload::Workload;

const COPIES: usize = 8;
/// For cases whose verdict turns on a few percent.
const MANY_COPIES: usize = 32;
const COMPILE_ROUNDS: usize = 51;

#[derive(Parser)]
struct Arguments {
    /// Run only the cases whose name contains one of these.
    filters: Vec<String>,
    /// The tables to print.
    #[arg(long, value_delimiter = ',', default_value = "files,variations,losses")]
    tables: Vec<Section>,
    /// Switch off techniques, such as `loop-peeling`.
    #[arg(long, value_delimiter = ',', value_parser = technique)]
    without: Vec<Technique>,
    /// Promise that no other thread touches the memory.
    #[arg(long)]
    unshared: bool,
    /// How often each version runs, outside the hunt.
    #[arg(long, default_value = "400")]
    rounds: NonZeroUsize,
    /// Print each case's CLIF, as the input of `lospre opt`, and measure nothing.
    #[arg(long)]
    clif: bool,
    /// The hunt starts itself with this under valgrind.
    #[arg(long, hide = true)]
    run_for_counting: Option<PathBuf>,
    #[command(flatten)]
    cargo: common::Cargo,
    #[command(flatten)]
    hunt: hunt::Arguments,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Section {
    /// The files in tests/cases.
    Files,
    /// The same kinds with other operations and loops.
    Variations,
    /// Loops in which moving work can lose.
    Losses,
    /// The cases above, with each technique switched off in turn.
    Techniques,
    /// The files in tests/losses, with their compile time.
    LossFiles,
    /// The files in tests/gains, with their compile time.
    GainFiles,
    /// Generated loops, and the worst of them.
    Hunt,
}

struct Case {
    name: String,
    plain: Function,
    placed: Option<Function>,
    workload: Workload,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    if arguments.cargo.is_testing() {
        return Ok(());
    }
    let isa = common::isa::host("speed")?;
    if let Some(folder) = &arguments.run_for_counting {
        return hunt::instructions::run_for_counting(folder, &isa);
    }
    let switch_off = |options: Options, &technique| options.with(technique, false);
    let mut bench = Bench {
        stage: Stage::new(isa.clone())?,
        isa,
        options: arguments.without.iter().fold(
            Options::default().with_unshared_memory(arguments.unshared),
            switch_off,
        ),
        rounds: arguments.rounds.get(),
    };
    let filters = &arguments.filters;
    let wanted = |case: &Case| filters.is_empty() || filters.iter().any(|f| case.name.contains(f));
    for &section in &arguments.tables {
        let mut cases = cases(section, &arguments.hunt, &bench.isa)?;
        cases.retain(wanted);
        if arguments.clif {
            for case in cases {
                let Case {
                    name,
                    workload,
                    plain,
                    ..
                } = case;
                println!("; {name}\n{}{workload}\n{plain}", files::CALL_PREFIX);
            }
        } else if !cases.is_empty() {
            match section {
                Section::Files | Section::Variations => bench.against_placed(&cases)?.print(),
                Section::Losses => bench.against_stock(&cases)?.print(),
                Section::Techniques => bench.by_technique(&cases)?.print(),
                Section::LossFiles | Section::GainFiles => bench.with_costs(&cases)?.print(),
                Section::Hunt => hunt::run(&mut bench, &arguments.hunt, wanted)?,
            }
        }
    }
    Ok(())
}

fn technique(name: &str) -> Result<Technique> {
    let wanted = name.replace('-', "");
    let mut all = Technique::ALL.iter().copied();
    all.find(|technique| format!("{technique:?}").eq_ignore_ascii_case(&wanted))
        .ok_or_else(|| anyhow!("expected one of {:?}", Technique::ALL))
}

fn cases(section: Section, hunt: &hunt::Arguments, isa: &OwnedTargetIsa) -> Result<Vec<Case>> {
    let build = |name, plain: Vec<_>, placed: Option<Vec<_>>| Case {
        name,
        plain: kernel::function(&plain, MemoryFlags::Regions, &**isa),
        placed: placed.map(|body| kernel::function(&body, MemoryFlags::Regions, &**isa)),
        workload: Workload::default(),
    };
    Ok(match section {
        Section::Files => files::read("cases")?,
        Section::LossFiles => files::read("losses")?,
        Section::GainFiles => files::read("gains")?,
        Section::Hunt => hunt.cases(&**isa),
        Section::Variations => (variations::all().into_iter())
            .map(|(name, plain, placed)| build(name, plain, Some(placed)))
            .collect(),
        Section::Losses => (losses::all().into_iter())
            .map(|(name, plain)| build(name, plain, None))
            .collect(),
        Section::Techniques => {
            let mut all = cases(Section::Files, hunt, isa)?;
            all.extend(cases(Section::Variations, hunt, isa)?);
            all.extend(cases(Section::Losses, hunt, isa)?);
            all
        }
    })
}

struct Bench {
    isa: OwnedTargetIsa,
    stage: Stage,
    options: Options,
    rounds: usize,
}

impl Bench {
    fn against_placed(&mut self, cases: &[Case]) -> Result<Table> {
        let mut table = Table::new(&[
            "Case",
            "Stage",
            "Placed",
            "Share of the speed-up",
            "Share of the time saved",
        ]);
        let mut row = |name: &str, stage: f64, placed: f64| {
            let saved = (1.0 - 1.0 / stage) / (1.0 - 1.0 / placed);
            let shares = [stage / placed, saved].map(|share| format!("{:.0}%", share * 100.0));
            table.row(
                name,
                [times(stage), times(placed)].into_iter().chain(shares),
            );
        };
        let mut all = Vec::new();
        for case in cases {
            let twin = case.placed.as_ref().context("the case has no twin")?;
            let placed = compile(twin.clone(), &self.stage.lowering_isa())?;
            let staged = self.staged(case, &self.options.clone())?;
            let speedups = self.race(case, vec![staged, placed])?;
            row(&case.name, speedups[0], speedups[1]);
            all.push(speedups);
        }
        let [stage, placed] = [0, 1].map(|column| geometric_mean(all.iter().map(|s| s[column])));
        row("**Geometric mean**", stage, placed);
        Ok(table)
    }

    fn against_stock(&mut self, cases: &[Case]) -> Result<Table> {
        let mut table = Table::new(&["Case", "Stage", "Stock again (noise)", "Code"]);
        for case in cases {
            let staged = self.staged(case, &self.options.clone())?;
            let again = compile(case.plain.clone(), &self.isa)?;
            let same = staged.code_buffer() == again.code_buffer();
            let speedups = self.race(case, vec![staged, again])?;
            let code = if same { "as stock" } else { "changed" };
            let cells = speedups.into_iter().map(times);
            table.row(&case.name, cells.chain([code.to_owned()]));
        }
        Ok(table)
    }

    /// Run time with alignment averaged out, and what the stage costs in compile time and bytes.
    fn with_costs(&mut self, cases: &[Case]) -> Result<Table> {
        let mut header = vec!["Case", "Stock, ns", "Compile time", "Code size", "Stage"];
        if cases.iter().any(|case| case.placed.is_some()) {
            header.extend(["Placed", "Share of the speed-up"]);
        }
        let mut table = Table::new(&header);
        for case in cases {
            let stock = compile(case.plain.clone(), &self.isa)?;
            let mut versions = vec![stock, self.staged(case, &self.options.clone())?];
            if let Some(twin) = &case.placed {
                versions.push(compile(twin.clone(), &self.stage.lowering_isa())?);
            }
            let timings = self.time(case, &versions, MANY_COPIES)?;
            let [stock, staged] = [0, 1].map(|version| versions[version].code_buffer());
            let stage = timings.mean_speedup(1);
            let mut cells = vec![
                format!("{:.0}", timings.seconds(0) * 1e9),
                times(self.compile_time(case)?),
                match stock == staged {
                    true => "as stock".to_owned(),
                    false => times(staged.len() as f64 / stock.len() as f64),
                },
                times(stage),
            ];
            if case.placed.is_some() {
                let placed = timings.mean_speedup(2);
                cells.extend([times(placed), format!("{:.0}%", stage / placed * 100.0)]);
            }
            table.row(&case.name, cells);
        }
        Ok(table)
    }

    /// The time from CLIF to machine code with the stage, as a multiple of the time without.
    fn compile_time(&mut self, case: &Case) -> Result<f64> {
        let isas = [self.isa.clone(), self.stage.lowering_isa()];
        // A JIT reuses its context.
        let mut contexts = [Context::new(), Context::new()];
        let mut ratios = Vec::new();
        for round in 0..COMPILE_ROUNDS {
            let mut seconds = [0.0; 2];
            for version in common::rotation(2, round) {
                let ctx = &mut contexts[version];
                ctx.clear();
                ctx.func = case.plain.clone();
                let start = race::thread_seconds();
                if version == 1 {
                    self.stage.optimize(ctx, &self.options)?;
                }
                let code = ctx.compile(&*isas[version], &mut Default::default());
                code.map_err(|error| error.inner)?;
                seconds[version] = race::thread_seconds() - start;
            }
            ratios.push(seconds[1] / seconds[0]);
        }
        Ok(common::median(ratios))
    }

    fn by_technique(&mut self, cases: &[Case]) -> Result<Table> {
        let mut table = Table::new(&[
            "Technique",
            "Cases it changes",
            "Their speed-up from it (geometric mean)",
            "Best",
            "Worst",
        ]);
        for &technique in Technique::ALL {
            let mut gains = Vec::new();
            for case in cases {
                let [without, with] = [false, true].map(|enabled| {
                    self.staged(case, &self.options.clone().with(technique, enabled))
                });
                let versions = [without?, with?];
                if versions[0].code_buffer() != versions[1].code_buffer() {
                    gains.push(self.time(case, &versions, COPIES)?.median_speedup(1));
                }
            }
            let mut cells = vec![gains.len().to_string()];
            if !gains.is_empty() {
                cells.push(times(geometric_mean(gains.iter().copied())));
                cells.extend([1.0, 0.0].map(|end| times(common::quantile(gains.clone(), end))));
            }
            table.row(format!("{technique:?}"), cells);
        }
        Ok(table)
    }

    fn staged(&mut self, case: &Case, options: &Options) -> Result<CompiledCode> {
        let mut ctx = Context::for_function(case.plain.clone());
        self.stage.optimize(&mut ctx, options)?;
        compile(ctx.func, &self.stage.lowering_isa())
    }

    /// The rivals' speed-ups over stock Cranelift.
    fn race(&self, case: &Case, mut rivals: Vec<CompiledCode>) -> Result<Vec<f64>> {
        rivals.insert(0, compile(case.plain.clone(), &self.isa)?);
        let timings = self.time(case, &rivals, COPIES)?;
        let speedups = (1..rivals.len()).map(|rival| timings.median_speedup(rival));
        Ok(speedups.collect())
    }

    fn time(&self, case: &Case, versions: &[CompiledCode], copies: usize) -> Result<Timings> {
        let rounds = self.rounds;
        let timings = race::run(
            versions,
            &case.workload,
            Schedule { copies, rounds },
            &self.isa,
        );
        timings.with_context(|| case.name.clone())
    }
}

fn compile(func: Function, isa: &OwnedTargetIsa) -> Result<CompiledCode> {
    let mut ctx = Context::for_function(func);
    let code = ctx.compile(&**isa, &mut Default::default());
    Ok(code.map_err(|error| error.inner)?.clone())
}

fn times(ratio: f64) -> String {
    format!("{ratio:.3}×")
}
