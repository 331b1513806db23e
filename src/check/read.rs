//! Runs each block of both functions symbolically, and lists what it does that can be observed.

use super::division::can_split;
use super::graph::{Argument, Node};
use super::memory::{Stored, Write};
use super::model::{Model, Side, written_states};
use super::objection::{Fault, Reason};
use super::opcodes::{Class, Effect, Shape, access_size, classify_given, with_can_move};
use super::terms::{Cell, Head, Leaf, Operands, Phi, Point, State, Term};
use cranelift_codegen::entity::PrimaryMap;
use cranelift_codegen::ir::{
    Block, ExceptionTableItem, Function, Inst, MemFlagsData, Opcode, SourceLoc, TrapCode,
};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

/// A condition that an instruction needs: a check traps without it, and a `notrap` load is
/// undefined.
#[derive(Clone, Copy)]
pub(super) struct Demand {
    pub(super) condition: Term,
    pub(super) label: Label,
}

/// What a moved demand must keep.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Label {
    /// `None` for a `notrap` load. There is no code where the condition's opcode implies it.
    pub(super) trap: Option<(Option<TrapCode>, SourceLoc)>,
    pub(super) flags: Option<MemFlagsData>,
    /// What a load adds to its operand.
    pub(super) offset: i32,
}

impl Label {
    /// Whether a demand with this label may stand for the `original`. Only `can_move` may be lost.
    pub(super) fn stands_for(self, original: Self) -> bool {
        let restored = self.flags.map(with_can_move);
        self.trap == original.trap && [self.flags, restored].contains(&original.flags)
    }

    pub(super) fn is_movable(self) -> bool {
        self.flags
            .is_some_and(|flags| flags.notrap() && flags.can_move())
    }
}

pub(super) enum Action {
    Demand(Demand),
    Effect {
        effect: Effect,
        operands: Operands,
        /// The conditions that a store shows to hold.
        validates: Operands,
    },
}

impl Action {
    pub(super) fn validates(&self) -> &[Term] {
        match self {
            Self::Demand(_) => &[],
            Self::Effect { validates, .. } => validates,
        }
    }
}

pub(super) struct Step {
    pub(super) inst: Inst,
    pub(super) action: Action,
}

/// What one function does in one node.
#[derive(Default)]
pub(super) struct Trace {
    pub(super) steps: Vec<Step>,
    pub(super) spectre_guards: Vec<(Inst, Term)>,
    /// By instruction: the number of steps up to it and with it.
    progress: FxHashMap<Inst, usize>,
}

impl Trace {
    /// How many steps have been taken when `inst` has its results.
    pub(super) fn steps_ahead_of_result(&self, inst: Inst) -> usize {
        self.progress.get(&inst).copied().unwrap_or(0)
    }

    pub(super) fn effects(&self) -> impl Iterator<Item = (Inst, &Operands)> {
        self.steps.iter().filter_map(|step| match &step.action {
            Action::Effect { operands, .. } => Some((step.inst, operands)),
            Action::Demand(_) => None,
        })
    }
}

pub(super) struct TracePair {
    pub(super) before: Trace,
    pub(super) after: Trace,
}

pub(super) type Traces = PrimaryMap<Node, TracePair>;

pub(super) fn traces(model: &mut Model<'_>) -> Result<Traces, Fault> {
    let mut traces = Traces::new();
    for (node, data) in &model.graph.nodes {
        // The original goes first, because its stores are the ones that supply loads.
        let before = match data.origin {
            Some(origin) => Reader::read(model, Side::Before, node, origin)?,
            None => Trace::default(),
        };
        let mut after = Reader::read(model, Side::After, node, data.block)?;
        if data.origin.is_none() {
            // An edge block's jump has no counterpart.
            after.steps.pop();
        }
        traces.push(TracePair { before, after });
    }
    Ok(traces)
}

struct Reader<'m, 'a> {
    model: &'m mut Model<'a>,
    func: &'a Function,
    side: Side,
    node: Node,
    /// The versions that this block has written so far.
    written: FxHashMap<State, Term>,
    effect_count: usize,
    trace: Trace,
}

impl<'m, 'a> Reader<'m, 'a> {
    fn read(
        model: &'m mut Model<'a>,
        side: Side,
        node: Node,
        block: Block,
    ) -> Result<Trace, Fault> {
        let func = model.function(side);
        let mut reader = Self {
            model,
            func,
            side,
            node,
            written: FxHashMap::default(),
            effect_count: 0,
            trace: Trace::default(),
        };
        let malformed = |inst: Option<Inst>| Fault {
            inst: inst.filter(|_| side == Side::After),
            reason: Reason::Malformed,
        };
        reader.parameters(block).ok_or(malformed(None))?;
        let is_fenced = side == Side::After && reader.has_new_fence(block);
        for inst in func.layout.block_insts(block).skip(usize::from(is_fenced)) {
            reader.instruction(inst).ok_or(malformed(Some(inst)))?;
            (reader.trace.progress).insert(inst, reader.trace.steps.len());
        }
        reader
            .edge_arguments()
            .ok_or(malformed(func.layout.last_inst(block)))?;
        Ok(reader.trace)
    }

