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

use super::Values;
use crate::clif::targets;
use crate::flow::{BlockId, Flow, LoopId};
use crate::memory::{
    Hazard, Location, Privacy, Reads, Substitution, Summary, access_flags, is_plain,
};
use crate::opcodes::{Kind, View};
use crate::rules::Rules;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::entity::packed_option::PackedOption;
use cranelift_codegen::entity::{EntitySet, SecondaryMap};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Function, Inst, Opcode, Value, ValueDef};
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

/// What the search reads.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub(super) func: &'a Function,
    pub(super) rules: &'a Rules<'a>,
    pub(super) flow: &'a Flow,
    pub(super) values: &'a Values,
    pub(super) privacy: &'a Privacy,
}

impl Context<'_> {
    /// Whether `inst` is a load of what another thread may write.
    fn is_watched(self, inst: Inst) -> bool {
        let dfg = &self.func.dfg;
        Kind::of(dfg, &dfg.insts[inst]) == Kind::Load
            && is_plain(dfg, &self.rules.options.unshared, inst)
            && self.privacy.get(inst).is_none()
    }

    fn is_placed(self, inst: Inst) -> bool {
        self.func.layout.inst_block(inst).is_some()
    }

    /// The outermost loop around `inst`.
    fn nest(self, inst: Inst) -> Option<LoopId> {
        let block = self.flow.graph.block_of(self.func, inst)?;
        Some(self.flow.loops[self.flow.graph[block].innermost_loop.expand()?].outer)
    }
}

/// An outermost loop. It is searched only once a move might concern a poll.
#[derive(Clone, Default)]
struct Nest {
    is_searched: bool,
    /// The instructions that test a value, pin it or load.
    noted: Vec<(Inst, LoopId)>,
    /// Through these a value could reach a load.
    stores: Vec<Inst>,
    written: Summary,
    /// Each copy of one of its loads, with that load.
    copies: Vec<(Inst, Inst)>,
}

#[derive(Default)]
pub(crate) struct Polls {
    nests: SecondaryMap<LoopId, Nest>,
    /// By decision: the innermost loop in which a value reaches its condition.
    steered: SecondaryMap<Value, [PackedOption<LoopId>; 3]>,
    /// Polls that are made for their fault alone.
    unused: FxHashSet<Inst>,
    /// Outside its loop a copied poll would pass for an ordinary load, and skip a trip's read.
    pinned: FxHashSet<Inst>,
    /// The nest that has the original of each copy.
    copied_from: FxHashMap<Inst, LoopId>,
    /// The stores that have been followed, each with the loop for which.
    followed: FxHashSet<(LoopId, Inst)>,
    /// The loops for which all stores have.
    exhausted: FxHashSet<LoopId>,
    needed: EntitySet<Value>,
    pending: Vec<(Value, LoopId, Decision)>,
}

impl Polls {
    pub(super) fn clear(&mut self) {
        self.nests.clear();
        self.steered.clear();
        self.unused.clear();
        self.pinned.clear();
        self.copied_from.clear();
        self.exhausted.clear();
        self.followed.clear();
        self.needed.clear();
        self.pending.clear();
    }

    /// Takes note of an instruction in the loop `id`, which is in `nest`.
    #[inline(always)]
    pub(super) fn note(&mut self, func: &Function, view: View, id: LoopId, nest: LoopId) {
        use Opcode as O;
        match (view.kind, view.opcode) {
            (Kind::Store, _) => {
                self.nests[nest].stores.push(view.inst);
                self.nests[nest]
                    .written
                    .add(&func.dfg, view.data, view.kind);
            }
            (Kind::Load, _)
            | (_, O::Brif | O::BrTable | O::Trapz | O::Trapnz | O::SetPinnedReg) => {
                self.nests[nest].noted.push((view.inst, id))
            }
            _ => {}
        }
    }

    /// Notes that an earlier pass made `copy` of `load`. Nothing may have been edited yet.
    pub(super) fn note_copy(&mut self, cx: Context, copy: Inst, load: Inst) {
        if !cx.is_placed(load) || !cx.is_watched(load) {
            return;
        }
        match cx.nest(load).filter(|&id| !self.nests[id].noted.is_empty()) {
            Some(nest) => {
                self.nests[nest].copies.push((copy, load));
                self.copied_from.insert(copy, nest);
            }
            None => _ = self.pinned.insert(copy),
        }
    }

