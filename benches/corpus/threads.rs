//! Throughput on two threads against one.

use crate::common::table::Table;
use crate::common::{median, rotation};
use crate::compiler::{Compiler, Route};
use crate::program::Program;
use crate::ratio;
use anyhow::Result;
use lospre::Options;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Instant;

pub fn table(corpus: &[Program], rounds: usize) -> Result<Table> {
    let options = Options::default();
    let routes = [
        ("Stock Cranelift", Route::Stock),
        ("With the stage", Route::Module(&options)),
    ];
    let mut totals = [[0.0; 2]; 2];
    for program in corpus {
        let mut seconds = totals.map(|route| route.map(|_| Vec::new()));
        for rival in (0..rounds).flat_map(|round| rotation(4, round)) {
            let (route, extra_threads) = (rival % 2, rival / 2);
            let start = Instant::now();
            compile(program, routes[route].1, 1 + extra_threads)?;
            seconds[route][extra_threads].push(start.elapsed().as_secs_f64());
        }
        for (total, seconds) in totals
            .iter_mut()
            .flatten()
            .zip(seconds.into_iter().flatten())
        {
            *total += median(seconds);
        }
    }
    let mut table = Table::new(&["Route", "One thread", "Two threads", "Throughput"]);
    for ((name, _), [one, two]) in routes.iter().zip(totals) {
        let times = [one, two].map(|seconds| format!("{seconds:.3} s"));
        table.row(name, times.into_iter().chain([ratio(one, two)]));
    }
    Ok(table)
}

fn compile(program: &Program, route: Route, threads: usize) -> Result<()> {
    let next = AtomicUsize::new(0);
    let drain = || {
        let mut compiler = Compiler::new(&program.isa)?;
        while let Some(func) = program.functions.get(next.fetch_add(1, Ordering::Relaxed)) {
            compiler.compile(func, route)?;
        }
        Ok(())
    };
    thread::scope(|scope| {
        let handles: Vec<_> = (0..threads).map(|_| scope.spawn(drain)).collect();
        (handles.into_iter()).try_for_each(|handle| handle.join().expect("a thread panicked"))
    })
}
