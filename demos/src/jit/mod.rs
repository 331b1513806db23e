//! The demo's runtime. It compiles a program into an [`Image`], which a [`Machine`] runs.

mod exit;
mod host;
mod limits;
mod machine;
mod trap;

use crate::clock::thread_time;
use crate::lang::vm::Slot;
use crate::lang::{NamedFunction, Program};
use anyhow::{Context as _, Result, anyhow, bail};
use cranelift_codegen::Context;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::{self, Configurable};
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{Linkage, Module, default_libcall_names};
use lospre::{Counters, Options, Report, Stage, Stop};
use std::time::Duration;

pub use exit::before_early_exit;
pub use machine::{Image, Machine};

/// The host's ISA as a JIT would set it up: `opt_level=speed`, and no verifier unless asked.
pub fn host_isa(verify: bool) -> Result<OwnedTargetIsa> {
    let mut flags = settings::builder();
    flags.set("opt_level", "speed")?;
    flags.set("enable_verifier", &verify.to_string())?;
    let isa =
        cranelift_native::builder().map_err(|reason| anyhow!("unsupported host: {reason}"))?;
    Ok(isa.finish(settings::Flags::new(flags))?)
}

/// How to compile a function.
#[derive(Clone, Copy)]
pub enum Tier<'o> {
    /// With this configuration of the stage.
    Optimized(&'o Options),
    /// The same, after adding counters.
    Counting(&'o Options),
}

/// What compiling one function gave.
pub struct Compiled {
    /// The CLIF that was lowered.
    pub func: Function,
    pub report: Report,
    pub counters: Option<&'static Counters>,
    pub time: Duration,
}

/// Compiles the functions of one program, as often as asked. Code is never freed, so a function
/// that has been replaced can still finish.
pub struct Jit<'p> {
    program: &'p Program,
    module: JITModule,
    /// `None` for stock Cranelift.
    stage: Option<Stage>,
    context: Context,
    image: Image<'p>,
    /// How often each function has been compiled.
    versions: Vec<u32>,
}

impl<'p> Jit<'p> {
    /// A JIT that has never heard of the stage, and ignores its options.
    pub fn stock(program: &'p Program, isa: OwnedTargetIsa) -> Self {
        Self {
            program,
            module: JITModule::new(JITBuilder::with_isa(isa, default_libcall_names())),
            stage: None,
            context: Context::new(),
            image: Image::new(program),
            versions: vec![0; program.functions.len()],
        }
    }

    pub fn with_stage(program: &'p Program, isa: OwnedTargetIsa) -> Result<Self> {
        let stage = Stage::new(isa)?;
        let jit = Self::stock(program, stage.lowering_isa());
        let stage = Some(stage);
        Ok(Self { stage, ..jit })
    }

    pub fn image(&self) -> Image<'p> {
        self.image.clone()
    }

    /// Compiles function number `index`. Every later call of it, even in a run that has already
    /// begun, gets the new code.
    pub fn compile(&mut self, index: usize, tier: Tier) -> Result<Compiled> {
        let NamedFunction { name, line, .. } = &self.program.functions[index];
        let file = &self.program.file;
        self.define(index, tier)
            .with_context(|| format!("{file}:{line}: cannot compile `{name}`"))
    }

    fn define(&mut self, index: usize, tier: Tier) -> Result<Compiled> {
        let function = &self.program.functions[index];
        // This is the name that `perf` shows.
        let symbol = match self.versions[index] {
            0 => function.name.clone(),
            version => format!("{}.{version}", function.name),
        };
        self.versions[index] += 1;
        let signature = &function.func.signature;
        let id = self
            .module
            .declare_function(&symbol, Linkage::Local, signature)?;
        self.context.clear();
        self.context.func = function.func.clone();

        let start = thread_time();
        let (options, counters) = match tier {
            Tier::Optimized(options) => (options, None),
            Tier::Counting(options) => (options, Some(self.instrument())),
        };
        let report = match &mut self.stage {
            Some(stage) => {
                stage.define_function(&mut self.module, id, &mut self.context, options)?
            }
            None => {
                self.module.define_function(id, &mut self.context)?;
                Report::default()
            }
        };
        let time = thread_time() - start;
        if let Stop::Objection(reason) = &report.stop {
            bail!("the checker objected: {reason}");
        }

        self.module.finalize_definitions()?;
        let address = self.module.get_finalized_function(id).expose_provenance();
        let code = self
            .context
            .compiled_code()
            .context("Cranelift kept no code")?;
        trap::register(address, code, &self.program.file, function.line);
        self.image.set(Slot::function(index), address as u64);
        Ok(Compiled {
            func: std::mem::replace(&mut self.context.func, Function::new()),
            report,
            counters,
            time,
        })
    }

    /// The counters must last as long as the code that writes them: for ever.
    fn instrument(&mut self) -> &'static Counters {
        let pointer_type = self.module.isa().pointer_type();
        Box::leak(Box::new(Counters::instrument(
            &mut self.context.func,
            pointer_type,
        )))
    }

    /// Leaves a gap before the next function, to vary where code lies in its page.
    pub fn skip_bytes(&mut self, count: usize) -> Result<()> {
        let signature = self.module.make_signature();
        let id = self.module.declare_anonymous_function(&signature)?;
        Ok(self
            .module
            .define_function_bytes(id, 1, &vec![0; count], &[])?)
    }
}
