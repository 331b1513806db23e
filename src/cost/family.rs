//! The kinds of machine that the costs tell apart.

use cranelift_codegen::isa::TargetIsa;
use target_lexicon::Architecture;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    X64,
    Aarch64,
    S390x,
    /// riscv64, and whatever else has plain addressing and many registers.
    Risc,
}

impl Family {
    pub(super) fn of(isa: &dyn TargetIsa) -> Self {
        match isa.triple().architecture {
            Architecture::X86_64 => Self::X64,
            Architecture::Aarch64(_) => Self::Aarch64,
            Architecture::S390x => Self::S390x,
            _ => Self::Risc,
        }
    }
}
