//! The expression under consideration: its term, its dangers, and where it occurs.

use super::PlanContext;
use crate::Technique;
use crate::clif::{targets, uses_value};
use crate::cost::frequency::USUAL_SHARE;
use crate::flow::{BlockId, Graph, LoopId};
use crate::memory::{Footprint, Hazard, PrivateSlot, Reads, Substitution};
use crate::model::{Candidate, Leaves, MOST_AHEAD, Model, Opportunity, Reach, Term};
use crate::opcodes::Kind;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::ir::{DataFlowGraph, Function, Inst, Opcode, Value};
use rustc_hash::FxHashSet;
use smallvec::SmallVec;
use std::ops::Range;

/// How many twins help to shape a term.
const MOST_PEERS: usize = 4;

/// An instruction that computes the expression, stores its value or, when sinking, consumes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Occurrence {
    pub(crate) block: BlockId,
    pub(crate) inst: Inst,
    /// Whether it is in the paper's use set. The others only supply the value.
    pub(crate) is_use: bool,
}

pub(crate) struct Expression {
    pub(crate) term: Term,
    pub(crate) hazard: Hazard,
    pub(crate) reads: Reads,
    /// The slot that every use reads, if none of them comes after its escape.
    pub(crate) private: Option<PrivateSlot>,
    /// The block of the instruction that led here.
    pub(crate) home: BlockId,
    pub(crate) is_partially_invariant: bool,
    /// A load that must stay, or whose memory is written too often. It is read only to explain that.
    pub(crate) is_futile: bool,
    /// The loop to which the expression keeps. Beyond it, there is too little to gain.
    nest: Option<LoopId>,
    /// Whether the uses are the consumers of one instruction, which is to be replaced.
    pub(crate) sinks: bool,
    /// The loops of which a use is a poll, with all those around them.
    polled: FxHashSet<LoopId>,
    /// Sorted by place within each set of leaves. The term's own come first.
    pub(crate) occurrences: Vec<Occurrence>,
    pub(crate) own: Range<usize>,
}

impl Default for Expression {
    fn default() -> Self {
        Self {
            term: Term::default(),
            hazard: Hazard::None,
            reads: Reads::Nothing,
            private: None,
            home: Graph::ENTRY,
            is_partially_invariant: false,
            is_futile: false,
            nest: None,
            sinks: false,
            polled: FxHashSet::default(),
            occurrences: Vec::new(),
            own: 0..0,
        }
    }
}

impl Expression {
    /// Takes a first look at `candidate`, and returns some of its twins if there is any hope for it.
    fn admit(
        &mut self,
        cx: PlanContext,
        candidate: Candidate,
    ) -> Option<SmallVec<[Inst; MOST_PEERS]>> {
        let PlanContext { func, model, rules } = cx;
        let root = candidate.inst;
        let home = model.flow.graph.block_of(func, root)?;
        let traits = model.traits_of(func, rules, root, home);
        self.home = home;
        self.sinks = candidate.opportunity == Opportunity::PartiallyDead;
        self.is_partially_invariant =
            traits.is_partially_invariant && rules.is_for_speed() && !self.sinks;
        let twins = model
            .twins
            .get(traits.fingerprint)
            .filter(|&twin| !self.sinks && twin != root && func.layout.inst_block(twin).is_some());
        let peers: SmallVec<_> = twins.take(MOST_PEERS).collect();
        let is_repeated = candidate.opportunity == Opportunity::Redundant;
        let is_alone = peers.is_empty() && !self.is_partially_invariant && is_repeated;
        if is_alone && !rules.effort.is_exhaustive || traits.is_guarded || !may_move(cx, root) {
            return None;
        }
        let innermost = model.flow.graph[home].innermost_loop.expand();
        // Merged with another load, a poll that is made for its fault alone would pass for none.
        self.is_futile = model.polls.is_unused(root)
            || is_repeated && innermost.is_some_and(|id| is_futile(cx, root, id, peers.is_empty()));
        let is_light = !model.scope.is_thorough() && traits.weight < model.scope.significant;
        self.nest = innermost.filter(|&id| is_light || is_rewritten_in(cx, root, id));
        (!self.is_futile || rules.options.remarks).then_some(peers)
    }

