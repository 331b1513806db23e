//! Finishes what `upgrade` began, once the function is parsed and its types are known.

use anyhow::{Context, Result, bail, ensure};
use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::entity::{EntityRef, SecondaryMap};
use cranelift_codegen::ir::{
    ArgumentPurpose, Function, GlobalValue, GlobalValueData, Inst, InstBuilder, InstructionData,
    Type, Value, types,
};
use cranelift_codegen::isa::TargetIsa;

#[derive(Default)]
pub struct Pending {
    pub immediates: Vec<Immediate>,
    /// The results of `global_value`, which was read as `symbol_value`.
    pub globals: Vec<Value>,
}

/// The last operand of an `iadd_imm` or the like, which was read as an `iconst.i64` before it.
pub struct Immediate {
    pub constant: Value,
    /// How it extends to 128 bits.
    pub is_signed: bool,
    /// Whether it is really the first operand, as in `irsub_imm`.
    pub is_reversed: bool,
}

impl Pending {
    /// Each new instruction gets the row of the one that it comes from.
    pub fn expand(
        &self,
        func: &mut Function,
        isa: &dyn TargetIsa,
        rows: &mut SecondaryMap<Inst, usize>,
    ) -> Result<()> {
        let immediates = self
            .immediates
            .iter()
            .map(|immediate| (immediate.constant, Some(immediate)));
        for (value, immediate) in immediates.chain(self.globals.iter().map(|&value| (value, None)))
        {
            let (inst, first_new) = (
                func.dfg.value_def(value).unwrap_inst(),
                func.dfg.num_insts(),
            );
            match immediate {
                Some(immediate) => immediate.retype(func, inst)?,
                None => global(func, isa, inst)?,
            }
            for new in first_new..func.dfg.num_insts() {
                rows[Inst::new(new)] = rows[inst];
            }
        }
        Ok(())
    }
}

impl Immediate {
    fn retype(&self, func: &mut Function, placeholder: Inst) -> Result<()> {
        let user = func.layout.next_inst(placeholder);
        let (InstructionData::UnaryImm { imm, .. }, Some(user)) =
            (func.dfg.insts[placeholder], user)
        else {
            bail!("an immediate has no instruction");
        };
        let ty = func.dfg.value_type(func.dfg.inst_args(user)[0]).lane_type();
        ensure!(
            ty.is_int(),
            "an instruction with an immediate has an operand of type {ty}"
        );
        let mut cursor = FuncCursor::new(func).at_inst(user);
        let constant = match ty {
            types::I64 => self.constant,
            types::I128 if self.is_signed => cursor.ins().sextend(ty, self.constant),
            types::I128 => cursor.ins().uextend(ty, self.constant),
            _ => {
                cursor.func.layout.remove_inst(placeholder);
                cursor
                    .ins()
                    .iconst(ty, imm.zero_extend_from_width(ty.bits()))
            }
        };
        let operands = func.dfg.inst_args_mut(user);
        operands[1] = constant;
        if self.is_reversed {
            operands.swap(0, 1);
        }
        Ok(())
    }
}

/// Computes the global value from the root of its chain of loads and offsets.
fn global(func: &mut Function, isa: &dyn TargetIsa, inst: Inst) -> Result<()> {
    let result = func.dfg.first_result(inst);
    let InstructionData::UnaryGlobalValue { global_value, .. } = func.dfg.insts[inst] else {
        bail!("{result} is no global value");
    };
    let base = |&global: &GlobalValue| match func.global_values[global] {
        GlobalValueData::Load { base, .. } | GlobalValueData::IAddImm { base, .. } => Some(base),
        _ => None,
    };
    let most = func.global_values.len();
    let chain = Vec::from_iter(std::iter::successors(Some(global_value), base).take(most + 1));
    ensure!(chain.len() <= most, "{global_value} is defined by itself");
    let mut value = result;
    for &link in chain.iter().rev() {
        value = step(func, isa, inst, link, value)?;
    }
    let types: [Type; 2] = [result, value].map(|value| func.dfg.value_type(value));
    ensure!(
        types[0] == types[1],
        "{global_value} is an {}, not an {}",
        types[1],
        types[0]
    );
    func.dfg.clear_results(inst);
    func.dfg.change_to_alias(result, value);
    func.layout.remove_inst(inst);
    Ok(())
}

fn step(
    func: &mut Function,
    isa: &dyn TargetIsa,
    at: Inst,
    link: GlobalValue,
    base: Value,
) -> Result<Value> {
    let mut cursor = FuncCursor::new(func).at_inst(at);
    cursor.use_srcloc(at);
    let pointer = isa.pointer_type();
    Ok(match cursor.func.global_values[link] {
        GlobalValueData::VMContext => (cursor.func.special_param(ArgumentPurpose::VMContext))
            .with_context(|| format!("{link} needs a `vmctx` parameter"))?,
        GlobalValueData::Load {
            offset,
            global_type,
            flags,
            ..
        } => {
            let flags = cursor.func.dfg.mem_flags[flags];
            cursor.ins().load(global_type, flags, base, offset)
        }
        GlobalValueData::IAddImm {
            offset,
            global_type,
            ..
        } => {
            let offset = cursor.ins().iconst(global_type, offset);
            cursor.ins().iadd(base, offset)
        }
        GlobalValueData::Symbol { tls: true, .. } => cursor.ins().tls_value(pointer, link),
        GlobalValueData::Symbol { .. } => cursor.ins().symbol_value(pointer, link),
        GlobalValueData::DynScaleTargetConst { vector_type } => {
            let scale = isa.dynamic_vector_bytes(vector_type) / vector_type.bytes().max(16);
            cursor.ins().iconst(pointer, i64::from(scale))
        }
    })
}
