//! Finds the loads that may be waiting for another thread.
//!
//! CLIF promises nothing about plain loads that race, but stock Cranelift never carries one around
//! a loop, and front ends lower volatile loads as plain ones. So a plain load is a *poll* of a loop
//! if its value can reach a condition in that loop, or if it may trap and nothing needs its value.
//! A poll's value never crosses the header of that loop, or of one around it.
//!
//! ```text
//! block1:
//!     v1 = load.i64 v0        ; a poll: it chooses the word that is tested
//!     v2 = load.i32 v1        ; a poll
//!     v3 = load.i32 v0+8      ; none, if only the result needs it
//!     brif v2, block2, block1
//! ```

use super::Model;
use crate::clif::targets;
use crate::flow::{BlockId, LoopId};
use crate::memory::{Hazard, Location, Privacy, Reads, Substitution, access_flags, is_plain};
use crate::opcodes::Kind;
use crate::rules::Rules;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::entity::packed_option::PackedOption;
use cranelift_codegen::entity::{EntitySet, SecondaryMap};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{DataFlowGraph, Function, Inst, Opcode, Value, ValueDef};
use rustc_hash::{FxHashMap, FxHashSet};

/// What a value decides.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Decision {
    Branch,
    Trap,
    /// An ordered comparison that decides a trap. A pointer does not decide one through a `readonly`
    /// load, as of an array's length: no loop waits for another array in order to overrun it.
    Bound,
}

#[derive(Default)]
pub(crate) struct Polls {
    /// By decision: the innermost loop in which a value reaches its condition.
    steered: SecondaryMap<Value, [PackedOption<LoopId>; 3]>,
    /// Polls that are made for their fault alone.
    unused: FxHashSet<Inst>,
    has_polls: bool,
    /// By nest: the stores, through which a value could reach a load.
    stores: FxHashMap<LoopId, Vec<Inst>>,
    /// The stores that have been followed, each with the loop for which.
    followed: FxHashSet<(LoopId, Inst)>,
    /// The loops for which all stores have.
    exhausted: FxHashSet<LoopId>,
    /// From the scan: the instructions in loops that test a value, pin it, load or store.
    noted: Vec<(Inst, LoopId)>,
    needed: EntitySet<Value>,
    pending: Vec<(Value, LoopId, Decision)>,
}

impl Polls {
    pub(super) fn clear(&mut self) {
        self.steered.clear();
        self.unused.clear();
        self.exhausted.clear();
        self.stores.clear();
        self.followed.clear();
        self.noted.clear();
        self.needed.clear();
        self.pending.clear();
        self.has_polls = false;
    }

    /// Takes note of an instruction that the scan meets in the loop `id`.
    #[inline(always)]
    pub(super) fn note(&mut self, inst: Inst, opcode: Opcode, kind: Kind, id: LoopId) {
        use Opcode as O;
        if matches!(kind, Kind::Load | Kind::Store)
            || matches!(
                opcode,
                O::Brif | O::BrTable | O::Trapz | O::Trapnz | O::SetPinnedReg
            )
        {
            self.noted.push((inst, id));
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        !self.has_polls
    }

    pub(crate) fn is_unused(&self, load: Inst) -> bool {
        self.unused.contains(&load)
    }
}

/// Whether another thread may write what `load` reads.
fn is_watched(dfg: &DataFlowGraph, rules: &Rules, privacy: &Privacy, load: Inst) -> bool {
    is_plain(dfg, &rules.options.unshared, load) && privacy.get(load).is_none()
}

impl Model {
    /// The innermost loop of which `inst` is a poll.
    pub(crate) fn polled_loop(&self, func: &Function, rules: &Rules, inst: Inst) -> Option<LoopId> {
        let dfg = &func.dfg;
        if self.polls.is_empty() || Kind::of(dfg, &dfg.insts[inst]) != Kind::Load {
            return None;
        }
        let steered = self.polls.steered[dfg.first_result(inst)].into_iter();
        let steered = steered
            .filter_map(|id| id.expand())
            .max_by_key(|&id| self.flow.loops[id].depth);
        steered.filter(|_| is_watched(dfg, rules, &self.privacy, inst))
    }

    /// As [`polled_loop`](Self::polled_loop), for a load that may be outside the scope.
    pub(crate) fn may_be_poll(&self, func: &Function, rules: &Rules, load: Inst) -> bool {
        let around = (self.flow.graph.block_of(func, load))
            .and_then(|block| self.flow.graph[block].innermost_loop.expand());
        match around.is_some_and(|id| self.scope.has_nest(self.flow.loops[id].outer)) {
            true => self.polled_loop(func, rules, load).is_some(),
            false => is_watched(&func.dfg, rules, &self.privacy, load),
        }
    }

