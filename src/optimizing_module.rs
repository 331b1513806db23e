//! A module that optimises whatever is defined in it.

#![allow(clippy::result_large_err, reason = "the trait fixes the error type")]

use crate::{Error, Options, Report, Stage, isa};
use cranelift_codegen::Context;
use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::ir::{FuncRef, Function, GlobalValue, Signature};
use cranelift_codegen::isa::{TargetFrontendConfig, TargetIsa};
use cranelift_codegen::settings::OptLevel;
use cranelift_module::{
    DataDescription, DataId, FuncId, FuncOrDataId, Linkage, Module, ModuleDeclarations,
    ModuleError, ModuleReloc, ModuleResult,
};
use std::fmt;
use std::ops::{Deref, DerefMut};

/// A [`Module`] that runs Cranelift's optimiser and the [`Stage`] on each function defined in it.
///
/// ```
/// use cranelift_jit::{JITBuilder, JITModule};
///
/// let builder = JITBuilder::new(cranelift_module::default_libcall_names())?;
/// let mut module = lospre::OptimizingModule::new(JITModule::new(builder))?;
/// // Declare and define as before.
/// module.finalize_definitions()?;
/// # anyhow::Ok(())
/// ```
///
/// It dereferences to the module inside, for that module's own methods. A function defined through
/// such a reference, as by a helper that takes `&mut JITModule`, is not optimised.
pub struct OptimizingModule<M> {
    module: M,
    stage: Stage,
    options: Options,
    last_report: Option<Report>,
}

impl<M: Module> OptimizingModule<M> {
    /// Wraps a module at `opt_level=none`, which is Cranelift's default. Its functions are
    /// optimised by the stage, with Cranelift's optimiser as at `opt_level=speed`.
    ///
    /// # Errors
    ///
    /// If the module's ISA optimises or canonicalises NaNs, which it would do again after the
    /// stage. [`with_stage`](Self::with_stage) serves such an ISA.
    pub fn new(module: M) -> Result<Self, Error> {
        let stage = Stage::new(isa::variant(module.isa(), &[isa::WITH_EGRAPH])?)?;
        Self::with_stage(module, stage)
    }

    /// Wraps a module that was built with `stage.lowering_isa()`, and is refused otherwise.
    pub fn with_stage(module: M, stage: Stage) -> Result<Self, Error> {
        // Bypassing the module's ISA with `define_function_bytes` would silently drop a JIT's
        // exception tables and an object's unwind information.
        let flags = module.isa().flags();
        if flags.enable_nan_canonicalization() {
            return Err(Error::Wrap("would canonicalise NaNs a second time"));
        }
        if flags.opt_level() != OptLevel::None {
            return Err(Error::Wrap(
                "would run the e-graph again and undo the stage's work (at `opt_level=none` it \
                 would not, and the wrapper would optimise for it)",
            ));
        }
        if module.isa().triple() != stage.lowering_isa().triple() {
            return Err(Error::Wrap("is for another target than the stage's"));
        }
        Ok(Self {
            module,
            stage,
            options: Options::default(),
            last_report: None,
        })
    }

    /// Sets the options for each function that is defined without its own.
    #[must_use]
    pub fn with_options(self, options: Options) -> Self {
        Self { options, ..self }
    }

    /// As [`Module::define_function`], with options for this function alone.
    pub fn define_function_with_options(
        &mut self,
        id: FuncId,
        ctx: &mut Context,
        options: &Options,
    ) -> Result<&Report, Error> {
        self.last_report = None;
        let report = (self.stage).define_function(&mut self.module, id, ctx, options)?;
        Ok(self.last_report.insert(report))
    }

    /// What the stage did to the function defined last, unless that failed or came as bytes.
    pub fn last_report(&self) -> Option<&Report> {
        self.last_report.as_ref()
    }

    /// The module inside, for methods that consume it, such as `finish` and `free_memory`.
    pub fn into_inner(self) -> M {
        self.module
    }

