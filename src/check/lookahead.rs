//! Proves that the original is certain to make a demand that the rewritten function makes now.
//!
//! The search follows the original along every path from where it stands. Each demand that it
//! meets is restated back along the path, and must be the one sought or be unable to fail.

use super::equality::Prover;
use super::graph::{Edge, Node};
use super::history::{History, Place};
use super::model::Side;
use super::movable::{Load, Movable};
use super::objection::Reason;
use super::opcodes::Effect;
use super::read::{Action, Demand, Step, Traces};
use super::terms::Term;
use cranelift_codegen::ir::Inst;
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

pub(super) struct Lookahead<'s, 'a> {
    prover: &'s mut Prover<'a>,
    history: &'s mut History,
    movable: &'s Movable,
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
        movable: &'s Movable,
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
        if let Some(found) = self.scan(first)? {
            return Ok(Some(found));
        }
        loop {
            let distinguished = self.relied_on.clone();
            self.walk(&distinguished)?;
            if self.relied_on.len() == distinguished.len() {
                return Ok(None);
            }
        }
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
        let is_found = self.could_be_made_at(node) || self.scan(0)?.is_some();
        if is_found && let Some(frame) = self.path.last_mut() {
            // The path has found its origin and goes no further.
            frame.followed = usize::MAX;
        }
        Ok(())
    }

    /// A movable load counts as made wherever its address is complete.
    fn could_be_made_at(&mut self, node: Node) -> bool {
        let movable = self.movable;
        Load::of(self.prover, self.sought).is_some_and(|load| {
            movable.starting_at(node, load).any(|address| {
                self.restates_to(address, load.address) && self.is_computable(address)
            })
        })
    }

    fn is_computable(&mut self, address: Term) -> bool {
        let model = &mut self.prover.model;
        let checks = model.terms.checks_behind(address, model.work);
        checks.is_some_and(|checks| checks.into_iter().all(|check| self.cannot_fail(check, 0)))
    }

    /// Runs the original through the last node of the path, until it makes the demand.
    fn scan(&mut self, first: usize) -> Result<Option<usize>, Reason> {
        let steps = self.steps(self.path.len() - 1);
        for (index, step) in steps.iter().enumerate().skip(first) {
            self.prover.model.work.spend(1).ok_or(Reason::WorkLimit)?;
            match step.action {
                Action::Demand(met) if met.label == self.sought.label && self.is_sought(met) => {
                    return Ok(Some(index));
                }
                Action::Demand(met) if met.label.trap.is_none() => {}
                Action::Demand(met) if self.cannot_fail(met.condition, index) => {}
                Action::Demand(met) if self.is_sought(met) => {
                    return Err(Reason::Relabelled(step.inst));
                }
                Action::Effect {
                    effect: Effect::Branch,
                    ..
                } => {}
                Action::Effect {
                    effect: Effect::Store,
                    ..
                } if self.may_overtake(step.inst) => {}
                Action::Effect {
                    effect: Effect::Exit,
                    ..
                } => return Err(Reason::Speculated(step.inst)),
                Action::Demand(_) | Action::Effect { .. } => {
                    return Err(Reason::Overtakes(step.inst));
                }
            }
        }
        Ok(None)
    }

    fn steps(&self, depth: usize) -> &'s [Step] {
        &self.traces[self.path[depth].node].before.steps
    }

    /// Only a load that cannot trap may run ahead of a store, and only of one that cannot either.
    fn may_overtake(&self, store: Inst) -> bool {
        let dfg = &self.prover.model.function(Side::Before).dfg;
        let flags = dfg.insts[store].memflags_data(dfg);
        self.sought.label.trap.is_none() && flags.is_some_and(|flags| flags.notrap())
    }

    fn is_sought(&mut self, met: Demand) -> bool {
        let terms = self.prover.terms();
        terms[met.condition].head == terms[self.sought.condition].head
            && self.restates_to(met.condition, self.sought.condition)
    }

    /// Whether a term of the last node equals, on this path, one of the first.
    fn restates_to(&mut self, met: Term, sought: Term) -> bool {
        let restated = self.restate(met);
        let found = at_start(&restated).is_some_and(|met| self.prover.equal(sought, met));
        if found {
            self.rely_on(&restated);
        }
        found
    }

    /// Whether the check at step `index` of the last node is known to pass.
    fn cannot_fail(&mut self, condition: Term, index: usize) -> bool {
        if self.prover.always_holds(condition) {
            return true;
        }
        let restated = self.restate(condition);
        let passed = at_start(&restated)
            .is_some_and(|condition| self.history.has_passed(self.prover, condition, self.place));
        let passes = passed
            || restated.iter().any(|&(depth, condition)| {
                self.prover.always_holds(condition) || self.is_stored_to(condition, depth, index)
            });
        if passes {
            self.rely_on(&restated);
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
                matches!(step.action, Action::Effect { validates: Some(valid), .. } if self.prover.equal(valid, condition))
            });
        if stored {
            self.relied_on.insert(self.path[depth].node);
        }
        stored
    }

    /// A condition of the last node as each depth of the path sees it, as far back as that goes.
    fn restate(&mut self, condition: Term) -> Vec<(usize, Term)> {
        let last = (self.path.len() - 1, condition);
        let earlier = |&(depth, condition): &(usize, Term)| {
            let condition = self.prover.retreat(condition, self.path[depth].edge?)?;
            Some((depth - 1, condition))
        };
        std::iter::successors(Some(last), earlier).collect()
    }

    fn rely_on(&mut self, restated: &[(usize, Term)]) {
        for &(depth, condition) in restated {
            let node = self.path[depth].node;
            if depth > 0 && self.prover.terms()[condition].latest.node == node {
                self.relied_on.insert(node);
            }
        }
    }
}

/// The term as the start of the path sees it, if it could be restated that far.
fn at_start(restated: &[(usize, Term)]) -> Option<Term> {
    let &(depth, term) = restated.last()?;
    (depth == 0).then_some(term)
}
