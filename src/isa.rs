//! Copies of the embedder's ISA, such as the twin that lowers without placing instructions afresh.

use crate::Error;
use cranelift_codegen::isa::{self, OwnedTargetIsa, TargetIsa};
use cranelift_codegen::settings::{self, Configurable};
use std::fmt::Display;

/// A shared flag's name and value.
type Change = (&'static str, &'static str);

#[cfg(any(feature = "module", cranelift_since = "137"))]
pub(crate) const WITH_EGRAPH: Change = ("opt_level", "speed");
pub(crate) const WITHOUT_EGRAPH: Change = ("opt_level", "none");
pub(crate) const WITHOUT_CANONICAL_NANS: Change = ("enable_nan_canonicalization", "false");

/// A copy of `isa` with the e-graph off, and with NaN canonicalisation off because it has run.
pub(crate) fn lowering_twin(isa: &dyn TargetIsa) -> Result<OwnedTargetIsa, Error> {
    variant(isa, &[WITHOUT_EGRAPH, WITHOUT_CANONICAL_NANS])
}

/// A copy of `isa` with `changes`.
pub(crate) fn variant(isa: &dyn TargetIsa, changes: &[Change]) -> Result<OwnedTargetIsa, Error> {
    let mut shared = settings::builder();
    copy_flags(isa.flags().iter(), &mut shared)?;
    for (name, value) in changes {
        shared.set(name, value).map_err(refused)?;
    }
    let mut builder = isa::lookup(isa.triple().clone()).map_err(refused)?;
    copy_flags(isa.isa_flags(), &mut builder)?;
    builder
        .finish(settings::Flags::new(shared))
        .map_err(refused)
}

/// Whether the embedder lets work be hoisted. By name, because Cranelift 0.135.0 lacks the flag.
pub(crate) fn permits_speculation(isa: &dyn TargetIsa) -> bool {
    !isa.flags()
        .iter()
        .any(|flag| flag.name == "enable_licm" && flag.as_bool() == Some(false))
}

fn copy_flags(
    flags: impl IntoIterator<Item = settings::Value>,
    builder: &mut impl Configurable,
) -> Result<(), Error> {
    flags
        .into_iter()
        .try_for_each(|flag| builder.set(flag.name, &flag.value_string()))
        .map_err(refused)
}

fn refused(reason: impl Display) -> Error {
    Error::Isa(reason.to_string())
}
