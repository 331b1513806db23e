//! The addresses that a `notrap can_move` load may read.
//!
//! The flag vouches for the load wherever the original could compute its address: by repeating pure
//! work and other movable loads, from values that it has already defined. It does not vouch for an
//! equal value that is known sooner, such as the input of a parameter, an earlier load of the same
//! word, or a quotient ahead of its division's checks.

use super::equality::Prover;
use super::graph::Node;
use super::history::Place;
use super::model::{Model, Side, written_states};
use super::opcodes::{Class, Shape, classify, with_can_move};
use super::read::{Action, Demand, Traces, cell};
use super::terms::{Head, Leaf, Operands, Point, State, Term};
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Function, Inst, MemFlagsData, Value, ValueDef};
use rustc_hash::{FxHashMap, FxHashSet};

/// What two loads must share for one to vouch for the other: width, offset and flags.
type Access = (Head, MemFlagsData, i32);

/// The access and the address of a `notrap` load.
fn access(prover: &Prover<'_>, demand: Demand) -> Option<(Access, Term)> {
    let flags = demand.label.flags.filter(|flags| flags.notrap())?;
    let condition = &prover.terms()[demand.condition];
    let address = *condition.operands.first()?;
    Some((
        (condition.head, with_can_move(flags), demand.label.offset),
        address,
    ))
}

/// The movable loads of the original.
#[derive(Default)]
pub(super) struct Movable {
    addresses: FxHashMap<Access, Vec<Value>>,
    by_sample: FxHashMap<(Access, Term), Vec<Value>>,
    /// What the original's values are if it computes them at `place`, where it can.
    computed: FxHashMap<Value, Option<Term>>,
    place: Option<Place>,
}

impl Movable {
    pub(super) fn new(prover: &Prover<'_>, traces: &Traces) -> Self {
        let (mut movable, mut seen) = (Self::default(), FxHashSet::default());
        let dfg = &prover.model.function(Side::Before).dfg;
        for step in traces.values().flat_map(|pair| &pair.before.steps) {
            if let Action::Demand(demand) = step.action
                && demand.label.is_movable()
                && let Some((access, address)) = access(prover, demand)
                && let Some(&value) = dfg.inst_args(step.inst).first()
                && seen.insert((access, value))
            {
                let sample = prover.terms()[address].sample;
                movable.addresses.entry(access).or_default().push(value);
                (movable.by_sample.entry((access, sample)).or_default()).push(value);
            }
        }
        movable
    }

    /// The address that `demand` needs, and the original's addresses that might vouch for it, the
    /// likeliest first.
    fn candidates(&self, prover: &Prover<'_>, demand: Demand) -> Option<(Term, [&[Value]; 2])> {
        let (access, address) = access(prover, demand)?;
        let likely = self
            .by_sample
            .get(&(access, prover.terms()[address].sample));
        let all = self.addresses.get(&access)?;
        Some((address, [likely.map_or(&[], Vec::as_slice), all]))
    }

    /// Whether the original, ahead of its own step at `place`, may load as `demand` does. `is_same`
    /// compares an address that it could compute there with the one that is needed.
    pub(super) fn vouches(
        &mut self,
        prover: &mut Prover<'_>,
        traces: &Traces,
        (demand, place): (Demand, Place),
        mut is_same: impl FnMut(&mut Prover<'_>, Term, Term) -> bool,
    ) -> bool {
        let mut computed = std::mem::take(&mut self.computed);
        if self.place.replace(place) != Some(place) {
            computed = FxHashMap::default();
        }
        let work = prover.model.work;
        let found = self
            .candidates(prover, demand)
            .is_some_and(|(needed, lists)| {
                let candidates = lists.into_iter().flatten();
                candidates
                    .take_while(|_| work.spend(1).is_some())
                    .any(|&value| {
                        let mut computer = Computer {
                            model: &mut prover.model,
                            traces,
                            place,
                            computed: &mut computed,
                        };
                        (computer.compute(value)).is_some_and(|base| {
                            let address = prover.model.terms.offset(base, demand.label.offset);
                            is_same(prover, address, needed)
                        })
                    })
            });
        self.computed = computed;
        found
    }
}

/// Computes the original's values at one place, as far as it could.
struct Computer<'c, 'a> {
    model: &'c mut Model<'a>,
    traces: &'c Traces,
    place: Place,
    computed: &'c mut FxHashMap<Value, Option<Term>>,
}

impl Computer<'_, '_> {
    fn compute(&mut self, root: Value) -> Option<Term> {
        let func = self.model.function(Side::Before);
        let mut pending = vec![root];
        while let Some(&value) = pending.last() {
            self.model.work.spend(1)?;
            let term = if let Some(&known) = self.computed.get(&value) {
                known
            } else if self.is_defined(value) {
                self.model.value(Side::Before, self.place.node, value)
            } else if let ValueDef::Result(inst, index) = func.dfg.value_def(value)
                && may_repeat(func, inst)
            {
                let operands = func.dfg.inst_args(inst).iter();
                let waiting = pending.len();
                pending.extend(operands.filter(|operand| !self.computed.contains_key(operand)));
                if pending.len() > waiting {
                    continue;
                }
                self.repeat(inst, index)
            } else {
                None
            };
            self.computed.insert(value, term);
            pending.pop();
        }
        self.computed[&root]
    }