    /// Whether `block` starts with a `sequence_point` that the original lacks. Without debug tags,
    /// that only keeps a compiler from merging loads, and does nothing.
    fn has_new_fence(&self, block: Block) -> bool {
        let is_fence =
            |func: &Function, inst| func.dfg.insts[inst].opcode() == Opcode::SequencePoint;
        let count = |func: &Function, block| {
            let insts = func.layout.block_insts(block);
            insts.filter(|&inst| is_fence(func, inst)).count()
        };
        let (before, origin) = (
            self.model.function(Side::Before),
            self.model.graph.nodes[self.node].origin,
        );
        let first = self.func.layout.first_inst(block);
        first.is_some_and(|first| is_fence(self.func, first) && !self.func.debug_tags.has(first))
            && count(self.func, block) > origin.map_or(0, |origin| count(before, origin))
    }

    fn parameters(&mut self, block: Block) -> Option<()> {
        for (index, &value) in self.func.dfg.block_params(block).iter().enumerate() {
            let term = match (self.node, self.side) {
                (Node::ENTRY, _) => self
                    .model
                    .terms
                    .leaf(Point::start(Node::ENTRY), Leaf::Result(index)),
                (node, Side::Before) => self.model.phi(node, Phi::Before(index))?,
                (node, Side::After) => self.model.phi(node, Phi::After(index))?,
            };
            self.model.define(self.side, self.node, value, term);
        }
        Some(())
    }

    /// Even an argument that nothing uses must be defined.
    fn edge_arguments(&mut self) -> Option<()> {
        let graph = self.model.graph;
        if self.side == Side::After {
            for &edge in &graph.nodes[self.node].outgoing {
                for &argument in &graph.edges[edge].after.arguments {
                    if let Argument::Value(value) = argument {
                        self.model.value(self.side, self.node, value)?;
                    }
                }
            }
        }
        Some(())
    }

    fn instruction(&mut self, inst: Inst) -> Option<()> {
        let mut operands = self.operands(inst)?;
        let shape = Shape::of(self.func, inst);
        let opcode = shape.data.opcode();
        self.model
            .work
            .spend(std::mem::take(&mut self.model.terms.steps))?;
        match classify_given(self.model.premises, &self.func.dfg, inst) {
            Class::Pure => self.define(inst, &operands, |index| Head::Apply(shape, index)),
            Class::Pinned => {
                operands.push(self.model.terms.leaf(Point::inside(self.node), Leaf::Visit));
                operands.push(self.state(State::Mapping)?);
                self.define(inst, &operands, |index| Head::Apply(shape, index));
                if opcode == Opcode::SelectSpectreGuard {
                    let guard = self.model.terms.make(Head::Apply(shape, 0), &operands);
                    self.trace.spectre_guards.push((inst, guard));
                }
            }
            Class::Division if can_split(shape.ty) => self.division(inst, shape, &operands)?,
            Class::Division | Class::Partial => {
                self.define(inst, &operands, |index| Head::Apply(shape, index));
                let is_defined = self.model.terms.make(Head::Apply(shape, 0), &operands);
                self.check(inst, is_defined, None);
            }
            Class::ConditionalTrap => {
                let passes = if opcode == Opcode::Trapz {
                    Head::NonZero
                } else {
                    Head::Zero
                };
                let condition = self.model.terms.make(passes, &operands);
                self.check(inst, condition, shape.data.trap_code());
            }
            Class::Load => self.load(inst, shape, *operands.first()?)?,
            Class::Effect(effect) => self.effect(inst, shape, effect, operands)?,
        }
        Some(())
    }

    /// Everything that `inst` uses, apart from the arguments of its edges.
    fn operands(&mut self, inst: Inst) -> Option<Operands> {
        let dfg = &self.func.dfg;
        let table = dfg.insts[inst].exception_table();
        let items = table
            .into_iter()
            .flat_map(|table| dfg.exception_tables[table].items());
        let contexts = items.filter_map(|item| match item {
            ExceptionTableItem::Context(value) => Some(value),
            ExceptionTableItem::Tag(..) | ExceptionTableItem::Default(_) => None,
        });
        let values = dfg.inst_args(inst).iter().copied().chain(contexts);
        values
            .map(|value| self.model.value(self.side, self.node, value))
            .collect()
    }