    fn optimize_and_define(
        &mut self,
        ctx: &mut Context,
        define: impl FnOnce(&mut M, &mut Context) -> ModuleResult<()>,
    ) -> ModuleResult<()> {
        self.last_report = None;
        let report = match self.stage.optimize(ctx, &self.options) {
            Ok(report) => report,
            Err(Error::Codegen(error)) => return Err(ModuleError::Compilation(error)),
            Err(error) => return Err(ModuleError::Backend(error.into())),
        };
        define(&mut self.module, ctx)?;
        self.last_report = Some(report);
        Ok(())
    }
}

impl<M> fmt::Debug for OptimizingModule<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OptimizingModule")
            .field("stage", &self.stage)
            .field("options", &self.options)
            .finish_non_exhaustive()
    }
}

impl<M> Deref for OptimizingModule<M> {
    type Target = M;

    fn deref(&self) -> &M {
        &self.module
    }
}

impl<M> DerefMut for OptimizingModule<M> {
    fn deref_mut(&mut self) -> &mut M {
        &mut self.module
    }
}

// The module may override any default, and a new way to define a function must not go unseen.
#[warn(clippy::missing_trait_methods)]
impl<M: Module> Module for OptimizingModule<M> {
    fn define_function(&mut self, id: FuncId, ctx: &mut Context) -> ModuleResult<()> {
        self.optimize_and_define(ctx, |module, ctx| module.define_function(id, ctx))
    }

    fn define_function_with_control_plane(
        &mut self,
        id: FuncId,
        ctx: &mut Context,
        control: &mut ControlPlane,
    ) -> ModuleResult<()> {
        self.optimize_and_define(ctx, |module, ctx| {
            module.define_function_with_control_plane(id, ctx, control)
        })
    }

    fn define_function_bytes(
        &mut self,
        id: FuncId,
        alignment: u64,
        bytes: &[u8],
        relocs: &[ModuleReloc],
    ) -> ModuleResult<()> {
        self.last_report = None;
        (self.module).define_function_bytes(id, alignment, bytes, relocs)
    }

    fn define_data(&mut self, id: DataId, data: &DataDescription) -> ModuleResult<()> {
        self.module.define_data(id, data)
    }

    fn isa(&self) -> &dyn TargetIsa {
        self.module.isa()
    }

    fn declarations(&self) -> &ModuleDeclarations {
        self.module.declarations()
    }

    fn get_name(&self, name: &str) -> Option<FuncOrDataId> {
        self.module.get_name(name)
    }

    fn target_config(&self) -> TargetFrontendConfig {
        self.module.target_config()
    }

    fn make_context(&self) -> Context {
        self.module.make_context()
    }

    fn clear_context(&self, ctx: &mut Context) {
        self.module.clear_context(ctx)
    }

    fn make_signature(&self) -> Signature {
        self.module.make_signature()
    }

    fn clear_signature(&self, signature: &mut Signature) {
        self.module.clear_signature(signature)
    }

    fn declare_function(
        &mut self,
        name: &str,
        linkage: Linkage,
        signature: &Signature,
    ) -> ModuleResult<FuncId> {
        self.module.declare_function(name, linkage, signature)
    }

    fn declare_anonymous_function(&mut self, signature: &Signature) -> ModuleResult<FuncId> {
        self.module.declare_anonymous_function(signature)
    }

    fn declare_data(
        &mut self,
        name: &str,
        linkage: Linkage,
        writable: bool,
        tls: bool,
    ) -> ModuleResult<DataId> {
        self.module.declare_data(name, linkage, writable, tls)
    }

    fn declare_anonymous_data(&mut self, writable: bool, tls: bool) -> ModuleResult<DataId> {
        self.module.declare_anonymous_data(writable, tls)
    }

    fn declare_func_in_func(&mut self, id: FuncId, func: &mut Function) -> FuncRef {
        self.module.declare_func_in_func(id, func)
    }

    fn declare_data_in_func(&self, id: DataId, func: &mut Function) -> GlobalValue {
        self.module.declare_data_in_func(id, func)
    }

    fn declare_func_in_data(&self, id: FuncId, data: &mut DataDescription) -> FuncRef {
        self.module.declare_func_in_data(id, data)
    }

    fn declare_data_in_data(&self, id: DataId, data: &mut DataDescription) -> GlobalValue {
        self.module.declare_data_in_data(id, data)
    }
}
