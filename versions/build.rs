//! Tells the source tree which Cranelift this package is for, from the package's name.

/// The Cranelift of the package `lospre`, which sets nothing and so needs no build script.
const MAIN: u32 = 135;

fn main() {
    let minor = env!("CARGO_PKG_NAME").strip_prefix("lospre-cranelift-");
    let minor: u32 = (minor.and_then(|minor| minor.parse().ok()))
        .expect("the package's name ends in Cranelift's minor version");
    for version in minor..MAIN {
        println!("cargo::rustc-cfg=cranelift_until=\"{version}\"");
    }
    for version in MAIN + 1..=minor {
        println!("cargo::rustc-cfg=cranelift_since=\"{version}\"");
    }
    println!("cargo::rerun-if-changed=build.rs");
}
