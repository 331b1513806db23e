//! The embedder's say in what an instruction costs.

use crate::Objective;
use cranelift_codegen::ir::{Opcode, Type};

/// Instruction costs of your own, for [`Stage::with_costs`](crate::Stage::with_costs).
///
/// Costs decide only where code goes: no answer can make it wrong.
///
/// ```
/// use cranelift_codegen::ir::{Opcode, Type};
/// use lospre::{InstructionCosts, Objective};
///
/// struct SlowMultiplier;
///
/// impl InstructionCosts for SlowMultiplier {
///     fn cost(&self, opcode: Opcode, ty: Type, objective: Objective) -> Option<u16> {
///         let is_slow = opcode == Opcode::Imul && ty.bits() == 64;
///         (is_slow && objective == Objective::Speed).then_some(12)
///     }
/// }
/// ```
pub trait InstructionCosts: Send {
    /// The cost of one instruction in cycles, where an addition takes 1, or in bytes under the
    /// size objective. `ty` is the type of its first result, or of its operand if it has none.
    /// `None` keeps the built-in cost.
    fn cost(&self, opcode: Opcode, ty: Type, objective: Objective) -> Option<u16>;
}
