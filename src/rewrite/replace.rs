//! Gives instructions other operands. No alias is made, so the function can be lowered as it is.

use super::Editor;
use crate::clif;
use crate::clif::for_each_use;
use crate::memory::can_move;
use crate::opcodes::Kind;
use cranelift_codegen::ir::{Inst, Value};
use rustc_hash::{FxHashMap, FxHashSet};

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
        self.steps += self.model.inherit(self.func, self.rules, [old, new]);
    }

    /// `can_move` no longer speaks for a load whose address is derived anew.
    fn revoke_rederived(&mut self) {
        let dfg = &self.func.dfg;
        let mut stack: Vec<Value> = self.scratch.replacements.keys().copied().collect();
        let (mut seen, mut loads) = (FxHashSet::default(), Vec::new());
        while let Some(value) = stack.pop() {
            for user in self.model.values.users(value) {
                self.steps += 1;
                match self.rules.kind(dfg, user) {
                    _ if !seen.insert(user) => {}
                    Kind::Pure | Kind::SpectreGuard | Kind::Fixed => {
                        stack.extend(dfg.inst_results(user))
                    }
                    Kind::Load => loads.push(user),
                    _ => {}
                }
            }
        }
        // In a fixed order, since it numbers the new sets of flags.
        loads.sort_unstable();
        for load in loads {
            can_move::revoke(self.func, load);
        }
    }

    /// Carries out the queued replacements, in one pass over each user. The users are left in
    /// `scratch.users`. This is the only place where a value gives way to another.
    pub(super) fn replace_queued(&mut self, derivation: Derivation) {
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
                clif::move_labels(self.func, old, resolve(old));
            }
        }
        replacements.clear();
        self.scratch.replacements = replacements;
        self.scratch.users = users;
    }

    /// Passes every value that `inst` uses through `map`, which must leave its results as they are.
    pub(super) fn map_uses(&mut self, inst: Inst, map: impl Fn(Value) -> Value) {
        for_each_use(self.func, inst, |old, role| {
            self.steps += 1;
            if map(old) != old {
                self.model.values.drop_use(old, role);
                self.model.values.add_use(map(old), inst, role);
            }
        });
        clif::map_uses(self.func, inst, map);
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
                users.extend(model.values.some_users(func, func.dfg.first_result(user)));
            }
        }
        users.retain(|&user| func.layout.inst_block(user).is_some());
        let place = |inst| {
            (model.flow.graph.block_of(func, inst)).map(|id| (model.flow.graph[id].order, id))
        };
        users.sort_unstable_by(|&a, &b| {
            (place(a).cmp(&place(b))).then_with(|| func.layout.pp_cmp(a, b))
        });
        users.dedup();
        self.steps += 4 * users.len();
        for user in users.drain(..) {
            if let Some(block) = model.flow.graph.block_of(func, user) {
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
