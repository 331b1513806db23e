//! Proves that the only change is which declaration of a symbol each instruction names.

use super::objection::{Fault, Reason};
use cranelift_codegen::ir::{Function, GlobalValueData, InstructionData};

pub(super) fn check_symbols(before: &Function, after: &Function) -> Result<(), Fault> {
    use InstructionData::{Call, UnaryGlobalValue};
    let mut restored = after.clone();
    for inst in (after.layout.blocks()).flat_map(|block| after.layout.block_insts(block)) {
        let original = before
            .dfg
            .inst_is_valid(inst)
            .then(|| before.dfg.insts[inst]);
        match (original, &mut restored.dfg.insts[inst]) {
            (
                Some(UnaryGlobalValue {
                    global_value: old, ..
                }),
                UnaryGlobalValue { global_value, .. },
            ) if matches!(before.global_values[old], GlobalValueData::Symbol { .. })
                && before.global_values[old] == after.global_values[*global_value] =>
            {
                *global_value = old;
            }
            (Some(Call { func_ref: old, .. }), Call { func_ref, .. }) => {
                let meaning = |callee| {
                    let data = &before.dfg.ext_funcs[callee];
                    (
                        &data.name,
                        &before.dfg.signatures[data.signature],
                        data.colocated,
                        data.patchable,
                    )
                };
                if meaning(old) == meaning(*func_ref) {
                    *func_ref = old;
                }
            }
            _ => {}
        }
        if original != Some(restored.dfg.insts[inst]) {
            return Err(Fault::at(inst, Reason::Effect(original.map(|_| inst))));
        }
    }
    let pair = super::in_place::InPlace::pair(before, &restored)?;
    match (
        pair.removed.first(),
        pair.uses.iter().find(|(.., [old, new])| old != new),
    ) {
        (Some(&inst), _) => Err(Fault::general(Reason::Removed(inst))),
        (_, Some(&(inst, index, _))) => Err(Fault::at(inst, Reason::Operand(index, inst))),
        (None, None) => Ok(()),
    }
}
