//! Turns a trap in compiled code into a message with file and line.
//!
//! The language cannot catch a trap, so the handler has nothing to unwind: it ends the process.

use super::exit::fail;
use super::limits::STACK_MEBIBYTES;
use crate::lang::vm::BAD_INDEX;
use cranelift_codegen::CompiledCode;
use cranelift_codegen::ir::TrapCode;
use std::collections::BTreeMap;
use std::ffi::{c_int, c_void};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{mem, ptr};

struct Site {
    file: Arc<str>,
    line: u32,
    code: TrapCode,
}

/// Every instruction that may trap, by address.
fn sites() -> MutexGuard<'static, BTreeMap<usize, Site>> {
    static SITES: Mutex<BTreeMap<usize, Site>> = Mutex::new(BTreeMap::new());
    SITES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Records the traps of the code at `address`. The prologue's are put down to `header_line`.
pub fn register(address: usize, code: &CompiledCode, file: &str, header_line: u32) {
    let file = Arc::<str>::from(file);
    let locations = code.buffer.get_srclocs_sorted();
    sites().extend(code.buffer.traps().iter().map(|trap| {
        let line = locations
            .get(locations.partition_point(|range| range.end <= trap.offset))
            .filter(|range| range.start <= trap.offset && !range.loc.is_default())
            .map_or(header_line, |range| range.loc.bits());
        let (file, code) = (file.clone(), trap.code);
        (address + trap.offset as usize, Site { file, line, code })
    }));
}

fn describe(code: TrapCode) -> String {
    match code {
        BAD_INDEX => "index out of bounds".into(),
        TrapCode::INTEGER_DIVISION_BY_ZERO => "division by zero".into(),
        TrapCode::INTEGER_OVERFLOW => "the result does not fit in an `int`".into(),
        TrapCode::BAD_CONVERSION_TO_INTEGER => "NaN cannot be converted to an `int`".into(),
        TrapCode::STACK_OVERFLOW => {
            format!("stack overflow: calls nest deeper than {STACK_MEBIBYTES} MiB allow")
        }
        other => format!("trap {other}"),
    }
}

pub fn install_handler() {
    // Cranelift traps with an undefined instruction, or on x86-64 lets the division fault.
    for signal in [libc::SIGILL, libc::SIGFPE] {
        // SAFETY: all zeros is a valid `sigaction`, and `on_signal` has the `SA_SIGINFO` signature.
        unsafe {
            let mut action: libc::sigaction = mem::zeroed();
            action.sa_sigaction = on_signal as *const () as usize;
            action.sa_flags = libc::SA_SIGINFO | libc::SA_RESETHAND;
            libc::sigaction(signal, &action, ptr::null_mut());
        }
    }
}

/// Compiled code holds no lock when it traps, so this may lock, allocate and print.
extern "C" fn on_signal(signal: c_int, _: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes an `SA_SIGINFO` handler the interrupted thread's `ucontext_t`.
    let address = unsafe { program_counter(context.cast()) };
    if let Some(Site { file, line, code }) = sites().get(&address) {
        fail(format_args!("{file}:{line}: {}", describe(*code)));
    }
    // SAFETY: always sound. The signal is not ours, and `SA_RESETHAND` has restored its default.
    unsafe { libc::raise(signal) };
}

/// # Safety
/// `context` must be what the kernel passed to a signal handler that is still running.
unsafe fn program_counter(context: *const libc::ucontext_t) -> usize {
    // SAFETY: by this function's contract, the context and what it points at are valid.
    unsafe {
        let machine = &(*context).uc_mcontext;
        cfg_select! {
            all(target_os = "linux", target_arch = "x86_64") => {
                machine.gregs[libc::REG_RIP as usize] as usize
            }
            all(target_os = "linux", target_arch = "aarch64") => { machine.pc as usize }
            all(target_os = "macos", target_arch = "x86_64") => { (**machine).__ss.__rip as usize }
            all(target_os = "macos", target_arch = "aarch64") => { (**machine).__ss.__pc as usize }
            _ => { compile_error!("the demo JIT needs Linux or macOS, on x86-64 or aarch64") }
        }
    }
}
