//! Prints a function as CLIF that means the same when it is read again.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::entities::AnyEntity;
use cranelift_codegen::ir::{
    Block, ExternalName, Function, GlobalValueData, Inst, InstructionData, Value,
};
use cranelift_codegen::write::{FuncWriter, PlainWriter, decorate_function};
use std::fmt::{self, Write};

pub fn function(func: &Function) -> Result<String, fmt::Error> {
    let mut text = String::new();
    decorate_function(&mut Complete, &mut text, func)?;
    // The reader knows a dynamic vector type only by its declaration, not as `i32x4xN`.
    for declared in func.dfg.dynamic_types.keys() {
        if let Some(concrete) = func.get_concrete_dynamic_ty(declared) {
            text = text.replace(&format!(".{concrete} "), &format!(".{declared} "));
        }
    }
    Ok(text)
}

/// Cranelift's own writer leaves out dynamic types and the flags of atomic updates, and prints
/// `symbol u1:7` as `symbol userextname0`, which loses the name.
struct Complete;

impl FuncWriter for Complete {
    fn write_preamble(&mut self, w: &mut dyn Write, func: &Function) -> Result<bool, fmt::Error> {
        let any = self.super_preamble(w, func)?;
        for (name, data) in &func.dfg.dynamic_types {
            let (base, scale) = (data.base_vector_ty, data.dynamic_scale);
            writeln!(w, "    {name} = {base}*{scale}")?;
        }
        Ok(any)
    }

    fn write_entity_definition(
        &mut self,
        w: &mut dyn Write,
        func: &Function,
        entity: AnyEntity,
        value: &dyn fmt::Display,
    ) -> fmt::Result {
        let mut text = value.to_string();
        if let AnyEntity::GlobalValue(global) = entity
            && let GlobalValueData::Symbol { name, .. } = &func.global_values[global]
            && let ExternalName::User(reference) = name
            && let Some(full) = func.params.user_named_funcs().get(*reference)
        {
            text = text.replace(&reference.to_string(), &full.to_string());
        }
        self.super_entity_definition(w, func, entity, &text)
    }

    fn write_block_header(
        &mut self,
        w: &mut dyn Write,
        func: &Function,
        block: Block,
        indent: usize,
    ) -> fmt::Result {
        PlainWriter.write_block_header(w, func, block, indent)
    }

    fn write_instruction(
        &mut self,
        w: &mut dyn Write,
        func: &Function,
        aliases: &SecondaryMap<Value, Vec<Value>>,
        inst: Inst,
        indent: usize,
    ) -> fmt::Result {
        let (InstructionData::AtomicRmw { opcode, flags, .. }
        | InstructionData::AtomicCas { opcode, flags, .. }) = func.dfg.insts[inst]
        else {
            return PlainWriter.write_instruction(w, func, aliases, inst, indent);
        };
        let mut text = String::new();
        PlainWriter.write_instruction(&mut text, func, aliases, inst, indent)?;
        let start = text.find(&opcode.to_string()).ok_or(fmt::Error)?;
        let (front, operands) = text.split_at(start + text[start..].find(' ').ok_or(fmt::Error)?);
        write!(w, "{front}{}{operands}", func.dfg.mem_flags[flags])
    }
}
