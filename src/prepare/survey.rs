//! Reads one innermost loop, to tell what rotating or peeling it would gain. It only estimates:
//! the work leaves later, by Cranelift's optimiser or by placement.

use crate::Technique;
use crate::clif::{definition, operands};
use crate::constants::evaluate;
use crate::cost::instructions::BRANCH;
use crate::cost::{Family, Price, RegisterClass, growth, registers};
use crate::flow::{BlockId, Flow, LoopId};
use crate::marks::Marks;
use crate::memory::{Footprint, Hazard, Linear, Privacy, Reads, Substitution, is_plain};
use crate::model::stall;
use crate::opcodes::{Kind, View};
use crate::rules::Rules;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::ir::{Function, Inst, InstructionData, Opcode, Value};
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

/// How many of a header's parameters may be part of an address that is followed round the loop.
const MOST_PARAMS: usize = 8;

/// A set of a loop's invariants that may fault, by their order in it.
type Hazards = u64;

/// A loop's own values but for constants. One that is the same on every trip has the hazards that it
/// waits for.
pub(crate) type Variance = Marks<Value, Option<Hazards>>;

/// An invariant that may fault, or an invariant exit.
struct Obstructed {
    /// With the work that waits for it.
    price: Price,
    /// Whether something stands between it and the start of a trip: after the top test, and at all.
    is_held: [bool; 2],
    kind: Kind,
    data: InstructionData,
    is_poll_if_tested: bool,
}

#[derive(Default)]
pub(super) struct Survey {
    size: usize,
    /// The dearest work that could leave it.
    invariants: Price,
    /// The cycles that peeling saves in each trip, if the loop is rotated and if it is not.
    gains: [Price; 2],
    /// The part that the e-graph can save by itself.
    mergeable: Price,
    /// The pure invariants that may not be worth a register: some trips skip them, or they are floats,
    /// of which none survives a call.
    doubtful: u32,
    has_call: bool,
    always_calls: bool,
    /// What rotation costs where the carried values alone fill the registers.
    crowding: Price,
    /// The header's parameters, each with the price of the folded loads beneath its next value.
    carried: SmallVec<[(Value, Price); 4]>,
    /// The branches that leave the loop in its first trip or never.
    pub(super) invariant_exits: SmallVec<[Inst; 2]>,
}

impl Survey {
    pub(super) fn of(
        func: &Function,
        flow: &Flow,
        rules: &Rules,
        id: LoopId,
        has_top_test: bool,
        values: &mut Variance,
        meter: &mut Meter,
    ) -> Result<Self, Exhausted> {
        meter.spend(flow.loops[id].length as usize)?;
        values.clear();
        let mut reader = Reader {
            func,
            flow,
            rules,
            id,
            survey: Self::default(),
            writes: SmallVec::new(),
            values,
            obstructed: Vec::new(),
            tested: 0,
            is_held: [false; 2],
            awaits_test: has_top_test,
        };
        reader.list_writes();
        let last = flow
            .loops
            .latches(&flow.graph, id)
            .try_fold(None, |common, latch| {
                let latch = flow
                    .graph
                    .common_dominator(common.unwrap_or(latch), latch, meter)?;
                Ok(Some(latch))
            })?;
        let header = flow.loops[id].header;
        let above = |&block: &BlockId| (block != header).then(|| flow.graph[block].idom);
        let mut every_trip: SmallVec<[BlockId; 8]> = std::iter::successors(last, above).collect();
        for block in flow.loops.own_blocks(id) {
            let is_certain = every_trip.last() == Some(&block);
            every_trip.truncate(every_trip.len() - usize::from(is_certain));
            for &param in func.dfg.block_params(flow.graph[block].block) {
                reader.values.insert(param, None);
            }
            for inst in func.layout.block_insts(flow.graph[block].block) {
                reader.read(rules.view(&func.dfg, inst), block, is_certain);
            }
        }
        reader.sum_gains();
        if has_top_test && rules.target.family == Family::X64 {
            reader.count_folded_loads();
        }
        Ok(reader.survey)
    }

    pub(super) fn has_invariants(&self) -> bool {
        self.invariants > growth::DEAREST_BLIND_HOIST
    }

    /// The allocator's moves around a call end up on the back edge, which then needs its jump anyway.
    pub(super) fn rotation_saving(&self) -> Price {
        if self.always_calls {
            Price::FREE
        } else {
            growth::ROTATION_SAVING
        }
    }

    /// Whether it could lose by having all its invariants hoisted. No register is cheap across a call.
    pub(super) fn has_doubtful_invariants(&self) -> bool {
        self.doubtful
            > if self.has_call {
                0
            } else {
                registers::MOST_BLINDLY_HELD
            }
    }

