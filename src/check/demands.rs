//! Keeps pace with the original through each node, and has each check and load justified.

use super::equality::Prover;
use super::graph::Node;
use super::history::{History, Place};
use super::lookahead::Lookahead;
use super::movable::{Load, Movable};
use super::objection::{Fault, Reason};
use super::read::{Action, Demand, Label, Step, Traces};
use super::terms::{Point, Term};
use cranelift_codegen::ir::Inst;
use rustc_hash::FxHashMap;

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

/// Finds the original address that vouches for a movable load.
type Finder = fn(&mut Movable, &mut Prover<'_>, Load, Point) -> Option<Term>;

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
    done: FxHashMap<Term, Vec<(Inst, Demand)>>,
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
        let step = &self.traces[node].before.steps[self.next];
        if let Action::Demand(demand) = step.action
            && demand.label.trap.is_none()
        {
            let sample = self.prover.terms()[demand.condition].sample;
            self.done
                .entry(sample)
                .or_default()
                .push((step.inst, demand));
        }
        self.next += 1;
    }

    fn justify(&mut self, demand: Demand, place: Place) -> Result<(), Reason> {
        self.skip_loads(place.node);
        if self.prover.always_holds(demand.condition)
            || self
                .find_done(demand.condition, |label| label == demand.label)
                .is_some()
            || self.may_move_here(demand, place, Movable::find_or_trace)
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
            // This looks at every movable load, so it is the last resort.
            Err(_) if self.may_move_here(demand, place, Movable::find_afresh) => {}
            Err(reason) => {
                let near_miss = self.find_done(demand.condition, |_| true);
                return Err(near_miss.map_or(reason, Reason::Relabelled));
            }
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

    fn may_move_here(&mut self, demand: Demand, place: Place, find: Finder) -> bool {
        let Some(load) = Load::of(&self.prover, demand) else {
            return false;
        };
        let point = Point::effect(place.node, self.effects);
        let address = find(&mut self.movable, &mut self.prover, load, point);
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

    /// A `notrap` load that the original has made in this node, and that needs `condition`.
    fn find_done(&mut self, condition: Term, suits: impl Fn(Label) -> bool) -> Option<Inst> {
        let work = self.prover.model.work;
        let alike = self.done.get(&self.prover.terms()[condition].sample)?;
        let mut candidates = alike.iter().rev().take_while(|_| work.spend(1).is_some());
        let found = candidates
            .find(|(_, done)| suits(done.label) && self.prover.equal(condition, done.condition));
        found.map(|&(inst, _)| inst)
    }

    /// A repeated check cannot fail. A load still needs an origin to vouch for its flags.
    fn is_repeated(&mut self, demand: Demand, place: Place) -> bool {
        demand.label.flags.is_none()
            && self
                .history
                .has_passed(&mut self.prover, demand.condition, place)
    }
}
