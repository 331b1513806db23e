//! The entry point.

use crate::{Error, Options, Report, Stop, isa};
use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::{CompiledCode, Context};
use std::time::Instant;

/// The optimiser. It keeps its buffers from one function to the next: make one for each thread.
pub struct Stage {
    isa: OwnedTargetIsa,
    lowering_isa: OwnedTargetIsa,
    regalloc: regalloc2::Ctx,
}

impl Stage {
    /// A stage for the ISA that you would otherwise compile with.
    pub fn new(isa: OwnedTargetIsa) -> Result<Self, Error> {
        Ok(Self {
            lowering_isa: isa::lowering_twin(&*isa)?,
            isa,
            regalloc: regalloc2::Ctx::default(),
        })
    }

    /// The ISA to compile with after [`optimize`](Self::optimize). It differs from yours only in
    /// skipping the e-graph, which would undo the stage's work, and NaN canonicalisation.
    pub fn lowering_isa(&self) -> OwnedTargetIsa {
        self.lowering_isa.clone()
    }

    /// Runs Cranelift's optimiser and then the stage on `ctx.func`.
    pub fn optimize(&mut self, ctx: &mut Context, options: &Options) -> Result<Report, Error> {
        let start = Instant::now();
        ctx.optimize(&*self.isa, &mut ControlPlane::default())?;
        let mut report = Report::default();
        report.times.cranelift = start.elapsed();
        if !options.enabled {
            report.stop = Stop::Off;
        }
        Ok(report)
    }

    /// Lowers a function that [`optimize`](Self::optimize) has just finished, without the second
    /// round of analysis that `Context::compile` would run. `ctx.compiled_code()` stays empty.
    pub fn lower(&mut self, ctx: &mut Context) -> Result<CompiledCode, Error> {
        if !ctx.domtree.is_valid() {
            ctx.flowgraph();
        }
        ctx.verify_if(&*self.lowering_isa)?;
        let stencil = self.lowering_isa.compile_function(
            &ctx.func,
            &ctx.domtree,
            &mut self.regalloc,
            ctx.want_disasm,
            &mut ControlPlane::default(),
        )?;
        Ok(stencil.apply_params(&ctx.func.params))
    }

    /// Optimises `ctx.func` and defines it in `module`, which must have been built with
    /// [`lowering_isa`](Self::lowering_isa). Otherwise this fails and leaves the function alone.
    #[cfg(feature = "module")]
    pub fn define_function<M: cranelift_module::Module + ?Sized>(
        &mut self,
        module: &mut M,
        id: cranelift_module::FuncId,
        ctx: &mut Context,
        options: &Options,
    ) -> Result<Report, Error> {
        let flags = module.isa().flags();
        if flags.opt_level() != cranelift_codegen::settings::OptLevel::None {
            return Err(Error::ModuleIsa(
                "would run the e-graph again and undo the stage's work",
            ));
        }
        if flags.enable_nan_canonicalization() {
            return Err(Error::ModuleIsa("would canonicalise NaNs a second time"));
        }
        let report = self.optimize(ctx, options)?;
        module
            .define_function(id, ctx)
            .map_err(|error| Error::Module(Box::new(error)))?;
        Ok(report)
    }
}
