//! Proves that the rewritten function has already passed a check, on every path to a place.

use super::equality::Prover;
use super::graph::Node;
use super::read::{Action, Traces};
use super::terms::Term;
use rustc_hash::{FxHashMap, FxHashSet};

/// How many witnesses in other nodes are tried as dominators. It is only a short cut: the search
/// reaches the others in their own nodes.
const SHORT_CUTS: usize = 16;

/// The place ahead of one of the rewritten function's steps.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) node: Node,
    pub(super) step: usize,
}

pub(super) struct History {
    /// The conditions that the rewritten function establishes, by sample, in order of place.
    witnesses: FxHashMap<Term, Vec<(Place, Term)>>,
    proven: FxHashSet<(Term, Place)>,
}

impl History {
    pub(super) fn new(prover: &Prover<'_>, traces: &Traces) -> Self {
        let mut witnesses = FxHashMap::<_, Vec<_>>::default();
        for (node, pair) in traces {
            for (step, data) in pair.after.steps.iter().enumerate() {
                let established = match &data.action {
                    // It may have been moved here on the strength of the very check in question.
                    Action::Demand(demand) if demand.label.is_movable() => &[],
                    Action::Demand(demand) => std::slice::from_ref(&demand.condition),
                    action => action.validates(),
                };
                for &condition in established {
                    let sample = prover.terms()[condition].sample;
                    witnesses
                        .entry(sample)
                        .or_default()
                        .push((Place { node, step }, condition));
                }
            }
        }
        let proven = FxHashSet::default();
        Self { witnesses, proven }
    }

    /// Whether `condition` is known to hold at `place`.
    pub(super) fn has_passed(
        &mut self,
        prover: &mut Prover<'_>,
        condition: Term,
        place: Place,
    ) -> bool {
        let mut goals = vec![(condition, place)];
        let passed = self.search(prover, &mut goals).is_some();
        if !passed {
            for goal in &goals {
                self.proven.remove(goal);
            }
        }
        passed
    }

    /// Goals count as proven from the moment that they are raised: a path around a cycle has to
    /// enter it first.
    fn search(&mut self, prover: &mut Prover<'_>, goals: &mut Vec<(Term, Place)>) -> Option<()> {
        let graph = prover.model.graph;
        let mut next = 0;
        while let Some(&(condition, place)) = goals.get(next) {
            next += 1;
            prover.model.work.spend(1)?;
            if prover.always_holds(condition) || self.has_witness(prover, condition, place) {
                continue;
            }
            if place.node == Node::ENTRY || !self.may_hold(prover, condition) {
                return None;
            }
            for &edge in &graph.nodes[place.node].incoming {
                let (node, step) = (graph.edges[edge].from, usize::MAX);
                let goal = (prover.retreat(condition, edge)?, Place { node, step });
                if self.proven.insert(goal) {
                    goals.push(goal);
                }
            }
        }
        Some(())
    }

    /// Whether the condition could hold on the sampled path, which is one of those to cover.
    fn may_hold(&self, prover: &mut Prover<'_>, condition: Term) -> bool {
        let sample = prover.terms()[condition].sample;
        self.witnesses.contains_key(&sample) || prover.always_holds(sample)
    }

    fn has_witness(&self, prover: &mut Prover<'_>, condition: Term, place: Place) -> bool {
        let Some(all) = self.witnesses.get(&prover.terms()[condition].sample) else {
            return false;
        };
        let (graph, work) = (prover.model.graph, prover.model.work);
        let local = all.partition_point(|(site, _)| site.node < place.node);
        let end = all.partition_point(|&(site, _)| site < place);
        let nearby = &all[local.saturating_sub(SHORT_CUTS)..end];
        let dominating = nearby
            .iter()
            .rev()
            .filter(|(site, _)| graph.dominates(site.node, place.node));
        dominating
            .take_while(|_| work.spend(1).is_some())
            .any(|&(_, witness)| prover.equal(witness, condition))
    }
}
