//! Keeps pace with the original through each node, and has each check and load justified.

use super::equality::Prover;
use super::graph::Node;
use super::history::{History, Place};
use super::lookahead::Lookahead;
use super::movable::{Movable, claims};
use super::objection::{Fault, Reason};
use super::opcodes::with_can_move;
use super::read::{Action, Demand, Label, Step, Traces};
use super::terms::Term;
use cranelift_codegen::ir::{Inst, MemFlagsData};
use rustc_hash::{FxHashMap, FxHashSet};

/// No check is lost, and each check and load of the rewritten function is allowed where it stands.
pub(super) fn check_demands(prover: Prover<'_>, traces: &Traces) -> Result<(), Fault> {
    let originals = traces.values().flat_map(|pair| &pair.before.steps);
    let flags = originals.filter_map(|step| match step.action {
        Action::Demand(demand) => demand.label.flags,
        Action::Effect { .. } => None,
    });
    let mut demands = Demands {
        flags: flags.collect(),
        history: History::new(&prover, traces),
        movable: Movable::new(&prover, traces),
        claims: claims(&prover.model, traces),
        prover,
        traces,
        next: 0,
        done: FxHashMap::default(),
    };
    traces.keys().try_for_each(|node| demands.check_node(node))
}

struct Demands<'t, 'a> {
    prover: Prover<'a>,
    history: History,
    movable: Movable,
    /// The `can_move` flags that must be true from each place on.
    claims: FxHashMap<Place, Vec<(Inst, Demand)>>,
    /// The flags of the original's loads.
    flags: FxHashSet<MemFlagsData>,
    traces: &'t Traces,
    /// The original's next step in this node. It is known to get that far without a trap.
    next: usize,
    /// The `notrap` loads among its earlier steps, by sample.
    done: FxHashMap<Term, Vec<(Inst, Demand)>>,
}

impl<'a> Demands<'_, 'a> {
    fn check_node(&mut self, node: Node) -> Result<(), Fault> {
        self.next = 0;
        self.done = FxHashMap::default();
        self.check_claims(Place { node, step: 0 })?;
        for (step, data) in self.traces[node].after.steps.iter().enumerate() {
            let place = Place { node, step };
            match data.action {
                Action::Demand(demand) => self.justify(demand, place),
                Action::Effect { .. } => self.catch_up(place),
            }
            .map_err(|reason| Fault::at(data.inst, reason))?;
            self.check_claims(Place {
                node,
                step: step + 1,
            })?;
        }
        Ok(())
    }

    /// The flags that would let a load run from `place` on are true.
    fn check_claims(&mut self, place: Place) -> Result<(), Fault> {
        for (inst, demand) in self.claims.remove(&place).unwrap_or_default() {
            let next = self.next;
            let step = self.lookahead(demand, place).reach(next);
            if !self.is_vouched_for(demand, Place { step, ..place }) {
                return Err(Fault::at(inst, Reason::UntrueFlag));
            }
        }
        Ok(())
    }

    /// Takes the original past its next effect.
    fn catch_up(&mut self, place: Place) -> Result<(), Reason> {
        for step in &self.traces[place.node].before.steps[self.next..] {
            self.advance(place.node);
            let Action::Demand(demand) = step.action else {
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
        let step = self.next;
        let is_alike = |original| demand.label.stands_for(original);
        if self.prover.always_holds(demand.condition)
            || self.find_done(demand.condition, is_alike).is_some()
            || self.is_vouched_for(demand, Place { step, ..place })
        {
            return Ok(());
        }
        match self.lookahead(demand, place).find(step) {
            Ok(Some(origin)) => self.advance_to(place.node, origin),
            Ok(None) => {}
            Err(_) if self.is_repeated(demand, place) => {}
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

    /// Whether `can_move` lets the original make the load ahead of its own step at `place`.
    fn is_vouched_for(&mut self, demand: Demand, place: Place) -> bool {
        let is_same = |prover: &mut Prover<'_>, address, needed| prover.equal(needed, address);
        (self.movable).vouches(&mut self.prover, self.traces, (demand, place), is_same)
    }

    fn lookahead(&mut self, demand: Demand, place: Place) -> Lookahead<'_, 'a> {
        let (prover, history) = (&mut self.prover, &mut self.history);
        Lookahead::new(
            prover,
            history,
            &mut self.movable,
            self.traces,
            demand,
            place,
        )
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

    /// A repeated check cannot fail, and nor can a load of bytes that have been accessed. That still
    /// needs a load of the original to vouch for its flags.
    fn is_repeated(&mut self, demand: Demand, place: Place) -> bool {
        let flags = demand.label.flags;
        let is_original = |flags| {
            [flags, with_can_move(flags)]
                .iter()
                .any(|flags| self.flags.contains(flags))
        };
        flags.is_none_or(|flags| !demand.label.is_movable() && is_original(flags))
            && (self.history).has_passed(&mut self.prover, demand.condition, place)
    }
}
