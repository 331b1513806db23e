//! Proves that a branch or a check that has gone was decided: on every path to it, by constants or
//! by an earlier test of the same values.

use super::Hints;
use super::division::all_ones;
use super::equality::Prover;
use super::graph::{Edge, Node};
use super::model::Side;
use super::objection::{Fault, Reason};
use super::opcodes::{Class, Shape, classify};
use super::read::{Action, Traces};
use super::terms::{Head, Operands, Phi, Point, Term, Terms};
use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::types::I8;
use cranelift_codegen::ir::{Function, Inst, InstructionData, Opcode, Type, Value, ValueDef};
use rustc_hash::{FxHashMap, FxHashSet};

/// How deep a constant is computed.
const DEEPEST: u32 = 32;

/// What is claimed of a term.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Claim {
    Truth(bool),
    /// It selects this slot of a table with this many entries.
    Slot(usize, usize),
}

pub(super) fn check_decisions(
    prover: &mut Prover<'_>,
    traces: &mut Traces,
    hints: &Hints,
) -> Result<(), Fault> {
    let (graph, func) = (prover.model.graph, prover.model.function(Side::Before));
    let implied: FxHashSet<Inst> = hints.implied_checks.iter().copied().collect();
    let (mut search, mut passed) = (
        Search {
            prover,
            func,
            traces,
            constants: FxHashMap::default(),
        },
        Vec::new(),
    );
    for (node, pair) in search.traces {
        for (index, step) in pair.before.steps.iter().enumerate() {
            let claim = match (
                &step.action,
                graph.nodes[node].decided,
                func.dfg.insts[step.inst],
            ) {
                (Action::Effect { operands, .. }, Some(slot), InstructionData::Brif { .. }) => {
                    Some((operands[0], Claim::Truth(slot == 0)))
                }
                (
                    Action::Effect { operands, .. },
                    Some(slot),
                    InstructionData::BranchTable { table, .. },
                ) => Some((
                    operands[0],
                    Claim::Slot(slot, func.dfg.jump_tables[table].as_slice().len()),
                )),
                (action, ..) if implied.contains(&step.inst) => {
                    passed.push((node, index));
                    let tested = search.tested_by(action);
                    let (term, truth) =
                        tested.ok_or(Fault::general(Reason::Undecided(step.inst)))?;
                    Some((term, Claim::Truth(truth)))
                }
                _ => None,
            };
            if claim.is_some_and(|(term, claim)| search.prove(term, claim, (node, index)).is_none())
            {
                return Err(Fault::general(Reason::Undecided(step.inst)));
            }
        }
    }
    let terms = &mut prover.model.terms;
    let one = terms.constant(I8, 1);
    for (node, index) in passed {
        if let Action::Demand(demand) = &mut traces[node].before.steps[index].action {
            demand.condition = terms.make(Head::NonZero, &[one]);
        }
    }
    Ok(())
}

/// That the first term stands in a relation to the second, or to zero.
#[derive(Clone, Copy)]
struct Relation {
    holds: IntCC,
    sides: (Term, Option<Term>),
    ty: Option<Type>,
}

struct Search<'s, 'a> {
    prover: &'s mut Prover<'a>,
    func: &'a Function,
    traces: &'s Traces,
    constants: FxHashMap<Term, Option<u64>>,
}

impl Search<'_, '_> {
    /// The term that a `trapz` or a `trapnz` tests, and whether that is other than zero afterwards.
    fn tested_by(&self, action: &Action) -> Option<(Term, bool)> {
        let Action::Demand(demand) = action else {
            return None;
        };
        let condition = &self.prover.terms()[demand.condition];
        matches!(condition.head, Head::NonZero | Head::Zero)
            .then(|| (condition.operands[0], condition.head == Head::NonZero))
    }

    fn tested_on(&self, edge: Edge) -> Option<(Term, bool)> {
        let (graph, func) = (
            self.prover.model.graph,
            self.prover.model.function(Side::Before),
        );
        let from = graph.edges[edge].from;
        let branch = self.traces[from].before.steps.last()?;
        let (Action::Effect { operands, .. }, Opcode::Brif) =
            (&branch.action, func.dfg.insts[branch.inst].opcode())
        else {
            return None;
        };
        let slot = graph.nodes[from]
            .outgoing
            .iter()
            .position(|&other| other == edge);
        Some((operands[0], graph.nodes[from].decided.or(slot)? == 0))
    }

