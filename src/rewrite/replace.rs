//! Gives instructions other operands. No alias is made, so the function can be lowered as it is.

use super::{Editor, can_move};
use crate::model::{Role, for_each_use, targets};
use crate::opcodes::Kind;
use cranelift_codegen::ir::{BlockArg, Inst, Value, ValueLabelAssignments};
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

/// How many instructions downstream of a replaced value are read again at once.
const MOST_REREAD: usize = 48;

/// How a value that replaces another is computed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Derivation {
    /// By the same work, which may run anywhere, on the same operands.
    Same,
    /// In any other way. It may then be known where the old value was not.
    New,
}

impl Editor<'_> {
    /// Queues the replacement of `old` by `new`, which may itself be waiting to be replaced.
    pub(super) fn will_replace(&mut self, old: Value, new: Value) {
        self.scratch.replacements.insert(old, new);
        self.scratch.users.extend(self.model.values.users(old));
        self.steps += (self.model).inherit_steering(self.func, self.rules, [old, new]);
        if self.model.values[old].is_guard_condition {
            self.model.mark_guard_condition(self.func, new);
        }
    }

    /// The instructions whose operands are computed from the values that are being replaced, by
    /// instructions of which `passes` holds.
    fn downstream(&mut self, passes: impl Fn(Kind) -> bool) -> Vec<Inst> {
        let dfg = &self.func.dfg;
        let mut stack: Vec<Value> = self.scratch.replacements.keys().copied().collect();
        let mut seen = FxHashSet::default();
        while let Some(value) = stack.pop() {
            for user in self.model.values.users(value) {
                self.steps += 1;
                if seen.insert(user) && passes(Kind::of(dfg, &dfg.insts[user])) {
                    stack.extend(dfg.inst_results(user));
                }
            }
        }
        // In a fixed order, since it numbers the new sets of flags.
        let mut reached: Vec<Inst> = seen.into_iter().collect();
        reached.sort_unstable();
        reached
    }

    /// `can_move` no longer speaks for a load whose address is derived anew.
    fn revoke_rederived(&mut self) {
        for inst in
            self.downstream(|kind| matches!(kind, Kind::Pure | Kind::SpectreGuard | Kind::Fixed))
        {
            if Kind::of(&self.func.dfg, &self.func.dfg.insts[inst]) == Kind::Load {
                can_move::revoke(self.func, inst);
            }
        }
    }

    /// A poll whose address changes in any way may now equal a load in front of its loop.
    fn expose_polls(&mut self) {
        for inst in self.downstream(|kind| kind != Kind::Call) {
            let model = &*self.model;
            let polled = model.polled_loop(self.func, self.rules, inst);
            let header = polled.map(|id| model.graph[model.loops[id].header].block);
            self.scratch.exposed_polls.extend(header);
        }
    }

    /// Carries out the queued replacements, in one pass over each user. The users are left in
    /// `scratch.users`. This is the only place where a value gives way to another.
    pub(super) fn replace_queued(&mut self, derivation: Derivation) {
        if !self.model.polls.is_empty() {
            self.expose_polls();
        }
        if derivation == Derivation::New && self.scratch.has_can_move {
            self.revoke_rederived();
        }
        let mut replacements = std::mem::take(&mut self.scratch.replacements);
        let mut users = std::mem::take(&mut self.scratch.users);
        self.steps += users.len();
        users.retain(|&user| self.func.layout.inst_block(user).is_some());
        users.sort_unstable();
        users.dedup();
        shorten_chains(&mut replacements);
        let resolve = |value: Value| replacements.get(&value).copied().unwrap_or(value);
        for &user in &users {
            self.map_uses(user, resolve);
        }
        if self.func.dfg.values_labels.is_some() {
            let mut replaced: Vec<Value> = replacements.keys().copied().collect();
            replaced.sort_unstable();
            for old in replaced {
                self.move_labels(old, resolve(old));
            }
        }
        replacements.clear();
        self.scratch.replacements = replacements;
        self.scratch.users = users;
    }

    /// Keeps a debugger's variable visible after its value has been replaced.
    fn move_labels(&mut self, old: Value, new: Value) {
        let Some(labels) = &mut self.func.dfg.values_labels else {
            return;
        };
        match (labels.remove(&old), labels.get_mut(&new)) {
            (Some(ValueLabelAssignments::Starts(moved)), None) => {
                labels.insert(new, ValueLabelAssignments::Starts(moved));
            }
            (
                Some(ValueLabelAssignments::Starts(moved)),
                Some(ValueLabelAssignments::Starts(own)),
            ) => {
                own.extend(moved);
            }
            (Some(other), _) => drop(labels.insert(old, other)),
            (None, _) => {}
        }
    }

    /// Passes every value that `inst` uses through `map`, which must leave its results as they are.
    pub(super) fn map_uses(&mut self, inst: Inst, map: impl Fn(Value) -> Value) {
        let mut has_context = false;
        for_each_use(self.func, inst, |old, role| {
            self.steps += 1;
            if map(old) != old {
                self.model.values.drop_use(old, role);
                self.model.values.add_use(map(old), inst, role);
                has_context |= role == Role::Operand;
            }
        });
        for operand in self.func.dfg.inst_args_mut(inst) {
            *operand = map(*operand);
        }
        for slot in 0..targets(self.func, inst).len() {
            let (call, pool) = (targets(self.func, inst)[slot], &self.func.dfg.value_lists);
            let mapped = call.args(pool).map(|arg| arg.map_value(&map));
            if !call.args(pool).eq(mapped) {
                let mapped = call.args(pool).map(|arg| arg.map_value(&map));
                let arguments: SmallVec<[BlockArg; 16]> = mapped.collect();
                self.set_target(inst, slot, call.block(pool), &arguments);
            }
        }
        if has_context && self.func.dfg.insts[inst].exception_table().is_some() {
            // The only way to a handler's context. All other values have been mapped already.
            self.func.dfg.map_inst_values(inst, map);
        }
    }

    /// Reads the last replacement's users again, and what is computed from them: they may have
    /// become invariant, or twins.
    pub(super) fn reread_users(&mut self) {
        let mut users = std::mem::take(&mut self.scratch.users);
        let (func, model) = (&*self.func, &mut *self.model);
        let (direct, mut next) = (users.len(), 0);
        while let Some(&user) = users
            .get(next)
            .filter(|_| users.len() < direct + MOST_REREAD)
        {
            next += 1;
            if Kind::of(&func.dfg, &func.dfg.insts[user]) == Kind::Pure {
                users.extend(model.some_users(func, func.dfg.first_result(user)));
            }
        }
        users.retain(|&user| func.layout.inst_block(user).is_some());
        let place = |inst| (model.graph.block_of(func, inst)).map(|id| (model.graph[id].order, id));
        users.sort_unstable_by(|&a, &b| {
            (place(a).cmp(&place(b))).then_with(|| func.layout.pp_cmp(a, b))
        });
        users.dedup();
        self.steps += 4 * users.len();
        for user in users.drain(..) {
            if let Some(block) = model.graph.block_of(func, user) {
                model.reread(func, self.rules, user, block);
            }
        }
        self.scratch.users = users;
    }
}

/// Maps each value straight to the last of its replacements, in linear time.
fn shorten_chains(replacements: &mut FxHashMap<Value, Value>) {
    let is_chained = |(_, new): &(&Value, &Value)| replacements.contains_key(new);
    let chained = replacements.iter().filter(is_chained);
    let starts: Vec<Value> = chained.map(|(&old, _)| old).collect();
    let mut chain = Vec::new();
    for mut value in starts {
        while let Some(&new) = replacements.get(&value) {
            chain.push(std::mem::replace(&mut value, new));
        }
        replacements.extend(chain.drain(..).map(|old| (old, value)));
    }
}
