//! Joins the checks of one value against several invariant bounds into one, against the tightest.
//! No one can tell which has failed: they have the same code and location, and no effect between them.
//!
//! ```text
//!     v3 = icmp ugt v2, v0     ; becomes v2 > umin(v0, v1), with the minimum in front of the loop
//!     trapnz v3, heap_oob
//!     v4 = icmp ugt v2, v1
//!     trapnz v4, heap_oob      ; goes
//! ```

use super::small_loop::SmallLoop;
use crate::clif::definition;
use crate::constants::width;
use crate::cost::instructions::BRANCH;
use crate::flow::Pressure;
use crate::memory::Hazard;
use crate::opcodes::Kind;
use crate::pass::Pass;
use crate::solver::Exhausted;
use crate::{Stop, Technique};
use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{
    Inst, InstBuilder, InstructionData, Opcode, SourceLoc, TrapCode, Value,
};

/// All of a check but its bound.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Form {
    opcode: Opcode,
    code: TrapCode,
    location: SourceLoc,
    relation: IntCC,
    subject: Value,
    is_bound_first: bool,
}

#[derive(Clone, Copy)]
struct Check {
    inst: Inst,
    form: Form,
    bound: Value,
}

pub(crate) fn join(pass: &mut Pass, pressure: &mut Pressure) -> Result<(), Stop> {
    SmallLoop::for_each(pass, pressure, Technique::ImpliedChecks, join_in)
}

fn join_in(pass: &mut Pass, this: &mut SmallLoop) -> Result<(), Exhausted> {
    let mut open: Option<Check> = None;
    for &(inst, block) in &this.insts {
        let (rules, dfg) = (pass.rules, &pass.ctx.func.dfg);
        let kind = rules.kind(dfg, inst);
        if kind.is_pure() || kind == Kind::Load && Hazard::of(rules, dfg, inst) != Hazard::Traps {
            continue;
        }
        open = match (open, read(pass, this, inst)) {
            (Some(first), Some(second)) if first.form == second.form && pass.grow(1) => {
                pass.report.moves.implied_checks += 1;
                let saving = BRANCH.times(pass.flow.runs_per_call(block));
                pass.note_applied(Technique::ImpliedChecks, inst, saving);
                Some(tighten(pass, this, first, second))
            }
            (_, check) => check,
        };
    }
    Ok(())
}

fn read(pass: &Pass, this: &SmallLoop, inst: Inst) -> Option<Check> {
    let (func, dfg) = (&pass.ctx.func, &pass.ctx.func.dfg);
    let InstructionData::CondTrap { opcode, arg, code } = dfg.insts[inst] else {
        return None;
    };
    let InstructionData::IntCompare { cond, args, .. } = dfg.insts[definition(dfg, arg)?] else {
        return None;
    };
    let (subject, bound, is_bound_first) =
        match args.map(|arg| pass.flow.defines_in(func, this.id, arg)) {
            [true, false] => (args[0], args[1], false),
            [false, true] => (args[1], args[0], true),
            _ => return None,
        };
    let is_suited = !matches!(cond, IntCC::Equal | IntCC::NotEqual)
        && width(dfg, subject).is_some()
        && !func.debug_tags.has(inst);
    let form = Form {
        opcode,
        code,
        location: func.srcloc(inst),
        relation: cond,
        subject,
        is_bound_first,
    };
    is_suited.then_some(Check { inst, form, bound })
}

fn tighten(pass: &mut Pass, this: &SmallLoop, first: Check, second: Check) -> Check {
    use IntCC as C;
    let Form {
        opcode,
        relation,
        subject,
        is_bound_first,
        ..
    } = first.form;
    let fails = if opcode == Opcode::Trapnz {
        relation
    } else {
        relation.complement()
    };
    let fails = if is_bound_first {
        fails.swap_args()
    } else {
        fails
    };
    let mut cursor = FuncCursor::new(&mut pass.ctx.func).at_inst(this.preheader_end(pass.flow));
    let (builder, old, new) = (cursor.ins(), first.bound, second.bound);
    let bound = match fails {
        C::UnsignedGreaterThan | C::UnsignedGreaterThanOrEqual => builder.umin(old, new),
        C::SignedGreaterThan | C::SignedGreaterThanOrEqual => builder.smin(old, new),
        C::UnsignedLessThan | C::UnsignedLessThanOrEqual => builder.umax(old, new),
        _ => builder.smax(old, new),
    };
    let [left, right] = if is_bound_first {
        [bound, subject]
    } else {
        [subject, bound]
    };
    let condition = cursor.at_inst(first.inst).ins().icmp(relation, left, right);
    pass.ctx.func.dfg.inst_args_mut(first.inst)[0] = condition;
    pass.ctx.func.layout.remove_inst(second.inst);
    pass.may_have_dead_code = true;
    Check { bound, ..first }
}
