//! Recognises a function from one run to the next.
//!
//! Fingerprints are saved, so what is hashed here, and how, is part of the file format. Names are
//! hashed rather than Cranelift's numbers for them, which change between its releases.

use super::flow::branches;
use super::{ProfileError, charge_batch};
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::ir::{Function, Opcode};
use std::sync::LazyLock;

/// The 64-bit FNV-1a hash.
#[derive(Clone, Copy)]
pub(super) struct Hash(pub u64);

impl Hash {
    const EMPTY: Self = Self(0xcbf2_9ce4_8422_2325);
    const PRIME: u64 = 0x0000_0100_0000_01b3;

    pub fn of(bytes: &[u8]) -> Self {
        let step = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(Self::PRIME);
        Self(bytes.iter().fold(Self::EMPTY.0, step))
    }

    /// A step on a whole word. The rotation lets high bits reach low ones.
    fn add(&mut self, word: impl Into<u64>) {
        self.0 = (self.0 ^ word.into())
            .wrapping_mul(Self::PRIME)
            .rotate_left(29);
    }

    fn add_name(&mut self, name: &str) {
        self.add(Self::of(name.as_bytes()).0);
    }
}

/// Ends a list. It is no block's number.
const END: u64 = u64::MAX;

/// The hash of each opcode's name, by discriminant.
static OPCODES: LazyLock<Vec<u64>> = LazyLock::new(|| {
    let mut hashes = Vec::new();
    for &opcode in Opcode::all() {
        hashes.resize(hashes.len().max(opcode as usize + 1), 0);
        hashes[opcode as usize] = Hash::of(opcode.to_string().as_bytes()).0;
    }
    hashes
});

/// Leaves out what a JIT changes from run to run: constants, addresses, and the names and numbers
/// of the function and its callees. The three parts tell the user what changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Fingerprint {
    pub signature: u64,
    pub control_flow: u64,
    pub instructions: u64,
}

impl Fingerprint {
    pub fn of(func: &Function, meter: &mut Meter) -> Result<Self, Exhausted> {
        let [mut signature, mut control_flow, mut instructions] = [Hash::EMPTY; 3];
        for list in [&func.signature.params, &func.signature.returns] {
            for param in list {
                signature.add_name(&param.value_type.to_string());
            }
            signature.add(END);
        }
        let (opcodes, mut read) = (OPCODES.as_slice(), 0);
        for block in func.layout.blocks() {
            control_flow.add(block.as_u32());
            for call in branches(func, block) {
                control_flow.add(call.block(&func.dfg.value_lists).as_u32());
            }
            control_flow.add(END);
            for inst in func.layout.block_insts(block) {
                charge_batch(read, meter)?;
                read += 1;
                let data = &func.dfg.insts[inst];
                instructions.add(opcodes[data.opcode() as usize]);
                // A reversed comparison reverses a branch's counts.
                if let Some(condition) = data.cond_code() {
                    instructions.add_name(condition.to_static_str());
                } else if let Some(condition) = data.fp_cond_code() {
                    instructions.add_name(&condition.to_string());
                }
            }
        }
        Ok(Self {
            signature: signature.0,
            control_flow: control_flow.0,
            instructions: instructions.0,
        })
    }

    pub fn check(self, actual: Self) -> Result<(), ProfileError> {
        if actual.signature != self.signature {
            Err(ProfileError::OtherFunction)
        } else if actual.control_flow != self.control_flow {
            Err(ProfileError::StaleControlFlow)
        } else if actual.instructions != self.instructions {
            Err(ProfileError::StaleInstructions)
        } else {
            Ok(())
        }
    }
}
