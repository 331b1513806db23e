//! Why a call failed.

use crate::ProfileError;
use cranelift_codegen::CodegenError;
use std::fmt;

/// Why a call failed. Running out of budget is no error: see [`Stop`](crate::Stop).
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// The ISA could not be rebuilt without the e-graph, for this reason.
    Isa(String),
    /// Cranelift refused the function.
    Codegen(CodegenError),
    /// The profile does not fit the function, which is unchanged.
    Profile(ProfileError),
    /// The module's ISA has this setting, and would redo work that is already done.
    ModuleIsa(&'static str),
    /// The module refused the definition.
    #[cfg(feature = "module")]
    Module(Box<cranelift_module::ModuleError>),
    /// The module cannot be wrapped, because of this about its ISA.
    #[cfg(feature = "module")]
    Wrap(&'static str),
    /// Options for every function hold a profile, which fits only one.
    #[cfg(cranelift_since = "137")]
    SharedProfile,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Isa(reason) => write!(f, "cannot build the lowering ISA: {reason}"),
            Self::Codegen(CodegenError::Verifier(errors)) => {
                write!(f, "the function fails Cranelift's verifier:\n{errors}")
            }
            Self::Codegen(error) => write!(f, "Cranelift refused the function: {error}"),
            Self::Profile(error) => error.fmt(f),
            Self::ModuleIsa(setting) => write!(
                f,
                "the module's ISA {setting}; build the module with `Stage::lowering_isa()`"
            ),
            #[cfg(feature = "module")]
            Self::Module(error) => write!(f, "the module refused the function: {error}"),
            #[cfg(feature = "module")]
            Self::Wrap(reason) => write!(
                f,
                "the module's ISA {reason}. Build the module with `stage.lowering_isa()`, and wrap \
                 it with `OptimizingModule::with_stage(module, stage)`"
            ),
            #[cfg(cranelift_since = "137")]
            Self::SharedProfile => f.write_str(
                "a profile fits one function, not all that an ISA compiles; \
                 pass it to `Stage::optimize`",
            ),
        }
    }
}

// The message already holds the cause, so there is no `source` to print it twice.
impl std::error::Error for Error {}

impl From<ProfileError> for Error {
    fn from(error: ProfileError) -> Self {
        Self::Profile(error)
    }
}

impl From<CodegenError> for Error {
    fn from(error: CodegenError) -> Self {
        Self::Codegen(error)
    }
}
