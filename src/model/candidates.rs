//! Reads instructions as expressions, and picks out the few that may be worth moving.

use super::folding::is_rematerialised;
use super::{Fingerprint, Model, Traits};
use crate::Technique;
use crate::clif::operands;
use crate::cost::Price;
use crate::cost::instructions::ACCESS;
use crate::flow::{BlockId, LoopId, Order};
use crate::opcodes::{Kind, View};
use crate::rules::Rules;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::ir::{Function, Inst, Value};

/// Why an instruction may be worth moving.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Opportunity {
    /// It has a twin, or may give the same value in the next iteration.
    Redundant,
    /// It may have a twin on the other side of a block parameter.
    Translated,
    /// Only other blocks need it.
    PartiallyDead,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Candidate {
    pub(crate) inst: Inst,
    pub(crate) opportunity: Opportunity,
    pub(crate) weight: Price,
}

#[derive(Default)]
pub(crate) struct Candidates {
    /// Those that have not yet been handed to the planner.
    pub(crate) found: Vec<Candidate>,
    /// Those to look at again once every use is known.
    deferred: Vec<Candidate>,
}

impl Candidates {
    pub(super) fn clear(&mut self) {
        self.found.clear();
        self.deferred.clear();
    }
}

/// An instruction as an expression, whether or not its result is a pure function of its operands.
#[derive(Clone, Copy)]
struct Reading {
    traits: Traits,
    price: Price,
    has_constant_operand: bool,
}

impl Model {
    /// Whether `value` can be the same in successive iterations of the loop that starts at `start`.
    #[inline]
    pub(crate) fn is_partially_invariant(&self, value: Value, start: Order) -> bool {
        let info = &self.values[value];
        let (traits, order) = (info.traits, self.flow.graph[info.block].order);
        traits.is_constant
            | traits.is_partially_invariant
            | (order < start)
            | (traits.is_invariant_if_skipped & (order != start))
    }

    /// Whether `value` is certain to be the same in successive iterations.
    #[inline]
    pub(crate) fn is_invariant(&self, value: Value, start: Order) -> bool {
        let info = &self.values[value];
        info.traits.is_constant
            | info.traits.is_invariant
            | (self.flow.graph[info.block].order < start)
    }

    /// As `is_partially_invariant`, but a constant into a join is a flag or a reset rather than a kept value.
    pub(crate) fn keeps_value(&self, value: Value, start: Order) -> bool {
        !self.values[value].traits.is_constant && self.is_partially_invariant(value, start)
    }

    /// Whether one cheap instruction could be felt in this loop.
    pub(crate) fn is_small_loop(&self, rules: &Rules, id: LoopId) -> bool {
        rules.is_felt(ACCESS, self.flow.loops[id].work)
    }

    /// Reads an instruction outside the scan, as after its operands have changed.
    pub(crate) fn reread(&mut self, func: &Function, rules: &Rules, inst: Inst, block: BlockId) {
        let loop_start = self.flow.loops.start(&self.flow.graph, block);
        let has_users_listed = |&result: &Value| self.values[result].has_users_listed;
        let around = self.flow.graph[block].innermost_loop.expand();
        // Polls are known only in the nests of the scope.
        if around.is_none_or(|id| self.scope.has_nest(self.flow.loops[id].outer))
            && func.dfg.inst_results(inst).iter().all(has_users_listed)
        {
            self.read(func, rules, rules.view(&func.dfg, inst), block, loop_start);
        }
    }

    /// Files the instruction under its fingerprint, and notes any reason to move it.
    #[inline(always)]
    pub(super) fn read(
        &mut self,
        func: &Function,
        rules: &Rules,
        view: View,
        block: BlockId,
        loop_start: Option<Order>,
    ) {
        let View {
            inst, opcode, kind, ..
        } = view;
        let is_access = matches!(kind, Kind::Load | Kind::Store);
        if !(kind.is_movable() || is_access) || is_access && !rules.options.load_motion {
            return;
        }
        if kind == Kind::Load
            && self.values[operands(&func.dfg, view.data)[0]]
                .traits
                .is_guarded
        {
            return;
        }
        let reading = self.reading(func, rules, view, block, loop_start);
        if kind == Kind::Pure {
            self.values[func.dfg.inst_results(inst)[0]].traits = reading.traits;
        }
        let is_copy = is_rematerialised(opcode, reading.has_constant_operand);
        if reading.traits.is_guarded || rules.respects_copies && is_copy {
            return;
        }
        if kind == Kind::Store {
            self.twins.insert(reading.traits.fingerprint, inst);
        } else {
            let innermost = self.flow.graph[block].innermost_loop.expand();
            let is_small = |id| self.is_small_loop(rules, id);
            self.note_candidates(
                rules,
                (inst, kind),
                reading,
                innermost.is_some_and(is_small),
            );
        }
    }

