//! The speed of the generated code: stock Cranelift, the stage, and code placed by hand.

#[path = "../common/mod.rs"]
mod common;
mod kernel;
mod losses;
mod race;
mod variations;

use anyhow::{Context as _, Result, anyhow, bail};
use clap::{Parser, ValueEnum};
use common::table::Table;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::{CompiledCode, Context};
use lospre::{Options, Stage, Technique};
use std::fs;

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
    /// How often each version runs.
    #[arg(long, default_value_t = 400)]
    rounds: usize,
    /// Print each case's CLIF, as the input of `lospre opt`, and measure nothing.
    #[arg(long)]
    clif: bool,
    #[command(flatten)]
    cargo: common::Cargo,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Section {
    /// The files in tests/cases.
    Files,
    /// The same kinds with other operations and loops.
    Variations,
    /// Loops in which moving work can lose.
    Losses,
    /// All cases, with each technique switched off in turn.
    Techniques,
}

struct Case {
    name: String,
    plain: Function,
    placed: Option<Function>,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    if arguments.cargo.is_testing() {
        return Ok(());
    }
    let isa = common::isa::host("speed")?;
    let switch_off = |options: Options, &technique| options.with(technique, false);
    let mut bench = Bench {
        stage: Stage::new(isa.clone())?,
        isa,
        options: arguments
            .without
            .iter()
            .fold(Options::default(), switch_off),
        rounds: arguments.rounds,
    };
    for &section in &arguments.tables {
        let mut cases = cases(section, &bench.isa)?;
        let filters = &arguments.filters;
        cases.retain(|case| filters.is_empty() || filters.iter().any(|f| case.name.contains(f)));
        if arguments.clif {
            (cases.iter()).for_each(|case| println!("; {}\n{}", case.name, case.plain));
        } else if !cases.is_empty() {
            let table = match section {
                Section::Files | Section::Variations => bench.against_placed(&cases)?,
                Section::Losses => bench.against_stock(&cases)?,
                Section::Techniques => bench.by_technique(&cases)?,
            };
            table.print();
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

fn cases(section: Section, isa: &OwnedTargetIsa) -> Result<Vec<Case>> {
    let build = |name, plain: Vec<_>, placed: Option<Vec<_>>| Case {
        name,
        plain: kernel::function(&plain, &**isa),
        placed: placed.map(|body| kernel::function(&body, &**isa)),
    };
    Ok(match section {
        Section::Files => files()?,
        Section::Variations => (variations::all().into_iter())
            .map(|(name, plain, placed)| build(name, plain, Some(placed)))
            .collect(),
        Section::Losses => (losses::all().into_iter())
            .map(|(name, plain)| build(name, plain, None))
            .collect(),
        Section::Techniques => {
            let mut all = files()?;
            all.extend(cases(Section::Variations, isa)?);
            all.extend(cases(Section::Losses, isa)?);
            all
        }
    })
}

fn files() -> Result<Vec<Case>> {
    let mut cases = Vec::new();
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cases"))? {
        let path = entry?.path();
        if path.extension().is_none_or(|extension| extension != "clif") {
            continue;
        }
        let functions = cranelift_reader::parse_functions(&fs::read_to_string(&path)?)?;
        let Ok([plain, placed]) = <[Function; 2]>::try_from(functions) else {
            bail!("{} must hold a function and its twin", path.display());
        };
        cases.push(Case {
            name: plain.name.to_string().replace('%', ""),
            plain,
            placed: Some(placed),
        });
    }
    cases.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(cases)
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
                    let speedups = race::speedups(&versions, &self.isa, self.rounds);
                    gains.push(speedups.with_context(|| case.name.clone())?[1]);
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
        let speedups = race::speedups(&rivals, &self.isa, self.rounds);
        Ok(speedups.with_context(|| case.name.clone())?.split_off(1))
    }
}

fn compile(func: Function, isa: &OwnedTargetIsa) -> Result<CompiledCode> {
    let mut ctx = Context::for_function(func);
    let code = ctx.compile(&**isa, &mut Default::default());
    Ok(code.map_err(|error| error.inner)?.clone())
}

fn geometric_mean(ratios: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = ratios.len() as f64;
    (ratios.map(f64::ln).sum::<f64>() / count).exp()
}

fn times(ratio: f64) -> String {
    format!("{ratio:.3}×")
}
