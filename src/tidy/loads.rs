//! Lets a load do the work on either side of it, where lowering would not.
//!
//! ```text
//!     v2 = iadd v1, 1          ; only the shift uses it
//!     v3 = ishl v2, 1
//!     v4 = iadd v0, v3
//!     v5 = load.i16 v4         ; becomes v6 = sload16.i32 (v0 + (v1 << 1))+2
//!     v9 = load.i16 v8         ; lowering folds no load past this one
//!     v6 = sextend.i32 v5
//! ```

use super::small_loop::SmallLoop;
use crate::clif::{definition, integer_constant, operands_of};
use crate::cost::instructions::LARGEST_FOLDED_SHIFT;
use crate::cost::{Family, Price};
use crate::flow::{BlockId, Pressure};
use crate::memory::can_move;
use crate::opcodes::Kind;
use crate::pass::Pass;
use crate::solver::Exhausted;
use crate::{Stop, Technique};
use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::types::{I8, I16, I32, I64};
use cranelift_codegen::ir::{Function, Inst, InstBuilder, InstructionData, Opcode, Value};

/// How far lowering is taken to look from an extension for its load, in instructions.
const FARTHEST_FOLD: usize = 16;

pub(crate) fn fold(pass: &mut Pass, pressure: &mut Pressure) -> Result<(), Stop> {
    SmallLoop::for_each(pass, pressure, Technique::LoadFolding, fold_in)
}

fn fold_in(pass: &mut Pass, this: &mut SmallLoop) -> Result<(), Exhausted> {
    for index in 0..this.insts.len() {
        let (inst, block) = this.insts[index];
        if let Some((load, opcode)) = extended_load(pass, this, inst) {
            // Lowering may fold this one itself, unless something computed from it is used twice.
            let price = match is_in_reach(pass, load, inst) {
                true => Price::FREE,
                false => pass.rules.price(&pass.ctx.func.dfg, inst),
            };
            note(pass, load, block, price);
            extend(&mut pass.ctx.func, load, opcode, inst);
        } else if let Some(element) = neighbour(pass, this, inst)
            && pass.grow(2)
        {
            note(pass, inst, block, Price::whole(1));
            displace(&mut pass.ctx.func, inst, &element);
            pass.may_have_dead_code = true;
        }
    }
    Ok(())
}

fn note(pass: &mut Pass, load: Inst, block: BlockId, price: Price) {
    pass.report.moves.folded_loads += 1;
    let saving = price.times(pass.flow.runs_per_call(block));
    pass.note_applied(Technique::LoadFolding, load, saving);
}

/// The loop's load whose value `inst` extends, and the opcode for both.
fn extended_load(pass: &Pass, this: &SmallLoop, inst: Inst) -> Option<(Inst, Opcode)> {
    use Opcode as O;
    let (func, dfg) = (&pass.ctx.func, &pass.ctx.func.dfg);
    let InstructionData::Unary {
        opcode: extension @ (O::Uextend | O::Sextend),
        arg,
    } = dfg.insts[inst]
    else {
        return None;
    };
    let load = definition(dfg, arg).filter(|&load| dfg.insts[load].opcode() == O::Load)?;
    let opcode = match (
        extension,
        dfg.value_type(arg),
        dfg.value_type(dfg.first_result(inst)),
    ) {
        (O::Uextend, I8, I32 | I64) => O::Uload8,
        (O::Sextend, I8, I32 | I64) => O::Sload8,
        (O::Uextend, I16, I32 | I64) => O::Uload16,
        (O::Sextend, I16, I32 | I64) => O::Sload16,
        (O::Sextend, I32, I64) => O::Sload32,
        _ => return None,
    };
    let is_suited =
        pass.rules.kind(dfg, load) == Kind::Load && pass.flow.defines_in(func, this.id, arg);
    is_suited.then_some((load, opcode))
}

/// Whether only pure work lies between `load` and its `user`.
fn is_in_reach(pass: &Pass, load: Inst, user: Inst) -> bool {
    let func = &pass.ctx.func;
    let ahead = std::iter::successors(Some(user), |&inst| func.layout.prev_inst(inst));
    let mut impure = ahead
        .take(FARTHEST_FOLD)
        .filter(|&inst| !pass.rules.kind(&func.dfg, inst).is_pure());
    impure.next() == Some(load)
}

/// The two exchange their results: the load gives the wide value, and `extension` narrows it again.
fn extend(func: &mut Function, load: Inst, wide_opcode: Opcode, extension: Inst) {
    let dfg = &mut func.dfg;
    let [narrow, wide] = [load, extension].map(|inst| dfg.first_result(inst));
    if let InstructionData::Load { opcode, .. } = &mut dfg.insts[load] {
        *opcode = wide_opcode;
    }
    dfg.insts[extension] = InstructionData::Unary {
        opcode: Opcode::Ireduce,
        arg: wide,
    };
    dfg.clear_results(load);
    dfg.clear_results(extension);
    for (inst, result) in [(load, wide), (extension, narrow)] {
        dfg.make_inst_results_reusing(inst, dfg.value_type(result), [Some(result)].into_iter());
    }
    func.layout.remove_inst(extension);
    let mut cursor = FuncCursor::new(func).after_inst(load);
    cursor.insert_inst(extension);
}

/// The address `base + (index << count) + offset`.
struct Element {
    base: Value,
    index: Value,
    count: Value,
    offset: i32,
}

/// What `inst` loads, if it adds a constant to its index for this alone, as in `a[i + 1]`. Only
/// x86-64 has an address with both a scaled index and an offset.
fn neighbour(pass: &Pass, this: &mut SmallLoop, inst: Inst) -> Option<Element> {
    let dfg = &pass.ctx.func.dfg;
    let InstructionData::Load { arg, offset, .. } = dfg.insts[inst] else {
        return None;
    };
    (pass.rules.target.family == Family::X64 && pass.rules.kind(dfg, inst) == Kind::Load)
        .then_some(())?;
    let [left, right] =
        operands_of(dfg, arg, Opcode::Iadd).filter(|_| dfg.value_type(arg) == I64)?;
    let shifted = |base, scaled| Some((base, operands_of(dfg, scaled, Opcode::Ishl)?));
    let (base, [sum, count]) = shifted(left, right).or_else(|| shifted(right, left))?;
    let scale = 1 << integer_constant(dfg, count).filter(|&count| count <= LARGEST_FOLDED_SHIFT)?;
    let added = |opcode, scale: i64| {
        let [index, by] = operands_of(dfg, sum, opcode)?;
        Some((
            index,
            integer_constant(dfg, by)?
                .cast_signed()
                .checked_mul(scale)?,
        ))
    };
    let (index, by) = added(Opcode::Iadd, scale).or_else(|| added(Opcode::Isub, -scale))?;
    let offset = i32::try_from(by).ok()?.checked_add(offset.into())?;
    let is_spared = pass.flow.defines_in(&pass.ctx.func, this.id, sum)
        && this.uses(pass, sum)?.count == 1
        && !this.meets_guard(pass, &[arg]);
    is_spared.then_some(Element {
        base,
        index,
        count,
        offset,
    })
}

fn displace(func: &mut Function, load: Inst, element: &Element) {
    let mut cursor = FuncCursor::new(func).at_inst(load);
    let scaled = cursor.ins().ishl(element.index, element.count);
    let address = cursor.ins().iadd(element.base, scaled);
    if let InstructionData::Load { arg, offset, .. } = &mut func.dfg.insts[load] {
        (*arg, *offset) = (address, element.offset.into());
    }
    can_move::revoke(func, load);
}