    pub(crate) fn is_unused(&self, load: Inst) -> bool {
        self.unused.contains(&load)
    }

    pub(crate) fn is_pinned(&self, load: Inst) -> bool {
        self.pinned.contains(&load)
    }

    /// The nest that must be searched before `inst` moves: it could be a poll, or lie on the way
    /// from one through memory to a test.
    fn unsearched_nest(&self, cx: Context, inst: Inst) -> Option<LoopId> {
        let reads = Reads::of(&cx.func.dfg, &cx.func.dfg.insts[inst]);
        let is_load = cx.rules.kind(&cx.func.dfg, inst) == Kind::Load;
        is_load.then(|| cx.nest(inst))?.filter(|&id| {
            let nest = &self.nests[id];
            !nest.is_searched && (nest.written.may_clobber(reads) || cx.is_watched(inst))
        })
    }

    /// The innermost loop of which `inst` is known to be a poll.
    pub(crate) fn polled_loop(&self, cx: Context, inst: Inst) -> Option<LoopId> {
        let value = cx
            .is_watched(inst)
            .then(|| cx.func.dfg.first_result(inst))?;
        let steered = self.steered[value].into_iter().filter_map(|id| id.expand());
        steered.max_by_key(|&id| cx.flow.loops[id].depth)
    }

    /// Finds the polls that matter to `inst`, and tells whether any were still to be looked for.
    pub(super) fn search_for(
        &mut self,
        cx: Context,
        inst: Inst,
        meter: &mut Meter,
    ) -> Result<bool, Exhausted> {
        let (own, mut has_searched) = (self.unsearched_nest(cx, inst), false);
        for nest in own.into_iter().chain(self.copied_from.get(&inst).copied()) {
            if !self.nests[nest].is_searched {
                self.search(cx, nest, meter)?;
                has_searched = true;
            }
        }
        Ok(has_searched)
    }

    fn search(&mut self, cx: Context, nest: LoopId, meter: &mut Meter) -> Result<(), Exhausted> {
        self.nests[nest].is_searched = true;
        let (dfg, noted) = (&cx.func.dfg, std::mem::take(&mut self.nests[nest].noted));
        meter.spend(noted.len())?;
        for (inst, id) in noted.into_iter().filter(|&(inst, _)| cx.is_placed(inst)) {
            let tested = dfg.inst_args(inst)[0];
            match Kind::of(dfg, &dfg.insts[inst]) {
                Kind::Load => self.note_if_unused(cx, (inst, id), meter)?,
                Kind::Trapping => self.pending.push((tested, id, Decision::Trap)),
                _ => self.pending.push((tested, id, Decision::Branch)),
            }
        }
        // Inner loops go first, so that few values are visited twice.
        (self.pending).sort_by_key(|&(_, id, _)| std::cmp::Reverse(id));
        self.propagate(cx, meter)?;
        for (copy, load) in std::mem::take(&mut self.nests[nest].copies) {
            if self.polled_loop(cx, load).is_some() {
                self.pinned.insert(copy);
            }
        }
        Ok(())
    }

    fn note_if_unused(
        &mut self,
        cx: Context,
        (load, id): (Inst, LoopId),
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        let (dfg, value) = (&cx.func.dfg, cx.func.dfg.first_result(load));
        if Hazard::of(cx.rules, dfg, load) == Hazard::Traps
            && cx.is_watched(load)
            && !self.is_needed(cx, value, meter)?
        {
            self.unused.insert(load);
            self.pending.push((value, id, Decision::Branch));
        }
        Ok(())
    }

