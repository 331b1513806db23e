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

use super::{BlockId, Hazard, LoopId, Model, Reads, access_flags, targets};
use crate::opcodes::Kind;
use crate::rules::Rules;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::entity::packed_option::PackedOption;
use cranelift_codegen::entity::{EntitySet, SecondaryMap};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Block, DataFlowGraph, Function, Inst, Opcode, Type, Value, ValueDef};
use rustc_hash::{FxHashMap, FxHashSet};

/// What two loads must share for Cranelift to merge them, the address aside.
type Access = (Opcode, Type, Option<i32>);

fn access(dfg: &DataFlowGraph, load: Inst) -> Access {
    let data = &dfg.insts[load];
    (
        data.opcode(),
        dfg.ctrl_typevar(load),
        data.load_store_offset(),
    )
}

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
    /// The headers of the polled loops, by what their polls read.
    headers: FxHashMap<Access, Vec<Block>>,
    /// Every load that has been found to be a poll in this round.
    loads: Vec<Inst>,
    /// The polls of earlier rounds, with the depth of their loops. A move may have cut the way from
    /// one to its condition, but the rule speaks of the function as it was given.
    earlier: FxHashMap<Inst, u32>,
    /// By nest: the stores with a region, through which a value could reach a load. Any other
    /// store ends the reuse of every load anyway.
    stores: FxHashMap<LoopId, Vec<Inst>>,
    followed: FxHashSet<(LoopId, Reads)>,
    /// From the scan: the instructions in loops that test a value, pin it, load or store.
    noted: Vec<(Inst, LoopId)>,
    needed: EntitySet<Value>,
    pending: Vec<(Value, LoopId, Decision)>,
}

impl Polls {
    pub(super) fn start_function(&mut self) {
        self.earlier.clear();
    }

    pub(super) fn clear(&mut self) {
        self.steered.clear();
        self.unused.clear();
        self.headers.clear();
        self.stores.clear();
        self.followed.clear();
        self.noted.clear();
        self.needed.clear();
        self.pending.clear();
        self.loads.clear();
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
        self.loads.is_empty()
    }

    pub(crate) fn is_unused(&self, load: Inst) -> bool {
        self.unused.contains(&load)
    }

    /// The headers of the loops with a poll that Cranelift might merge with `load`. Each is given once.
    pub(crate) fn take_alike(&mut self, dfg: &DataFlowGraph, load: Inst) -> Vec<Block> {
        self.headers.remove(&access(dfg, load)).unwrap_or_default()
    }
}

/// Whether nothing says that the loaded memory is left alone by others.
fn is_plain(dfg: &DataFlowGraph, rules: &Rules, load: Inst) -> bool {
    let flags = access_flags(dfg, &dfg.insts[load]);
    !flags.readonly() && !flags.can_move() && !rules.options.unshared.covers(dfg, flags)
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
            .max_by_key(|&id| self.loops[id].depth);
        steered.filter(|_| is_plain(dfg, rules, inst))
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
        if (noted.iter()).any(|&(inst, _)| kind(inst) == Kind::Load && is_plain(dfg, rules, inst)) {
            for &(inst, id) in &noted {
                match kind(inst) {
                    Kind::Load => {
                        self.note_if_earlier(dfg, inst, id);
                        self.note_if_unused(func, rules, (inst, id), meter)?;
                    }
                    Kind::Store if access_flags(dfg, &dfg.insts[inst]).alias_region().is_none() => {
                    }
                    Kind::Store => {
                        let nest = self.loops[id].outer;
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

    /// Keeps this round's polls for the next, in which the loops have other numbers.
    pub(crate) fn remember_polls(&mut self, func: &Function, rules: &Rules) {
        for index in 0..self.polls.loads.len() {
            let load = self.polls.loads[index];
            if func.layout.inst_block(load).is_some()
                && let Some(id) = self.polled_loop(func, rules, load)
            {
                self.polls.earlier.insert(load, self.loops[id].depth);
            }
        }
    }

    fn note_if_earlier(&mut self, dfg: &DataFlowGraph, load: Inst, innermost: LoopId) {
        let Some(&depth) = self.polls.earlier.get(&load) else {
            return;
        };
        let mut around =
            std::iter::successors(Some(innermost), |&id| self.loops[id].parent.expand());
        let polled = around.find(|&id| self.loops[id].depth <= depth);
        let root = polled.map(|id| (dfg.first_result(load), id, Decision::Branch));
        self.polls.pending.extend(root);
    }

    fn note_if_unused(
        &mut self,
        func: &Function,
        rules: &Rules,
        (load, id): (Inst, LoopId),
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        let (dfg, value) = (&func.dfg, func.dfg.first_result(load));
        if Hazard::of(dfg, &dfg.insts[load]) == Hazard::Traps
            && is_plain(dfg, rules, load)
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
            if known.is_some_and(|known| self.loops[known].depth >= self.loops[id].depth) {
                continue;
            }
            self.polls.steered[value][decision as usize] = id.into();
            match dfg.value_def(value) {
                ValueDef::Param(block, _) => {
                    for &edge in self.graph.predecessors(self.graph.id(block)) {
                        let argument = self.translate(func, edge, value);
                        self.polls
                            .pending
                            .extend(argument.map(|argument| (argument, id, decision)));
                    }
                }
                ValueDef::Result(inst, _) => {
                    let kind = Kind::of(dfg, &dfg.insts[inst]);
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
                    if kind == Kind::Load {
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
        let (dfg, polls) = (&func.dfg, &mut self.polls);
        if is_plain(dfg, rules, load) {
            let header = self.graph[self.loops[id].header].block;
            let headers = polls.headers.entry(access(dfg, load)).or_default();
            headers.push(header);
            polls.loads.push(load);
        }
        let (nest, reads) = (self.loops[id].outer, Reads::of(dfg, &dfg.insts[load]));
        let Some(stores) = polls.stores.get(&nest) else {
            return Ok(());
        };
        let is_readonly = access_flags(dfg, &dfg.insts[load]).readonly();
        if !is_readonly && polls.followed.insert((id, reads)) {
            meter.spend(stores.len())?;
            for &store in stores.iter().filter(|&&s| reads.is_clobbered_by(dfg, s)) {
                let operands = dfg.inst_args(store).iter();
                (polls.pending).extend(operands.map(|&operand| (operand, id, Decision::Branch)));
            }
        }
        Ok(())
    }

    /// The innermost loop that holds both the loop `id` and `block`.
    fn loop_around(
        &self,
        id: LoopId,
        block: BlockId,
        meter: &mut Meter,
    ) -> Result<Option<LoopId>, Exhausted> {
        let holds = |id| self.loops.contains(&self.graph, id, block);
        meter.spend(1)?;
        let mut around = Some(id).filter(|_| holds(self.loops[id].outer));
        while let Some(inner) = around.filter(|&id| !holds(id)) {
            meter.spend(1)?;
            around = self.loops[inner].parent.expand();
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
