//! An ISA that optimises whatever is compiled with it. Cranelift allows this since 0.137.

use crate::{Error, Options, Stage, isa};
use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::dominator_tree::DominatorTree;
use cranelift_codegen::gimli::write::CommonInformationEntry;
use cranelift_codegen::ir::{ArgumentExtension, Function, Type};
use cranelift_codegen::isa::unwind::systemv::RegisterMappingError;
use cranelift_codegen::isa::unwind::{UnwindInfo, UnwindInfoKind};
use cranelift_codegen::isa::{FunctionAlignment, IsaFlagsHashKey, OwnedTargetIsa, TargetIsa};
use cranelift_codegen::{
    CodegenError, CodegenResult, CompiledCode, CompiledCodeStencil, Context, Reg,
    TextSectionBuilder, settings,
};
use rustc_hash::FxBuildHasher;
use std::collections::BTreeSet;
use std::fmt;
use std::hash::BuildHasher;
use std::sync::{Mutex, MutexGuard, PoisonError};
use target_lexicon::Triple;

/// An ISA like `isa` that optimises each function by the [`Stage`], with Cranelift's optimiser as
/// at `opt_level=speed`. It serves `Context::compile` and any module, on any number of threads.
///
/// It works on a copy of `ctx.func`, and gives reports only to the log. It says that its
/// `opt_level` is `none`. Its `name` includes this crate's version and the options, which keeps its
/// code apart from stock Cranelift's in the incremental cache. For `to_capstone`, ask `isa`.
///
/// # Errors
///
/// If the options hold a profile, which could fit only one function.
pub fn optimizing_isa(isa: OwnedTargetIsa, options: Options) -> Result<OwnedTargetIsa, Error> {
    if options.profile.is_some() {
        return Err(Error::SharedProfile);
    }
    let wrapper = OptimizingIsa {
        name: cache_name(&*isa, &options),
        outer: isa::variant(&*isa, &[isa::WITHOUT_EGRAPH])?,
        inner: isa::variant(&*isa, &[isa::WITH_EGRAPH, isa::WITHOUT_CANONICAL_NANS])?,
        options,
        idle: Mutex::default(),
    };
    Ok(wrapper.wrapped())
}

struct OptimizingIsa {
    name: &'static str,
    /// What the caller's context sees: it canonicalises NaNs, and leaves the e-graph to the stage.
    outer: OwnedTargetIsa,
    /// What the stage optimises for.
    inner: OwnedTargetIsa,
    options: Options,
    /// As many as have ever been at work at once.
    idle: Mutex<Vec<Stage>>,
}

/// Of all that is in the cache's key, only the name is free to differ from a stock ISA's.
fn cache_name(isa: &dyn TargetIsa, options: &Options) -> &'static str {
    // A name must be static, so each is leaked, but only once.
    static NAMES: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
    let options = FxBuildHasher.hash_one(format!("{options:?}"));
    let version = env!("CARGO_PKG_VERSION");
    let name = format!("{}+lospre-{version}-{options:x}", isa.name());
    let mut names = lock(&NAMES);
    let name = (names.get(name.as_str()).copied()).unwrap_or_else(|| name.leak());
    names.insert(name);
    name
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl OptimizingIsa {
    fn optimize(&self, ctx: &mut Context) -> Result<(), Error> {
        let idle = lock(&self.idle).pop();
        let mut stage = idle.map_or_else(|| Stage::new(self.inner.clone()), Ok)?;
        let outcome = stage.optimize(ctx, &self.options);
        lock(&self.idle).push(stage);
        outcome.map(drop)
    }
}

impl fmt::Display for OptimizingIsa {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} with lospre", self.outer)
    }
}

impl TargetIsa for OptimizingIsa {
    fn name(&self) -> &'static str {
        self.name
    }

    fn compile_function(
        &self,
        func: &Function,
        _: &DominatorTree,
        regalloc: &mut regalloc2::Ctx,
        want_disasm: bool,
        control: &mut ControlPlane,
    ) -> CodegenResult<CompiledCodeStencil> {
        let mut ctx = Context::for_function(func.clone());
        self.optimize(&mut ctx).map_err(|error| match error {
            Error::Codegen(error) => error,
            error => CodegenError::Unsupported(error.to_string()),
        })?;
        if !ctx.domtree.is_valid() {
            ctx.flowgraph();
        }
        ctx.verify_if(&*self.outer)?;
        (self.outer).compile_function(&ctx.func, &ctx.domtree, regalloc, want_disasm, control)
    }

    fn triple(&self) -> &Triple {
        self.outer.triple()
    }

    fn flags(&self) -> &settings::Flags {
        self.outer.flags()
    }

    fn isa_flags(&self) -> Vec<settings::Value> {
        self.outer.isa_flags()
    }

    fn isa_flags_hash_key(&self) -> IsaFlagsHashKey<'_> {
        self.outer.isa_flags_hash_key()
    }

    fn is_branch_protection_enabled(&self) -> bool {
        self.outer.is_branch_protection_enabled()
    }

    fn dynamic_vector_bytes(&self, ty: Type) -> u32 {
        self.outer.dynamic_vector_bytes(ty)
    }

    fn map_regalloc_reg_to_dwarf(&self, reg: Reg) -> Result<u16, RegisterMappingError> {
        self.outer.map_regalloc_reg_to_dwarf(reg)
    }

    fn emit_unwind_info(
        &self,
        code: &CompiledCode,
        kind: UnwindInfoKind,
    ) -> CodegenResult<Option<UnwindInfo>> {
        self.outer.emit_unwind_info(code, kind)
    }

    fn create_systemv_cie(&self) -> Option<CommonInformationEntry> {
        self.outer.create_systemv_cie()
    }

    fn text_section_builder(&self, functions: usize) -> Box<dyn TextSectionBuilder> {
        self.outer.text_section_builder(functions)
    }

    fn function_alignment(&self) -> FunctionAlignment {
        self.outer.function_alignment()
    }

    fn page_size_align_log2(&self) -> u8 {
        self.outer.page_size_align_log2()
    }

    fn pretty_print_reg(&self, reg: Reg, size: u8) -> String {
        self.outer.pretty_print_reg(reg, size)
    }

    fn has_native_fma(&self) -> bool {
        self.outer.has_native_fma()
    }

    fn supports_vector_load_store(&self, ty: Type) -> bool {
        self.outer.supports_vector_load_store(ty)
    }

    fn has_round(&self) -> bool {
        self.outer.has_round()
    }

    fn has_blendv_lowering(&self, ty: Type) -> bool {
        self.outer.has_blendv_lowering(ty)
    }

    fn has_x86_pshufb_lowering(&self) -> bool {
        self.outer.has_x86_pshufb_lowering()
    }

    fn has_x86_pmulhrsw_lowering(&self) -> bool {
        self.outer.has_x86_pmulhrsw_lowering()
    }

    fn has_x86_pmaddubsw_lowering(&self) -> bool {
        self.outer.has_x86_pmaddubsw_lowering()
    }

    fn default_argument_extension(&self) -> ArgumentExtension {
        self.outer.default_argument_extension()
    }
}
