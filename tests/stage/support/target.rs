//! The ISAs that the tests compile for.

use cranelift_codegen::isa::{self, OwnedTargetIsa};
use cranelift_codegen::settings::{self, Configurable};

/// Changes to the shared flags. Without any, the e-graph and the verifier are on.
pub type Flags<'a> = &'a [(&'a str, &'a str)];

pub const NO_EGRAPH: Flags = &[("opt_level", "none")];
/// For bulk runs: the harness verifies the result once, which is cheaper than after every pass.
pub const NO_VERIFIER: Flags = &[("enable_verifier", "false")];

/// A fixed target, so that placements do not depend on the host.
pub fn x86_64(flags: Flags) -> OwnedTargetIsa {
    named("x86_64-unknown-linux-gnu", &["haswell"], flags)
}

pub fn named(triple: &str, features: &[&str], flags: Flags) -> OwnedTargetIsa {
    let mut builder = isa::lookup_by_name(triple).expect("the backend is built in");
    for feature in features {
        builder.enable(feature).expect("the feature exists");
    }
    finish(&builder, flags)
}

/// The host, where the tests can run its code, and otherwise the fixed target.
pub fn runnable(flags: Flags) -> OwnedTargetIsa {
    match cfg!(all(target_arch = "x86_64", target_os = "linux")) {
        true => finish(
            &cranelift_native::builder().expect("the host is supported"),
            flags,
        ),
        false => x86_64(flags),
    }
}

fn finish(builder: &isa::Builder, flags: Flags) -> OwnedTargetIsa {
    let mut shared = settings::builder();
    for (name, value) in [("opt_level", "speed")].iter().chain(flags) {
        shared.set(name, value).expect("the flag exists");
    }
    builder
        .finish(settings::Flags::new(shared))
        .expect("the flags suit the target")
}
