//! The settings that a function shows its JIT to have had. A dump does not state them.

use crate::clif::flow::instructions;
use cranelift_codegen::ir::{Function, Opcode, Signature, types};
use cranelift_codegen::isa::CallConv;
use std::collections::BTreeMap;
use target_lexicon::{BinaryFormat, Triple};

/// The settings without which Cranelift refuses `func`, by name.
pub fn settings(func: &Function, triple: &Triple) -> BTreeMap<&'static str, &'static str> {
    let insts = instructions(func).map(|(_, inst)| inst);
    let mut needs: BTreeMap<_, _> =
        (insts.filter_map(|inst| for_opcode(func.dfg.insts[inst].opcode(), triple))).collect();
    for signature in func.dfg.signatures.values().chain([&func.signature]) {
        let mut passed = signature.params.iter().chain(&signature.returns);
        if passed.any(|param| matches!(param.value_type, types::I128 | types::F128 | types::F16)) {
            needs.insert("enable_llvm_abi_extensions", "true");
        }
        if may_return_in_memory(signature) {
            needs.insert("enable_multi_ret_implicit_sret", "true");
        }
    }
    needs
}

fn for_opcode(opcode: Opcode, triple: &Triple) -> Option<(&'static str, &'static str)> {
    use Opcode as O;
    Some(match opcode {
        O::GetFramePointer | O::GetReturnAddress | O::ReturnCall | O::ReturnCallIndirect => {
            ("preserve_frame_pointers", "true")
        }
        O::GetPinnedReg | O::SetPinnedReg => ("enable_pinned_reg", "true"),
        O::StackSwitch => ("stack_switch_model", "basic"),
        O::TlsValue => match triple.binary_format {
            BinaryFormat::Macho => ("tls_model", "macho"),
            BinaryFormat::Coff => ("tls_model", "coff"),
            _ => ("tls_model", "elf_gd"),
        },
        _ => return None,
    })
}

/// The setting changes nothing for results that do fit in registers.
fn may_return_in_memory(signature: &Signature) -> bool {
    let words = (signature.returns.iter()).map(|result| result.value_type.bytes().div_ceil(8));
    let registers = if signature.call_conv == CallConv::Winch {
        1
    } else {
        2
    };
    words.sum::<u32>() > registers
}