    pub(super) fn find_polls(
        &mut self,
        func: &Function,
        rules: &Rules,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        let (dfg, mut noted) = (&func.dfg, std::mem::take(&mut self.polls.noted));
        let kind = |inst: Inst| Kind::of(dfg, &dfg.insts[inst]);
        meter.spend(noted.len())?;
        if (noted.iter()).any(|&(inst, _)| {
            kind(inst) == Kind::Load && is_watched(dfg, rules, &self.privacy, inst)
        }) {
            for &(inst, id) in &noted {
                match kind(inst) {
                    Kind::Load => self.note_if_unused(func, rules, (inst, id), meter)?,
                    Kind::Store => {
                        let nest = self.flow.loops[id].outer;
                        self.polls.stores.entry(nest).or_default().push(inst);
                    }
                    other => {
                        let decision = if other == Kind::Trapping {
                            Decision::Trap
                        } else {
                            Decision::Branch
                        };
                        (self.polls.pending).push((dfg.inst_args(inst)[0], id, decision));
                    }
                }
            }
            // Inner loops go first, so that few values are visited twice.
            (self.polls.pending).sort_by_key(|&(_, id, _)| std::cmp::Reverse(id));
            self.propagate(func, rules, meter)?;
        }
        noted.clear();
        self.polls.noted = noted;
        Ok(())
    }

    fn note_if_unused(
        &mut self,
        func: &Function,
        rules: &Rules,
        (load, id): (Inst, LoopId),
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        let (dfg, value) = (&func.dfg, func.dfg.first_result(load));
        if Hazard::of(rules, dfg, load) == Hazard::Traps
            && is_watched(dfg, rules, &self.privacy, load)
            && !self.is_needed(func, value, meter)?
        {
            self.polls.unused.insert(load);
            self.polls.pending.push((value, id, Decision::Branch));
        }
        Ok(())
    }

