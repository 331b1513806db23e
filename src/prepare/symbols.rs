//! Gives each symbol one declaration. `Module::declare_data_in_func` makes another on each call,
//! and Cranelift takes their addresses for different ones.
//!
//! ```text
//!     gv0 = symbol %g
//!     gv1 = symbol %g
//!     v1 = symbol_value.i64 gv1       ; becomes gv0
//! ```

use crate::pass::Pass;
use crate::rules::Rules;
use crate::{CallEffects, Stop, Technique};
use cranelift_codegen::entity::{EntityRef, SecondaryMap};
use cranelift_codegen::ir::{
    FuncRef, Function, GlobalValue, GlobalValueData, Inst, InstructionData, Opcode,
};
use rustc_hash::FxHashMap;

/// Each later declaration, with the first one of its symbol.
type Earlier<K> = SecondaryMap<K, Option<K>>;

fn data_symbols(func: &Function) -> Earlier<GlobalValue> {
    let mut declared = FxHashMap::default();
    let mut earlier = Earlier::new();
    for (own, data) in &func.global_values {
        if let GlobalValueData::Symbol {
            name,
            offset,
            colocated,
            tls: false,
        } = data
            && let first = *declared.entry((name, *offset, *colocated)).or_insert(own)
            && first != own
        {
            earlier[own] = Some(first);
        }
    }
    earlier
}

/// Only a pure call gains by having a twin.
fn pure_callees(func: &Function, rules: &Rules) -> Earlier<FuncRef> {
    let (mut declared, mut earlier) = (FxHashMap::default(), Earlier::new());
    for (own, _) in
        (rules.callees.iter()).filter(|(_, effects)| **effects == Some(CallEffects::Pure))
    {
        let data = &func.dfg.ext_funcs[own];
        let key = (
            &data.name,
            &func.dfg.signatures[data.signature],
            data.colocated,
        );
        let first = *declared.entry(key).or_insert(own);
        earlier[own] = (first != own).then_some(first);
    }
    earlier
}

pub(crate) fn merge(pass: &mut Pass) -> Result<(), Stop> {
    if !pass.rules.allows(Technique::AddressAnalysis) {
        return Ok(());
    }
    let func = &pass.ctx.func;
    let (data, callees) = (data_symbols(func), pure_callees(func, pass.rules));
    if data.is_empty() && callees.is_empty() {
        return Ok(());
    }
    let count = func.dfg.num_insts();
    // Whatever changes a function must know that its flow can be read.
    pass.refresh()?;
    pass.meter.spend(count / 16)?;
    for inst in (0..count).map(Inst::new) {
        let func = &mut *pass.ctx.func;
        let merged = match &mut func.dfg.insts[inst] {
            InstructionData::UnaryGlobalValue {
                opcode: Opcode::SymbolValue,
                global_value,
            } => data[*global_value].map(|first| *global_value = first),
            InstructionData::Call { func_ref, .. } => {
                callees[*func_ref].map(|first| *func_ref = first)
            }
            _ => None,
        };
        if merged.is_some() && func.layout.inst_block(inst).is_some() {
            pass.report.moves.merged_symbols += 1;
            pass.note_applied(Technique::AddressAnalysis, inst, 0.0);
        }
    }
    Ok(())
}
