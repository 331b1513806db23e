//! What differs between the Cranelifts that this source tree builds on, besides their opcodes.
//!
//! A package in `versions/` sets `cranelift_until = "N"` on 0.N and older, and
//! `cranelift_since = "N"` on 0.N and newer. On 0.135 nothing is set.

use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::ir::immediates::Offset32;
use cranelift_codegen::ir::{DataFlowGraph, InstructionData, MemFlagsData, Opcode, StackSlot};
use cranelift_codegen::isa::TargetIsa;
use cranelift_codegen::{CodegenResult, CompiledCode, Context};

/// Whether lowering tests an overflow flag where it is made, for `uadd_overflow` and products.
pub(crate) const FUSES_OVERFLOW_FLAGS: bool = cfg!(cranelift_since = "136");
/// Whether x86-64 does so for signed sums and for differences too.
pub(crate) const X64_FUSES_ALL_OVERFLOW_FLAGS: bool = cfg!(cranelift_since = "138");

/// Whether `data` is an access that must happen exactly as written.
#[inline(always)]
#[cfg_attr(not(cranelift_since = "138"), expect(unused))]
pub(crate) fn is_volatile(dfg: &DataFlowGraph, data: &InstructionData) -> bool {
    cfg_select! {
        cranelift_since = "138" => { data.memflags_data(dfg).is_some_and(MemFlagsData::volatile) }
        _ => { false }
    }
}

#[cfg(cranelift_since = "138")]
pub(crate) fn without_can_move(flags: MemFlagsData) -> MemFlagsData {
    flags.with_can_move(false)
}

/// There is no way to clear a flag, so the others are copied.
#[cfg(not(cranelift_since = "138"))]
pub(crate) fn without_can_move(old: MemFlagsData) -> MemFlagsData {
    let mut new = MemFlagsData::new()
        .with_trap_code(old.trap_code())
        .with_alias_region(old.alias_region());
    if let Some(order) = old.explicit_endianness() {
        new.set_endianness(order);
    }
    if old.aligned() {
        new.set_aligned();
    }
    if old.readonly() {
        new.set_readonly();
    }
    debug_assert_eq!(new.with_can_move(), old.with_can_move());
    new
}

/// The slot and offset, if `data` is a `stack_addr`.
#[inline]
pub(crate) fn stack_address(data: &InstructionData) -> Option<(StackSlot, Offset32)> {
    #[cfg(not(cranelift_until = "133"))]
    use InstructionData::StackAddr as Format;
    #[cfg(cranelift_until = "133")]
    use InstructionData::StackLoad as Format;
    match *data {
        Format {
            opcode: Opcode::StackAddr,
            stack_slot,
            offset,
        } => Some((stack_slot, offset)),
        _ => None,
    }
}

/// Runs Cranelift's optimiser.
pub(crate) fn optimize(isa: &dyn TargetIsa, ctx: &mut Context) -> CodegenResult<()> {
    // This one legalises before it verifies, and may panic on what the verifier would refuse.
    #[cfg(cranelift_until = "133")]
    ctx.verify_if(isa)?;
    ctx.optimize(isa, &mut ControlPlane::default())
}

/// The steps of Cranelift's optimiser that precede its search for unreachable code.
pub(crate) fn start_optimizing(isa: &dyn TargetIsa, ctx: &mut Context) -> CodegenResult<()> {
    #[cfg(cranelift_until = "133")]
    ctx.verify_if(isa)?;
    if isa.flags().enable_nan_canonicalization() {
        ctx.canonicalize_nans(isa)?;
    }
    cfg_select! {
        cranelift_until = "133" => { ctx.legalize(isa)?; }
        _ => { ctx.verify_if(isa)?; }
    }
    ctx.flowgraph();
    Ok(())
}

/// Runs the backend alone. Since 0.135 the allocator's buffers can be kept in `regalloc`.
pub(crate) fn compile_function(
    isa: &dyn TargetIsa,
    ctx: &Context,
    #[cfg_attr(cranelift_until = "134", expect(unused))] regalloc: &mut regalloc2::Ctx,
) -> CodegenResult<CompiledCode> {
    let stencil = isa.compile_function(
        &ctx.func,
        &ctx.domtree,
        #[cfg(not(cranelift_until = "134"))]
        regalloc,
        ctx.want_disasm,
        &mut ControlPlane::default(),
    )?;
    Ok(stencil.apply_params(&ctx.func.params))
}
