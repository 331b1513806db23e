//! What the values of both functions and the versions of memory stand for, at each node.

use super::Premises;
use super::frames::{Frames, frame_addresses};
use super::frontiers::Frontiers;
use super::graph::{Argument, Edge, Graph, Node};
use super::objection::{Fault, Reason};
use super::opcodes::{Class, Effect, Shape, classify, classify_given};
use super::read::cell;
use super::terms::{Cell, Leaf, Phi, Point, State, Term, Terms};
use super::versions::{Version, Versions};
use super::work::Work;
use cranelift_codegen::entity::{EntitySet, SecondaryMap};
use cranelift_codegen::ir::{Block, Function, Inst, Value, ValueDef};
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::{SmallVec, smallvec};

/// One of the two functions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Before,
    After,
}

/// A term, or a phi for which there may be no term yet.
enum Source {
    Term(Term),
    Phi(Node, Phi),
}

/// The nodes at which one original block runs, in order.
struct Instances {
    nodes: SmallVec<[Node; 2]>,
    /// Which of them ran last, if there are several.
    versions: Option<Versions>,
}

pub(super) struct Model<'a> {
    before: &'a Function,
    after: &'a Function,
    pub(super) graph: &'a Graph,
    pub(super) premises: Premises<'a>,
    pub(super) work: &'a Work,
    pub(super) terms: Terms,
    instances: FxHashMap<Block, Instances>,
    states: FxHashMap<State, Versions>,
    last_writes: FxHashMap<(Node, State), Point>,
    before_values: FxHashMap<(Node, Value), Term>,
    after_values: SecondaryMap<Value, Option<(Node, Term)>>,
    /// What the original reads with `readonly notrap can_move`.
    frozen: FxHashSet<Cell>,
    /// By side.
    pub(super) frame_addresses: [EntitySet<Value>; 2],
}

/// The variables to which an effect gives a new version.
pub(super) fn written_states(func: &Function, inst: Inst, effect: Effect) -> SmallVec<[State; 3]> {
    match effect {
        Effect::Barrier => smallvec![State::Mapping, State::Shared, State::Everything],
        Effect::Store => {
            let flags = func.dfg.insts[inst].memflags_data(&func.dfg);
            let region = flags.and_then(|flags| flags.alias_region());
            smallvec![
                region.map_or(State::Shared, State::Region),
                State::Everything
            ]
        }
        Effect::Observer | Effect::Register | Effect::Branch | Effect::Exit => SmallVec::new(),
    }
}

fn effects<'a>(
    func: &'a Function,
    premises: Premises<'a>,
    block: Block,
) -> impl Iterator<Item = (Inst, Effect)> {
    let insts = func.layout.block_insts(block);
    insts.filter_map(
        move |inst| match classify_given(premises, &func.dfg, inst) {
            Class::Effect(effect) => Some((inst, effect)),
            _ => None,
        },
    )
}

fn frozen_cells(func: &Function) -> FxHashSet<Cell> {
    let blocks = func.layout.blocks();
    let insts = blocks.flat_map(|block| func.layout.block_insts(block));
    let loads = insts.filter(|&inst| classify(&func.dfg, &func.dfg.insts[inst]) == Class::Load);
    let cells = loads.filter_map(|load| {
        let shape = Shape::of(func, load);
        shape
            .flags
            .filter(|flags| flags.readonly() && flags.notrap() && flags.can_move())?;
        cell(shape)
    });
    cells.collect()
}

impl<'a> Model<'a> {
    pub(super) fn new(
        [before, after]: [&'a Function; 2],
        graph: &'a Graph,
        premises: Premises<'a>,
        work: &'a Work,
    ) -> Result<Self, Fault> {
        let mut model = Self {
            before,
            after,
            graph,
            premises,
            work,
            terms: Terms::new(Frames::new(before), premises.is_little_endian),
            instances: FxHashMap::default(),
            states: FxHashMap::default(),
            last_writes: FxHashMap::default(),
            before_values: FxHashMap::default(),
            after_values: SecondaryMap::new(),
            frozen: frozen_cells(before),
            frame_addresses: [before, after].map(frame_addresses),
        };
        model
            .place_versions()
            .ok_or(Fault::general(Reason::WorkLimit))?;
        Ok(model)
    }

    fn place_versions(&mut self) -> Option<()> {
        let mut runners = FxHashMap::<Block, SmallVec<[Node; 2]>>::default();
        let mut writers = FxHashMap::<State, Vec<Node>>::default();
        for (node, data) in &self.graph.nodes {
            let Some(origin) = data.origin else { continue };
            runners.entry(origin).or_default().push(node);
            for (index, (inst, effect)) in effects(self.before, self.premises, origin).enumerate() {
                for state in written_states(self.before, inst, effect) {
                    if self
                        .last_writes
                        .insert((node, state), Point::effect(node, index))
                        .is_none()
                    {
                        writers.entry(state).or_default().push(node);
                    }
                }
            }
        }
        let mut frontiers = Frontiers::new(self.graph);
        let mut versions = |nodes: &[Node]| {
            let joins = frontiers.iterated(nodes, self.work)?;
            Some(Versions::new(nodes, &joins, self.graph))
        };
        for (block, nodes) in runners {
            let versions = match nodes.len() {
                1 => None,
                _ => Some(versions(&nodes)?),
            };
            self.instances.insert(block, Instances { nodes, versions });
        }
        for (state, nodes) in writers {
            self.states.insert(state, versions(&nodes)?);
        }
        Some(())
    }

    pub(super) fn function(&self, side: Side) -> &'a Function {
        match side {
            Side::Before => self.before,
            Side::After => self.after,
        }
    }

