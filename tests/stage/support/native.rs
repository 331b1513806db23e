//! Runs machine code in the tests' world, with real traps, stack maps and exceptions.

use super::code_tables;
use super::signals::call_catching_traps;
use super::world::{self, Ending, INITIAL_MEMORY, Input, MEMORY_SIZE, Outcome};
use cranelift_codegen::CompiledCode;
use std::arch::naked_asm;
use std::cell::Cell;

const CODE_SIZE: usize = 1 << 20;
const PAGE_SIZE: usize = 4096;
const MAPPING_SIZE: usize = CODE_SIZE + MEMORY_SIZE + PAGE_SIZE;

/// One mapping: room for a function's code, the world's memory, and a guard page.
pub struct Sandbox {
    mapping: *mut u8,
}

/// What the callback needs to know about the run in progress.
struct Activation<'a> {
    code: &'a CompiledCode,
    start: u64,
    calls: Vec<u64>,
}

thread_local! {
    static ACTIVATION: Cell<*mut ()> = const { Cell::new(std::ptr::null_mut()) };
}

impl Sandbox {
    pub fn new() -> Self {
        let access = libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC;
        let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: this maps fresh memory, and protects its last page.
        unsafe {
            let mapping = libc::mmap(std::ptr::null_mut(), MAPPING_SIZE, access, kind, -1, 0);
            assert_ne!(mapping, libc::MAP_FAILED, "cannot map executable memory");
            let guard = mapping.byte_add(MAPPING_SIZE - PAGE_SIZE);
            assert_eq!(libc::mprotect(guard, PAGE_SIZE, libc::PROT_NONE), 0);
            Self {
                mapping: mapping.cast(),
            }
        }
    }

    /// Runs `code` on each input. The evaluator must have shown that none of them is endless.
    pub fn run(&mut self, code: &CompiledCode, inputs: &[Input]) -> Vec<Outcome> {
        let text = code_tables::linked(
            code,
            address_of(callback_entry),
            self.mapping as u64 + CODE_SIZE as u64,
        );
        self.bytes()[..CODE_SIZE][..text.len()].copy_from_slice(&text);
        inputs
            .iter()
            .map(|&input| self.run_once(code, input))
            .collect()
    }

    fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the mapping is this sandbox's own, and all but the guard page is accessible.
        unsafe { std::slice::from_raw_parts_mut(self.mapping, CODE_SIZE + MEMORY_SIZE) }
    }

    fn run_once(&mut self, code: &CompiledCode, input: Input) -> Outcome {
        self.bytes()[CODE_SIZE..].copy_from_slice(&INITIAL_MEMORY);
        let start = self.mapping as u64;
        let mut activation = Activation {
            code,
            start,
            calls: Vec::new(),
        };
        ACTIVATION.set((&raw mut activation).cast());
        let memory = start + CODE_SIZE as u64;
        let args = [
            memory,
            input.n,
            input.a,
            input.b,
            address_of(callback_entry),
        ];
        // SAFETY: the tests' functions have this signature, and reach only the mapping and null.
        let ending = match unsafe { call_catching_traps(self.mapping, args) } {
            Ok(result) => Ending::Returned(result),
            Err(at) if at == address_of(uncaught) => Ending::Unwound,
            Err(at) => code_tables::trap_at(code, at.wrapping_sub(start)),
        };
        Outcome::new(ending, activation.calls, &self.bytes()[CODE_SIZE..])
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        // SAFETY: no code is running in the mapping, and nothing refers to it any more.
        unsafe { libc::munmap(self.mapping.cast(), MAPPING_SIZE) };
    }
}

fn address_of(function: extern "sysv64" fn()) -> u64 {
    function as usize as u64
}

/// Passes `callback` the place of its own return address, as a third argument.
#[unsafe(naked)]
extern "sysv64" fn callback_entry() {
    naked_asm!("mov rdx, rsp", "jmp {}", sym callback)
}

#[unsafe(naked)]
extern "sysv64" fn uncaught() {
    naked_asm!("ud2")
}

/// Throws by returning to the handler, which expects the registers of a normal return.
extern "sysv64" fn callback(memory: *mut u8, argument: u64, return_address: *mut u64) -> u64 {
    // SAFETY: only code under `run_once` calls this, with the world's memory. The caller's frame
    // starts just above the return address, and its stack map gives offsets from there.
    unsafe {
        let seen = |size| std::slice::from_raw_parts_mut(memory, size);
        if let Some(result) = world::helper(memory as u64, argument, seen) {
            return result;
        }
        let activation = &mut *ACTIVATION.get().cast::<Activation>();
        let memory = std::slice::from_raw_parts_mut(memory, MEMORY_SIZE);
        let reply = world::callback(memory, &mut activation.calls, argument);
        let site = (return_address.read() - activation.start) as u32;
        for offset in code_tables::references(activation.code, site) {
            let reference = return_address.add(1).byte_add(offset as usize);
            reference.write(reference.read().wrapping_add(reply.object_moved_by));
        }
        if let Some(thrown) = reply.thrown {
            let handler = code_tables::handler(activation.code, site, thrown);
            let handler = handler.map(|offset| activation.start + u64::from(offset));
            return_address.write_volatile(handler.unwrap_or(address_of(uncaught)));
        }
        reply.value
    }
}
