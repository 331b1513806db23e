//! A new opcode fails the build. A new memory flag would go unnoticed, but for this.

use cranelift_codegen::ir::{MachMemFlags, MemFlagsData};

/// The flags that both the stage and the checker have been taught, besides the trap code and the
/// alias region. Teach them a new one before you add it here.
const KNOWN: &[&str] = &[
    "aligned",
    "readonly",
    "can_move",
    #[cfg(cranelift_since = "138")]
    "volatile",
    "big",
    "little",
];

#[test]
fn every_memory_flag_is_known() {
    // Cranelift has no list of its flags, but it names each one that is set.
    // SAFETY: the type is one `u16`, of which any value is valid.
    let all: MachMemFlags = unsafe { std::mem::transmute(u16::MAX) };
    let names = all.to_string();
    let without_trap_code: Vec<_> = names.split_whitespace().skip(1).collect();
    assert_eq!(without_trap_code, KNOWN);
}

#[test]
fn memory_flags_have_no_new_field() {
    let fields = format!("{:?}", MemFlagsData::new());
    let names: Vec<_> = (fields.split_whitespace())
        .filter_map(|word| word.strip_suffix(':'))
        .collect();
    assert_eq!(names, ["flags", "bits", "region"]);
}
