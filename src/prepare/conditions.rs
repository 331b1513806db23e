//! What is known of a condition: from constants, and from the branches and checks that dominate it.
//!
//! Front ends wrap a comparison in layers before they test it. All of this reads as `v0 >= v1`:
//!
//! ```text
//!     v2 = icmp slt v0, v1
//!     v3 = uextend.i32 v2
//!     v4 = icmp eq v3, 0
//! ```

use crate::clif::{defining_block, definition, operands};
use crate::constants::{compare, evaluate, evaluate_with, mask, width};
use crate::flow::{BlockId, Dominance, EdgeId, Graph};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{DataFlowGraph, Function, Inst, InstructionData, Opcode, Value};
use rustc_hash::FxHashMap;
use std::cell::Cell;

/// How many layers of a condition are removed, and how many facts about one value are tried.
const MOST_LAYERS: usize = 12;
const MOST_FACTS: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Bound {
    Value(Value),
    Constant(u64),
}

/// That `subject` stands in `relation` to `bound`.
#[derive(Clone, Copy)]
struct Comparison {
    subject: Value,
    relation: IntCC,
    bound: Bound,
}

impl Comparison {
    /// That `value` is not zero.
    fn of(dfg: &DataFlowGraph, value: Value) -> Self {
        let truth = Self {
            subject: value,
            relation: IntCC::NotEqual,
            bound: Bound::Constant(0),
        };
        truth.simplified(dfg)
    }

    fn negated_unless(self, holds: bool) -> Self {
        let relation = if holds {
            self.relation
        } else {
            self.relation.complement()
        };
        Self { relation, ..self }
    }

    fn swapped(self) -> Option<Self> {
        let Bound::Value(subject) = self.bound else {
            return None;
        };
        Some(Self {
            subject,
            relation: self.relation.swap_args(),
            bound: Bound::Value(self.subject),
        })
    }

    fn simplified(mut self, dfg: &DataFlowGraph) -> Self {
        for _ in 0..MOST_LAYERS {
            if let Bound::Value(bound) = self.bound {
                if let Some(bits) = evaluate(dfg, bound) {
                    self.bound = Bound::Constant(bits);
                } else if evaluate(dfg, self.subject).is_some() {
                    self = self.swapped().unwrap_or(self);
                    continue;
                }
            }
            match self.unwrapped(dfg) {
                Some(inner) => self = inner,
                None => break,
            }
        }
        self
    }

    /// The same comparison with zero, stated of the subject's operands.
    fn unwrapped(self, dfg: &DataFlowGraph) -> Option<Self> {
        let holds = match (self.relation, self.bound) {
            (IntCC::NotEqual, Bound::Constant(0)) => true,
            (IntCC::Equal, Bound::Constant(0)) => false,
            _ => return None,
        };
        let data = &dfg.insts[definition(dfg, self.subject)?];
        let args = operands(dfg, data);
        let subject = *args.first()?;
        match (data.opcode(), *data) {
            (_, InstructionData::IntCompare { cond, .. }) => {
                let comparison = Self {
                    subject,
                    relation: cond,
                    bound: Bound::Value(args[1]),
                };
                width(dfg, subject).map(|_| comparison.negated_unless(holds))
            }
            (Opcode::Uextend | Opcode::Sextend, _) => Some(Self { subject, ..self }),
            (Opcode::Select, _) => {
                let [then, otherwise] =
                    [evaluate(dfg, args[1])? != 0, evaluate(dfg, args[2])? != 0];
                (then != otherwise).then(|| Self { subject, ..self }.negated_unless(then))
            }
            _ => None,
        }
    }

