//! The entry point.

use crate::cost::Target;
use crate::exclusive::Exclusive;
use crate::pipeline::{Pipeline, Workspace};
use crate::rules::Setting;
use crate::{Error, InstructionCosts, Options, Report, isa, version};
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::OptLevel;
use cranelift_codegen::{CompiledCode, Context};
use std::fmt;

/// The optimiser. It keeps its buffers from one function to the next: make one for each thread.
pub struct Stage {
    isa: OwnedTargetIsa,
    lowering_isa: OwnedTargetIsa,
    setting: Setting,
    target: Exclusive<Target>,
    workspace: Exclusive<Box<Workspace>>,
    regalloc: regalloc2::Ctx,
}

impl fmt::Debug for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut stage = f.debug_struct("Stage");
        stage.field("target", self.isa.triple());
        stage.finish_non_exhaustive()
    }
}

impl Stage {
    /// A stage for the ISA that you would otherwise compile with.
    pub fn new(isa: OwnedTargetIsa) -> Result<Self, Error> {
        Ok(Self {
            lowering_isa: isa::lowering_twin(&*isa)?,
            setting: Setting {
                runs_egraph: isa.flags().opt_level() != OptLevel::None,
                permits_speculation: isa::permits_speculation(&*isa),
            },
            target: Exclusive::new(Target::new(&*isa)),
            isa,
            workspace: Exclusive::default(),
            regalloc: regalloc2::Ctx::default(),
        })
    }

    /// Prices instructions by `costs`, where it has an answer.
    #[must_use]
    pub fn with_costs(mut self, costs: impl InstructionCosts + 'static) -> Self {
        self.target.get().custom = Some(Box::new(costs));
        self
    }

    /// The ISA to compile with after [`optimize`](Self::optimize). It differs from yours only in
    /// skipping the e-graph, which would undo the stage's work, and NaN canonicalisation.
    pub fn lowering_isa(&self) -> OwnedTargetIsa {
        self.lowering_isa.clone()
    }

    /// Runs the stage, with Cranelift's optimiser among its passes, on `ctx.func`, which is then to be compiled
    /// with [`lowering_isa`](Self::lowering_isa).
    ///
    /// # Errors
    ///
    /// If Cranelift's verifier is on and refuses the function, or if the options hold a profile
    /// of another function.
    pub fn optimize(&mut self, ctx: &mut Context, options: &Options) -> Result<Report, Error> {
        let pipeline = Pipeline {
            isa: &*self.isa,
            target: self.target.get(),
            setting: self.setting,
            workspace: self.workspace.get(),
            options,
        };
        let report = pipeline.run(ctx)?;
        log::debug!("{}: {report}", ctx.func.name);
        log::trace!("after lospre:\n{}", ctx.func.display());
        Ok(report)
    }

    /// Lowers a function that [`optimize`](Self::optimize) has just finished, without the second
    /// round of analysis that `Context::compile` would run. `ctx.compiled_code()` stays empty.
    pub fn lower(&mut self, ctx: &mut Context) -> Result<CompiledCode, Error> {
        if !ctx.domtree.is_valid() {
            ctx.flowgraph();
        }
        ctx.verify_if(&*self.lowering_isa)?;
        let isa = &*self.lowering_isa;
        Ok(version::compile_function(isa, ctx, &mut self.regalloc)?)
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
