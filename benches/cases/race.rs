//! Runs versions of one function against each other.

use crate::common::{median, rotation};
use anyhow::{Result, ensure};
use cranelift_codegen::CompiledCode;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{Module, default_libcall_names};

/// Where code lies changes its speed by up to a fifth, so each version runs from several places.
const COPIES: usize = 8;
const COPY_STRIDE: usize = 16;
const WORDS: usize = 6 << 10;

type Memory = [u64; WORDS];
type Callback = extern "C" fn(&mut Memory, u64) -> u64;
type Entry = extern "C" fn(&mut Memory, u64, u64, u64, Callback) -> u64;

/// How many times as fast as the first version each version is: the median over the rounds.
pub fn speedups(
    versions: &[CompiledCode],
    isa: &OwnedTargetIsa,
    rounds: usize,
) -> Result<Vec<f64>> {
    let mut module = JITModule::new(JITBuilder::with_isa(isa.clone(), default_libcall_names()));
    let loaded = versions.iter().map(|code| load(&mut module, code));
    let entries = loaded.collect::<Result<Vec<_>>>()?;
    let outcome = |copies: &Vec<Entry>| {
        let mut memory = fresh_memory();
        (call(copies[0], &mut memory), memory)
    };
    let expected = outcome(&entries[0]);
    ensure!(
        entries.iter().all(|copies| outcome(copies) == expected),
        "the versions differ in their result or their memory"
    );
    let mut memory = fresh_memory();
    let mut seconds = vec![vec![0.0; versions.len()]; rounds];
    for (round, seconds) in seconds.iter_mut().enumerate() {
        for version in rotation(versions.len(), round / COPIES) {
            let entry = entries[version][round % COPIES];
            let start = thread_seconds();
            call(entry, &mut memory);
            seconds[version] = thread_seconds() - start;
        }
    }
    let speedup = |version| median(seconds.iter().map(|round| round[0] / round[version]));
    Ok((0..versions.len()).map(speedup).collect())
}

/// The code stays mapped when the module is dropped.
fn load(module: &mut JITModule, code: &CompiledCode) -> Result<Vec<Entry>> {
    ensure!(code.buffer.relocs().is_empty(), "the code has relocations");
    let copy = |index: usize| {
        let offset = (index * COPY_STRIDE).next_multiple_of(code.buffer.alignment as usize);
        let bytes = [&vec![0; offset], code.code_buffer()].concat();
        let id = module.declare_anonymous_function(&module.make_signature())?;
        module.define_function_bytes(id, (COPIES * COPY_STRIDE) as u64, &bytes, &[])?;
        module.finalize_definitions()?;
        let start = module.get_finalized_function(id).wrapping_add(offset);
        // SAFETY: every case has this signature and touches only the memory that it is given.
        Ok(unsafe { std::mem::transmute::<*const u8, Entry>(start) })
    };
    (0..COPIES).map(copy).collect()
}

/// Wall time will not do: on a busy machine, time slices can fall in step with the rounds.
fn thread_seconds() -> f64 {
    let mut now = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `now` is valid for the call.
    let status = unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut now) };
    assert_eq!(status, 0, "this system has no clock for a thread's time");
    now.tv_sec as f64 + now.tv_nsec as f64 * 1e-9
}

fn call(entry: Entry, memory: &mut Memory) -> u64 {
    entry(memory, 400_000, 1_000_003, 77, callback)
}

/// No word is zero, and none is a subnormal float, which would be slow.
fn fresh_memory() -> Box<Memory> {
    Box::new(std::array::from_fn(|index| word(index as u64)))
}

fn word(seed: u64) -> u64 {
    (seed as f64 + 1.5).to_bits()
}

/// Changes the words that the cases load after a call.
extern "C" fn callback(memory: &mut Memory, x: u64) -> u64 {
    memory[0] = word(x);
    memory[11] = word(x + 1);
    x
}