    /// The most that a trip could gain by what leaves it.
    pub(super) fn gain(&self) -> Price {
        self.gains[1] + self.invariants
    }

    pub(super) fn left_to_cranelift(&self) -> Price {
        self.mergeable
    }

    pub(super) fn is_worth_peeling(&self) -> bool {
        self.size <= growth::peeling_limit(self.gains[0])
    }

    pub(super) fn is_worth_peeling_unrotated(&self) -> bool {
        self.size <= growth::peeling_limit(self.gains[1])
    }

    /// Rotation gives a value that goes round the loop a second use on the way out, if it
    /// `is_needed` there. Lowering then folds none of the loads that it is computed from.
    pub(super) fn unfolding_price(&self, is_needed: impl Fn(Value) -> bool) -> Price {
        let needed = self.carried.iter().filter(|&&(param, _)| is_needed(param));
        needed.fold(self.crowding, |sum, &(_, price)| sum + price)
    }
}

struct Reader<'a> {
    func: &'a Function,
    flow: &'a Flow,
    rules: &'a Rules<'a>,
    id: LoopId,
    survey: Survey,
    /// The stores and calls of the warm blocks, in order.
    writes: SmallVec<[Inst; 8]>,
    values: &'a mut Variance,
    obstructed: Vec<Obstructed>,
    /// The hazards whose values reach a condition.
    tested: Hazards,
    is_held: [bool; 2],
    awaits_test: bool,
}