    /// Whether `value` reaches anything but pure instructions and block parameters.
    fn is_needed(
        &mut self,
        cx: Context,
        value: Value,
        meter: &mut Meter,
    ) -> Result<bool, Exhausted> {
        // A depth-first search. The values on the path to a user that needs one are all needed.
        let (mut path, mut stack) = (Vec::new(), vec![(value, 0)]);
        let mut seen = FxHashSet::default();
        while let Some((value, depth)) = stack.pop() {
            path.truncate(depth);
            path.push(value);
            let mut is_needed = self.needed.contains(value);
            let mut users = cx.values.users(value).filter(|&user| cx.is_placed(user));
            while let Some(user) = users.next().filter(|_| !is_needed) {
                let width = cx.func.dfg.inst_values(user).count();
                meter.spend(1 + targets(cx.func, user).len() + width / 8)?;
                is_needed = hands_on(cx.func, user, value, |next| {
                    if seen.insert(next) {
                        stack.push((next, depth + 1));
                    }
                });
            }
            if is_needed {
                self.needed.extend(path);
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Lets `new` steer whatever `old` did, as it is about to replace it.
    pub(super) fn inherit_steering(&mut self, cx: Context, [old, new]: [Value; 2]) -> usize {
        for decision in [Decision::Branch, Decision::Trap, Decision::Bound] {
            let steered = self.steered[old][decision as usize].expand();
            self.pending.extend(steered.map(|id| (new, id, decision)));
        }
        let mut meter = Meter::unlimited();
        let is_done = self.propagate(cx, &mut meter).is_ok();
        debug_assert!(is_done);
        meter.spent() as usize
    }

    /// Follows the pending values back to all that they are computed from, inside their loops.
    fn propagate(&mut self, cx: Context, meter: &mut Meter) -> Result<(), Exhausted> {
        let dfg = &cx.func.dfg;
        while let Some((value, id, decision)) = self.pending.pop() {
            let Some(id) = loop_around(cx.flow, id, cx.values[value].block, meter)? else {
                continue;
            };
            let known = self.steered[value][decision as usize].expand();
            if known.is_some_and(|known| cx.flow.loops[known].depth >= cx.flow.loops[id].depth) {
                continue;
            }
            self.steered[value][decision as usize] = id.into();
            match dfg.value_def(value) {
                ValueDef::Param(block, _) => {
                    for &edge in cx.flow.graph.predecessors(cx.flow.graph.id(block)) {
                        let argument = cx.flow.graph.translate(cx.func, edge, value);
                        self.pending
                            .extend(argument.map(|argument| (argument, id, decision)));
                    }
                }
                ValueDef::Result(inst, _) => {
                    let kind = cx.rules.kind(dfg, inst);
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
                    (self.pending).extend(operands.map(|&operand| (operand, id, decision)));
                    if matches!(kind, Kind::Load | Kind::ReadingCall) {
                        self.follow_load(cx, (inst, id), meter)?;
                    }
                }
                ValueDef::Union(..) => {}
            }
        }
        Ok(())
    }

    /// Goes on with the stores that may have written what a steering load reads.
    fn follow_load(
        &mut self,
        cx: Context,
        (load, id): (Inst, LoopId),
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        const MOST_COMPARED: usize = 32;
        let dfg = &cx.func.dfg;
        let is_load = cx.rules.kind(dfg, load) == Kind::Load;
        let stores = &self.nests[cx.flow.loops[id].outer].stores;
        let is_readonly = access_flags(dfg, &dfg.insts[load]).readonly();
        if is_readonly || self.exhausted.contains(&id) {
            return Ok(());
        }
        meter.spend(stores.len())?;
        let read = (is_load && stores.len() <= MOST_COMPARED)
            .then(|| Location::of(dfg, load, Substitution::default()));
        let may_supply = |store: Inst| {
            let written = || Location::of(dfg, store, Substitution::default());
            let has_region = access_flags(dfg, &dfg.insts[store])
                .alias_region()
                .is_some();
            read.as_ref().is_none_or(|read| {
                Reads::of(dfg, &dfg.insts[load]).is_clobbered_by(cx.rules, dfg, store)
                    && (has_region || read.may_ever_overlap(&written(), cx.func))
            })
        };
        let mut is_exhausted = true;
        for &store in stores {
            if !self.followed.contains(&(id, store)) && !may_supply(store) {
                is_exhausted = false;
            } else if self.followed.insert((id, store)) {
                let operands = dfg.inst_args(store).iter();
                (self.pending).extend(operands.map(|&operand| (operand, id, Decision::Branch)));
            }
        }
        self.exhausted.extend(is_exhausted.then_some(id));
        Ok(())
    }
}

/// The innermost loop that holds both the loop `id` and `block`.
fn loop_around(
    flow: &Flow,
    id: LoopId,
    block: BlockId,
    meter: &mut Meter,
) -> Result<Option<LoopId>, Exhausted> {
    let holds = |id| flow.loops.contains(&flow.graph, id, block);
    meter.spend(1)?;
    let mut around = Some(id).filter(|_| holds(flow.loops[id].outer));
    while let Some(inner) = around.filter(|&id| !holds(id)) {
        meter.spend(1)?;
        around = flow.loops[inner].parent.expand();
    }
    Ok(around)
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