    /// A goal that comes round again holds, since a path has to enter the cycle first.
    fn prove(&mut self, term: Term, claim: Claim, start: (Node, usize)) -> Option<()> {
        let (graph, work, traces) = (self.prover.model.graph, self.prover.model.work, self.traces);
        let (mut pending, mut seen) = (vec![(term, start)], FxHashSet::default());
        while let Some((term, (node, end))) = pending.pop() {
            let steps = &traces[node].before.steps;
            work.spend(1 + end.min(steps.len()))?;
            let checks: Vec<_> = (steps.iter().take(end))
                .filter_map(|step| self.tested_by(&step.action))
                .collect();
            if self.is_evident(term, claim)
                || checks
                    .into_iter()
                    .any(|fact| self.implies(fact, term, claim))
            {
                continue;
            } else if node == Node::ENTRY {
                return None;
            }
            for &edge in &graph.nodes[node].incoming {
                let earlier = self.prover.retreat(term, edge)?;
                let goal = (earlier, (graph.edges[edge].from, usize::MAX));
                let is_shown = self
                    .tested_on(edge)
                    .is_some_and(|fact| self.implies(fact, earlier, claim));
                if !is_shown && seen.insert(goal) {
                    pending.push(goal);
                }
            }
        }
        Some(())
    }

    fn is_evident(&mut self, term: Term, claim: Claim) -> bool {
        match (self.constant(term, DEEPEST), claim) {
            (None, _) => false,
            (Some(bits), Claim::Truth(truth)) => (bits != 0) == truth,
            (Some(bits), Claim::Slot(0, entries)) => bits >= entries as u64,
            (Some(bits), Claim::Slot(slot, _)) => bits == slot as u64 - 1,
        }
    }

    fn terms(&self) -> &Terms {
        self.prover.terms()
    }

    /// Where the copies of a pure instruction meet, that instruction on what its operands are there.
    fn expanded(&mut self, term: Term) -> Term {
        let (model, func) = (&mut self.prover.model, self.func);
        let mut expand = || {
            let Head::Phi(node, Phi::Copied(value)) = model.terms[term].head else {
                return None;
            };
            let ValueDef::Result(inst, index) = func.dfg.value_def(value) else {
                return None;
            };
            (classify(&func.dfg, &func.dfg.insts[inst]) == Class::Pure).then_some(())?;
            let operands = func
                .dfg
                .inst_args(inst)
                .iter()
                .map(|&operand| model.value(Side::Before, node, operand));
            let operands: Operands = operands.collect::<Option<_>>()?;
            let is_known_at_start = operands
                .iter()
                .all(|&operand| model.terms[operand].latest <= Point::start(node));
            is_known_at_start.then(|| {
                model
                    .terms
                    .make(Head::Apply(Shape::of(func, inst), index), &operands)
            })
        };
        expand().unwrap_or(term)
    }

    fn constant(&mut self, term: Term, depth: u32) -> Option<u64> {
        let term = self.expanded(term);
        if let Some(&known) = self.constants.get(&term) {
            return known;
        }
        let (Head::Apply(shape, 0), Some(depth)) = (self.terms()[term].head, depth.checked_sub(1))
        else {
            return None;
        };
        let operands = self.terms()[term].operands.clone();
        let bits = fold(shape, |index| self.constant(operands[index], depth));
        self.constants.insert(term, bits);
        bits
    }

    /// That `term` is other than zero, or is zero, without the layers around its comparison.
    fn relation(&mut self, term: Term, truth: bool) -> Relation {
        let mut relation = Relation {
            holds: if truth { IntCC::NotEqual } else { IntCC::Equal },
            sides: (term, None),
            ty: None,
        };
        loop {
            let is_zero = |this: &mut Self, side: Option<Term>| {
                side.is_none_or(|side| this.constant(side, DEEPEST) == Some(0))
            };
            relation.sides = (
                self.expanded(relation.sides.0),
                relation.sides.1.map(|side| self.expanded(side)),
            );
            let (left, right) = relation.sides;
            let tested = match (is_zero(self, right), right) {
                _ if !matches!(relation.holds, IntCC::Equal | IntCC::NotEqual) => return relation,
                (true, _) => left,
                (false, Some(right)) if is_zero(self, Some(left)) => right,
                _ => return relation,
            };
            relation.sides = (tested, None);
            let (head, operands) = (
                self.terms()[tested].head,
                self.terms()[tested].operands.clone(),
            );
            let Head::Apply(shape, 0) = head else {
                return relation;
            };
            let unless =
                |is_same: bool, holds: IntCC| if is_same { holds } else { holds.complement() };
            let mut truth_of = |index: usize| Some(self.constant(operands[index], DEEPEST)? != 0);
            (relation.holds, relation.sides, relation.ty) =
                match (shape.data.opcode(), shape.data.cond_code()) {
                    (_, Some(holds)) if is_word(shape.ty) => {
                        let holds = unless(relation.holds == IntCC::NotEqual, holds);
                        (holds, (operands[0], Some(operands[1])), Some(shape.ty))
                    }
                    (Opcode::Uextend | Opcode::Sextend, _) => {
                        (relation.holds, (operands[0], None), None)
                    }
                    (Opcode::Select, _)
                        if let (Some(then), Some(otherwise)) = (truth_of(1), truth_of(2))
                            && then != otherwise =>
                    {
                        (unless(then, relation.holds), (operands[0], None), None)
                    }
                    _ => return relation,
                };
        }
    }