impl Reader<'_> {
    fn list_writes(&mut self) {
        let (func, graph) = (self.func, &self.flow.graph);
        for block in self.flow.loops.own_blocks(self.id) {
            for inst in func.layout.block_insts(graph[block].block) {
                let kind = self.rules.kind(&func.dfg, inst);
                self.survey.size += usize::from(kind != Kind::Constant);
                self.survey.has_call |= matches!(kind, Kind::Call | Kind::ReadingCall);
                if matches!(kind, Kind::Store | Kind::Call) && !graph[block].is_cold {
                    self.writes.push(inst);
                }
            }
        }
    }

    fn is_inside(&self, value: Value) -> bool {
        self.values.get(value).is_some()
    }

    fn invariant(&self, value: Value) -> Option<Hazards> {
        self.values.get(value).flatten()
    }

    fn read(&mut self, view: View, block: BlockId, is_certain: bool) {
        let (dfg, inst) = (&self.func.dfg, view.inst);
        if view.kind == Kind::Constant {
            return;
        }
        self.survey.always_calls |= is_certain && view.opcode.is_call();
        let (mut hazards, mut is_invariant) = (0, true);
        for &operand in operands(dfg, view.data) {
            if let Some(known) = self.values.get(operand) {
                hazards |= known.unwrap_or(0);
                is_invariant &= known.is_some();
            }
        }
        if matches!(
            view.opcode,
            Opcode::Brif | Opcode::BrTable | Opcode::Trapz | Opcode::Trapnz
        ) {
            self.tested |= hazards | self.hazards_beneath(operands(dfg, view.data)[0]);
        }
        let waits = if is_invariant && view.kind.is_movable() {
            let is_spilled =
                || self.survey.has_call && !dfg.value_type(dfg.first_result(inst)).is_int();
            let is_hoisted =
                view.kind == Kind::Pure && hazards == 0 && (!is_certain || is_spilled());
            let is_folded = || evaluate(dfg, dfg.first_result(inst)).is_some();
            self.survey.doubtful += u32::from(is_hoisted && !is_folded());
            self.read_invariant(view, hazards, is_certain)
        } else {
            if view.kind == Kind::Load && is_certain && !self.writes.is_empty() {
                self.read_neighbour(view);
            }
            None
        };
        for &result in dfg.inst_results(inst) {
            self.values.insert(result, waits);
        }
        match waits {
            Some(_) => {}
            None if view.kind == Kind::Branch => {
                self.read_branch(view, block, is_invariant && is_certain)
            }
            None if self.is_held[0] || view.kind == Kind::Pure => {}
            None if Hazard::Traps.is_stopped_by(self.rules, dfg, inst) => self.is_held = [true; 2],
            None => {}
        }
    }

    /// The hazards beneath a varying condition, as in `i < *n`.
    fn hazards_beneath(&self, condition: Value) -> Hazards {
        const MOST_VALUES: usize = 16;
        if self.obstructed.is_empty() {
            return 0;
        }
        let mut values: SmallVec<[Value; MOST_VALUES]> = SmallVec::from_slice(&[condition]);
        let (mut hazards, mut next) = (0, 0);
        while let Some(&value) = values.get(next).filter(|_| next < MOST_VALUES) {
            next += 1;
            match (self.invariant(value), definition(&self.func.dfg, value)) {
                (Some(known), _) => hazards |= known,
                (None, Some(inst)) if self.is_inside(value) => {
                    values.extend_from_slice(self.func.dfg.inst_args(inst))
                }
                (None, _) => {}
            }
        }
        hazards
    }

    /// The hazards that the results wait for, unless the instruction cannot leave after all.
    fn read_invariant(
        &mut self,
        view: View,
        hazards: Hazards,
        is_certain: bool,
    ) -> Option<Hazards> {
        let dfg = &self.func.dfg;
        let price = self.rules.price(dfg, view.inst);
        let hazard = Hazard::of(self.rules, dfg, view.inst);
        let is_free = hazard == Hazard::None
            || hazard == Hazard::OtherAddress
            || view.kind == Kind::Division && evaluate(dfg, dfg.inst_args(view.inst)[1]).is_some();
        if let Some(store) = self.last_clobber(view)? {
            let stall = self.recurrence(view.inst, store, Substitution::default())?;
            self.survey.invariants = self.survey.invariants.max(stall);
            if !is_free && is_certain {
                self.obstruct(view, stall);
            }
            return None;
        }
        self.survey.invariants = self.survey.invariants.max(price);
        if !is_free {
            return is_certain.then(|| hazards | self.obstruct(view, price));
        }
        if let Some(latest) = hazards.checked_ilog2() {
            let latest = &mut self.obstructed[latest as usize];
            latest.price = latest.price + price;
        }
        Some(hazards)
    }

    /// A load of what the last trip stored, as in `a[i] = f(a[i - 1])`.
    fn read_neighbour(&mut self, view: View) {
        let (func, Flow { graph, loops, .. }) = (self.func, self.flow);
        let (header, store) = (loops[self.id].header, self.writes[self.writes.len() - 1]);
        let (params, edges) = (
            func.dfg.block_params(graph[header].block),
            graph.predecessors(header),
        );
        let next = params
            .iter()
            .map(|&param| graph.translate(func, edges[edges.len() - 1], param));
        let Some(next) = next
            .take(MOST_PARAMS)
            .collect::<Option<SmallVec<[Value; MOST_PARAMS]>>>()
        else {
            return;
        };
        let substitution = Substitution {
            from: &params[..next.len()],
            to: &next,
            is_partial: true,
        };
        if self.rules.allows(Technique::AddressAnalysis)
            && let Some(stall) = self.recurrence(view.inst, store, substitution)
        {
            self.survey.invariants = self.survey.invariants.max(stall);
            if Hazard::of(self.rules, &func.dfg, view.inst) != Hazard::None {
                self.obstruct(view, stall);
            }
        }
    }

    fn obstruct(&mut self, view: View, price: Price) -> Hazards {
        // The e-graph merges twins, and a front end repeats its loads of a base and a bound.
        let mut earlier = self.obstructed.iter().take(Hazards::BITS as usize);
        if let Some(twin) = earlier.position(|member| member.data == *view.data) {
            return 1 << twin;
        }
        let unshared = &self.rules.options.unshared;
        self.obstructed.push(Obstructed {
            price,
            is_held: self.is_held,
            kind: view.kind,
            data: *view.data,
            is_poll_if_tested: view.kind == Kind::Load
                && is_plain(&self.func.dfg, unshared, view.inst),
        });
        1_u64
            .checked_shl(self.obstructed.len() as u32 - 1)
            .unwrap_or(0)
    }

    /// The last of the loop's writes that may change what a load reads. Fails if it must stay.
    fn last_clobber(&self, view: View) -> Option<Option<Inst>> {
        const MOST_WRITES: usize = 32;
        let dfg = &self.func.dfg;
        let reads = Reads::of(dfg, view.data);
        if view.kind != Kind::Load || reads == Reads::Nothing {
            return Some(None);
        }
        if !self.rules.options.load_motion || self.writes.len() > MOST_WRITES {
            return None;
        }
        let (func, privacy) = (self.func, &Privacy::default());
        let read = Footprint::of(func, self.rules, view.inst, Substitution::default(), None);
        let clobbers = |&&write: &&Inst| read.is_clobbered_by(func, self.rules, privacy, write);
        Some(self.writes.iter().rfind(clobbers).copied())
    }

    /// What a trip waits for `store` to reach `load`, if that reads back the same word.
    fn recurrence(&self, load: Inst, store: Inst, next: Substitution) -> Option<Price> {
        let dfg = &self.func.dfg;
        let address = |access| Linear::address(dfg, access, Substitution::default());
        let is_read_back = self.rules.kind(dfg, store) == Kind::Store
            && Linear::address(dfg, load, next).equals(&address(store));
        let work = growth::SURVIVING_SHARE * self.survey.size as f64;
        is_read_back.then(|| stall(self.func, self.flow, self.id, work, [load, store]))
    }

    fn read_branch(&mut self, view: View, block: BlockId, is_invariant: bool) {
        let Flow { graph, loops, .. } = self.flow;
        let mut targets = graph.successors(block).map(|edge| graph[edge].to);
        let is_exit = targets.any(|to| !loops.contains(graph, self.id, to));
        if view.opcode == Opcode::Jump {
            return;
        }
        if std::mem::take(&mut self.awaits_test) {
            // The test's copy takes all that is ahead of it along.
            self.is_held = [false, true];
            return;
        }
        self.is_held = [true; 2];
        let is_decided = is_invariant && is_exit && view.opcode == Opcode::Brif;
        if is_decided && !self.has_poll(self.hazards_beneath(self.func.dfg.inst_args(view.inst)[0]))
        {
            self.obstruct(view, BRANCH);
            self.survey.invariant_exits.push(view.inst);
        }
    }

    fn has_poll(&self, hazards: Hazards) -> bool {
        let mut members = self.obstructed.iter().take(64).enumerate();
        members.any(|(index, member)| hazards >> index & 1 == 1 && member.is_poll_if_tested)
    }

    fn sum_gains(&mut self) {
        // One division can leave by itself, if its check stays.
        let splits = self.rules.allows(Technique::DivisionSplitting) && self.rules.speculates;
        let divisions = self
            .obstructed
            .iter()
            .filter(|member| member.kind == Kind::Division)
            .count();
        let is_split = splits && growth::splitting_size(divisions) <= self.survey.size;
        for (index, member) in self.obstructed.iter().enumerate() {
            let is_poll = member.is_poll_if_tested
                && self
                    .tested
                    .checked_shr(index as u32)
                    .is_none_or(|bits| bits & 1 == 1);
            let price = match () {
                () if is_poll => Price::FREE,
                () if member.kind == Kind::Division && is_split => BRANCH,
                () => member.price,
            };
            if member.kind != Kind::Branch
                && (member.kind != Kind::Load
                    || self.writes.is_empty() && !member.is_poll_if_tested)
            {
                self.survey.mergeable = self.survey.mergeable + member.price;
            }
            for (gain, is_held) in self.survey.gains.iter_mut().zip(member.is_held) {
                *gain = *gain + if is_held { price } else { Price::FREE };
            }
        }
    }

    fn count_folded_loads(&mut self) {
        use Opcode as O;
        let (func, Flow { graph, loops, .. }) = (self.func, self.flow);
        let header = loops[self.id].header;
        let params = func.dfg.block_params(graph[header].block).iter();
        let carried = params
            .filter(|&&param| func.dfg.value_type(param).is_int())
            .count();
        let available =
            self.rules.target.registers(RegisterClass::Integer) - registers::TEMPORARIES;
        // The invariant loads that will find a register, and so leave the loop.
        let mut leaving = (available as usize).saturating_sub(carried);
        for _ in available as usize..carried {
            self.survey.crowding = self.survey.crowding + self.rules.overheads.reload;
        }
        let mut back_edges =
            (graph.predecessors(header).iter()).filter(|&&edge| graph[edge].from >= header);
        // With more, the header keeps its parameters, and those take the second use.
        let (Some(&edge), None) = (back_edges.next(), back_edges.next()) else {
            return;
        };
        let mut seen = FxHashSet::default();
        let call = graph.call(func, edge);
        for (&param, argument) in func
            .dfg
            .block_params(graph[header].block)
            .iter()
            .zip(call.args(&func.dfg.value_lists))
        {
            let (mut pending, mut price) = (Vec::from_iter(argument.as_value()), Price::FREE);
            while let Some(value) = pending.pop() {
                let is_hoisted = self.invariant(value).is_some() && leaving > 0;
                let is_new = self.is_inside(value) && seen.insert(value);
                if is_new && is_hoisted {
                    leaving -= 1;
                    continue;
                }
                let Some(inst) = definition(&func.dfg, value).filter(|_| is_new) else {
                    continue;
                };
                let args = func.dfg.inst_args(inst);
                pending.extend(args);
                let opcode = func.dfg.insts[inst].opcode();
                let folds = matches!(
                    opcode,
                    O::Iadd | O::Isub | O::Imul | O::Band | O::Bor | O::Bxor
                ) || matches!(opcode, O::Fadd | O::Fsub | O::Fmul | O::Fdiv);
                let is_load = |&&arg: &&Value| {
                    (leaving == 0 || self.invariant(arg).is_none())
                        && self.is_inside(arg)
                        && definition(&func.dfg, arg)
                            .is_some_and(|load| func.dfg.insts[load].opcode() == O::Load)
                };
                if folds && args.iter().any(|arg| is_load(&arg)) {
                    price = price + growth::UNFOLDED_LOAD;
                }
            }
            self.survey.carried.push((param, price));
        }
    }
}
