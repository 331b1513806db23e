//! Goes through each node's two traces side by side, and raises what has to be proved.

use super::equality::Prover;
use super::graph::Node;
use super::history::{History, Place};
use super::lookahead::Lookahead;
use super::movable::{Load, Movable};
use super::objection::{Fault, Reason};
use super::opcodes::{Class, Effect, Shape, classify};
use super::read::{Action, Demand, Step, TracePair, Traces};
use super::terms::{Head, Point, Term};
use cranelift_codegen::ir::{ExceptionTableItem, Function, Inst};
use rustc_hash::FxHashMap;

/// Both functions have the same effects in a node, operands aside.
pub(super) fn check_effects(
    before: &Function,
    after: &Function,
    pair: &TracePair,
) -> Result<(), Fault> {
    let mut originals = pair.before.effects();
    // Each trace has one terminator, at its end, so the original's cannot have effects left over.
    for (inst, operands) in pair.after.effects() {
        match originals.next() {
            Some((original, expected))
                if operands.len() == expected.len()
                    && same_effect(before, original, after, inst) => {}
            other => return Err(Fault::at(inst, Reason::Effect(other.map(|(inst, _)| inst)))),
        }
    }
    Ok(())
}

fn same_effect(before: &Function, original: Inst, after: &Function, inst: Inst) -> bool {
    let shape = Shape::of(after, inst);
    let is_branch = classify(shape.data.opcode()) == Class::Effect(Effect::Branch);
    shape == Shape::of(before, original)
        && (is_branch || before.srcloc(original) == after.srcloc(inst))
        && before.debug_tags.get(original) == after.debug_tags.get(inst)
        && before.dfg.user_stack_map_entries(original) == after.dfg.user_stack_map_entries(inst)
        && same_handlers(before, original, after, inst)
}

fn same_handlers(before: &Function, original: Inst, after: &Function, inst: Inst) -> bool {
    let describe = |func: &Function, inst: Inst| {
        let table = &func.dfg.exception_tables[func.dfg.insts[inst].exception_table()?];
        let catches = |item| match item {
            ExceptionTableItem::Tag(tag, _) => Some(Some(tag)),
            ExceptionTableItem::Default(_) => Some(None),
            ExceptionTableItem::Context(_) => None,
        };
        Some((
            table.signature(),
            table.items().map(catches).collect::<Vec<_>>(),
        ))
    };
    describe(before, original) == describe(after, inst)
}

/// The paired effects of a node have equal operands.
pub(super) fn check_operands(prover: &mut Prover<'_>, pair: &TracePair) -> Result<(), Fault> {
    for ((original, expected), (inst, actual)) in pair.before.effects().zip(pair.after.effects()) {
        let mut operands = actual.iter().zip(expected);
        if let Some(index) = operands.position(|(&new, &old)| !prover.equal(new, old)) {
            return Err(Fault::at(inst, Reason::Operand(index, original)));
        }
    }
    Ok(())
}

/// Each Spectre guard of a node is one of the original's, and no predicted branch has come to
/// choose its condition.
pub(super) fn check_guards(prover: &mut Prover<'_>, pair: &TracePair) -> Result<(), Fault> {
    let has_chosen_condition = |prover: &Prover<'_>, guard: Term| {
        let terms = prover.terms();
        let condition = terms[guard].operands.first();
        condition.is_some_and(|&condition| matches!(terms[condition].head, Head::Phi(..)))
    };
    // Guards keep their order, though one that loses its last use may go.
    let mut originals = pair.before.spectre_guards.iter();
    for &(inst, guard) in &pair.after.spectre_guards {
        let is_kept = originals.any(|&(_, original)| {
            prover.equal(guard, original)
                && (has_chosen_condition(prover, original) || !has_chosen_condition(prover, guard))
        });
        if !is_kept {
            return Err(Fault::at(inst, Reason::SpectreGuard));
        }
    }
    Ok(())
}

/// No check is lost, and each check and load of the rewritten function is allowed where it stands.
pub(super) fn check_demands(prover: Prover<'_>, traces: &Traces) -> Result<(), Fault> {
    let mut demands = Demands {
        history: History::new(&prover, traces),
        movable: Movable::new(&prover, traces),
        prover,
        traces,
        next: 0,
        effects: 0,
        done: FxHashMap::default(),
    };
    traces.keys().try_for_each(|node| demands.check_node(node))
}