    /// Reads the expression at `candidate`, and tells whether it is worth a map.
    pub(crate) fn read(
        &mut self,
        cx: PlanContext,
        candidate: Candidate,
        meter: &mut Meter,
    ) -> Result<bool, Exhausted> {
        let PlanContext { func, model, rules } = cx;
        meter.spend(4)?;
        let Some(mut peers) = self.admit(cx, candidate) else {
            return Ok(false);
        };
        let (dfg, root, home) = (&func.dfg, candidate.inst, self.home);
        self.reads = Reads::of(dfg, &dfg.insts[root]);
        peers.retain(|twin| dfg.insts[*twin].opcode() == dfg.insts[root].opcode());
        let from = model.flow.loops.start(&model.flow.graph, home);
        let reach = Reach {
            from: from.filter(|_| self.is_partially_invariant),
            peers: &peers,
        };
        self.term.read(func, model, rules, (root, home), reach);
        meter.spend(4 * self.term.steps.len())?;
        let is_dynamic = |&value: &Value| dfg.value_type(value).is_dynamic_vector();
        let mut values = self.term.leaves.iter().chain(dfg.inst_results(root));
        if values.any(|value| is_dynamic(value) || model.values[*value].traits.is_guarded) {
            return Ok(false);
        }
        self.classify(cx);
        self.occurrences.clear();
        self.own = if self.sinks {
            self.find_consumers(cx, meter)?
        } else {
            self.occurrences.push(Occurrence {
                block: home,
                inst: root,
                is_use: true,
            });
            let leaves = self.term.leaves.clone();
            self.find(cx, &leaves, 0, meter)?
        };
        self.private = model.privacy.get(root);
        let is_private = |used: Occurrence| model.privacy.get(used.inst) == self.private;
        self.private = self.private.filter(|_| self.uses().all(is_private));
        self.find_polled_loops(cx, meter)?;
        Ok(!self.own.is_empty())
    }

    fn find_polled_loops(&mut self, cx: PlanContext, meter: &mut Meter) -> Result<(), Exhausted> {
        let PlanContext { func, model, rules } = cx;
        self.polled.clear();
        let own = self.occurrences[self.own.clone()].iter();
        for used in own.filter(|occurrence| occurrence.is_use && !self.sinks) {
            let mut around = (model.polls).polled_loop(model.poll_context(func, rules), used.inst);
            while let Some(id) = around.filter(|&id| self.polled.insert(id)) {
                around = model.flow.loops[id].parent.expand();
            }
        }
        meter.spend(self.polled.len())
    }

    /// Whether the value must be read again after `block`, because it heads a polled loop.
    pub(crate) fn is_polled_at(&self, model: &Model, block: BlockId) -> bool {
        let headed = || model.flow.loops.headed_by(&model.flow.graph, block);
        !self.polled.is_empty() && headed().is_some_and(|id| self.polled.contains(&id))
    }

    pub(crate) fn is_rewritten_in(&self, cx: PlanContext, id: LoopId) -> bool {
        is_rewritten_in(cx, self.term.root().inst, id)
    }

    /// What the term reads over `leaves`.
    pub(crate) fn footprint(&self, cx: PlanContext, leaves: &[Value]) -> Footprint {
        let (root, substitution) = (self.term.root().inst, self.term.substitution(leaves));
        let footprint = Footprint::of(cx.func, cx.rules, root, substitution, self.private);
        // What another thread answers may depend on any store before it.
        if self.polled.is_empty() {
            footprint
        } else {
            footprint.unlocated()
        }
    }

    pub(crate) fn occurs_in(&self, block: BlockId) -> bool {
        let own = &self.occurrences[self.own.clone()];
        own.binary_search_by_key(&block, |other| other.block)
            .is_ok()
    }

    /// The instructions in a split division's guard, and as many in its checks.
    pub(crate) fn guard_size(&self) -> usize {
        if self.term.may_overflow() { 7 } else { 2 }
    }