    /// Whether `value` reaches anything but pure instructions and block parameters.
    fn is_needed(
        &mut self,
        func: &Function,
        value: Value,
        meter: &mut Meter,
    ) -> Result<bool, Exhausted> {
        // A depth-first search. The values on the path to a user that needs one are all needed.
        let (mut path, mut stack) = (Vec::new(), vec![(value, 0)]);
        let mut seen = FxHashSet::default();
        while let Some((value, depth)) = stack.pop() {
            path.truncate(depth);
            path.push(value);
            let mut is_needed = self.polls.needed.contains(value);
            let mut users = self.values.users(value);
            while let Some(user) = users.next().filter(|_| !is_needed) {
                let width = func.dfg.inst_values(user).count();
                meter.spend(1 + targets(func, user).len() + width / 8)?;
                is_needed = hands_on(func, user, value, |next| {
                    if seen.insert(next) {
                        stack.push((next, depth + 1));
                    }
                });
            }
            if is_needed {
                self.polls.needed.extend(path);
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Lets `new` steer whatever `old` did, as it is about to replace it.
    pub(crate) fn inherit_steering(
        &mut self,
        func: &Function,
        rules: &Rules,
        [old, new]: [Value; 2],
    ) -> usize {
        for decision in [Decision::Branch, Decision::Trap, Decision::Bound] {
            let steered = self.polls.steered[old][decision as usize].expand();
            self.polls
                .pending
                .extend(steered.map(|id| (new, id, decision)));
        }
        let mut meter = Meter::unlimited();
        let is_done = self.propagate(func, rules, &mut meter).is_ok();
        debug_assert!(is_done);
        meter.spent() as usize
    }

    /// Follows the pending values back to all that they are computed from, inside their loops.
    fn propagate(
        &mut self,
        func: &Function,
        rules: &Rules,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        let dfg = &func.dfg;
        while let Some((value, id, decision)) = self.polls.pending.pop() {
            let Some(id) = self.loop_around(id, self.values[value].block, meter)? else {
                continue;
            };
            let known = self.polls.steered[value][decision as usize].expand();
            if known.is_some_and(|known| self.flow.loops[known].depth >= self.flow.loops[id].depth)
            {
                continue;
            }
            self.polls.steered[value][decision as usize] = id.into();
            match dfg.value_def(value) {
                ValueDef::Param(block, _) => {
                    for &edge in self.flow.graph.predecessors(self.flow.graph.id(block)) {
                        let argument = self.flow.graph.translate(func, edge, value);
                        self.polls
                            .pending
                            .extend(argument.map(|argument| (argument, id, decision)));
                    }
                }
                ValueDef::Result(inst, _) => {
                    let kind = rules.kind(dfg, inst);
                    let goes_on = match (kind, decision) {
                        // A call ends the reuse of every load, so its next arguments are fresh.
                        (Kind::Call, _) => false,
                        (Kind::Load, Decision::Bound) => {
                            !access_flags(dfg, &dfg.insts[inst]).readonly()
                        }
                        _ => true,
                    };
                    let decision = match dfg.insts[inst].cond_code() {
                        None | Some(IntCC::Equal | IntCC::NotEqual) => decision,
                        Some(_) if decision == Decision::Trap => Decision::Bound,
                        Some(_) => decision,
                    };
                    let operands = dfg.inst_args(inst).iter().filter(|_| goes_on);
                    (self.polls.pending).extend(operands.map(|&operand| (operand, id, decision)));
                    if matches!(kind, Kind::Load | Kind::ReadingCall) {
                        self.follow_load(func, rules, (inst, id), meter)?;
                    }
                }
                ValueDef::Union(..) => {}
            }
        }
        Ok(())
    }

    /// Records a steering load, and goes on with the stores that may have written what it reads.
    fn follow_load(
        &mut self,
        func: &Function,
        rules: &Rules,
        (load, id): (Inst, LoopId),
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        const MOST_COMPARED: usize = 32;
        let (dfg, polls) = (&func.dfg, &mut self.polls);
        let is_load = rules.kind(dfg, load) == Kind::Load;
        polls.has_polls |= is_load && is_watched(dfg, rules, &self.privacy, load);
        let stores = polls.stores.get(&self.flow.loops[id].outer);
        let is_readonly = access_flags(dfg, &dfg.insts[load]).readonly();
        let Some(stores) = stores.filter(|_| !is_readonly && !polls.exhausted.contains(&id)) else {
            return Ok(());
        };
        meter.spend(stores.len())?;
        let read = (is_load && stores.len() <= MOST_COMPARED)
            .then(|| Location::of(dfg, load, Substitution::default()));
        let may_supply = |store: Inst| {
            let written = || Location::of(dfg, store, Substitution::default());
            let has_region = access_flags(dfg, &dfg.insts[store])
                .alias_region()
                .is_some();
            read.as_ref().is_none_or(|read| {
                Reads::of(dfg, &dfg.insts[load]).is_clobbered_by(rules, dfg, store)
                    && (has_region || read.may_ever_overlap(&written(), func))
            })
        };
        let mut is_exhausted = true;
        for &store in stores {
            if !polls.followed.contains(&(id, store)) && !may_supply(store) {
                is_exhausted = false;
            } else if polls.followed.insert((id, store)) {
                let operands = dfg.inst_args(store).iter();
                (polls.pending).extend(operands.map(|&operand| (operand, id, Decision::Branch)));
            }
        }
        polls.exhausted.extend(is_exhausted.then_some(id));
        Ok(())
    }

    /// The innermost loop that holds both the loop `id` and `block`.
    fn loop_around(
        &self,
        id: LoopId,
        block: BlockId,
        meter: &mut Meter,
    ) -> Result<Option<LoopId>, Exhausted> {
        let holds = |id| self.flow.loops.contains(&self.flow.graph, id, block);
        meter.spend(1)?;
        let mut around = Some(id).filter(|_| holds(self.flow.loops[id].outer));
        while let Some(inner) = around.filter(|&id| !holds(id)) {
            meter.spend(1)?;
            around = self.flow.loops[inner].parent.expand();
        }
        Ok(around)
    }
}

/// Calls `visit` with each value into which `user` merely passes `value`, and tells whether `user`
/// needs it for more than that.
fn hands_on(func: &Function, user: Inst, value: Value, mut visit: impl FnMut(Value)) -> bool {
    let dfg = &func.dfg;
    let kind = Kind::of(dfg, &dfg.insts[user]);
    if matches!(kind, Kind::Pure | Kind::Fixed | Kind::SpectreGuard) {
        dfg.inst_results(user).iter().copied().for_each(visit);
        return false;
    }
    for call in targets(func, user) {
        let params = dfg.block_params(call.block(&dfg.value_lists));
        for (argument, &param) in call.args(&dfg.value_lists).zip(params) {
            if argument.as_value() == Some(value) {
                visit(param);
            }
        }
    }
    dfg.inst_args(user).contains(&value)
}