struct Demands<'t, 'a> {
    prover: Prover<'a>,
    history: History,
    movable: Movable,
    traces: &'t Traces,
    /// The original's next step in this node. It is known to get that far without a trap.
    next: usize,
    /// How many of its earlier steps are effects.
    effects: usize,
    /// The `notrap` loads among its earlier steps, by sample.
    done: FxHashMap<Term, Vec<Demand>>,
}

impl Demands<'_, '_> {
    fn check_node(&mut self, node: Node) -> Result<(), Fault> {
        (self.next, self.effects) = (0, 0);
        self.done = FxHashMap::default();
        for (step, data) in self.traces[node].after.steps.iter().enumerate() {
            let place = Place { node, step };
            match data.action {
                Action::Demand(demand) => self.justify(demand, place),
                Action::Effect { .. } => self.catch_up(place),
            }
            .map_err(|reason| Fault::at(data.inst, reason))?;
        }
        Ok(())
    }

    /// Takes the original past its next effect.
    fn catch_up(&mut self, place: Place) -> Result<(), Reason> {
        for step in &self.traces[place.node].before.steps[self.next..] {
            self.advance(place.node);
            let Action::Demand(demand) = step.action else {
                self.effects += 1;
                break;
            };
            if demand.label.trap.is_some()
                && !self
                    .history
                    .has_passed(&mut self.prover, demand.condition, place)
            {
                return Err(Reason::LostTrap(step.inst));
            }
        }
        Ok(())
    }

    fn advance(&mut self, node: Node) {
        if let Action::Demand(demand) = self.traces[node].before.steps[self.next].action
            && demand.label.trap.is_none()
        {
            let sample = self.prover.terms()[demand.condition].sample;
            self.done.entry(sample).or_default().push(demand);
        }
        self.next += 1;
    }

    fn justify(&mut self, demand: Demand, place: Place) -> Result<(), Reason> {
        self.skip_loads(place.node);
        if self.prover.always_holds(demand.condition)
            || self.is_done(demand)
            || self.may_move_here(demand, place)
        {
            return Ok(());
        }
        let search = Lookahead::new(
            &mut self.prover,
            &mut self.history,
            &self.movable,
            self.traces,
            demand,
            place,
        );
        match search.find(self.next) {
            Ok(Some(origin)) => self.advance_to(place.node, origin),
            Ok(None) => {}
            Err(_) if self.is_repeated(demand, place) => {}
            Err(reason) => return Err(reason),
        }
        Ok(())
    }

    /// Takes the original past the `notrap` loads that come next, since none of them can stop it.
    fn skip_loads(&mut self, node: Node) {
        let steps = &self.traces[node].before.steps;
        while matches!(steps.get(self.next), Some(Step { action: Action::Demand(next), .. }) if next.label.trap.is_none())
        {
            self.advance(node);
        }
    }

    fn may_move_here(&mut self, demand: Demand, place: Place) -> bool {
        let Some(load) = Load::of(&self.prover, demand) else {
            return false;
        };
        let point = Point::effect(place.node, self.effects);
        let address = self
            .movable
            .find(&mut self.prover, load, point)
            .or_else(|| {
                self.movable.trace_back(&mut self.prover);
                self.movable.find(&mut self.prover, load, point)
            });
        let model = &mut self.prover.model;
        let checks = address.and_then(|address| model.terms.checks_behind(address, model.work));
        checks.is_some_and(|checks| {
            checks
                .into_iter()
                .all(|check| self.history.has_passed(&mut self.prover, check, place))
        })
    }

    /// Takes the original past step `origin`, or as near to it as it gets without an effect.
    fn advance_to(&mut self, node: Node, origin: usize) {
        let steps = &self.traces[node].before.steps;
        while self.next <= origin && matches!(steps[self.next].action, Action::Demand(_)) {
            self.advance(node);
        }
    }

    fn is_done(&mut self, demand: Demand) -> bool {
        let sample = self.prover.terms()[demand.condition].sample;
        let work = self.prover.model.work;
        let candidates = self.done.get(&sample).into_iter().flatten().rev();
        candidates
            .take_while(|_| work.spend(1).is_some())
            .any(|done| {
                done.label == demand.label && self.prover.equal(demand.condition, done.condition)
            })
    }

    /// A repeated check cannot fail. A load still needs an origin to vouch for its flags.
    fn is_repeated(&mut self, demand: Demand, place: Place) -> bool {
        demand.label.flags.is_none()
            && self
                .history
                .has_passed(&mut self.prover, demand.condition, place)
    }
}
