//! The addresses that a `notrap can_move` load may read anywhere.

use super::equality::Prover;
use super::graph::Node;
use super::read::{Action, Demand, Traces};
use super::terms::{Head, Phi, Point, Term};
use cranelift_codegen::ir::MemFlagsData;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::VecDeque;

/// How many back edges an address is traced over. Each rotation adds one, and an address that a
/// loop keeps in memory would go on for ever.
const MOST_BACK_EDGES: usize = 4;

/// A movable load: its width and offset, its flags and its address.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Load {
    access: Head,
    flags: MemFlagsData,
    pub(super) address: Term,
}

impl Load {
    pub(super) fn of(prover: &Prover<'_>, demand: Demand) -> Option<Self> {
        let flags = demand.label.flags.filter(|_| demand.label.is_movable())?;
        let condition = &prover.terms()[demand.condition];
        let address = *condition.operands.first()?;
        Some(Self {
            access: condition.head,
            flags,
            address,
        })
    }

    fn sample(self, prover: &Prover<'_>) -> Self {
        let address = prover.terms()[self.address].sample;
        Self { address, ..self }
    }
}

/// The movable loads of the original.
#[derive(Default)]
pub(super) struct Movable {
    known: FxHashSet<Load>,
    by_sample: FxHashMap<Load, Vec<Term>>,
    /// The loads whose addresses are complete as soon as a node is entered.
    by_start: FxHashMap<Node, Vec<Load>>,
    /// The loads whose addresses are still to be traced back, and the back edges behind them.
    untraced: VecDeque<(Load, usize)>,
}

impl Movable {
    pub(super) fn new(prover: &Prover<'_>, traces: &Traces) -> Self {
        let mut movable = Self::default();
        for step in traces.values().flat_map(|pair| &pair.before.steps) {
            if let Action::Demand(demand) = step.action
                && let Some(load) = Load::of(prover, demand)
            {
                movable.add(prover, load, 0);
            }
        }
        movable
    }

    fn add(&mut self, prover: &Prover<'_>, load: Load, back_edges: usize) {
        if back_edges <= MOST_BACK_EDGES && self.known.insert(load) {
            self.by_sample
                .entry(load.sample(prover))
                .or_default()
                .push(load.address);
            let latest = prover.terms()[load.address].latest;
            if latest == Point::start(latest.node) {
                self.by_start.entry(latest.node).or_default().push(load);
            }
            self.untraced.push_back((load, back_edges));
        }
    }

    /// The addresses that the original could load like `load` at the start of `node`, and no sooner.
    pub(super) fn starting_at(&self, node: Node, load: Load) -> impl Iterator<Item = Term> {
        let loads = self.by_start.get(&node).into_iter().flatten();
        let alike =
            loads.filter(move |other| other.access == load.access && other.flags == load.flags);
        alike.map(|other| other.address)
    }

    /// Whether the original has a movable load like `load`, from an equal address.
    pub(super) fn covers(&mut self, prover: &mut Prover<'_>, load: Load) -> bool {
        self.has_equal(prover, load) || {
            self.trace_back(prover);
            self.has_equal(prover, load)
        }
    }

    fn has_equal(&self, prover: &mut Prover<'_>, load: Load) -> bool {
        let work = prover.model.work;
        let candidates = self
            .by_sample
            .get(&load.sample(prover))
            .into_iter()
            .flatten();
        self.known.contains(&load)
            || candidates
                .take_while(|_| work.spend(1).is_some())
                .any(|&address| prover.equal(load.address, address))
    }

    /// Adds the forms that the addresses have ahead of joins that choose nothing in the original.
    /// A load that was moved up into a block and then copied with it reads one of those.
    fn trace_back(&mut self, prover: &mut Prover<'_>) {
        if self.untraced.is_empty() {
            return;
        }
        let meetings = prover.model.meetings_of_copies();
        while let Some((load, back_edges)) = self.untraced.pop_front() {
            for (address, is_back) in earlier_forms(prover, load.address, &meetings) {
                self.add(
                    prover,
                    Load { address, ..load },
                    back_edges + usize::from(is_back),
                );
            }
        }
    }
}

/// The address one step earlier, and whether that step is over a back edge.
fn earlier_forms(
    prover: &mut Prover<'_>,
    address: Term,
    meetings: &FxHashSet<Node>,
) -> Vec<(Term, bool)> {
    let point = prover.terms()[address].latest;
    if point != Point::start(point.node) {
        return Vec::from_iter(prover.before_store(address).zip(Some(false)));
    }
    let parts = prover.parts_at(address, point);
    let chooses = parts
        .into_iter()
        .any(|part| match prover.terms()[part].head {
            Head::Phi(node, Phi::Before(index)) => !has_one_value(prover, part, node, index),
            Head::Phi(node, Phi::State(_)) => !meetings.contains(&node),
            _ => false,
        });
    let graph = prover.model.graph;
    let cross = |&edge| {
        let earlier = prover.retreat(address, edge)?;
        let is_back = graph.edges[edge].from >= point.node;
        (!chooses || !is_back && prover.equal(address, earlier)).then_some((earlier, is_back))
    };
    graph.nodes[point.node]
        .incoming
        .iter()
        .filter_map(cross)
        .collect()
}

/// Whether the original's parameter `phi`, number `index` of `node`, is another name for a value.
fn has_one_value(prover: &mut Prover<'_>, phi: Term, node: Node, index: usize) -> bool {
    let graph = prover.model.graph;
    let incoming = &graph.nodes[node].incoming;
    // A copy sees only some of the original's edges.
    let Some(&first) = incoming.first().filter(|_| !prover.model.is_copied(node)) else {
        return false;
    };
    let argument = |edge| graph.edges[edge].before.arguments.get(index);
    let mut input = |edge| prover.model.input(edge, Phi::Before(index));
    incoming
        .iter()
        .all(|&edge| argument(edge) == argument(first) || input(edge) == Some(phi))
        || input(first).is_some_and(|input| prover.equal(phi, input))
}