    fn classify(&mut self, cx: PlanContext) {
        let (dfg, root) = (&cx.func.dfg, self.term.root());
        self.hazard = match Hazard::of(cx.rules, dfg, root.inst) {
            Hazard::Traps if self.has_harmless_divisor() => Hazard::None,
            hazard => hazard,
        };
    }

    /// Whether this is a division by a constant that cannot make it trap.
    fn has_harmless_divisor(&self) -> bool {
        let divisor = self.is_division().then(|| self.term.constant_operand(1));
        divisor.flatten().is_some_and(|divisor| {
            let is_minus_one = divisor.count_ones() == self.term.root().control_type.bits();
            divisor != 0 && !(is_minus_one && self.term.root().data.opcode() == Opcode::Sdiv)
        })
    }

    /// Whether the root is a division of a width that every backend can guard.
    pub(crate) fn is_division(&self) -> bool {
        let root = self.term.root();
        Kind::of_opcode(root.data.opcode()) == Kind::Division && root.control_type.bits() <= 64
    }

    pub(crate) fn uses(&self) -> impl Iterator<Item = Occurrence> {
        let own = self.occurrences[self.own.clone()].iter();
        own.copied().filter(|occurrence| occurrence.is_use)
    }

    /// Where `inst` is among the term's own occurrences.
    pub(crate) fn position(&self, func: &Function, graph: &Graph, inst: Inst) -> Option<usize> {
        let (own, block) = (
            &self.occurrences[self.own.clone()],
            graph.block_of(func, inst),
        );
        let found = own.binary_search_by(|other| {
            (Some(other.block).cmp(&block)).then_with(|| func.layout.pp_cmp(other.inst, inst))
        });
        found.ok().map(|index| self.own.start + index)
    }

    pub(crate) fn results<'a>(&self, dfg: &'a DataFlowGraph) -> &'a [Value] {
        dfg.inst_results(self.term.root().inst)
    }

    /// Appends the occurrences of the term over other `leaves`.
    pub(crate) fn find_translated(
        &mut self,
        cx: PlanContext,
        leaves: &Leaves,
        meter: &mut Meter,
    ) -> Result<Range<usize>, Exhausted> {
        self.find(cx, leaves, self.occurrences.len(), meter)
    }

    fn find(
        &mut self,
        cx: PlanContext,
        leaves: &Leaves,
        start: usize,
        meter: &mut Meter,
    ) -> Result<Range<usize>, Exhausted> {
        let PlanContext { func, model, rules } = cx;
        let (dfg, term) = (&func.dfg, &self.term);
        let forwards = rules.allows(Technique::StoreForwarding) && self.reads != Reads::Nothing;
        let is_own = *leaves == term.leaves;
        meter.spend(term.steps.len())?;
        for inst in model.twins.get(term.fingerprint(model, leaves)) {
            meter.spend(1)?;
            let Some(block) = model.flow.graph.block_of(func, inst) else {
                continue;
            };
            let outside = self
                .nest
                .filter(|&nest| !model.flow.loops.contains(&model.flow.graph, nest, block));
            let leads_into = |nest: LoopId| {
                // As far as the copy of a loop's test, or of its first trip.
                let above = |&block: &BlockId| Some(model.flow.graph[block].idom);
                let header = model.flow.loops[nest].header;
                let mut ahead = std::iter::successors(above(&header), above).take(MOST_AHEAD);
                ahead.any(|other| other == block)
            };
            if !outside.is_none_or(leads_into) {
                continue;
            }
            meter.spend(1 + term.steps.len())?;
            let is_store = rules.kind(dfg, inst) == Kind::Store;
            let is_other = !is_own || inst != term.root().inst;
            let is_twin = !is_store && is_other && term.matches(dfg, inst, leaves).is_some();
            let occurs = if is_store {
                let is_guarded = model.values[dfg.inst_args(inst)[0]].traits.is_guarded;
                forwards && !is_guarded && term.reads_back(dfg, rules, inst, leaves)
            } else {
                let is_respelt = || {
                    self.reads != Reads::Nothing
                        && rules.allows(Technique::AddressAnalysis)
                        && term.reads_alike(dfg, inst, leaves)
                };
                (is_twin || is_other && is_respelt())
                    && may_move(cx, inst)
                    && !model.polls.is_unused(inst)
            };
            if occurs {
                self.occurrences.push(Occurrence {
                    block,
                    inst,
                    is_use: is_own && is_twin && outside.is_none(),
                });
            }
        }
        Ok(self.sort_from(func, start))
    }

    fn find_consumers(
        &mut self,
        cx: PlanContext,
        meter: &mut Meter,
    ) -> Result<Range<usize>, Exhausted> {
        let PlanContext { func, model, .. } = cx;
        for &result in self.results(&func.dfg) {
            let mut previous = None;
            for inst in model.values.users(result) {
                let Some(block) = model.flow.graph.block_of(func, inst) else {
                    continue;
                };
                if previous.replace(inst) == Some(inst) {
                    continue;
                }
                let width = func.dfg.inst_values(inst).count();
                meter.spend(1 + targets(func, inst).len() + width / 32)?;
                let is_use = uses_value(func, inst, result);
                if is_use && block == self.home {
                    return Ok(0..0);
                } else if is_use {
                    self.occurrences.push(Occurrence {
                        block,
                        inst,
                        is_use,
                    });
                }
            }
        }
        Ok(self.sort_from(func, 0))
    }

    fn sort_from(&mut self, func: &Function, start: usize) -> Range<usize> {
        self.occurrences[start..].sort_unstable_by(|a, b| {
            (a.block.cmp(&b.block)).then_with(|| func.layout.pp_cmp(a.inst, b.inst))
        });
        let mut end = start;
        for index in start..self.occurrences.len() {
            if end == start || self.occurrences[end - 1] != self.occurrences[index] {
                self.occurrences[end] = self.occurrences[index];
                end += 1;
            }
        }
        self.occurrences.truncate(end);
        start..end
    }
}