    #[inline(always)]
    fn note_candidates(
        &mut self,
        rules: &Rules,
        (inst, kind): (Inst, Kind),
        reading: Reading,
        is_in_small_loop: bool,
    ) {
        let (traits, weight) = (reading.traits, reading.traits.weight);
        let is_load = kind == Kind::Load;
        let is_heavy = weight >= rules.effort.least_heavy;
        let has_twin = (weight >= rules.effort.least_repeated || is_load)
            && self.twins.insert(traits.fingerprint, inst);
        let may_last =
            traits.is_invariant && weight >= rules.effort.least_invariant && is_in_small_loop
                || traits.is_partially_invariant && (is_heavy || kind != Kind::Pure);
        let candidate = |opportunity| Candidate {
            inst,
            opportunity,
            weight,
        };
        if has_twin || may_last && rules.is_for_speed() || rules.effort.is_exhaustive {
            self.candidates
                .found
                .push(candidate(Opportunity::Redundant));
        } else if traits.follows_param
            && (reading.price >= rules.effort.least_heavy || is_load && is_in_small_loop)
        {
            self.candidates
                .deferred
                .push(candidate(Opportunity::Translated));
        }
        if kind == Kind::Pure && is_heavy {
            self.candidates
                .deferred
                .push(candidate(Opportunity::PartiallyDead));
        }
    }

    #[inline(always)]
    fn reading(
        &self,
        func: &Function,
        rules: &Rules,
        view: View,
        block: BlockId,
        loop_start: Option<Order>,
    ) -> Reading {
        let data = view.data;
        let stored = usize::from(view.kind == Kind::Store);
        let operands = &operands(&func.dfg, data)[stored..];
        let fingerprints = operands
            .iter()
            .map(|&value| self.values[value].traits.fingerprint);
        let price = rules.weight(&func.dfg, view);
        let start = loop_start.unwrap_or(Order::FIRST);
        let mut traits = Traits {
            fingerprint: Fingerprint::of(data, fingerprints),
            weight: price,
            is_partially_invariant: loop_start.is_some(),
            is_invariant: loop_start.is_some(),
            ..Traits::default()
        };
        let mut has_constant_operand = false;
        for &operand in operands {
            let info = &self.values[operand];
            if info.block == block {
                traits.weight = traits.weight + info.traits.weight;
            }
            traits.is_partially_invariant &= self.is_partially_invariant(operand, start);
            traits.is_invariant &= self.is_invariant(operand, start);
            traits.follows_param |= info.traits.follows_param;
            traits.is_guarded |= info.traits.is_guarded;
            has_constant_operand |= info.traits.is_constant;
        }
        Reading {
            traits,
            price,
            has_constant_operand,
        }
    }

    /// What a movable instruction is as an expression.
    pub(crate) fn traits_of(
        &self,
        func: &Function,
        rules: &Rules,
        inst: Inst,
        block: BlockId,
    ) -> Traits {
        let loop_start = self.flow.loops.start(&self.flow.graph, block);
        self.reading(func, rules, rules.view(&func.dfg, inst), block, loop_start)
            .traits
    }

    /// Turns into candidates those deferred instructions that pass a test on their users or twins.
    pub(crate) fn confirm_deferred(
        &mut self,
        func: &Function,
        rules: &Rules,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        while let Some(candidate) = self.candidates.deferred.pop() {
            meter.spend(1)?;
            let is_confirmed = func.layout.inst_block(candidate.inst).is_some()
                && match candidate.opportunity {
                    Opportunity::PartiallyDead => {
                        rules.allows(Technique::Sinking)
                            && self.is_partially_dead(func, candidate.inst)
                    }
                    _ => self.translated_twin(func, candidate.inst).is_some(),
                };
            if is_confirmed {
                self.candidates.found.push(candidate);
            }
        }
        Ok(())
    }

    /// Notes that the pure `inst` has lost a user, and may now be needed only elsewhere.
    pub(crate) fn note_lost_user(&mut self, rules: &Rules, inst: Inst, result: Value) {
        let weight = self.values[result].traits.weight;
        if weight >= rules.effort.least_heavy && self.values[result].has_users_listed {
            let opportunity = Opportunity::PartiallyDead;
            self.candidates.deferred.push(Candidate {
                inst,
                opportunity,
                weight,
            });
        }
    }

    /// Only a filter, and asked once for each lost user: the planner looks at all the others.
    fn is_partially_dead(&self, func: &Function, inst: Inst) -> bool {
        const MOST_USERS: usize = 64;
        let home = func.layout.inst_block(inst);
        let results = func.dfg.inst_results(inst).iter();
        let mut users = results.flat_map(|&result| self.values.users(result).take(MOST_USERS));
        users.all(|user| func.layout.inst_block(user) != home)
    }
}
