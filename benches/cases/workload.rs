//! What a case is called with, written as `integers, 0, 77, 1000, callback`.

use anyhow::{Context as _, Error, Result, ensure};
use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

const MOST_ARGUMENTS: usize = 5;
/// Each run of this many words of `integers` holds the numbers from 1 to this.
pub const PERIOD: u64 = 97;
const WORDS: usize = 6 << 10;

pub type Memory = [u64; WORDS];
/// A function with fewer parameters ignores the other registers.
pub type Entry = extern "C" fn(u64, u64, u64, u64, u64) -> u64;

/// Shuffled, but in an order that a branch predictor learns: mispredictions would hide losses.
static INTEGERS: LazyLock<Memory> =
    LazyLock::new(|| std::array::from_fn(|index| index as u64 * 37 % PERIOD + 1));
/// No word is zero, and none is a subnormal float, which would be slow.
static FLOATS: LazyLock<Memory> =
    LazyLock::new(|| std::array::from_fn(|index| float(index as u64)));

#[derive(Clone, Copy, PartialEq)]
pub enum Argument {
    /// The address of the memory, filled with small integers.
    Integers,
    /// The address of the memory, filled with floats.
    Floats,
    Callback,
    Number(u64),
}

#[derive(Clone)]
pub struct Workload(pub Vec<Argument>);

impl Workload {
    pub fn initial_memory(&self) -> &'static Memory {
        match self.0.contains(&Argument::Integers) {
            true => &INTEGERS,
            false => &FLOATS,
        }
    }

    /// Calls `entry` this many times, and gives its last result.
    pub fn run(&self, entry: Entry, memory: &mut Memory, times: u32) -> u64 {
        let address = memory.as_mut_ptr().expose_provenance() as u64;
        let [v0, v1, v2, v3, v4] = std::array::from_fn(|index| match self.0.get(index) {
            Some(Argument::Integers | Argument::Floats) => address,
            Some(Argument::Callback) => (callback as *const ()).expose_provenance() as u64,
            Some(&Argument::Number(number)) => number,
            None => 0,
        });
        (0..times).fold(0, |_, _| entry(v0, v1, v2, v3, v4))
    }
}

impl Default for Workload {
    /// For `tests/cases` and their like.
    fn default() -> Self {
        let [n, a, b] = [400_000, 1_000_003, 77].map(Argument::Number);
        Self(vec![Argument::Floats, n, a, b, Argument::Callback])
    }
}

impl FromStr for Workload {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let argument = |word: &str| match word.trim() {
            "integers" => Ok(Argument::Integers),
            "floats" => Ok(Argument::Floats),
            "callback" => Ok(Argument::Callback),
            word => word.parse().map(Argument::Number).with_context(|| {
                format!("`{word}` is not `integers`, `floats`, `callback` or a number")
            }),
        };
        let arguments: Vec<_> = text.split(',').map(argument).collect::<Result<_>>()?;
        ensure!(
            arguments.len() <= MOST_ARGUMENTS,
            "a call has at most {MOST_ARGUMENTS} arguments"
        );
        Ok(Self(arguments))
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let words = self.0.iter().map(|argument| match argument {
            Argument::Integers => "integers".to_owned(),
            Argument::Floats => "floats".to_owned(),
            Argument::Callback => "callback".to_owned(),
            Argument::Number(number) => number.to_string(),
        });
        formatter.write_str(&Vec::from_iter(words).join(", "))
    }
}

fn float(seed: u64) -> u64 {
    (seed as f64 + 1.5).to_bits()
}

/// Changes the words that the cases load after a call.
extern "C" fn callback(memory: &mut Memory, x: u64) -> u64 {
    memory[0] = float(x);
    memory[11] = float(x + 1);
    x
}
