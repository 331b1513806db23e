//! The routes from CLIF to machine code.

use anyhow::Result;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::{CompiledCode, Context};
use lospre::{Options, Report, Stage};
use std::time::Instant;

#[derive(Clone, Copy)]
pub enum Route<'a> {
    /// `Context::compile` alone.
    Stock,
    /// The stage, then `Context::compile`, which is what `Module::define_function` runs.
    Module(&'a Options),
    /// The stage, then `Stage::lower`.
    Direct(&'a Options),
}

/// A stage and a context that are reused, as an embedder's are.
pub struct Compiler {
    isa: OwnedTargetIsa,
    pub stage: Stage,
    pub ctx: Context,
}

pub struct Compiled {
    pub code: CompiledCode,
    pub report: Report,
    pub seconds: f64,
}

impl Compiler {
    pub fn new(isa: &OwnedTargetIsa) -> Result<Self> {
        Ok(Self {
            isa: isa.clone(),
            stage: Stage::new(isa.clone())?,
            ctx: Context::new(),
        })
    }

    /// Stops before lowering. The result is in `self.ctx.func`.
    pub fn optimize(&mut self, func: &Function, options: &Options) -> Result<Report> {
        self.start(func);
        Ok(self.stage.optimize(&mut self.ctx, options)?)
    }

    pub fn compile(&mut self, func: &Function, route: Route) -> Result<Compiled> {
        self.start(func);
        let start = Instant::now();
        let (report, code) = self.follow(route)?;
        let seconds = start.elapsed().as_secs_f64();
        Ok(Compiled {
            code,
            report,
            seconds,
        })
    }

    fn start(&mut self, func: &Function) {
        self.ctx.clear();
        self.ctx.func.clone_from(func);
    }

    fn follow(&mut self, route: Route) -> Result<(Report, CompiledCode)> {
        let Self { isa, stage, ctx } = self;
        let (report, isa) = match route {
            Route::Stock => (Report::default(), isa.clone()),
            Route::Module(options) => (stage.optimize(ctx, options)?, stage.lowering_isa()),
            Route::Direct(options) => {
                return Ok((stage.optimize(ctx, options)?, stage.lower(ctx)?));
            }
        };
        (ctx.compile(&*isa, &mut Default::default())).map_err(|error| error.inner)?;
        Ok((report, ctx.take_compiled_code().expect("just compiled")))
    }
}