fn may_move(cx: PlanContext, inst: Inst) -> bool {
    let PlanContext { func, model, rules } = cx;
    rules.kind(&func.dfg, inst).is_movable()
        && !func.debug_tags.has(inst)
        && !model.pinned.contains(&inst)
        && !model.polls.is_pinned(inst)
        && !model.values.belongs_with_users(func, rules, inst)
}

/// Whether `inst` is a load whose loop writes its memory too often for a move to pay.
fn is_futile(cx: PlanContext, inst: Inst, id: LoopId, is_alone: bool) -> bool {
    let PlanContext { func, model, rules } = cx;
    // One that may trap can seldom be repeated after the write, however rare that is.
    let is_stuck = || {
        Hazard::of(rules, &func.dfg, inst) == Hazard::Traps
            && !model.is_small_loop(rules, id)
            && model.flow.loops[id]
                .possible
                .may_clobber(Reads::of(&func.dfg, &func.dfg.insts[inst]))
            && is_written_in(cx, inst, id, 0.0)
    };
    is_alone && is_rewritten_in(cx, inst, id) || rules.weighs_lifetimes && is_stuck()
}

/// Whether the loop writes what `inst` loads on most trips. No value then lasts through it, and it
/// is a problem of its own.
fn is_rewritten_in(cx: PlanContext, inst: Inst, id: LoopId) -> bool {
    let reads = Reads::of(&cx.func.dfg, &cx.func.dfg.insts[inst]);
    cx.rules.weighs_lifetimes
        && cx.model.flow.loops[id].usual.may_clobber(reads)
        && is_written_in(cx, inst, id, USUAL_SHARE)
}

fn is_written_in(cx: PlanContext, load: Inst, id: LoopId, share: f64) -> bool {
    let PlanContext { func, model, rules } = cx;
    let read = Footprint::of(
        func,
        rules,
        load,
        Substitution::default(),
        model.privacy.get(load),
    );
    let clobbers = |write| read.is_clobbered_by(func, rules, &model.privacy, write);
    model.writes.any(func, &model.flow, (id, share), clobbers)
}
