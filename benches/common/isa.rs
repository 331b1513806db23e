//! ISAs to measure with. The verifier is always off.

use anyhow::{Result, anyhow};
use cranelift_codegen::isa::{Builder, OwnedTargetIsa};
use cranelift_codegen::settings::{self, Configurable, Flags};

/// This machine with Cranelift's default settings.
pub fn host(opt_level: &str) -> Result<OwnedTargetIsa> {
    let target = cranelift_native::builder().map_err(|reason| anyhow!(reason))?;
    build(&target, &Flags::new(settings::builder()), opt_level)
}

pub fn build(target: &Builder, flags: &Flags, opt_level: &str) -> Result<OwnedTargetIsa> {
    let mut shared = settings::builder();
    for flag in flags.iter() {
        shared.set(flag.name, &flag.value_string())?;
    }
    shared.set("opt_level", opt_level)?;
    shared.set("enable_verifier", "false")?;
    Ok(target.finish(Flags::new(shared))?)
}
