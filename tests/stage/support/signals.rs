//! Calls generated code so that a trap comes back as a value, on x86-64 Linux.

use std::arch::asm;
use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::sync::Once;

/// Where to go on after a trap, and where the trap was. The assembly below knows the layout.
#[derive(Default)]
#[repr(C)]
struct Recovery {
    stack_pointer: u64,
    resume_at: u64,
    trapped_at: Option<u64>,
}

thread_local! {
    static ACTIVE: Cell<*mut Recovery> = const { Cell::new(std::ptr::null_mut()) };
}

/// Calls `code` with `args`, and gives its result or the address of the instruction that trapped.
///
/// # Safety
/// `code` must be a System V function that is safe to call with `args` and to abandon at a trap.
pub unsafe fn call_catching_traps(code: *const u8, args: [u64; 5]) -> Result<u64, u64> {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(install_handler);
    let mut recovery = Recovery::default();
    let pointer = &raw mut recovery;
    ACTIVE.set(pointer);
    let result: u64;
    // SAFETY: every register is declared clobbered, or saved on the stack and restored at label 2,
    // where the handler resumes with the recorded stack pointer.
    unsafe {
        asm!(
            "push rbx",
            "push rbp",
            "mov [r12], rsp",
            "lea rax, [rip + 2f]",
            "mov [r12 + 8], rax",
            "call r13",
            "2:",
            "pop rbp",
            "pop rbx",
            inout("r12") pointer => _,
            inout("r13") code => _,
            out("r14") _,
            out("r15") _,
            in("rdi") args[0],
            in("rsi") args[1],
            in("rdx") args[2],
            in("rcx") args[3],
            in("r8") args[4],
            out("rax") result,
            clobber_abi("sysv64"),
        );
    }
    ACTIVE.set(std::ptr::null_mut());
    recovery.trapped_at.map_or(Ok(result), Err)
}

fn install_handler() {
    for signal in [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE] {
        // SAFETY: zero is a valid `sigaction`, and the handler has the form that `SA_SIGINFO` needs.
        let status = unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = on_signal as *const () as usize;
            action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
            libc::sigaction(signal, &action, std::ptr::null_mut())
        };
        assert_eq!(status, 0, "cannot handle signal {signal}");
    }
}

extern "C" fn on_signal(signal: c_int, _: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a `ucontext_t`, and `ACTIVE` is null or points into a live frame.
    unsafe {
        let Some(recovery) = ACTIVE.get().as_mut() else {
            // The tests themselves crashed: let the fault recur and end the process.
            libc::signal(signal, libc::SIG_DFL);
            return;
        };
        let registers = &mut (*context.cast::<libc::ucontext_t>()).uc_mcontext.gregs;
        recovery.trapped_at = Some(registers[libc::REG_RIP as usize] as u64);
        registers[libc::REG_RIP as usize] = recovery.resume_at as i64;
        registers[libc::REG_RSP as usize] = recovery.stack_pointer as i64;
    }
}
