//! The demo's programs, built into the binary.

/// Why a program is in the demo.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// It is the sort of code that JITs compile.
    Typical,
    /// No placement can make it faster.
    NothingToGain,
    /// Its branches lean in ways that only a profile can tell.
    Biased,
    /// It is the user's.
    Given,
}

#[derive(Clone, Copy)]
pub struct Sample {
    pub name: &'static str,
    pub kind: Kind,
    pub text: &'static str,
}

macro_rules! samples {
    ($($kind:ident: $($name:ident),+;)+) => {
        &[$($(Sample {
            name: stringify!($name),
            kind: Kind::$kind,
            text: include_str!(concat!("../../programs/", stringify!($name), ".toy")),
        }),+),+]
    };
}

pub const SAMPLES: &[Sample] = samples! {
    Typical: query_filter, group_by, image_filter, stencil, matmul, nbody, raytracer,
        edit_distance, interpreter, emulator;
    Biased: market_feed, synthesizer, particles, auto_range;
    NothingToGain: figure1, fibonacci, collatz, mandelbrot;
};
