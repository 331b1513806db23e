//! The addresses that a `notrap can_move` load may read.
//!
//! The flag vouches for the load wherever the original could compute its address. It does not
//! vouch for one input of a block parameter, nor for a quotient ahead of its division's checks.

use super::equality::Prover;
use super::graph::Node;
use super::model::Side;
use super::opcodes::{Class, Shape, classify};
use super::read::{Action, Demand, Traces};
use super::terms::{Head, Operands, Phi, Point, Term};
use cranelift_codegen::ir::{MemFlagsData, Value, ValueDef};
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::VecDeque;

/// How many back edges an address is traced over. Each rotation adds one, and an address that a
/// loop keeps in memory would go on for ever.
const MOST_BACK_EDGES: usize = 4;

/// How many pure instructions and redundant parameters of an address are looked through.
const MOST_DEPTH: usize = 6;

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
    /// Each load with the value that is its address.
    originals: Vec<(Load, Value)>,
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
                let operands = prover.model.function(Side::Before).dfg.inst_args(step.inst);
                movable
                    .originals
                    .extend(operands.first().map(|&address| (load, address)));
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

    /// An address that the original reads with a load like `load`, that equals its own, and that it
    /// could compute ahead of `point`.
    fn find(&self, prover: &mut Prover<'_>, load: Load, point: Point) -> Option<Term> {
        let work = prover.model.work;
        let same = self.known.contains(&load).then_some(&load.address);
        let alike = self
            .by_sample
            .get(&load.sample(prover))
            .into_iter()
            .flatten();
        let mut candidates = same
            .into_iter()
            .chain(alike)
            .copied()
            .take_while(|_| work.spend(1).is_some());
        candidates.find(|&address| vouches(prover, address, load, point))
    }

    /// As `find`, and failing that once more with the addresses' earlier forms.
    pub(super) fn find_or_trace(
        &mut self,
        prover: &mut Prover<'_>,
        load: Load,
        point: Point,
    ) -> Option<Term> {
        self.find(prover, load, point).or_else(|| {
            self.trace_back(prover);
            self.find(prover, load, point)
        })
    }

    /// As `find`, but computes each original address afresh at `point`. Where a loop was copied,
    /// the versions of its operands there need not be those that reach the original load.
    pub(super) fn find_afresh(
        &mut self,
        prover: &mut Prover<'_>,
        load: Load,
        point: Point,
    ) -> Option<Term> {
        let work = prover.model.work;
        let originals = self
            .originals
            .iter()
            .take_while(|_| work.spend(1).is_some());
        let mut alike =
            originals.filter(|(other, _)| other.access == load.access && other.flags == load.flags);
        alike.find_map(|&(_, address)| {
            let address = compute_at(prover, point.node, address, MOST_DEPTH)?;
            vouches(prover, address, load, point).then_some(address)
        })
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

/// Whether `address` is known ahead of `point`, and is the one that `load` reads.
fn vouches(prover: &mut Prover<'_>, address: Term, load: Load, point: Point) -> bool {
    let latest = prover.terms()[address].latest;
    latest < point
        && prover.model.graph.dominates(latest.node, point.node)
        && prover.equal(load.address, address)
}

/// The original's `value`, with its pure work redone on the values that `node` sees.
fn compute_at(prover: &mut Prover<'_>, node: Node, value: Value, depth: usize) -> Option<Term> {
    prover.model.work.spend(1)?;
    let func = prover.model.function(Side::Before);
    match func.dfg.value_def(value) {
        ValueDef::Result(inst, index)
            if depth > 0 && matches!(classify(func.dfg.insts[inst].opcode()), Class::Pure) =>
        {
            let operands = func.dfg.inst_args(inst).iter();
            let operands = operands.map(|&operand| compute_at(prover, node, operand, depth - 1));
            let operands: Operands = operands.collect::<Option<_>>()?;
            let head = Head::Apply(Shape::of(func, inst), index);
            Some(prover.model.terms.make(head, &operands))
        }
        ValueDef::Param(block, index)
            if depth > 0
                && let Some(instance) = prover.model.an_instance(block)
                && let Some(only) = only_value(prover, instance, index) =>
        {
            compute_at(prover, node, only, depth - 1)
        }
        _ => prover.model.value(Side::Before, node, value),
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
    let (graph, node) = (prover.model.graph, point.node);
    let chooses =
        prover
            .parts_at(address, point)
            .into_iter()
            .any(|part| match prover.terms()[part].head {
                Head::Phi(_, Phi::Before(index)) => only_value(prover, node, index).is_none(),
                Head::Phi(_, Phi::State(_)) => !meetings.contains(&node),
                _ => false,
            });
    if chooses {
        // A copy sees only some of the original's edges, so agreeing on those shows nothing.
        let is_copied = prover.model.instances_of(node).len() > 1;
        let earlier = if is_copied {
            None
        } else {
            lift(prover, address, node)
        };
        let equal = earlier.filter(|&earlier| prover.equal(address, earlier));
        return Vec::from_iter(equal.zip(Some(false)));
    }
    let cross = |&edge| {
        Some((
            prover.retreat(address, edge)?,
            graph.edges[edge].from >= node,
        ))
    };
    graph.nodes[node]
        .incoming
        .iter()
        .filter_map(cross)
        .collect()
}

/// Restates `term` along first edges until it can be stated ahead of `node`.
fn lift(prover: &mut Prover<'_>, mut term: Term, node: Node) -> Option<Term> {
    let graph = prover.model.graph;
    loop {
        let home = prover.terms()[term].latest.node;
        if home != node && graph.dominates(home, node) {
            return Some(term);
        }
        term = prover.retreat(term, *graph.nodes[home].incoming.first()?)?;
    }
}

/// The value for which the parameter `index` of the original block at `node` is another name: the
/// one that it first receives, or what that one first receives, and so on.
fn only_value(prover: &mut Prover<'_>, node: Node, index: usize) -> Option<Value> {
    let mut source = (prover.model.graph.nodes[node].origin?, index);
    loop {
        prover.model.work.spend(1)?;
        let value = prover.model.first_argument(source.0, source.1)?;
        if stands_for(prover, node, index, value).is_some() {
            return Some(value);
        }
        source = match prover.model.function(Side::Before).dfg.value_def(value) {
            ValueDef::Param(block, index) => (block, index),
            ValueDef::Result(..) | ValueDef::Union(..) => return None,
        };
    }
}

/// Whether that parameter equals the original's `value` in every copy of its block.
fn stands_for(prover: &mut Prover<'_>, node: Node, index: usize, value: Value) -> Option<()> {
    for instance in prover.model.instances_of(node).to_vec() {
        let parameter = prover.model.phi(instance, Phi::Before(index))?;
        let mut term = prover.model.value(Side::Before, instance, value)?;
        if prover.terms()[term].latest != Point::start(instance) {
            term = lift(prover, term, instance)?;
        }
        prover.equal(parameter, term).then_some(())?;
    }
    Some(())
}