    fn define(&mut self, inst: Inst, operands: &[Term], head: impl Fn(usize) -> Head) {
        for (index, &value) in self.func.dfg.inst_results(inst).iter().enumerate() {
            let term = self.model.terms.make(head(index), operands);
            self.model.define(self.side, self.node, value, term);
        }
    }

    fn state(&mut self, state: State) -> Option<Term> {
        let written = self.written.get(&state).copied();
        written.or_else(|| self.model.state_at_entry(self.node, state))
    }

    fn check(&mut self, inst: Inst, condition: Term, code: Option<TrapCode>) {
        let trap = Some((code, self.func.srcloc(inst)));
        self.demand(
            inst,
            condition,
            Label {
                trap,
                flags: None,
                offset: 0,
            },
        );
    }

    fn demand(&mut self, inst: Inst, condition: Term, label: Label) {
        let action = Action::Demand(Demand { condition, label });
        self.trace.steps.push(Step { inst, action });
    }

    fn division(&mut self, inst: Inst, shape: Shape, operands: &[Term]) -> Option<()> {
        let [dividend, divisor] = operands.try_into().ok()?;
        let opcode = shape.data.opcode();
        self.define(inst, operands, |_| Head::Quotient(opcode, shape.ty));
        for (condition, code) in self
            .model
            .terms
            .division_checks(opcode, shape.ty, dividend, divisor)
        {
            self.check(inst, condition, Some(code));
        }
        Some(())
    }

    fn load(&mut self, inst: Inst, shape: Shape, base: Term) -> Option<()> {
        let (flags, cell, offset) = (shape.flags?, cell(shape)?, shape.data.load_store_offset()?);
        let address = self.model.terms.offset(base, offset);
        let mut operands = Operands::from_slice(&[address]);
        for state in self.model.read_states(shape)? {
            operands.push(self.state(state)?);
        }
        self.define(inst, &operands, |_| Head::Load(cell));
        let condition = self.valid(inst, cell.size, address)?;
        let trap = flags
            .trap_code()
            .map(|code| (Some(code), self.func.srcloc(inst)));
        self.demand(
            inst,
            condition,
            Label {
                trap,
                flags: Some(flags),
                offset,
            },
        );
        Some(())
    }

    fn valid(&mut self, access: Inst, size: u32, address: Term) -> Option<Term> {
        // No call takes the function's own frame away.
        let &base = self.func.dfg.inst_args(access).last()?;
        let mapping = match self.model.frame_addresses[self.side as usize].contains(base) {
            true => self
                .model
                .terms
                .leaf(Point::start(Node::ENTRY), Leaf::Memory),
            false => self.state(State::Mapping)?,
        };
        Some(
            self.model
                .terms
                .make(Head::Valid(size), &[address, mapping]),
        )
    }

    fn effect(
        &mut self,
        inst: Inst,
        shape: Shape,
        effect: Effect,
        operands: Operands,
    ) -> Option<()> {
        let point = Point::effect(self.node, self.effect_count);
        self.effect_count += 1;
        self.define(inst, &[], |index| Head::Leaf(point, Leaf::Result(index)));
        let (mut validates, mut stored) = (Operands::new(), None);
        if let (Effect::Store, &[value, base]) = (effect, &operands[..]) {
            let (cell, offset) = (cell(shape)?, shape.data.load_store_offset()?);
            let address = self.model.terms.offset(base, offset);
            let halves = |&size: &u32| (size > 1).then_some(size / 2);
            for size in std::iter::successors(Some(cell.size), halves) {
                validates.push(self.valid(inst, size, address)?);
            }
            stored = Some(Stored {
                cell,
                address,
                value,
            });
        }
        let mut previous = SmallVec::new();
        for state in written_states(self.func, inst, effect) {
            previous.push((state, self.state(state)?));
            (self.written).insert(state, self.model.terms.leaf(point, Leaf::Memory));
        }
        if self.side == Side::Before && !previous.is_empty() {
            (self.model.terms.writes).insert(
                point,
                Write {
                    inst,
                    stored,
                    previous,
                },
            );
        }
        let action = Action::Effect {
            effect,
            operands,
            validates,
        };
        self.trace.steps.push(Step { inst, action });
        Some(())
    }
}

pub(super) fn cell(shape: Shape) -> Option<Cell> {
    let flags = shape.flags?;
    Some(Cell {
        opcode: shape.data.opcode(),
        ty: shape.ty,
        size: access_size(shape),
        endianness: flags.explicit_endianness(),
        region: flags.alias_region(),
    })
}
