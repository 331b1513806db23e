//! Proves that the original is certain to make a demand that the rewritten function makes now.
//!
//! The search follows the original along every path from where it stands. Each demand that it
//! meets is restated back along the path, and must be the one sought or be unable to fail.

use super::equality::Prover;
use super::graph::{Edge, Node};
use super::history::{History, Place};
use super::model::Side;
use super::movable::Movable;
use super::objection::Reason;
use super::opcodes::Effect;
use super::read::{Action, Demand, Step, Traces};
use super::terms::Term;
use cranelift_codegen::ir::{Inst, Opcode};
use rustc_hash::{FxHashMap, FxHashSet};

/// How often a path may enter one node before it counts as endless. Each motion around a back
/// edge can put a demand one more iteration ahead of its origin.
const MOST_LAPS: usize = 16;

/// Names a class of paths that restate every condition alike.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Route(usize);

struct Frame {
    node: Node,
    /// How the node was entered; `None` where the search began.
    edge: Option<Edge>,
    route: Route,
    /// How many outgoing edges have been followed.
    followed: usize,
}

/// What one node has for the sought demand.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Found {
    Step(usize),
    /// The original could make it there, by `can_move`.
    Licence,
    Nothing,
}

pub(super) struct Lookahead<'s, 'a> {
    prover: &'s mut Prover<'a>,
    history: &'s mut History,
    movable: &'s mut Movable,
    traces: &'s Traces,
    sought: Demand,
    place: Place,
    path: Vec<Frame>,
    /// The nodes on whose phis or stores the proof has relied.
    relied_on: FxHashSet<Node>,
}

impl<'s, 'a> Lookahead<'s, 'a> {
    pub(super) fn new(
        prover: &'s mut Prover<'a>,
        history: &'s mut History,
        movable: &'s mut Movable,
        traces: &'s Traces,
        sought: Demand,
        place: Place,
    ) -> Self {
        let start = Frame {
            node: place.node,
            edge: None,
            route: Route(0),
            followed: 0,
        };
        Self {
            prover,
            history,
            movable,
            traces,
            sought,
            place,
            path: vec![start],
            relied_on: FxHashSet::default(),
        }
    }

    /// Searches from the original's step `first`. Returns the step that makes the demand, if it
    /// is in this node.
    pub(super) fn find(mut self, first: usize) -> Result<Option<usize>, Reason> {
        match self.search_node(first)? {
            Found::Step(step) => return Ok(Some(step)),
            Found::Licence => return Ok(None),
            Found::Nothing => {}
        }
        loop {
            let distinguished = self.relied_on.clone();
            self.walk(&distinguished)?;
            if self.relied_on.len() == distinguished.len() {
                return Ok(None);
            }
        }
    }

    /// The step of this node up to which the original is certain to get from `first`, with no effect.
    pub(super) fn reach(mut self, first: usize) -> usize {
        let mut steps = self.steps(0).iter().enumerate().skip(first);
        let obstacle = steps.find(|&(index, step)| match step.action {
            Action::Demand(met) => {
                met.label.trap.is_some() && !self.cannot_fail(met.condition, index)
            }
            Action::Effect { .. } => true,
        });
        obstacle.map_or(self.steps(0).len(), |(index, _)| index)
    }

