//! Recognises a load that watches for another thread's write.
//!
//! CLIF promises nothing about plain loads that race, but stock Cranelift never carries one around
//! a loop, and runtimes lean on that: Wasmtime's epoch check is such a load.

use super::{Kind, Model, access_flags};
use cranelift_codegen::ir::{Function, Inst, Opcode, Value};

/// How many pure instructions may lie between the load and its branch.
const MOST_DEPTH: u32 = 3;

impl Model {
    /// Whether `load` reads one address over and over, and either decides on a cold path that comes
    /// back, or alone decides when its loop ends.
    pub(crate) fn looks_like_poll(&self, func: &Function, load: Inst) -> bool {
        let flags = access_flags(&func.dfg, &func.dfg.insts[load]);
        let value = func.dfg.first_result(load);
        let start = self.loops.start(&self.graph, self.values[value].block);
        !flags.readonly()
            && !flags.can_move()
            && start.is_some_and(|start| self.is_steady(func.dfg.inst_args(load)[0], start))
            && self.steers(func, value, true, MOST_DEPTH)
    }

    /// `is_alone` says that nothing but the load can change `value` between iterations.
    fn steers(&self, func: &Function, value: Value, is_alone: bool, depth: u32) -> bool {
        self.some_users(func, value).any(|user| {
            let Some(block) = self.graph.block_of(func, user) else {
                return false;
            };
            let Some(id) = self.graph[block].innermost_loop.expand() else {
                return false;
            };
            let (opcode, args) = (func.dfg.insts[user].opcode(), func.dfg.inst_args(user));
            if opcode == Opcode::Brif && args[0] == value {
                return self.graph.successors(block).any(|edge| {
                    let to = self.graph[edge].to;
                    let traps = func.dfg.insts[self.graph[to].terminator].opcode() == Opcode::Trap;
                    let leaves = !self.loops.contains(&self.graph, id, to);
                    !traps && (self.graph[to].is_cold || leaves && is_alone)
                });
            }
            let start = self.graph[self.loops[id].header].order;
            let is_alone = is_alone
                && args
                    .iter()
                    .all(|&arg| arg == value || self.is_steady(arg, start));
            depth > 0
                && Kind::of(opcode) == Kind::Pure
                && self.steers(func, func.dfg.first_result(user), is_alone, depth - 1)
        })
    }
}