    /// Whether no values make `fact` true and the claim false.
    fn implies(&mut self, fact: (Term, bool), term: Term, claim: Claim) -> bool {
        let Claim::Truth(truth) = claim else {
            return false;
        };
        let relations = [self.relation(fact.0, fact.1), self.relation(term, truth)];
        let ty = relations[0].ty.or(relations[1].ty).unwrap_or(I8);
        let mut side = |side: Option<Term>| {
            side.map_or(Ok(0), |term| self.constant(term, DEEPEST).ok_or(term))
        };
        let sides =
            relations.map(|relation| [side(Some(relation.sides.0)), side(relation.sides.1)]);
        // A comparison changes only next to a constant, another operand, or a place where numbers wrap.
        let mut unknowns: Vec<Term> = sides
            .as_flattened()
            .iter()
            .filter_map(|side| side.err())
            .collect();
        unknowns.sort_unstable_by_key(|term| term.as_u32());
        unknowns.dedup();
        let is_shared = |term: &Term| sides.iter().all(|sides| sides.contains(&Err(*term)));
        if !unknowns.iter().all(is_shared) {
            return false;
        }
        let edges =
            (sides.as_flattened().iter().filter_map(|side| side.ok())).chain([0, all_ones(ty) / 2]);
        let near = |edge: u64| [edge.wrapping_sub(1), edge, edge.wrapping_add(1)];
        let samples: Vec<u64> = edges
            .flat_map(near)
            .map(|bits| bits & all_ones(ty))
            .collect();
        let mut pairs = samples
            .iter()
            .flat_map(|&x| samples.iter().map(move |&y| [x, y]));
        pairs.all(|pair| {
            let value = |side: Result<u64, Term>| {
                side.unwrap_or_else(|term| pair[usize::from(term != unknowns[0])])
            };
            let [fact, goal] = [0, 1].map(|index| {
                let Relation {
                    holds: relation,
                    ty: own,
                    ..
                } = relations[index];
                holds(relation, sides[index].map(value), own.unwrap_or(ty))
            });
            goal || !fact
        })
    }
}

fn is_word(ty: Type) -> bool {
    ty.is_int() && ty.bits() <= 64
}

fn signed(bits: u64, ty: Type) -> i128 {
    i128::from(bits) - (i128::from(bits > all_ones(ty) / 2) << ty.bits())
}

pub(super) fn holds(relation: IntCC, sides: [u64; 2], ty: Type) -> bool {
    let is_unsigned = relation == relation.unsigned();
    let [left, right] = sides.map(|bits| {
        if is_unsigned {
            bits.into()
        } else {
            signed(bits, ty)
        }
    });
    match relation.unsigned() {
        IntCC::Equal => left == right,
        IntCC::UnsignedLessThan => left < right,
        IntCC::UnsignedLessThanOrEqual => left <= right,
        IntCC::UnsignedGreaterThan => left > right,
        IntCC::UnsignedGreaterThanOrEqual => left >= right,
        _ => left != right,
    }
}

/// The result of `inst`, if its operands are among the `known` constants.
pub(super) fn fold_inst(func: &Function, inst: Inst, known: &FxHashMap<Value, u64>) -> Option<u64> {
    fold(Shape::of(func, inst), |index| {
        known.get(&func.dfg.inst_args(inst)[index]).copied()
    })
}

fn fold(shape: Shape, mut operand: impl FnMut(usize) -> Option<u64>) -> Option<u64> {
    use Opcode as Op;
    let ty = Some(shape.ty).filter(|&ty| is_word(ty))?;
    let bits = match (shape.data.opcode(), shape.data) {
        (_, InstructionData::UnaryImm { imm, .. }) => imm.bits().cast_unsigned(),
        (_, InstructionData::IntCompare { cond, .. }) => {
            holds(cond, [operand(0)?, operand(1)?], ty).into()
        }
        (Op::Select, _) => operand(0).and_then(|truth| operand(if truth == 0 { 2 } else { 1 }))?,
        (Op::Uextend | Op::Ireduce, _) => operand(0)?,
        (Op::Sextend, _) => signed(operand(0)?, shape.operand) as u64,
        (Op::Ineg, _) => 0_u64.wrapping_sub(operand(0)?),
        (Op::Iadd, _) => operand(0)?.wrapping_add(operand(1)?),
        (Op::Isub, _) => operand(0)?.wrapping_sub(operand(1)?),
        (Op::Imul, _) => operand(0)?.wrapping_mul(operand(1)?),
        (Op::Ishl, _) => operand(0)? << (operand(1)? & u64::from(ty.bits() - 1)),
        (Op::Band, _) => operand(0)? & operand(1)?,
        (Op::Bor, _) => operand(0)? | operand(1)?,
        (Op::Bxor, _) => operand(0)? ^ operand(1)?,
        _ => return None,
    };
    Some(bits & all_ones(ty))
}
