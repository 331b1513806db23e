//! Stands in for `lospre::OptimizingModule`, to switch the stage off and to record each function.
//!
//! Each JIT compiles this file as a module of its own, against its own version of Cranelift.

use cranelift::codegen::Context;
use cranelift::codegen::control::ControlPlane;
use cranelift::codegen::ir::Signature;
use cranelift::codegen::isa::TargetIsa;
use cranelift::codegen::settings::OptLevel;
use cranelift_module::{
    DataDescription, DataId, FuncId, Linkage, Module, ModuleDeclarations, ModuleReloc, ModuleResult,
};
use lospre::{OptimizingModule, Options, Stop};
use probe::Mode;
use probe::journal::Entry;
use std::mem;
use std::ops::{Deref, DerefMut};
use std::time::{Duration, Instant};

pub struct ProbedModule<M> {
    inner: Inner<M>,
    /// The time to make the stage, which is charged to the first function.
    setup: Duration,
}

enum Inner<M> {
    Stock(M),
    Stage(OptimizingModule<M>),
}

impl<M: Module> ProbedModule<M> {
    pub fn new(module: M) -> Result<Self, lospre::Error> {
        let mode = Mode::current();
        let flags = module.isa().flags();
        assert_eq!(flags.enable_verifier(), mode.checked);
        assert!(mode.stage || flags.opt_level() == OptLevel::Speed);
        let begun = Instant::now();
        let inner = if mode.stage {
            let options = Options::default().with_checker(mode.checked);
            Inner::Stage(OptimizingModule::new(module)?.with_options(options))
        } else {
            Inner::Stock(module)
        };
        let setup = begun.elapsed();
        Ok(Self { inner, setup })
    }

    pub fn into_inner(self) -> M {
        match self.inner {
            Inner::Stock(module) => module,
            Inner::Stage(module) => module.into_inner(),
        }
    }
}

impl<M> Deref for ProbedModule<M> {
    type Target = M;

    fn deref(&self) -> &M {
        match &self.inner {
            Inner::Stock(module) => module,
            Inner::Stage(module) => module,
        }
    }
}

impl<M> DerefMut for ProbedModule<M> {
    fn deref_mut(&mut self) -> &mut M {
        match &mut self.inner {
            Inner::Stock(module) => module,
            Inner::Stage(module) => module,
        }
    }
}

impl<M: Module> Module for ProbedModule<M> {
    fn define_function_with_control_plane(
        &mut self,
        id: FuncId,
        ctx: &mut Context,
        control: &mut ControlPlane,
    ) -> ModuleResult<()> {
        let begun = Instant::now();
        let report = match &mut self.inner {
            Inner::Stock(module) => {
                module.define_function_with_control_plane(id, ctx, control)?;
                None
            }
            Inner::Stage(module) => {
                module.define_function_with_control_plane(id, ctx, control)?;
                module.last_report()
            }
        };
        let entry = Entry {
            time: begun.elapsed() + mem::take(&mut self.setup),
            staged: report.is_some(),
            changed: report.is_some_and(|report| report.changed()),
            objection: report.and_then(|report| match &report.stop {
                Stop::Objection(reason) => Some(reason.clone()),
                _ => None,
            }),
        };
        entry.record();
        Ok(())
    }

    fn define_function_bytes(
        &mut self,
        id: FuncId,
        alignment: u64,
        bytes: &[u8],
        relocs: &[ModuleReloc],
    ) -> ModuleResult<()> {
        M::define_function_bytes(self, id, alignment, bytes, relocs)
    }

    fn define_data(&mut self, id: DataId, data: &DataDescription) -> ModuleResult<()> {
        M::define_data(self, id, data)
    }

    fn isa(&self) -> &dyn TargetIsa {
        M::isa(self)
    }

    fn declarations(&self) -> &ModuleDeclarations {
        M::declarations(self)
    }

    fn declare_function(
        &mut self,
        name: &str,
        linkage: Linkage,
        signature: &Signature,
    ) -> ModuleResult<FuncId> {
        M::declare_function(self, name, linkage, signature)
    }

    fn declare_anonymous_function(&mut self, signature: &Signature) -> ModuleResult<FuncId> {
        M::declare_anonymous_function(self, signature)
    }

    fn declare_data(
        &mut self,
        name: &str,
        linkage: Linkage,
        writable: bool,
        tls: bool,
    ) -> ModuleResult<DataId> {
        M::declare_data(self, name, linkage, writable, tls)
    }

    fn declare_anonymous_data(&mut self, writable: bool, tls: bool) -> ModuleResult<DataId> {
        M::declare_anonymous_data(self, writable, tls)
    }
}
