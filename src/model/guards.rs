//! Keeps the condition of a Spectre guard out of block parameters. A parameter picks its input by
//! a branch, and the guard is there because a branch can be mispredicted.

use super::{Model, definition};
use cranelift_codegen::ir::{Function, Opcode, Value};
use smallvec::{SmallVec, smallvec};

impl Model {
    /// Marks `condition`, and the truth values that it is widened or combined from.
    pub(crate) fn mark_guard_condition(&mut self, func: &Function, condition: Value) {
        use Opcode as O;
        let mut pending: SmallVec<[Value; 4]> = smallvec![condition];
        while let Some(value) = pending.pop() {
            if std::mem::replace(&mut self.values[value].is_guard_condition, true) {
                continue;
            }
            let connective = definition(&func.dfg, value).filter(|&inst| {
                let opcode = func.dfg.insts[inst].opcode();
                matches!(opcode, O::Uextend | O::Sextend | O::Ireduce | O::Bmask)
                    || matches!(opcode, O::Band | O::Bor | O::Bxor | O::Bnot)
            });
            pending.extend_from_slice(connective.map_or(&[], |inst| func.dfg.inst_args(inst)));
        }
    }
}
