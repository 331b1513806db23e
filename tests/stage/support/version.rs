//! What the tests need that differs between Cranelift's versions.

use cranelift_codegen::ir::{InstructionData, Opcode, StackSlot};
use cranelift_frontend::FunctionBuilder;

pub fn finalize(builder: FunctionBuilder) {
    builder.finalize(
        #[cfg(not(cranelift_until = "133"))]
        super::target::x86_64(&[]).frontend_config(),
    );
}

/// The slot and offset, if `data` is a `stack_addr`.
pub fn stack_address(data: InstructionData) -> Option<(StackSlot, i32)> {
    #[cfg(not(cranelift_until = "133"))]
    use InstructionData::StackAddr as Format;
    #[cfg(cranelift_until = "133")]
    use InstructionData::StackLoad as Format;
    match data {
        Format {
            opcode: Opcode::StackAddr,
            stack_slot,
            offset,
        } => Some((stack_slot, offset.into())),
        _ => None,
    }
}

/// Gives the `_imm` builders the names that they have since 0.134.
#[cfg(cranelift_until = "133")]
macro_rules! immediate_forms {
    ($($new:ident = $old:ident($($condition:ident)?),)*) => {
        use cranelift_codegen::ir::{InstBuilder, Value, condcodes::IntCC};

        pub trait ImmediateForms<'f>: InstBuilder<'f> {
            $(fn $new(self, $($condition: IntCC,)? value: Value, immediate: i64) -> Value {
                self.$old($($condition,)? value, immediate)
            })*
        }

        impl<'f, T: InstBuilder<'f>> ImmediateForms<'f> for T {}
    };
}

#[cfg(cranelift_until = "133")]
immediate_forms! {
    band_imm_s = band_imm(),
    bor_imm_s = bor_imm(),
    iadd_imm_s = iadd_imm(),
    icmp_imm_s = icmp_imm(condition),
    imul_imm_s = imul_imm(),
    ishl_imm_s = ishl_imm(),
    rotl_imm_s = rotl_imm(),
    urem_imm_u = urem_imm(),
}
