//! The entry point.

use crate::check::{self, Copies};
use crate::exclusive::Exclusive;
use crate::input::Input;
use crate::model::{Rules, Setting, Target};
use crate::pass::{Pass, Workspace};
use crate::{Error, InstructionCosts, Options, Report, Stop, isa, version};
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::OptLevel;
use cranelift_codegen::{CompiledCode, Context};
use std::fmt;
use std::time::Instant;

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

    /// Runs Cranelift's optimiser and then the stage on `ctx.func`, which is then to be compiled
    /// with [`lowering_isa`](Self::lowering_isa).
    ///
    /// # Errors
    ///
    /// If Cranelift's verifier is on and refuses the function, or if the options hold a profile
    /// of another function.
    pub fn optimize(&mut self, ctx: &mut Context, options: &Options) -> Result<Report, Error> {
        let (mut report, size) = (Report::default(), ctx.func.dfg.num_insts());
        let start = Instant::now();
        let mut meter = options.budget.meter(size, start);
        let input = if options.enabled {
            Input::read(ctx, &*self.isa, options, &mut meter)?.map_err(Stop::from)
        } else {
            Err(Stop::Off)
        };
        let paused = Instant::now();
        version::optimize(&*self.isa, ctx)?;
        report.times.cranelift = paused.elapsed();
        meter.postpone(report.times.cranelift);
        let Input { counts, promises } = match input {
            Ok(input) => input,
            Err(stop) => {
                if options.enabled {
                    (report.steps, report.times.analysis) = (meter.spent(), paused - start);
                }
                report.stop = stop;
                return Ok(report);
            }
        };
        promises.revoke_broken(&mut ctx.func);
        let stock = options.checker.then(|| {
            let start = Instant::now();
            let stock = ctx.func.clone();
            report.times.checking = start.elapsed();
            meter.postpone(report.times.checking);
            stock
        });

        let target = self.target.get();
        let rules = Rules::new(target, self.setting, options, counts.is_some(), size);
        let blocks = Pass::new(self.workspace.get(), &rules, counts, meter, &mut report).run(ctx);
        if report.moves.split_edges > 0 || !blocks.is_empty() {
            forget_flow_graph(ctx);
        }
        let counted = report.times.cranelift + report.times.stage();
        report.times.analysis = start.elapsed().saturating_sub(counted);
        if let Some(stock) = stock.filter(|_| report.changed()) {
            confirm(ctx, stock, &Copies { blocks }, options, &mut report);
        }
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

/// The verifier compares these with the function while they are valid. Compiling makes them anew.
fn forget_flow_graph(ctx: &mut Context) {
    ctx.cfg.clear();
    ctx.domtree.clear();
    ctx.loop_analysis.clear();
}

/// Runs the checker, and puts `stock` back if it objects.
fn confirm(
    ctx: &mut Context,
    stock: Function,
    copies: &Copies,
    options: &Options,
    report: &mut Report,
) {
    let start = Instant::now();
    let is_unshared = |flags| options.unshared.covers(&stock.dfg, flags);
    if let Err(objection) = check::check_with(&stock, &ctx.func, copies, &is_unshared) {
        log::warn!("{}: the checker objects: {objection}", ctx.func.name);
        ctx.func = stock;
        forget_flow_graph(ctx);
        *report = Report {
            stop: Stop::Objection(objection.to_string()),
            steps: report.steps,
            times: report.times,
            ..Report::default()
        };
    }
    report.times.checking += start.elapsed();
}
