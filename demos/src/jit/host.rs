//! The routines that compiled code calls: allocation, printing and mathematics.

use super::exit;
use super::limits::HEAP_MEBIBYTES;
use crate::lang::vm::{Routine, WORD};
use anyhow::{Context, Result};
use std::cell::RefCell;
use std::io::{self, Write};

const WORD_BYTES: usize = WORD as usize;
const HEAP_WORDS: usize = (HEAP_MEBIBYTES << 20) / WORD_BYTES;

#[derive(Default)]
struct Host {
    /// Reserved once and never outgrown, so objects do not move. Untouched pages cost nothing.
    heap: Vec<u64>,
    file: String,
    /// Takes the output in place of standard output.
    captured: Option<Vec<u8>>,
}

thread_local! {
    static HOST: RefCell<Host> = RefCell::default();
}

pub fn reserve_heap() -> Result<()> {
    HOST.with_borrow_mut(|host| host.heap.try_reserve_exact(HEAP_WORDS))
        .with_context(|| format!("cannot reserve a heap of {HEAP_MEBIBYTES} MiB"))
}

/// Empties the heap for a run of `file`.
pub fn reset(file: &str) {
    HOST.with_borrow_mut(|host| {
        host.heap.clear();
        file.clone_into(&mut host.file);
    });
}

/// What programs print during `work`.
pub fn capture(work: impl FnOnce() -> Result<()>) -> Result<Vec<u8>> {
    HOST.with_borrow_mut(|host| host.captured = Some(Vec::new()));
    let outcome = work();
    let captured = HOST.with_borrow_mut(|host| host.captured.take());
    outcome.map(|()| captured.unwrap_or_default())
}

pub fn address(routine: Routine) -> u64 {
    let code = match routine {
        Routine::NewRecord => new_record as *const (),
        Routine::NewArray => new_array as *const (),
        Routine::PrintInt => print_int as *const (),
        Routine::PrintFloat => print_float as *const (),
        Routine::PrintBool => print_bool as *const (),
        Routine::PrintText => print_text as *const (),
        Routine::Sin => sin as *const (),
        Routine::Cos => cos as *const (),
        Routine::Exp => exp as *const (),
        Routine::Log => log as *const (),
        Routine::Pow => pow as *const (),
    };
    code.expose_provenance() as u64
}

/// Adds `words` zeroed words to the heap, lets `fill` write them, and returns their address.
fn allocate(words: usize, line: i64, fill: impl FnOnce(&mut [u64])) -> u64 {
    HOST.with_borrow_mut(|Host { heap, file, .. }| {
        let start = heap.len();
        if words > HEAP_WORDS - start {
            exit::fail(format_args!(
                "{file}:{line}: out of memory: the heap is limited to {HEAP_MEBIBYTES} MiB"
            ));
        }
        heap.resize(start + words, 0);
        fill(&mut heap[start..]);
        heap.as_mut_ptr().wrapping_add(start).expose_provenance() as u64
    })
}

pub fn new_text(bytes: &[u8]) -> u64 {
    allocate(1 + bytes.len().div_ceil(WORD_BYTES), 1, |words| {
        words[0] = bytes.len() as u64;
        for (word, chunk) in words[1..].iter_mut().zip(bytes.chunks(WORD_BYTES)) {
            let mut padded = [0; WORD_BYTES];
            padded[..chunk.len()].copy_from_slice(chunk);
            *word = u64::from_ne_bytes(padded);
        }
    })
}

extern "C" fn new_record(words: usize, line: i64) -> u64 {
    // Even a record without fields needs an address of its own, for `==`.
    allocate(words.max(1), line, |_| {})
}

extern "C" fn new_array(length: i64, element_size: usize, line: i64) -> u64 {
    let Ok(length) = usize::try_from(length) else {
        let file = HOST.with_borrow(|host| host.file.clone());
        exit::fail(format_args!(
            "{file}:{line}: the array length {length} is negative"
        ));
    };
    let words = length.saturating_mul(element_size).div_ceil(WORD_BYTES);
    allocate(1 + words, line, |words| words[0] = length as u64)
}

fn print(mut text: Vec<u8>, then: u64) {
    text.push(then as u8);
    let written = HOST.with_borrow_mut(|host| match &mut host.captured {
        Some(captured) => captured.write_all(&text),
        None => io::stdout().write_all(&text),
    });
    match written {
        Ok(()) => {}
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => exit::with_code(0),
        Err(error) => exit::fail(format_args!("cannot write to standard output: {error}")),
    }
}

extern "C" fn print_int(value: i64, then: u64) {
    print(value.to_string().into(), then);
}

extern "C" fn print_float(value: f64, then: u64) {
    print(format!("{value:?}").into(), then);
}

extern "C" fn print_bool(value: u64, then: u64) {
    print((value != 0).to_string().into(), then);
}

extern "C" fn print_text(array: usize, then: u64) {
    let text = HOST.with_borrow(|Host { heap, .. }| {
        let words = &heap[(array - heap.as_ptr().addr()) / WORD_BYTES..];
        let bytes = words[1..].iter().flat_map(|word| word.to_ne_bytes());
        bytes.take(words[0] as usize).collect()
    });
    print(text, then);
}

extern "C" fn sin(x: f64) -> f64 {
    x.sin()
}

extern "C" fn cos(x: f64) -> f64 {
    x.cos()
}

extern "C" fn exp(x: f64) -> f64 {
    x.exp()
}

extern "C" fn log(x: f64) -> f64 {
    x.ln()
}

extern "C" fn pow(x: f64, y: f64) -> f64 {
    x.powf(y)
}
