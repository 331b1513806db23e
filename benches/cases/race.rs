//! Runs versions of one function against each other.

use crate::common::{median, rotation};
use crate::loader::{Loader, SPAN};
use crate::workload::{Entry, Workload};
use anyhow::{Result, ensure};
use cranelift_codegen::CompiledCode;
use cranelift_codegen::isa::OwnedTargetIsa;

/// Short calls are repeated for this long, so that reading the clock hardly counts.
const LEAST_SAMPLE_SECONDS: f64 = 60e-6;

#[derive(Clone, Copy)]
pub struct Schedule {
    /// Where code lies changes its speed by up to a fifth, so each version runs from this many
    /// evenly spaced offsets.
    pub copies: usize,
    /// Each round times every version at the next offset.
    pub rounds: usize,
}

pub struct Timings {
    copies: usize,
    /// The seconds for one call, by round and version.
    rounds: Vec<Vec<f64>>,
}

impl Timings {
    /// How many times as fast as the first version this one is: the median over the rounds.
    pub fn median_speedup(&self, version: usize) -> f64 {
        median(self.rounds.iter().map(|round| round[0] / round[version]))
    }

    /// The same with every offset counting alike: the mean over the offsets of the median at each.
    pub fn mean_speedup(&self, version: usize) -> f64 {
        geometric_mean((0..self.copies.min(self.rounds.len())).map(|copy| {
            let rounds = self.rounds.iter().skip(copy).step_by(self.copies);
            median(rounds.map(|round| round[0] / round[version]))
        }))
    }

    pub fn seconds(&self, version: usize) -> f64 {
        median(self.rounds.iter().map(|round| round[version]))
    }
}

/// Fails unless all versions give the same result and leave the same memory.
pub fn run(
    versions: &[CompiledCode],
    workload: &Workload,
    schedule: Schedule,
    isa: &OwnedTargetIsa,
) -> Result<Timings> {
    let mut loader = Loader::new(isa);
    let mut load = |code: &CompiledCode| {
        ensure!(code.buffer.relocs().is_empty(), "the code has relocations");
        let offsets = (0..schedule.copies).map(|copy| copy * SPAN / schedule.copies);
        let offsets = offsets.map(|at| at.next_multiple_of(code.buffer.alignment as usize));
        let entries = offsets.map(|at| loader.load(code.code_buffer(), at));
        entries.collect()
    };
    let entries: Vec<_> = versions.iter().map(&mut load).collect::<Result<_>>()?;
    let timings = check_and_time(&entries, workload, schedule);
    // SAFETY: the entries go no further than this function.
    unsafe { loader.free() };
    timings
}

fn check_and_time(
    entries: &[Vec<Entry>],
    workload: &Workload,
    Schedule { copies, rounds }: Schedule,
) -> Result<Timings> {
    // One buffer serves all, because a result may depend on its address.
    let mut memory = Box::new(*workload.initial_memory());
    let mut outcome = |copies: &Vec<Entry>| {
        *memory = *workload.initial_memory();
        (workload.run(copies[0], &mut memory, 1), memory.clone())
    };
    let expected = outcome(&entries[0]);
    ensure!(
        entries.iter().all(|copies| outcome(copies) == expected),
        "the versions differ in their result or their memory"
    );

    let mut sample = |entry, calls| {
        let start = thread_seconds();
        workload.run(entry, &mut memory, calls);
        thread_seconds() - start
    };
    let mut calls = 1;
    // Twice, so that one interrupt cannot end the search early.
    while (0..2).any(|_| sample(entries[0][0], calls) < LEAST_SAMPLE_SECONDS) {
        calls *= 2;
    }
    let mut rounds = vec![vec![0.0; entries.len()]; rounds];
    for (round, seconds) in rounds.iter_mut().enumerate() {
        let (pass, copy) = (round / copies, round % copies);
        for version in rotation(entries.len(), pass + copy) {
            seconds[version] = sample(entries[version][copy], calls) / f64::from(calls);
        }
    }
    Ok(Timings { copies, rounds })
}

/// Wall time will not do: on a busy machine, time slices can fall in step with the rounds.
pub fn thread_seconds() -> f64 {
    let mut now = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `now` is valid for the call.
    let status = unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut now) };
    assert_eq!(status, 0, "this system has no clock for a thread's time");
    now.tv_sec as f64 + now.tv_nsec as f64 * 1e-9
}

pub fn geometric_mean(ratios: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = ratios.len() as f64;
    (ratios.map(f64::ln).sum::<f64>() / count).exp()
}
