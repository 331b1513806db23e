//! Optimises, lowers and times functions, with one thread's `Stage`.

use super::estimate::{self, Estimate};
use super::guard::guarded;
use crate::clock::thread_time;
use anyhow::{Context as _, Result, bail};
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::{OwnedTargetIsa, TargetIsa};
use cranelift_codegen::{CompiledCode, Context, verify_function};
use lospre::{Objective, Options, Report, Stage, Stop};
use std::iter::Sum;
use std::sync::Arc;
use std::time::Duration;

/// What is kept of a function's machine code.
#[derive(Clone, Copy)]
pub struct Build {
    pub bytes: usize,
    run_time: Estimate,
}

impl Build {
    pub fn cost(&self, objective: Objective) -> Estimate {
        let bytes = self.bytes as f64;
        match objective {
            Objective::Size => Estimate {
                usual: bytes,
                leanest: bytes,
                depth: 0,
            },
            _ => self.run_time,
        }
    }
}

/// The times of one compile without the stage and one with it.
#[derive(Clone, Copy, Default)]
pub struct Times {
    pub stock: Duration,
    pub staged: Duration,
    /// The stage's own part of `staged`. What it leaves may be quicker or slower to lower.
    pub stage: Duration,
}

impl Times {
    /// What the stage adds, as a share of stock Cranelift's time.
    pub fn added(&self) -> f64 {
        self.staged
            .div_duration_f64(self.stock.max(Duration::from_nanos(1)))
            - 1.0
    }
}

impl Sum for Times {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |a, b| Self {
            stock: a.stock + b.stock,
            staged: a.staged + b.staged,
            stage: a.stage + b.stage,
        })
    }
}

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

    /// Lowers what [`optimize`](Self::optimize) has made, and prices it.
    pub fn finish(&mut self, mut ctx: Context, isa: &OwnedTargetIsa) -> Result<Build> {
        ctx.set_disasm(true);
        let code = self.lower(&mut ctx, isa)?;
        let listing = code
            .vcode
            .as_deref()
            .context("the backend gave no listing")?;
        Ok(Build {
            bytes: code.code_buffer().len(),
            run_time: estimate::run_time(&ctx.func, listing)?,
        })
    }

    pub fn build_stock(&mut self, func: &Function, isa: &OwnedTargetIsa) -> Result<Build> {
        (self.optimize(func.clone(), isa, &Options::off()))
            .and_then(|(ctx, _)| self.finish(ctx, isa))
            .with_context(|| format!("stock Cranelift cannot compile {}", func.name))
    }

    /// Compiles both ways, as a JIT would. The second finds the caches warmer, so vary the order.
    pub fn time(
        &mut self,
        func: &Function,
        isa: &OwnedTargetIsa,
        options: &Options,
        stock_first: bool,
    ) -> Result<Times> {
        let compile = |ctx: &mut Context, isa: &dyn TargetIsa| {
            ctx.compile(isa, &mut Default::default())
                .map(drop)
                .map_err(|error| error.inner)
        };
        let options = options.clone().with_checker(false);
        self.with_stage(isa, |stage| {
            let (mut times, lowering) = (Times::default(), stage.lowering_isa());
            for is_stock in [stock_first, !stock_first] {
                let mut ctx = Context::for_function(func.clone());
                let start = thread_time();
                if is_stock {
                    compile(&mut ctx, &**isa)?;
                    times.stock = thread_time() - start;
                } else {
                    times.stage = stage.optimize(&mut ctx, &options)?.times.stage();
                    compile(&mut ctx, &*lowering)?;
                    times.staged = thread_time() - start;
                }
            }
            Ok(times)
        })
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
    let features = |isa: &OwnedTargetIsa| isa.isa_flags().into_iter().map(|flag| flag.to_string());
    Arc::ptr_eq(a, b)
        || a.triple() == b.triple()
            && a.flags().hash_key() == b.flags().hash_key()
            && features(a).eq(features(b))
}