    /// Follows all paths, but only one of those that enter the `distinguished` nodes alike. That
    /// covers them all if the proof turns out to rely on no other node.
    fn walk(&mut self, distinguished: &FxHashSet<Node>) -> Result<(), Reason> {
        let graph = self.prover.model.graph;
        let mut routes = FxHashMap::default();
        let mut finished = FxHashSet::default();
        let mut laps = FxHashMap::<Node, usize>::default();
        while let Some(frame) = self.path.last_mut() {
            self.prover.model.work.spend(1).ok_or(Reason::WorkLimit)?;
            let Some(&edge) = graph.nodes[frame.node].outgoing.get(frame.followed) else {
                if frame.edge.is_none() {
                    frame.followed = 0;
                    break;
                }
                finished.insert((frame.node, frame.route));
                *laps.entry(frame.node).or_insert(1) -= 1;
                self.path.pop();
                continue;
            };
            frame.followed += 1;
            let (node, mut route) = (graph.edges[edge].to, frame.route);
            // Entering a dominator again redefines leaves that other paths leave alone.
            let by_edge = distinguished.contains(&node).then_some(edge);
            if by_edge.is_some() || graph.dominates(node, self.place.node) {
                let unused = Route(routes.len() + 1);
                route = *routes.entry((route, node, by_edge)).or_insert(unused);
            }
            if !finished.contains(&(node, route)) {
                let lap = laps.entry(node).or_default();
                *lap += 1;
                if *lap > MOST_LAPS {
                    return Err(Reason::EndlessLoop);
                }
                self.enter(node, edge, route)?;
            }
        }
        Ok(())
    }

    fn enter(&mut self, node: Node, edge: Edge, route: Route) -> Result<(), Reason> {
        self.path.push(Frame {
            node,
            edge: Some(edge),
            route,
            followed: 0,
        });
        let is_found = self.search_node(0)? != Found::Nothing;
        if is_found && let Some(frame) = self.path.last_mut() {
            // The path has found its origin and goes no further.
            frame.followed = usize::MAX;
        }
        Ok(())
    }

    /// Looks for the demand in the last node of the path, from the step `first`. A movable load
    /// counts as made wherever the original could compute its address.
    fn search_node(&mut self, first: usize) -> Result<Found, Reason> {
        let steps = self.steps(self.path.len() - 1);
        let (end, result) = match self.scan(first) {
            Ok(Some(step)) => return Ok(Found::Step(step)),
            Ok(None) => (steps.len(), Ok(Found::Nothing)),
            Err((index, reason)) => (index, Err(reason)),
        };
        // What it could compute changes with memory, so that is tried ahead of each store.
        let is_effect = |&index: &usize| matches!(steps[index].action, Action::Effect { .. });
        let mut stops = (first..end)
            .filter(is_effect)
            .chain((end < steps.len() || end == 0).then_some(end));
        if stops.any(|step| self.could_be_made_at(step)) {
            Ok(Found::Licence)
        } else {
            result
        }
    }