    /// The variables on whose versions a load's value depends.
    pub(super) fn read_states(&self, shape: Shape) -> Option<SmallVec<[State; 2]>> {
        let (cell, flags) = (cell(shape)?, shape.flags?);
        // The rewrite may have dropped `can_move` from a load after carrying it over a call.
        let is_frozen =
            flags.readonly() && flags.notrap() && (flags.can_move() || self.frozen.contains(&cell));
        Some(if is_frozen {
            SmallVec::new()
        } else {
            cell.states()
        })
    }

    /// Whether the original's `block` runs at more than one node.
    pub(super) fn is_copied(&self, block: Block) -> bool {
        (self.instances.get(&block)).is_some_and(|instances| instances.nodes.len() > 1)
    }

    pub(super) fn define(&mut self, side: Side, node: Node, value: Value, term: Term) {
        match side {
            Side::Before => drop(self.before_values.insert((node, value), term)),
            Side::After => self.after_values[value] = Some((node, term)),
        }
    }

    /// The term for a use of `value` in `node`, or `None` if no definition dominates the use.
    pub(super) fn value(&mut self, side: Side, node: Node, value: Value) -> Option<Term> {
        let source = self.value_source(side, node, value)?;
        self.resolve(source)
    }

    pub(super) fn state_at_entry(&mut self, node: Node, state: State) -> Option<Term> {
        let versions = self.states.get(&state);
        let version = versions.map_or(Version::Initial, |all| all.at_entry(self.graph, node));
        let source = self.state_source(state, version)?;
        self.resolve(source)
    }

    pub(super) fn phi(&mut self, node: Node, phi: Phi) -> Option<Term> {
        self.resolve(Source::Phi(node, phi))
    }

    /// The value that `edge` gives to a phi of its target.
    pub(super) fn input(&mut self, edge: Edge, phi: Phi) -> Option<Term> {
        let source = self.input_source(edge, phi)?;
        self.resolve(source)
    }

    /// Phis get their terms on demand, and each needs that of its first input for its sample.
    fn resolve(&mut self, mut source: Source) -> Option<Term> {
        let mut unmade = Vec::new();
        let known = loop {
            let (node, phi) = match source {
                Source::Term(term) => break term,
                Source::Phi(node, phi) => (node, phi),
            };
            if let Some(term) = self.terms.find_phi(node, phi) {
                break term;
            }
            self.work.spend(1)?;
            unmade.push((node, phi));
            source = self.input_source(*self.graph.nodes[node].incoming.first()?, phi)?;
        };
        let make = |input, (node, phi)| self.terms.new_phi(node, phi, input);
        Some(unmade.into_iter().rev().fold(known, make))
    }

    fn input_source(&mut self, edge: Edge, phi: Phi) -> Option<Source> {
        let edge = &self.graph.edges[edge];
        let (side, argument) = match phi {
            Phi::Before(index) => (Side::Before, *edge.before.arguments.get(index)?),
            Phi::After(index) => (Side::After, *edge.after.arguments.get(index)?),
            Phi::Copied(value) => (Side::Before, Argument::Value(value)),
            Phi::State(state) => {
                let version = self.states.get(&state)?.at_exit(self.graph, edge.from);
                return self.state_source(state, version);
            }
        };
        let (node, leaf) = match argument {
            Argument::Value(value) => return self.value_source(side, edge.from, value),
            Argument::Returned(node, index) => (node, Leaf::Result(index as usize)),
            Argument::Thrown(node, index) => (node, Leaf::Payload(index as usize)),
        };
        Some(Source::Term(self.terms.leaf(Point::end(node), leaf)))
    }

    fn state_source(&mut self, state: State, version: Version) -> Option<Source> {
        let point = match version {
            Version::Initial => Point::start(Node::ENTRY),
            Version::Defined(node) => *self.last_writes.get(&(node, state))?,
            Version::Merged(node) => return Some(Source::Phi(node, Phi::State(state))),
        };
        Some(Source::Term(self.terms.leaf(point, Leaf::Memory)))
    }

    fn value_source(&self, side: Side, node: Node, value: Value) -> Option<Source> {
        if side == Side::After {
            let (home, term) = self.after_values[value]?;
            return self
                .graph
                .dominates(home, node)
                .then_some(Source::Term(term));
        }
        let block = match self.before.dfg.value_def(value) {
            ValueDef::Result(inst, _) => self.before.layout.inst_block(inst)?,
            ValueDef::Param(block, _) => block,
            ValueDef::Union(..) => return None,
        };
        let instances = self.instances.get(&block)?;
        let version = match &instances.versions {
            None => Version::Defined(*instances.nodes.first()?),
            Some(versions) => versions.at_exit(self.graph, node),
        };
        match version {
            Version::Initial => None,
            Version::Defined(home) => Some(Source::Term(*self.before_values.get(&(home, value))?)),
            Version::Merged(join) => Some(Source::Phi(join, Phi::Copied(value))),
        }
    }
}
