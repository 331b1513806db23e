//! Runs mutants from every front end, with the stage, against stock Cranelift.
//!
//! A trap ends the process, so for each run the test starts itself again as a child.

use super::{mutants::mutant, seeds};
use crate::jit::{Jit, Machine, Tier, host_isa};
use crate::lang::{FrontEnd, translate};
use anyhow::Result;
use clap::ValueEnum;
use lospre::{Counters, Options};
use std::process::{self, Command, Output};
use std::time::Duration;
use std::{env, thread};

/// Tells a child its seed and its front end. Without a front end it makes the reference run.
const CHILD: &str = "LOSPRE_FUZZ_CHILD";
const TEST: &str = "fuzz::execution::mutants_run_alike_from_every_front_end";

/// A mutant that counts more branches and calls than this is taken to be endless.
const MOST_EVENTS: u64 = 20_000_000;
const ENDLESS: i32 = 3;

fn run_child(task: &str) -> Result<()> {
    let (seed, front_end) = task.split_once(' ').expect("a task has two parts");
    let front_end = FrontEnd::from_str(front_end, false).ok();
    let (text, isa) = (mutant(seed.parse()?), host_isa(false)?);
    let program = &translate("mutant", &text, &*isa, front_end.unwrap_or_default())?;
    let options = Options::default();
    let (mut jit, tier) = match front_end {
        Some(_) => (Jit::with_stage(program, isa)?, Tier::Optimized(&options)),
        None => (Jit::stock(program, isa), Tier::Counting(&options)),
    };
    let mut counters = Vec::new();
    for index in 0..program.functions.len() {
        counters.extend(jit.compile(index, tier)?.counters);
    }
    thread::spawn(move || end_if_endless(&counters));
    let (image, arguments) = (jit.image(), program.arguments(&[])?);
    Machine::with(|machine| machine.run(&image, &arguments))
}

fn end_if_endless(counters: &[&Counters]) {
    let events = || counters.iter().map(|counters| counters.total());
    while events().sum::<u64>() <= MOST_EVENTS {
        thread::sleep(Duration::from_millis(1));
    }
    process::exit(ENDLESS);
}

fn run(seed: u64, front_end: Option<FrontEnd>) -> Output {
    let front_end = front_end.as_ref().map(FrontEnd::to_string);
    let output = Command::new(env::current_exe().unwrap())
        .args([TEST, "--exact", "--nocapture"])
        .env(CHILD, format!("{seed} {}", front_end.unwrap_or_default()))
        .output();
    output.unwrap()
}

/// Where the stack runs out depends on the size of the frames.
fn overflowed(output: &Output) -> bool {
    String::from_utf8_lossy(&output.stderr).contains("stack overflow: calls nest")
}

#[test]
fn mutants_run_alike_from_every_front_end() {
    if let Ok(task) = env::var(CHILD) {
        run_child(&task).unwrap();
        // The test harness would go on to print a time.
        process::exit(0);
    }
    let isa = host_isa(false).unwrap();
    let (seeds, mut compared) = (seeds(300), 0);
    for seed in seeds.clone() {
        let text = mutant(seed);
        let program = translate("mutant", &text, &*isa, FrontEnd::default());
        if program.and_then(|program| program.arguments(&[])).is_err() {
            continue;
        }
        let stock = run(seed, None);
        if stock.status.code() == Some(ENDLESS) || overflowed(&stock) {
            continue;
        }
        let ended = matches!(stock.status.code(), Some(0 | 1));
        assert!(ended, "seed {seed} gives {stock:?}:\n{text}");
        for &front_end in FrontEnd::value_variants() {
            let staged = run(seed, Some(front_end));
            assert_eq!(staged, stock, "seed {seed} as {front_end}:\n{text}");
        }
        // More than the harness's own line shows that the child ran the mutant.
        let printed = String::from_utf8_lossy(&stock.stdout);
        compared += usize::from(printed.trim().lines().count() > 1 || !stock.stderr.is_empty());
    }
    println!("{compared} mutants printed the same from every front end");
    assert!(compared >= seeds.count() / 50, "too few mutants ran");
}
