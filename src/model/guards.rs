//! Keeps the condition of a Spectre guard out of block parameters. A parameter picks its input by
//! a branch, and the guard is there because a branch can be mispredicted.

use super::Model;
use crate::clif::visit_condition;
use cranelift_codegen::ir::{Function, Value};

impl Model {
    pub(crate) fn mark_guard_condition(&mut self, func: &Function, condition: Value) {
        visit_condition(&func.dfg, condition, |part| {
            !std::mem::replace(&mut self.values[part].is_guard_condition, true)
        });
    }
}
