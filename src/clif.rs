//! Small questions and edits that Cranelift's IR does not offer in the form that the passes need.

use cranelift_codegen::ir::{
    Block, BlockArg, BlockCall, DataFlowGraph, ExceptionTableItem, Function, Inst, InstructionData,
    Opcode, Type, Value, ValueDef, ValueLabelAssignments, ValueListPool,
};
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

/// The stage adds no parameter to a block that has this many. Cranelift's own limit is 65,535.
pub(crate) const MOST_PARAMETERS: usize = 4096;

pub(crate) type Arguments = SmallVec<[BlockArg; 16]>;

/// The type by which an instruction is priced.
#[inline]
pub(crate) fn main_type(dfg: &DataFlowGraph, inst: Inst) -> Type {
    let value = (dfg.inst_results(inst).first()).or_else(|| dfg.inst_args(inst).first());
    value.map_or_else(Type::default, |&value| dfg.value_type(value))
}

/// How an instruction uses a value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Operand,
    /// It only hands the value on to a block parameter.
    Argument,
}

/// The instruction that defines `value`, unless it is a block parameter.
#[inline]
pub(crate) fn definition(dfg: &DataFlowGraph, value: Value) -> Option<Inst> {
    dfg.value_def(value).inst()
}

/// The block that defines `value`, unless its instruction has been removed.
#[inline]
pub(crate) fn defining_block(func: &Function, value: Value) -> Option<Block> {
    match func.dfg.value_def(value) {
        ValueDef::Result(inst, _) => func.layout.inst_block(inst),
        ValueDef::Param(block, _) => Some(block),
        ValueDef::Union(..) => None,
    }
}

/// The bits of `value`, if it is an `iconst`.
#[inline]
pub(crate) fn integer_constant(dfg: &DataFlowGraph, value: Value) -> Option<u64> {
    match dfg.insts[definition(dfg, value)?] {
        InstructionData::UnaryImm { imm, .. } => Some(imm.bits() as u64),
        _ => None,
    }
}

/// The two operands of `value`, if `wanted` computes it.
pub(crate) fn operands_of(dfg: &DataFlowGraph, value: Value, wanted: Opcode) -> Option<[Value; 2]> {
    match dfg.insts[definition(dfg, value)?] {
        InstructionData::Binary { opcode, args } if opcode == wanted => Some(args),
        _ => None,
    }
}

/// An instruction's operands. The common formats are matched here, where they can be inlined.
#[inline(always)]
pub(crate) fn operands<'a>(dfg: &'a DataFlowGraph, data: &'a InstructionData) -> &'a [Value] {
    use InstructionData as Data;
    match data {
        Data::Binary { args, .. } | Data::IntCompare { args, .. } | Data::Store { args, .. } => {
            args
        }
        Data::Unary { arg, .. } | Data::Load { arg, .. } | Data::Brif { arg, .. } => {
            std::slice::from_ref(arg)
        }
        Data::UnaryImm { .. } | Data::Jump { .. } => &[],
        _ => data.arguments(&dfg.value_lists),
    }
}

/// `data` with other operands. Only a call needs the `pool`.
pub(crate) fn with_operands(
    mut data: InstructionData,
    operands: &[Value],
    pool: &mut ValueListPool,
) -> InstructionData {
    if let InstructionData::Call { args, .. } = &mut data {
        *args = args.deep_clone(pool);
    }
    data.arguments_mut(pool).copy_from_slice(operands);
    data
}

/// Calls `visit` for each value that `inst` uses.
#[inline]
pub(crate) fn for_each_use(func: &Function, inst: Inst, mut visit: impl FnMut(Value, Role)) {
    let dfg = &func.dfg;
    let data = &dfg.insts[inst];
    for &operand in operands(dfg, data) {
        visit(operand, Role::Operand);
    }
    if !data.opcode().is_branch() {
        return;
    }
    for call in data.branch_destination(&dfg.jump_tables, &dfg.exception_tables) {
        for argument in call.args(&dfg.value_lists).filter_map(|arg| arg.as_value()) {
            visit(argument, Role::Argument);
        }
    }
    if let Some(table) = data.exception_table() {
        for item in dfg.exception_tables[table].items() {
            if let ExceptionTableItem::Context(context) = item {
                visit(context, Role::Operand);
            }
        }
    }
}

/// Whether `inst` uses `value` now, as a use list's entry does not promise.
pub(crate) fn uses_value(func: &Function, inst: Inst, value: Value) -> bool {
    func.dfg.inst_values(inst).any(|used| used == value)
}

pub(crate) fn targets(func: &Function, terminator: Inst) -> &[BlockCall] {
    func.dfg.insts[terminator].branch_destination(&func.dfg.jump_tables, &func.dfg.exception_tables)
}

/// The block and the arguments in one slot of `branch`.
pub(crate) fn target(func: &Function, branch: Inst, slot: usize) -> (Block, Arguments) {
    let (call, pool) = (targets(func, branch)[slot], &func.dfg.value_lists);
    (call.block(pool), call.args(pool).collect())
}

/// Writes a fresh call into the slot, because two slots can share one's storage.
pub(crate) fn set_target(
    func: &mut Function,
    branch: Inst,
    slot: usize,
    to: Block,
    arguments: &[BlockArg],
) {
    let dfg = &mut func.dfg;
    let call = BlockCall::new(to, arguments.iter().copied(), &mut dfg.value_lists);
    let data = &mut dfg.insts[branch];
    data.branch_destination_mut(&mut dfg.jump_tables, &mut dfg.exception_tables)[slot] = call;
}