    fn is_defined(&self, value: Value) -> bool {
        let (func, Place { node, step }) = (self.model.function(Side::Before), self.place);
        let (block, inst) = match func.dfg.value_def(value) {
            ValueDef::Result(inst, _) => (func.layout.inst_block(inst), Some(inst)),
            ValueDef::Param(block, _) => (Some(block), None),
            ValueDef::Union(..) => return false,
        };
        let graph = self.model.graph;
        if graph.nodes[node].origin != block {
            return block.is_some_and(|block| graph.original_dominates(block, node));
        }
        inst.is_none_or(|inst| self.traces[node].before.steps_ahead_of_result(inst) <= step)
    }

    /// Runs `inst` again, on operands that have been computed.
    fn repeat(&mut self, inst: Inst, index: usize) -> Option<Term> {
        let func = self.model.function(Side::Before);
        let operands = func.dfg.inst_args(inst).iter();
        let mut operands: Operands = operands
            .map(|value| self.computed[value])
            .collect::<Option<_>>()?;
        let shape = Shape::of(func, inst);
        if classify(&func.dfg, &func.dfg.insts[inst]) == Class::Pure {
            return Some(self.model.terms.make(Head::Apply(shape, index), &operands));
        }
        let cell = cell(shape)?;
        operands[0] = (self.model.terms).offset(operands[0], shape.data.load_store_offset()?);
        for state in self.model.read_states(shape)? {
            operands.push(self.state(state)?);
        }
        Some(self.model.terms.make(Head::Load(cell), &operands))
    }

    fn state(&mut self, state: State) -> Option<Term> {
        let (func, Place { node, step }) = (self.model.function(Side::Before), self.place);
        self.model.work.spend(step)?;
        let effects = self.traces[node].before.steps[..step]
            .iter()
            .filter_map(|step| match step.action {
                Action::Effect { effect, .. } => Some(written_states(func, step.inst, effect)),
                Action::Demand(_) => None,
            });
        match effects
            .enumerate()
            .filter(|(_, written)| written.contains(&state))
            .last()
        {
            Some((index, _)) => Some(
                self.model
                    .terms
                    .leaf(Point::effect(node, index), Leaf::Memory),
            ),
            None => self.model.state_at_entry(node, state),
        }
    }
}

fn is_movable_load(func: &Function, inst: Inst) -> bool {
    let data = &func.dfg.insts[inst];
    classify(&func.dfg, data) == Class::Load
        && (data.memflags_data(&func.dfg)).is_some_and(|flags| flags.notrap() && flags.can_move())
}

fn may_repeat(func: &Function, inst: Inst) -> bool {
    classify(&func.dfg, &func.dfg.insts[inst]) == Class::Pure || is_movable_load(func, inst)
}

/// The movable loads of the rewritten function, each at the first place at which its flag would
/// let it run.
pub(super) fn claims(model: &Model<'_>, traces: &Traces) -> FxHashMap<Place, Vec<(Inst, Demand)>> {
    let func = model.function(Side::After);
    let mut earliest = SecondaryMap::with_default(Place {
        node: Node::ENTRY,
        step: 0,
    });
    let mut claims = FxHashMap::<_, Vec<_>>::default();
    for (node, data) in &model.graph.nodes {
        let trace = &traces[node].after;
        for &param in func.dfg.block_params(data.block) {
            earliest[param] = Place { node, step: 0 };
        }
        for inst in func.layout.block_insts(data.block) {
            let operands = func.dfg.inst_args(inst).iter();
            let first = operands.map(|&operand| earliest[operand]).max();
            let first = first.unwrap_or(Place {
                node: Node::ENTRY,
                step: 0,
            });
            let here = Place {
                node,
                step: trace.steps_ahead_of_result(inst),
            };
            // A load of memory that can change is checked where it stands, with the value it has there.
            let is_timeless = (func.dfg.insts[inst].memflags_data(&func.dfg))
                .is_none_or(|flags| flags.readonly());
            let is_pure = classify(&func.dfg, &func.dfg.insts[inst]) == Class::Pure;
            let floats = is_pure || is_movable_load(func, inst) && is_timeless;
            for &result in func.dfg.inst_results(inst) {
                earliest[result] = if floats { first } else { here };
            }
            if is_movable_load(func, inst)
                && let Action::Demand(demand) = trace.steps[here.step - 1].action
            {
                claims.entry(first).or_default().push((inst, demand));
            }
        }
    }
    claims
}
