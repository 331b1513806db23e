//! Optimises many functions in parallel, with one `Stage` for each thread.

use super::guard::guarded;
use anyhow::{Context as _, Result, bail};
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::{CompiledCode, Context, verify_function};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use lospre::{Options, Report, Stage, Stop};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use std::{panic, thread};

/// Cranelift's own passes recurse on some shapes. Pages that are never touched cost nothing.
const STACK_BYTES: usize = 64 << 20;
/// A shorter run shows no progress bar.
const PATIENCE: Duration = Duration::from_millis(500);

/// A thread's stage, which is rebuilt only when the ISA changes.
#[derive(Default)]
pub struct Worker {
    cached: Option<(OwnedTargetIsa, Stage)>,
}

impl Worker {
    /// Runs Cranelift's optimiser and the stage on a verified function, and verifies the result.
    pub fn optimize(
        &mut self,
        func: Function,
        isa: &OwnedTargetIsa,
        options: &Options,
    ) -> Result<(Context, Report)> {
        let name = func.name.clone();
        let mut ctx = Context::for_function(func);
        let report = self.with_stage(isa, |stage| {
            let report = stage.optimize(&mut ctx, options)?;
            if let Stop::Objection(reason) = &report.stop {
                bail!("the checker objects to the rewrite: {reason}");
            }
            if report.changed() {
                verify_function(&ctx.func, &**isa).context("the result fails the verifier")?;
            }
            Ok(report)
        });
        let report = report.with_context(|| format!("cannot optimise {name}"))?;
        Ok((ctx, report))
    }

    /// Lowers what [`optimize`](Self::optimize) has made.
    pub fn lower(&mut self, ctx: &mut Context, isa: &OwnedTargetIsa) -> Result<CompiledCode> {
        let code = self.with_stage(isa, |stage| Ok(stage.lower(ctx)?));
        code.with_context(|| format!("cannot lower {}", ctx.func.name))
    }

    fn with_stage<T>(
        &mut self,
        isa: &OwnedTargetIsa,
        work: impl FnOnce(&mut Stage) -> Result<T>,
    ) -> Result<T> {
        let mut stage = match self.cached.take() {
            Some((cached, stage)) if is_same(&cached, isa) => stage,
            _ => Stage::new(isa.clone())?,
        };
        let result = guarded(|| work(&mut stage))?;
        self.cached = Some((isa.clone(), stage));
        Ok(result)
    }
}

/// Dumps come as one file for each function, each with its own copy of the same header.
fn is_same(a: &OwnedTargetIsa, b: &OwnedTargetIsa) -> bool {
    Arc::ptr_eq(a, b) || (a.triple() == b.triple() && a.to_string() == b.to_string())
}

/// Compiles a verified function without the stage.
pub fn compile_stock(func: Function, isa: &OwnedTargetIsa) -> Result<CompiledCode> {
    let mut ctx = Context::for_function(func);
    let code = guarded(|| {
        (ctx.compile(&**isa, &mut Default::default())).map_err(|error| error.inner)?;
        ctx.take_compiled_code().context("there is no code")
    });
    code.with_context(|| format!("stock Cranelift cannot compile {}", ctx.func.name))
}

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
