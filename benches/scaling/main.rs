//! How the stage's time and memory grow with a function's size, and how it keeps a deadline.

#[path = "../common/mod.rs"]
mod common;
mod heap;
mod shapes;

use anyhow::{Result, anyhow};
use clap::{Parser, ValueEnum};
use common::table::Table;
use common::{median, quantile, rotation};
use cranelift_codegen::ir::Function;
use cranelift_codegen::{Context, verify_function};
use lospre::{Budget, Options, Report, Stage};
use shapes::{DEEP_NEST, SHAPES, Shape};
use std::thread;
use std::time::{Duration, Instant};

const SIZES: [usize; 3] = [1_000, 10_000, 100_000];
const MEMORY_CAP: libc::rlim_t = 1 << 30;
const SMALL_STACK: usize = 256 << 10;
/// For Cranelift's e-graph, which recurses on some shapes.
const LARGE_STACK: usize = 64 << 20;
const DEADLINE: Duration = Duration::from_micros(100);
const DEADLINE_BLOCKS: usize = 10_000;

#[derive(Parser)]
struct Arguments {
    /// Run only the shapes whose name contains one of these.
    filters: Vec<String>,
    /// The tables to print.
    #[arg(long, value_delimiter = ',', default_value = "growth,deadline")]
    tables: Vec<Section>,
    /// How often each function is optimised.
    #[arg(long, default_value_t = 5)]
    rounds: usize,
    #[command(flatten)]
    cargo: common::Cargo,
}

#[derive(Clone, Copy, ValueEnum)]
enum Section {
    /// 1,000 to 100,000 blocks on a 256 KiB stack, with the e-graph off: it is not linear.
    Growth,
    /// 10,000 blocks after the e-graph, with a deadline of 100 µs and a new `Stage` each time.
    Deadline,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    if arguments.cargo.is_testing() {
        return Ok(());
    }
    heap::cap(MEMORY_CAP)?;
    let (filters, rounds) = (&arguments.filters, arguments.rounds);
    let mut shapes = SHAPES.to_vec();
    shapes.retain(|shape| filters.is_empty() || filters.iter().any(|f| shape.name.contains(f)));
    for section in &arguments.tables {
        let table = match section {
            Section::Growth => on_stack(SMALL_STACK, || growth(&shapes, rounds)),
            Section::Deadline => on_stack(LARGE_STACK, || deadline(&shapes, rounds)),
        };
        table?.print();
    }
    Ok(())
}

fn on_stack(bytes: usize, work: impl FnOnce() -> Result<Table> + Send) -> Result<Table> {
    thread::scope(|scope| {
        let builder = thread::Builder::new().stack_size(bytes);
        let outcome = builder.spawn_scoped(scope, work)?.join();
        outcome.map_err(|_| anyhow!("the benchmark panicked"))?
    })
}

fn growth(shapes: &[Shape], rounds: usize) -> Result<Table> {
    let mut table = Table::new(&[
        "Shape", "Blocks", "Time", "Growth", "Memory", "Growth", "Moved", "Stop",
    ]);
    let isa = common::isa::host("none")?;
    for shape in shapes {
        let functions = SIZES.map(|size| shape.function(size));
        verify_function(&functions[0], &*isa)?;
        let mut stage = Stage::new(isa.clone())?;
        let mut seconds = SIZES.map(|_| Vec::new());
        for size in (0..rounds).flat_map(|round| rotation(SIZES.len(), round)) {
            seconds[size].push(added_time(&mut stage, &functions[size], &Options::default())?.1);
        }
        drop(stage);
        let mut smaller: Option<[f64; 2]> = None;
        for ((blocks, func), seconds) in SIZES.iter().zip(functions).zip(seconds) {
            let (report, bytes) = memory(Stage::new(isa.clone())?, func)?;
            let costs = [median(seconds), bytes as f64];
            let growth = |cost: usize| smaller.map(|s| format!("{:.1}×", costs[cost] / s[cost]));
            let cells = [
                blocks.to_string(),
                milliseconds(costs[0]),
                growth(0).unwrap_or_default(),
                format!("{:.1} MiB", costs[1] / f64::from(1 << 20)),
                growth(1).unwrap_or_default(),
                (report.moves.expressions + report.moves.promoted_slots + report.moves.sunk_stores)
                    .to_string(),
                report.stop.to_string(),
            ];
            table.row(shape.name, cells);
            smaller = Some(costs);
        }
    }
    Ok(table)
}

fn deadline(shapes: &[Shape], rounds: usize) -> Result<Table> {
    let mut table = Table::new(&[
        "Shape",
        "Cranelift's optimiser",
        "The stage adds",
        "At worst",
        "Stop",
    ]);
    let options = Options::default().with_budget(Budget::time(DEADLINE));
    for shape in shapes {
        let (opt_level, name) = match shape.name {
            // Cranelift's e-graph alone takes minutes on this one.
            DEEP_NEST => ("none", format!("{DEEP_NEST}, e-graph off")),
            name => ("speed", name.to_owned()),
        };
        let isa = common::isa::host(opt_level)?;
        let func = shape.function(DEADLINE_BLOCKS);
        let run = |_| added_time(&mut Stage::new(isa.clone())?, &func, &options);
        let runs = (0..rounds.max(1)).map(run).collect::<Result<Vec<_>>>()?;
        let cranelift = runs.iter().map(|(report, _)| report.times.cranelift);
        let added = |share| quantile(runs.iter().map(|&(_, added)| added), share);
        let times = [
            median(cranelift.map(|time| time.as_secs_f64())),
            added(0.5),
            added(1.0),
        ];
        let stop = runs[0].0.stop.to_string();
        table.row(name, times.map(milliseconds).into_iter().chain([stop]));
    }
    Ok(table)
}

/// The seconds that the whole call takes beyond Cranelift's own optimiser.
fn added_time(stage: &mut Stage, func: &Function, options: &Options) -> Result<(Report, f64)> {
    let mut ctx = Context::for_function(func.clone());
    let start = Instant::now();
    let report = stage.optimize(&mut ctx, options)?;
    let added = start.elapsed() - report.times.cranelift;
    Ok((report, added.as_secs_f64()))
}

/// The peak of a new stage's memory, with what the function grows by.
fn memory(mut stage: Stage, func: Function) -> Result<(Report, usize)> {
    let mut ctx = Context::for_function(func);
    // Cranelift's analyses get their buffers here, so that they are not counted below.
    stage.optimize(&mut ctx, &Options::off())?;
    let (report, bytes) = heap::peak(|| stage.optimize(&mut ctx, &Options::default()));
    Ok((report?, bytes))
}

fn milliseconds(seconds: f64) -> String {
    format!("{:.3} ms", seconds * 1e3)
}
