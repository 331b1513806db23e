//! The widths of real control-flow graphs, and the tree solver against the minimum cut.

use crate::common::table::Table;
use crate::common::{median, rotation};
use crate::compiler::Compiler;
use crate::experiments::unlimited;
use crate::program::{Program, instructions};
use crate::{milliseconds, percent, ratio};
use anyhow::{Result, ensure};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{Block, Function};
use lospre::solver::{Decomposition, Meter, Node};
use lospre::{Options, SolverChoice};
use std::collections::BTreeMap;

/// Of every function after the e-graph, whether or not the stage needs to decompose it.
pub fn widths(corpus: &[Program]) -> Result<Table> {
    let mut sizes = BTreeMap::<_, Vec<f64>>::new();
    for program in corpus {
        let mut compiler = Compiler::new(&program.isa)?;
        for func in &program.functions {
            compiler.optimize(func, &Options::off())?;
            let func = &compiler.ctx.func;
            sizes
                .entry(width(func)?)
                .or_default()
                .push(instructions(func) as f64);
        }
    }
    let all = || sizes.values().flatten();
    let mut table = Table::new(&["Width", "Functions", "Share", "Share of instructions"]);
    for (width, sizes) in &sizes {
        let cells = [
            sizes.len().to_string(),
            percent(sizes.len() as f64, all().count() as f64),
            percent(sizes.iter().sum(), all().sum()),
        ];
        table.row(width, cells);
    }
    Ok(table)
}

/// The solvers take turns on each function, and must leave the same one.
pub fn race(corpus: &[Program], rounds: usize) -> Result<Table> {
    let rivals = [
        SolverChoice::Tree,
        SolverChoice::MinimumCut,
        SolverChoice::Automatic,
    ]
    .map(|solver| unlimited().with_solver(solver));
    let mut by_width = BTreeMap::<_, Vec<(u32, [f64; 3])>>::new();
    for program in corpus {
        let mut compiler = Compiler::new(&program.isa)?;
        for (index, func) in program.functions.iter().enumerate() {
            let solved = compiler.optimize(func, &rivals[0])?.solved;
            if solved == 0 {
                continue;
            }
            let width = width(&compiler.ctx.func)?;
            let expected = compiler.ctx.func.clone();
            let mut seconds = rivals.each_ref().map(|_| Vec::new());
            for rival in (0..rounds).flat_map(|round| rotation(rivals.len(), round + index)) {
                let times = compiler.optimize(func, &rivals[rival])?.times;
                let (file, name) = (&program.name, &func.name);
                ensure!(
                    compiler.ctx.func == expected,
                    "the solvers differ on {name} of {file}"
                );
                seconds[rival].push((times.decomposition + times.solving).as_secs_f64());
            }
            by_width
                .entry(width)
                .or_default()
                .push((solved, seconds.map(median)));
        }
    }
    let mut table = Table::new(&[
        "Width",
        "Expressions",
        "Tree, with decomposition",
        "Minimum cut",
        "Automatic",
        "Tree's speed-up",
    ]);
    let mut row = |name: String, runs: &[(u32, [f64; 3])]| {
        let seconds = [0, 1, 2].map(|rival| runs.iter().map(|run| run.1[rival]).sum());
        let mut cells = vec![runs.iter().map(|run| run.0).sum::<u32>().to_string()];
        cells.extend(seconds.map(milliseconds));
        cells.push(ratio(seconds[1], seconds[0]));
        table.row(name, cells);
    };
    (by_width.iter()).for_each(|(width, runs)| row(width.to_string(), runs));
    let all: Vec<_> = by_width.into_values().flatten().collect();
    row("**All**".to_owned(), &all);
    Ok(table)
}

fn width(func: &Function) -> Result<u32> {
    let node = |block: Block| Node::new(block.index());
    let out_of = |from| {
        func.block_successors(from)
            .map(move |to| (node(from), node(to)))
    };
    let edges = func.layout.blocks().flat_map(out_of);
    let mut decomposition = Decomposition::default();
    decomposition.compute(func.dfg.num_blocks(), edges, &mut Meter::unlimited())?;
    Ok(decomposition.width())
}
