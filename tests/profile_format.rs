//! Profiles as bytes, and which functions they fit.

use cranelift_codegen::ir::{Block, Function, types};
use lospre::{Counters, Profile, ProfileError};

const FUNCTION: &str = "function u0:1(i64, f32) -> i64 {
        fn0 = u0:2()
    block0(v0: i64, v1: f32):
        v2 = iconst.i64 0x1000
        v3 = icmp slt v0, v2
        brif v3, block1, block2
    block1:
        v4 = fcmp.f32 uno v1, v1
        call fn0()
        jump block2
    block2:
        return v0
    }";

/// `sample()` in version 1. Saved profiles depend on these bytes: never change them.
const VERSION_1: [&str; 10] = [
    "6c6f737072650070",
    "01000000",
    "4a41e119e94452b7",
    "c97849aed27bb821",
    "0a74ecc886f4f519",
    "0300000000000000",
    "0000000000000000e803000000000000",
    "00000000020000000700000000000000",
    "0200000000000000ffffffffffffffff",
    "bf5a4de2befa79c1",
];

fn version_1() -> Vec<u8> {
    let hex = VERSION_1.concat();
    let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
    (0..hex.len()).step_by(2).map(byte).collect()
}

fn edited(old: &str, new: &str) -> Function {
    assert!(FUNCTION.contains(old));
    let functions = cranelift_reader::parse_functions(&FUNCTION.replace(old, new));
    functions.unwrap().remove(0)
}

fn sample() -> Profile {
    let mut profile = Profile::new(&edited("", ""));
    profile.set_block_count(Block::from_u32(2), u64::MAX);
    profile.set_edge_count(Block::from_u32(0), 1, 7);
    profile.set_block_count(Block::from_u32(0), 1000);
    profile
}

#[test]
fn version_1_is_written_and_read() {
    assert_eq!(sample().to_bytes(), version_1());
    assert_eq!(Profile::from_bytes(&version_1()), Ok(sample()));
}

#[test]
fn every_truncation_is_refused() {
    let bytes = version_1();
    for length in 0..bytes.len() {
        assert_eq!(
            Profile::from_bytes(&bytes[..length]),
            Err(ProfileError::Truncated)
        );
    }
}

#[test]
fn every_flipped_bit_is_refused() {
    for bit in 0..8 * version_1().len() {
        let mut bytes = version_1();
        bytes[bit / 8] ^= 1 << (bit % 8);
        let error = Profile::from_bytes(&bytes).unwrap_err();
        match bit / 8 {
            0..8 => assert_eq!(error, ProfileError::NotAProfile),
            8..12 => assert_eq!(error, ProfileError::Version(1 ^ 1 << (bit - 64))),
            // The number of records.
            36..44 => assert!(matches!(
                error,
                ProfileError::Truncated | ProfileError::Corrupt
            )),
            _ => assert_eq!(error, ProfileError::Corrupt),
        }
    }
}

#[test]
fn trailing_bytes_are_refused() {
    let bytes = [version_1(), vec![0]].concat();
    assert_eq!(Profile::from_bytes(&bytes), Err(ProfileError::Corrupt));
}

#[test]
fn a_future_version_is_named() {
    let error = Profile::from_bytes(b"lospre\0p\x02\0\0\0").unwrap_err();
    assert_eq!(
        error.to_string(),
        "the profile has format version 2, and this release reads version 1"
    );
}

#[test]
fn a_changed_function_is_refused_with_the_reason() {
    for (old, new, error) in [
        ("-> i64", "-> i32", ProfileError::OtherFunction),
        (
            "block1, block2",
            "block2, block1",
            ProfileError::StaleControlFlow,
        ),
        ("jump block2", "return v0", ProfileError::StaleControlFlow),
        ("slt", "sge", ProfileError::StaleInstructions),
        ("uno", "ord", ProfileError::StaleInstructions),
        ("call fn0()", "fence", ProfileError::StaleInstructions),
    ] {
        assert_eq!(sample().completed(&edited(old, new)), Err(error), "{new}");
    }
}

#[test]
fn what_varies_between_runs_does_not_make_it_stale() {
    let expected = sample().completed(&edited("", "")).unwrap();
    for (old, new) in [
        ("0x1000", "0x7f00_0000"),
        ("u0:1", "u0:8"),
        ("u0:2", "u0:9"),
        ("v3", "v30"),
    ] {
        assert_eq!(
            sample().completed(&edited(old, new)).as_ref(),
            Ok(&expected)
        );
    }
}

#[test]
fn unfinished_functions_are_left_to_the_verifier() {
    let mut unused_block = edited("", "");
    unused_block.dfg.make_block();
    let mut not_inserted = edited("", "");
    not_inserted
        .layout
        .remove_block_and_insts(Block::from_u32(2));
    let undefined = edited("jump block2", "jump block77");
    for mut func in [
        Function::new(),
        unused_block,
        not_inserted,
        undefined,
        edited("jump block2", ""),
    ] {
        let mut profile = Profile::new(&func);
        if let Some(entry) = func.layout.entry_block() {
            profile.set_block_count(entry, 5);
        }
        assert!(profile.completed(&func).is_ok());
        let original = func.clone();
        let counted = Counters::instrument(&mut func, types::I64).profile();
        assert!(counted.completed(&original).is_ok());
    }
}
