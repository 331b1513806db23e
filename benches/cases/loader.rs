//! Puts machine code at chosen offsets in executable memory.

use crate::workload::Entry;
use anyhow::Result;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{Module, default_libcall_names};

/// Two cache lines. Offsets count from a multiple of this.
pub const SPAN: usize = 128;

/// Its code stays mapped unless it is freed.
pub struct Loader(JITModule);

impl Loader {
    pub fn new(isa: &OwnedTargetIsa) -> Self {
        let builder = JITBuilder::with_isa(isa.clone(), default_libcall_names());
        Self(JITModule::new(builder))
    }

    /// `code` must be a case's, without relocations.
    pub fn load(&mut self, code: &[u8], offset: usize) -> Result<Entry> {
        let module = &mut self.0;
        let bytes = [&vec![0; offset], code].concat();
        let id = module.declare_anonymous_function(&module.make_signature())?;
        module.define_function_bytes(id, SPAN as u64, &bytes, &[])?;
        module.finalize_definitions()?;
        let start = module.get_finalized_function(id).wrapping_add(offset);
        // SAFETY: every case takes these registers, and touches only the memory that it is given.
        Ok(unsafe { std::mem::transmute::<*const u8, Entry>(start) })
    }

    /// # Safety
    /// No entry that this loader gave may be called afterwards.
    pub unsafe fn free(self) {
        // SAFETY: by this function's contract.
        unsafe { self.0.free_memory() }
    }
}