    /// Whether `other` holds, given that this does. Both have one subject. Each is constant between
    /// its bound and the places where numbers wrap, so a few samples settle it.
    fn decides(self, other: Self, dfg: &DataFlowGraph) -> Option<bool> {
        let bits = width(dfg, self.subject)?;
        let (least, ones) = (1 << (bits - 1), mask(bits));
        let mut outcomes = [false; 2];
        let mut sample = |subject: u64, own: u64, others: u64| {
            if compare(self.relation, [subject & ones, own], bits) {
                outcomes[usize::from(compare(other.relation, [subject & ones, others], bits))] =
                    true;
            }
        };
        match (self.bound, other.bound) {
            (Bound::Constant(own), Bound::Constant(others)) => {
                for edge in [own, others, 0, least] {
                    for subject in [edge.wrapping_sub(1), edge, edge.wrapping_add(1)] {
                        sample(subject, own, others);
                    }
                }
            }
            (own, others) if own == others => {
                for [subject, bound] in [[0, 0], [0, 1], [1, 0], [0, ones], [ones, 0]] {
                    sample(subject, bound, bound);
                }
            }
            _ => return None,
        }
        (outcomes[0] != outcomes[1]).then_some(outcomes[1])
    }
}

/// A comparison that holds in the blocks that `block` dominates.
struct Fact {
    comparison: Comparison,
    block: BlockId,
    /// The previous fact about the same subject.
    previous: Option<usize>,
}

/// Blocks are entered in reverse postorder, so a fact is known before it is needed.
pub(super) struct Facts<'a> {
    func: &'a Function,
    graph: &'a Graph,
    dominance: Dominance,
    facts: Vec<Fact>,
    latest: FxHashMap<Value, usize>,
    recent: [Cell<Option<(Value, Comparison)>>; 13],
}

impl<'a> Facts<'a> {
    pub(super) fn new(func: &'a Function, graph: &'a Graph) -> Self {
        let mut dominance = Dominance::default();
        dominance.number(graph);
        Self {
            func,
            graph,
            dominance,
            facts: Vec::new(),
            latest: FxHashMap::default(),
            recent: Default::default(),
        }
    }

    /// Learns what the only way into `block` shows.
    pub(super) fn enter(&mut self, block: BlockId) {
        if let &[edge] = self.graph.predecessors(block)
            && let Some(comparison) = self.shown_by(edge)
        {
            self.add(comparison, block);
        }
    }

    /// Learns that a check in `block` has found `value` to be zero, or not.
    pub(super) fn pass_check(&mut self, block: BlockId, value: Value, is_non_zero: bool) {
        let comparison = self.comparison(value);
        self.add(comparison.negated_unless(is_non_zero), block);
    }

    fn add(&mut self, comparison: Comparison, block: BlockId) {
        let previous = self.latest.insert(comparison.subject, self.facts.len());
        self.facts.push(Fact {
            comparison,
            block,
            previous,
        });
    }

    /// Each branch is asked about several times in a row.
    fn comparison(&self, value: Value) -> Comparison {
        let recent = &self.recent[value.index() % self.recent.len()];
        let known = recent.get().filter(|known| known.0 == value);
        let known = known.unwrap_or_else(|| (value, Comparison::of(&self.func.dfg, value)));
        recent.set(Some(known));
        known.1
    }

    fn shown_by(&self, edge: EdgeId) -> Option<Comparison> {
        let (branch, slot) = self.graph.branch(edge);
        let InstructionData::Brif { arg, .. } = self.func.dfg.insts[branch] else {
            return None;
        };
        Some(self.comparison(arg).negated_unless(slot == 0))
    }

    /// Whether `goal` holds in `block`, by `extra` or by what has been learnt.
    fn recall(&self, goal: Comparison, block: BlockId, extra: Option<Comparison>) -> Option<bool> {
        let dfg = &self.func.dfg;
        [Some(goal), goal.swapped()]
            .into_iter()
            .flatten()
            .find_map(|goal| {
                let latest = self
                    .latest
                    .get(&goal.subject)
                    .map(|&index| &self.facts[index]);
                let facts = std::iter::successors(latest, |fact| Some(&self.facts[fact.previous?]));
                let known = facts
                    .take(MOST_FACTS)
                    .filter(|fact| self.dominance.dominates(fact.block, block))
                    .map(|fact| fact.comparison);
                let extra = extra.filter(|fact| fact.subject == goal.subject);
                (extra.into_iter().chain(known)).find_map(|fact| fact.decides(goal, dfg))
            })
    }