    fn could_be_made_at(&mut self, step: usize) -> bool {
        let node = self.path[self.path.len() - 1].node;
        let (path, relied_on) = (&self.path, &mut self.relied_on);
        let is_same = |prover: &mut Prover<'_>, address, needed| {
            restates_to(prover, path, relied_on, [address, needed])
        };
        (self.movable).vouches(
            self.prover,
            self.traces,
            (self.sought, Place { node, step }),
            is_same,
        )
    }

    /// Runs the original through the last node of the path, until it makes the demand.
    /// On failure, it gives the step that is in the way.
    fn scan(&mut self, first: usize) -> Result<Option<usize>, (usize, Reason)> {
        let steps = self.steps(self.path.len() - 1);
        for (index, step) in steps.iter().enumerate().skip(first) {
            let reason = match step.action {
                _ if self.prover.model.work.spend(1).is_none() => Reason::WorkLimit,
                Action::Demand(met)
                    if self.sought.label.stands_for(met.label) && self.is_sought(met) =>
                {
                    return Ok(Some(index));
                }
                Action::Demand(met) if met.label.trap.is_none() => continue,
                Action::Demand(met) if self.cannot_fail(met.condition, index) => continue,
                Action::Demand(met) if self.is_sought(met) => Reason::Relabelled(step.inst),
                Action::Effect { effect, .. } if self.may_overtake(step.inst, effect) => continue,
                Action::Effect {
                    effect: Effect::Exit,
                    ..
                } => Reason::Speculated(step.inst),
                Action::Demand(_) | Action::Effect { .. } => Reason::Overtakes(step.inst),
            };
            return Err((index, reason));
        }
        Ok(None)
    }

    fn steps(&self, depth: usize) -> &'s [Step] {
        &self.traces[self.path[depth].node].before.steps
    }

    fn may_overtake(&self, inst: Inst, effect: Effect) -> bool {
        let dfg = &self.prover.model.function(Side::Before).dfg;
        match effect {
            Effect::Branch => true,
            // Nobody can see that a register was read.
            Effect::Register => dfg.insts[inst].opcode() == Opcode::GetPinnedReg,
            // Only a load that cannot trap may run ahead of a store, and only of one that cannot either.
            Effect::Store => {
                self.sought.label.trap.is_none()
                    && dfg.insts[inst]
                        .memflags_data(dfg)
                        .is_some_and(|flags| flags.notrap())
            }
            Effect::Barrier | Effect::Observer | Effect::Exit => false,
        }
    }

    fn is_sought(&mut self, met: Demand) -> bool {
        let (terms, conditions) = (self.prover.terms(), [met.condition, self.sought.condition]);
        terms[met.condition].head == terms[self.sought.condition].head
            && restates_to(self.prover, &self.path, &mut self.relied_on, conditions)
    }

    /// Whether the check at step `index` of the last node is known to pass.
    fn cannot_fail(&mut self, condition: Term, index: usize) -> bool {
        if self.prover.always_holds(condition) {
            return true;
        }
        let restated = restate(self.prover, &self.path, condition);
        let passed = at_start(&restated)
            .is_some_and(|condition| self.history.has_passed(self.prover, condition, self.place));
        let passes = passed
            || restated.iter().any(|&(depth, condition)| {
                self.prover.always_holds(condition) || self.is_stored_to(condition, depth, index)
            });
        if passes {
            self.relied_on
                .extend(grounds(self.prover, &self.path, &restated));
        }
        passes
    }

    /// Whether a store that the search has run ahead of shows the address of a load to be valid.
    fn is_stored_to(&mut self, condition: Term, depth: usize, index: usize) -> bool {
        let steps = self.steps(depth);
        let end = if depth + 1 == self.path.len() {
            index
        } else {
            steps.len()
        };
        let stored = self.prover.model.work.spend(end).is_some()
            && steps[..end].iter().any(|step| {
                step.action
                    .validates()
                    .iter()
                    .any(|&valid| self.prover.equal(valid, condition))
            });
        if stored {
            self.relied_on.insert(self.path[depth].node);
        }
        stored
    }
}

/// Whether a term of the path's last node equals, on that path, one of the first.
fn restates_to(
    prover: &mut Prover<'_>,
    path: &[Frame],
    relied_on: &mut FxHashSet<Node>,
    [met, sought]: [Term; 2],
) -> bool {
    let restated = restate(prover, path, met);
    let found = at_start(&restated).is_some_and(|met| prover.equal(sought, met));
    if found {
        relied_on.extend(grounds(prover, path, &restated));
    }
    found
}

/// A term of the last node as each depth of the path sees it, as far back as that goes.
fn restate(prover: &mut Prover<'_>, path: &[Frame], term: Term) -> Vec<(usize, Term)> {
    let earlier = |&(depth, term): &(usize, Term)| {
        let term = prover.retreat(term, path[depth].edge?)?;
        Some((depth - 1, term))
    };
    std::iter::successors(Some((path.len() - 1, term)), earlier).collect()
}

/// The nodes on whose phis or stores a restatement rests.
fn grounds(
    prover: &Prover<'_>,
    path: &[Frame],
    restated: &[(usize, Term)],
) -> impl Iterator<Item = Node> {
    let later = restated.iter().filter(|&&(depth, _)| depth > 0);
    later.filter_map(|&(depth, term)| {
        Some(path[depth].node).filter(|&node| prover.terms()[term].latest.node == node)
    })
}

/// The term as the start of the path sees it, if it could be restated that far.
fn at_start(restated: &[(usize, Term)]) -> Option<Term> {
    let &(depth, term) = restated.last()?;
    (depth == 0).then_some(term)
}
