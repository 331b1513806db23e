//! Shares out functions among threads, each with its own [`Worker`].

use super::worker::Worker;
use anyhow::Result;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use std::{panic, thread};

/// Cranelift's own passes recurse on some shapes. Pages that are never touched cost nothing.
const STACK_BYTES: usize = 64 << 20;
/// A shorter run shows no progress bar.
const PATIENCE: Duration = Duration::from_millis(500);

/// The result of `work` on each item, in the items' order.
pub fn map<T: Sync, R: Send>(
    items: &[T],
    threads: usize,
    work: impl Fn(&mut Worker, &T) -> R + Sync,
) -> Result<Vec<R>> {
    let progress = Progress::new(items.len())?;
    let next = AtomicUsize::new(0);
    let drain = || {
        let mut worker = Worker::default();
        let mut done = Vec::new();
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(item) = items.get(index) else {
                return done;
            };
            done.push((index, work(&mut worker, item)));
            progress.advance();
        }
    };
    let mut results: Vec<_> = thread::scope(|scope| {
        let spawn = |_| {
            let builder = thread::Builder::new().stack_size(STACK_BYTES);
            builder.spawn_scoped(scope, drain)
        };
        // If the system grants fewer threads than asked for, those do all the work.
        let handles: Vec<_> = (0..threads.min(items.len()))
            .map(spawn)
            .map_while(Result::ok)
            .collect();
        let joined = handles.into_iter().map(|handle| handle.join());
        joined
            .flat_map(|done| done.unwrap_or_else(|panic| panic::resume_unwind(panic)))
            .collect()
    });
    // And if it grants none, this one does.
    results.extend(drain());
    progress.bar.finish_and_clear();
    results.sort_unstable_by_key(|&(index, _)| index);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}

/// A bar on standard error, if that is a terminal and the run is long.
struct Progress {
    bar: ProgressBar,
    start: Instant,
}

impl Progress {
    fn new(length: usize) -> Result<Self> {
        let style = ProgressStyle::with_template("{bar:40} {pos}/{len} functions, {eta} left")?;
        let bar = ProgressBar::with_draw_target(Some(length as u64), ProgressDrawTarget::hidden());
        Ok(Self {
            bar: bar.with_style(style),
            start: Instant::now(),
        })
    }

    fn advance(&self) {
        if self.bar.is_hidden() && self.start.elapsed() > PATIENCE {
            self.bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        self.bar.inc(1);
    }
}
