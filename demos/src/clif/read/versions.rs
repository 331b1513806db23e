//! What other Cranelifts write that cannot be rewritten, so that an error can name the cause.

use super::words::{number, words};

pub const READ: &str =
    "lospre reads the CLIF of Cranelift 0.133 to 0.138, and the usual forms back to 0.120";

/// Opcodes, types, trap codes and calling conventions that are gone.
const OLDER: &str = "brz brnz br_icmp brif_icmp brff bint bconst bextend breduce ifcmp ffcmp trueif \
    selectif trapif heap_addr heap_load heap_store table_addr jump_table iadd_cin iadd_cout \
    iadd_carry isub_bin isub_bout isub_borrow resumable_trap resumable_trapnz is_null is_invalid \
    null raw_bitcast vselect fmin_pseudo fmax_pseudo b1 b8 b32 b64 r32 r64 unreachable table_oob \
    icall_null bad_sig interrupt heap_misaligned null_reference user0 wasmtime_system_v \
    wasmtime_fastcall wasmtime_apple_aarch64";

/// Settings and processor features of other versions, none of which the stage reads.
const OTHER_SETTINGS: &str = "enable_pcc enable_float enable_atomics enable_safepoints enable_simd \
    enable_jump_tables use_egraphs has_apx";

pub fn is_other_setting(name: &str) -> bool {
    OTHER_SETTINGS.split_whitespace().any(|other| other == name)
}

/// What to add to the reader's `message` about `line`. Damaged punctuation gets nothing.
pub fn advice(line: &str, message: &str) -> Option<String> {
    let is_older = |word: &str| {
        OLDER.split_whitespace().any(|older| older == word)
            || ["mt", "heap", "jt"]
                .iter()
                .any(|kind| number(word, kind).is_some())
    };
    if let Some((_, word)) = words(line).find(|&(_, word)| is_older(word)) {
        return Some(format!("`{word}` is from an older Cranelift; {READ}"));
    }
    if line.contains(" ! ") {
        return Some(format!(
            "facts after `!` are from an older Cranelift; {READ}"
        ));
    }
    // A flag that is not known stands where an operand is due.
    let message = message.to_lowercase();
    let is_unknown_word = [
        "unknown",
        "invalid",
        "expected ssa value",
        "expected global value",
    ]
    .iter()
    .any(|part| message.contains(part));
    is_unknown_word.then(|| format!("it may be from another version: {READ}"))
}
