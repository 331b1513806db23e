//! Takes the work that only moved stores need along with them.

use crate::clif::{self, definition};
use crate::flow::Graph;
use crate::opcodes::Kind;
use crate::rules::Rules;
use crate::solver::Meter;
use crate::tidy::dead_code::Needs;
use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{Function, Inst, Value};
use rustc_hash::{FxHashMap, FxHashSet};

/// The most instructions that follow one store.
const MOST_COPIES: u32 = 16;

/// Copies that work in front of each of `stores`, and returns how many instructions that took. The
/// originals are left dead.
pub(super) fn sink(func: &mut Function, graph: &Graph, rules: &Rules, stores: &[Inst]) -> u32 {
    let moved: FxHashSet<Inst> = stores.iter().copied().collect();
    let is_moved = |inst| moved.contains(&inst);
    let Ok(needs) = Needs::find(func, graph, rules, &[], is_moved, &mut Meter::unlimited()) else {
        return 0;
    };
    let copy = |&store: &Inst| {
        let mut copier = Copier {
            needed: &needs.values,
            store,
            copies: FxHashMap::default(),
            room: MOST_COPIES,
        };
        let stored = func.dfg.inst_args(store)[0];
        func.dfg.inst_args_mut(store)[0] = copier.copy(func, stored);
        MOST_COPIES - copier.room
    };
    stores.iter().map(copy).sum()
}

struct Copier<'a> {
    needed: &'a EntitySet<Value>,
    store: Inst,
    copies: FxHashMap<Value, Value>,
    room: u32,
}

impl Copier<'_> {
    fn copy(&mut self, func: &mut Function, value: Value) -> Value {
        let dfg = &func.dfg;
        let inst = definition(dfg, value).filter(|&inst| match Kind::of(dfg, &dfg.insts[inst]) {
            Kind::Constant => true,
            Kind::Pure => dfg.inst_results(inst).len() == 1 && !self.needed.contains(value),
            _ => false,
        });
        let known = self.copies.get(&value).copied();
        let Some(inst) = inst.filter(|_| self.room > 0 && known.is_none()) else {
            return known.unwrap_or(value);
        };
        self.room -= 1;
        let copy = func.dfg.clone_inst(inst);
        for index in 0..func.dfg.inst_args(copy).len() {
            let operand = func.dfg.inst_args(copy)[index];
            func.dfg.inst_args_mut(copy)[index] = self.copy(func, operand);
        }
        func.layout.insert_inst(copy, self.store);
        clif::copy_location(func, inst, copy);
        self.copies.insert(value, func.dfg.first_result(copy));
        func.dfg.first_result(copy)
    }
}
