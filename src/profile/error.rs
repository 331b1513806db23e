//! Why a profile was refused.

use cranelift_codegen::ir::Block;
use std::fmt;

/// Why a profile was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProfileError {
    /// The bytes do not begin as a profile does.
    NotAProfile,
    /// The bytes are in this version of the format, which this release cannot read.
    Version(u32),
    /// The bytes end too early.
    Truncated,
    /// The bytes are not as they were written.
    Corrupt,
    /// The profile is of a function with another signature.
    OtherFunction,
    /// The function's blocks or branches are not those that were profiled.
    StaleControlFlow,
    /// The function's instructions are not those that were profiled.
    StaleInstructions,
    /// The profile counts this block, which the function lacks.
    NoSuchBlock(Block),
    /// The profile counts this branch slot of this block, which the function lacks.
    NoSuchEdge(Block, usize),
}

impl fmt::Display for ProfileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const STALE: &str = "the profile is stale or from another function";
        match self {
            Self::NotAProfile => f.write_str("the data is not a lospre profile"),
            Self::Version(version) => write!(
                f,
                "the profile has format version {version}, and this release reads version {}",
                super::VERSION
            ),
            Self::Truncated => f.write_str("the profile is truncated"),
            Self::Corrupt => f.write_str("the profile is corrupt"),
            Self::OtherFunction => {
                f.write_str("the profile is from another function: the signature differs")
            }
            Self::StaleControlFlow => write!(f, "{STALE}: the blocks or branches differ"),
            Self::StaleInstructions => write!(f, "{STALE}: the instructions differ"),
            Self::NoSuchBlock(block) => {
                write!(f, "the profile counts {block}, which the function lacks")
            }
            Self::NoSuchEdge(block, slot) => write!(
                f,
                "the profile counts branch slot {slot} of {block}, which the function lacks"
            ),
        }
    }
}

impl std::error::Error for ProfileError {}
