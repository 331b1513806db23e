//! What a function under test can see and do, whichever way it is run.
//!
//! Every function is `fn(m, n, a, b, callback) -> u64`. `m` points at 48 KiB of non-zero words,
//! followed by a guard page, and `callback(m, x)` writes to the first two of its three areas.

use cranelift_codegen::ir::{ExceptionTag, SourceLoc, TrapCode};
use std::sync::LazyLock;

pub const MEMORY_SIZE: usize = 48 << 10;
/// Where the memory of each alias region starts.
pub const AREAS: [usize; 3] = [0, 16 << 10, 32 << 10];
/// The area that nothing writes.
pub const CONSTANT_AREA: usize = 2;
/// The area of the object that every call moves, as a copying collector would.
pub const OBJECT_AREA: usize = 1;
/// The word that holds the object's offset.
pub const OBJECT_OFFSET_AT: usize = 256;
/// The argument for which the callback throws.
pub const THROW: u64 = 0xdead_0000_beef;

/// Second arguments for which the callback is another function: one that changes the word that its
/// first argument points to, a pure one, and one that only reads. The last two have names too.
pub const LENT: u64 = THROW + 1;
pub const PURE: (&str, u64) = ("pure", THROW + 2);
pub const READING: (&str, u64) = ("reading", THROW + 3);

/// A symbol for an address in the first area.
pub const SYMBOL: &str = "record";
pub const SYMBOL_AT: usize = 3072 - 64;

/// The code of the loads and stores that do not fault with the default one.
pub const CUSTOM_FAULT: TrapCode = TrapCode::unwrap_user(3);

/// Pairs of offsets in the constant area: the first of each leads nowhere, and the second to a word.
pub const PAYLOADS_AT: usize = AREAS[CONSTANT_AREA] + 1024;
pub const PAYLOADS: usize = 32;
const WILD_OFFSET: u64 = 1 << 46;

const OBJECT_SIZE: usize = 32;
const OBJECT_HOMES: [usize; 2] = [AREAS[OBJECT_AREA] + 256, AREAS[OBJECT_AREA] + 512];

pub static INITIAL_MEMORY: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut rng = fastrand::Rng::with_seed(1);
    let words = (0..MEMORY_SIZE / 8).map(|_| rng.u64(..) >> rng.u32(..56) | 0x41);
    let mut memory: Vec<u8> = words.flat_map(u64::to_le_bytes).collect();
    set_word(&mut memory, OBJECT_OFFSET_AT, OBJECT_HOMES[0] as u64);
    for at in (PAYLOADS_AT..).step_by(16).take(PAYLOADS) {
        set_word(&mut memory, at, WILD_OFFSET);
        set_word(&mut memory, at + 8, AREAS[CONSTANT_AREA] as u64);
    }
    super::writer::set_words(&mut memory, false);
    memory
});

#[derive(Clone, Copy, Debug)]
pub struct Input {
    pub n: u64,
    pub a: u64,
    pub b: u64,
}

impl Input {
    /// A short trip count, and operands that now and then make a check or a division fail.
    pub fn random(rng: &mut fastrand::Rng) -> Self {
        let mut operand = || match rng.u8(..16) {
            0 => 0,
            1 => u64::MAX,
            2 => 1 << 63,
            3..=7 => rng.u64(1..64),
            _ => rng.u64(..) >> rng.u32(..48),
        };
        let (mut a, mut b) = (operand(), operand());
        if rng.u8(..16) == 0 {
            // A signed division overflows, at one width or another.
            (a, b) = (
                1 << rng.choice([7, 15, 31, 63, 63, 63]).expect("not empty"),
                u64::MAX,
            );
        }
        Self {
            n: rng.u64(..5),
            a,
            b,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    Returned(u64),
    Trapped(TrapCode, SourceLoc),
    /// A load or store that may trap did.
    Faulted(TrapCode, SourceLoc),
    /// An exception left the function.
    Unwound,
    /// It is in a loop that changes nothing.
    Endless,
    /// It did something that has no meaning, such as a `notrap` load through null.
    Undefined(String),
}

/// All that is observable of one run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub ending: Ending,
    /// The callback's argument in each call.
    pub calls: Vec<u64>,
    /// The offset and value of each word that differs from the initial memory.
    pub written: Vec<(usize, u64)>,
}

impl Outcome {
    pub fn new(ending: Ending, calls: Vec<u64>, memory: &[u8]) -> Self {
        const CHUNK: usize = 512;
        let initial = &INITIAL_MEMORY[..];
        let written = (0..MEMORY_SIZE)
            .step_by(CHUNK)
            .filter(|&at| memory[at..at + CHUNK] != initial[at..at + CHUNK])
            .flat_map(|at| (at..at + CHUNK).step_by(8))
            .map(|at| (at, word(memory, at)))
            .filter(|&(at, value)| value != word(initial, at))
            .collect();
        Self {
            ending,
            calls,
            written,
        }
    }
}

/// What the callback did.
pub struct Reply {
    /// Its result, or the exception's payload.
    pub value: u64,
    pub thrown: Option<ExceptionTag>,
    /// What to add to each reference that the call's stack map names.
    pub object_moved_by: u64,
}

/// The callback's result if `argument` makes it a helper. `first` is its first argument, and `seen`
/// gives the bytes from that address on.
pub fn helper<'a>(
    first: u64,
    argument: u64,
    seen: impl FnOnce(usize) -> &'a mut [u8],
) -> Option<u64> {
    Some(if argument == LENT {
        let lent = seen(8);
        set_word(lent, 0, word(lent, 0).rotate_left(9) ^ 5);
        word(lent, 0)
    } else if argument == PURE.1 {
        first.wrapping_mul(0x2545_f491_4f6c_dd1d) >> 7
    } else if argument == READING.1 {
        let memory = seen(MEMORY_SIZE);
        word(memory, 0) ^ word(memory, SYMBOL_AT + 64).wrapping_add(word(memory, SYMBOL_AT + 72))
    } else {
        return None;
    })
}

pub fn callback(memory: &mut [u8], calls: &mut Vec<u64>, argument: u64) -> Reply {
    calls.push(argument);
    let seen = word(memory, 0) ^ word(memory, AREAS[1]);
    let value = (seen ^ argument).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 9;
    for at in [0, 8, 16, 88, AREAS[1], AREAS[1] + 8] {
        set_word(memory, at, word(memory, at).wrapping_add(value) | 0x41);
    }
    let (from, to) = (
        OBJECT_HOMES[(calls.len() + 1) % 2],
        OBJECT_HOMES[calls.len() % 2],
    );
    memory.copy_within(from..from + OBJECT_SIZE, to);
    memory[from..from + OBJECT_SIZE].fill(0x5a);
    set_word(memory, OBJECT_OFFSET_AT, to as u64);
    Reply {
        value,
        thrown: (argument == THROW).then(|| ExceptionTag::from_u32(value as u32 & 1)),
        object_moved_by: (to as u64).wrapping_sub(from as u64),
    }
}

pub fn word(memory: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(memory[at..at + 8].try_into().expect("eight bytes"))
}

pub fn set_word(memory: &mut [u8], at: usize, value: u64) {
    memory[at..at + 8].copy_from_slice(&value.to_le_bytes());
}