    /// `goal` speaks of the edge's target. It must not mention that block's instructions, unless the
    /// edge goes forward: their results would be those of an earlier visit.
    fn recall_on(&self, goal: Comparison, edge: EdgeId) -> Option<bool> {
        let (func, dfg) = (self.func, &self.func.dfg);
        let translate = |value| self.graph.translate(func, edge, value);
        let goal = Comparison {
            subject: translate(goal.subject)?,
            bound: match goal.bound {
                Bound::Value(bound) => Bound::Value(translate(bound)?),
                constant => constant,
            },
            ..goal
        };
        let goal = goal.simplified(dfg);
        if let (Bound::Constant(bound), Some(subject)) = (goal.bound, evaluate(dfg, goal.subject)) {
            return Some(compare(
                goal.relation,
                [subject, bound],
                width(dfg, goal.subject)?,
            ));
        }
        self.recall(goal, self.graph[edge].from, self.shown_by(edge))
    }

    /// Whether `value` is known to be other than zero at the place in `block` that has been reached.
    /// `header` is that of the natural loop around it.
    pub(super) fn truth(
        &self,
        value: Value,
        block: BlockId,
        header: Option<BlockId>,
    ) -> Option<bool> {
        let goal = self.comparison(value);
        (self.recall(goal, block, None)).or_else(|| self.recall_in_loop(goal, header?))
    }

    /// From what each way into the loop shows of its parameters.
    fn recall_in_loop(&self, goal: Comparison, header: BlockId) -> Option<bool> {
        let is_known_on_entry = |value| {
            let home = defining_block(self.func, value).map(|b| self.graph.id(b));
            let is_param = definition(&self.func.dfg, value).is_none();
            home.is_some_and(|home| home < header || home == header && is_param)
        };
        let bound = goal.swapped().map(|swapped| swapped.subject);
        let edges = self.graph.predecessors(header);
        if !is_known_on_entry(goal.subject) || !bound.is_none_or(is_known_on_entry) {
            return None;
        }
        let first = self
            .recall_on(goal, edges[0])
            .filter(|_| edges.len() <= MOST_FACTS)?;
        let mut others = edges[1..].iter();
        others
            .all(|&edge| self.recall_on(goal, edge) == Some(first))
            .then_some(first)
    }

    /// Whether `block` has several ways in, and branches on one of its parameters.
    pub(super) fn tests_own_param(&self, block: BlockId) -> bool {
        let (dfg, info) = (&self.func.dfg, &self.graph[block]);
        if self.graph.predecessors(block).len() < 2 || dfg.num_block_params(info.block) == 0 {
            return false;
        }
        let tested = match dfg.insts[info.terminator] {
            InstructionData::Brif { arg, .. } | InstructionData::BranchTable { arg, .. } => arg,
            _ => return false,
        };
        (dfg.block_params(info.block)).contains(&self.comparison(tested).subject)
    }

    /// The slot that `branch` takes after the forward `edge`, which leads straight to it.
    pub(super) fn slot_after(&self, branch: Inst, edge: EdgeId) -> Option<usize> {
        let (func, dfg) = (self.func, &self.func.dfg);
        let argument = |param| {
            self.graph
                .translate(func, edge, param)
                .filter(|&v| v != param)
        };
        match dfg.insts[branch] {
            InstructionData::Brif { arg, .. } => {
                let constant = evaluate_with(dfg, arg, &argument).map(|bits| bits != 0);
                let truth = constant.or_else(|| self.recall_on(self.comparison(arg), edge))?;
                Some(usize::from(!truth))
            }
            InstructionData::BranchTable { arg, table, .. } => {
                let index = evaluate_with(dfg, arg, &argument)? as usize;
                let is_inside = index < dfg.jump_tables[table].as_slice().len();
                Some(if is_inside { index + 1 } else { 0 })
            }
            _ => None,
        }
    }
}