pub(crate) fn jump(func: &mut Function, to: Block, arguments: &[BlockArg]) -> InstructionData {
    InstructionData::Jump {
        opcode: Opcode::Jump,
        destination: BlockCall::new(to, arguments.iter().copied(), &mut func.dfg.value_lists),
    }
}

pub(crate) fn is_cold(func: &Function, block: Block) -> bool {
    let ends = |last: Inst| func.dfg.insts[last].opcode() == Opcode::Trap;
    func.layout.is_cold(block) || func.layout.last_inst(block).is_some_and(ends)
}

/// Puts a block on the edge in one slot of `branch`, which ends `from`. Returns it with its jump.
pub(crate) fn split_edge(
    func: &mut Function,
    (from, branch): (Block, Inst),
    slot: usize,
) -> (Block, Inst) {
    let (to, mut arguments) = target(func, branch, slot);
    let block = func.dfg.make_block();
    func.layout.insert_block_after(block, from);
    if is_cold(func, from) || is_cold(func, to) {
        func.layout.set_cold(block);
    }
    // A call's results and an exception's payload exist only on the edge itself.
    let mut forwarded = Arguments::new();
    for (index, argument) in arguments.iter_mut().enumerate() {
        if argument.as_value().is_none() {
            let ty = func.dfg.value_type(func.dfg.block_params(to)[index]);
            let param = func.dfg.append_block_param(block, ty);
            forwarded.push(std::mem::replace(argument, param.into()));
        }
    }
    let data = jump(func, to, &arguments);
    let jump = func.dfg.make_inst(data);
    func.layout.append_inst(jump, block);
    copy_location(func, branch, jump);
    set_target(func, branch, slot, block, &forwarded);
    (block, jump)
}

/// Passes every value that `inst` uses through `map`, which must leave its results as they are.
pub(crate) fn map_uses(func: &mut Function, inst: Inst, map: impl Fn(Value) -> Value) {
    for operand in func.dfg.inst_args_mut(inst) {
        *operand = map(*operand);
    }
    for slot in 0..targets(func, inst).len() {
        let (call, pool) = (targets(func, inst)[slot], &func.dfg.value_lists);
        let mapped = || call.args(pool).map(|arg| arg.map_value(&map));
        if !call.args(pool).eq(mapped()) {
            let arguments: Arguments = mapped().collect();
            set_target(func, inst, slot, call.block(pool), &arguments);
        }
    }
    if func.dfg.insts[inst].exception_table().is_some() {
        // The only way to a handler's context. All other values have been mapped already.
        func.dfg.map_inst_values(inst, map);
    }
}

pub(crate) fn copy_location(func: &mut Function, from: Inst, to: Inst) {
    let location = func.srclocs[from];
    if !location.is_default() {
        func.srclocs[to] = location;
    }
}

/// Keeps a debugger's variable visible after its value has been replaced.
pub(crate) fn move_labels(func: &mut Function, old: Value, new: Value) {
    use ValueLabelAssignments::Starts;
    let Some(labels) = &mut func.dfg.values_labels else {
        return;
    };
    match (labels.remove(&old), labels.get_mut(&new)) {
        (Some(Starts(moved)), None) => drop(labels.insert(new, Starts(moved))),
        (Some(Starts(moved)), Some(Starts(own))) => own.extend(moved),
        (Some(other), _) => drop(labels.insert(old, other)),
        (None, _) => {}
    }
}

/// Whether lowering needs a sight of the definitions of such an instruction's operands.
pub(crate) fn inspects_operands(opcode: Opcode) -> bool {
    use Opcode as O;
    matches!(
        opcode,
        O::Snarrow | O::Unarrow | O::Uunarrow | O::IaddPairwise
    )
}

/// Visits `condition`, and the truth values that it is widened or combined from. `is_new` tells
/// whether to look beneath one.
pub(crate) fn visit_condition(
    dfg: &DataFlowGraph,
    condition: Value,
    mut is_new: impl FnMut(Value) -> bool,
) {
    use Opcode as O;
    let mut pending: SmallVec<[Value; 4]> = SmallVec::from_slice(&[condition]);
    while let Some(value) = pending.pop() {
        let connective = definition(dfg, value).filter(|&inst| {
            let opcode = dfg.insts[inst].opcode();
            matches!(opcode, O::Uextend | O::Sextend | O::Ireduce | O::Bmask)
                || matches!(opcode, O::Band | O::Bor | O::Bxor | O::Bnot)
        });
        if is_new(value) {
            pending.extend_from_slice(connective.map_or(&[], |inst| dfg.inst_args(inst)));
        }
    }
}

/// Tells which values are computed from a Spectre guard, and so may not enter a new parameter.
#[derive(Default)]
pub(crate) struct Guards {
    unguarded: FxHashSet<Inst>,
}

impl Guards {
    /// Also if the answer would take too long.
    pub(crate) fn may_guard(&mut self, dfg: &DataFlowGraph, value: Value) -> bool {
        const MOST_INSTRUCTIONS: usize = 1024;
        let mut pending: SmallVec<[Value; 16]> = SmallVec::from_slice(&[value]);
        let mut seen: SmallVec<[Inst; 16]> = SmallVec::new();
        while let Some(value) = pending.pop() {
            let Some(inst) = definition(dfg, value).filter(|&inst| self.unguarded.insert(inst))
            else {
                continue;
            };
            seen.push(inst);
            let opcode = dfg.insts[inst].opcode();
            if opcode == Opcode::SelectSpectreGuard || seen.len() > MOST_INSTRUCTIONS {
                seen.iter().for_each(|inst| _ = self.unguarded.remove(inst));
                return true;
            } else if !opcode.can_load() {
                pending.extend_from_slice(dfg.inst_args(inst));
            }
        }
        false
    }
}
