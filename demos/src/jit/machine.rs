//! Enters compiled code, on a thread whose stack is of a known size.

use super::limits::STACK_MEBIBYTES;
use super::{host, trap};
use crate::lang::vm::{Routine, Slot};
use crate::lang::{Constant, Program};
use anyhow::{Context, Result, ensure};
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::{panic, ptr, thread};

/// More stack below the program's, for the host's routines and the trap handler.
const HOST_STACK_BYTES: usize = 2 << 20;

/// A program's context, through which its code finds everything else. Clones share it.
#[derive(Clone)]
pub struct Image<'p> {
    program: &'p Program,
    slots: Arc<[AtomicU64]>,
    running: Arc<AtomicBool>,
}

impl<'p> Image<'p> {
    pub(super) fn new(program: &'p Program) -> Self {
        let image = Self {
            program,
            slots: (0..program.slot_count).map(|_| AtomicU64::new(0)).collect(),
            running: Arc::default(),
        };
        for routine in Routine::ALL {
            image.set(Slot::routine(routine), host::address(routine));
        }
        image
    }

    pub(super) fn set(&self, slot: Slot, value: u64) {
        self.slots[slot.0].store(value, Ordering::Release);
    }

    /// The address of `_start`, once every function has code.
    fn entry(&self) -> Option<u64> {
        let functions = 0..self.program.functions.len();
        let mut addresses =
            functions.map(|index| self.slots[Slot::function(index).0].load(Ordering::Acquire));
        addresses.try_fold(0, |_, address| (address != 0).then_some(address))
    }
}

/// The right to run programs on the current thread.
pub struct Machine {
    stack_limit: usize,
    /// The limit means nothing on another thread.
    not_send: PhantomData<*const ()>,
}

impl Machine {
    /// Does `work` on a new thread, and waits for it.
    pub fn with<T: Send>(work: impl FnOnce(&mut Self) -> Result<T> + Send) -> Result<T> {
        trap::install_handler();
        let program_stack = STACK_MEBIBYTES << 20;
        let body = || {
            host::reserve_heap()?;
            work(&mut Self {
                stack_limit: stack_position() - program_stack,
                not_send: PhantomData,
            })
        };
        thread::scope(|scope| {
            let builder = thread::Builder::new().stack_size(program_stack + HOST_STACK_BYTES);
            let thread = builder
                .spawn_scoped(scope, body)
                .context("cannot start a thread")?;
            thread
                .join()
                .unwrap_or_else(|payload| panic::resume_unwind(payload))
        })
    }

    /// Runs a program from a fresh heap, and returns what it printed.
    pub fn capture(&mut self, image: &Image, arguments: &[Constant]) -> Result<Vec<u8>> {
        host::capture(|| self.run(image, arguments))
    }

    /// Runs a program from a fresh heap. If it traps, the process ends with a message.
    pub fn run(&mut self, image: &Image, arguments: &[Constant]) -> Result<()> {
        let program = image.program;
        let entry = image.entry().context("a function has not been compiled")?;
        ensure!(
            !image.running.swap(true, Ordering::Acquire),
            "the program is already running"
        );
        host::reset(&program.file);
        image.set(Slot::STACK_LIMIT, self.stack_limit as u64);
        for (slot, bytes) in &program.strings {
            image.set(*slot, host::new_text(bytes));
        }
        for (parameter, argument) in program.parameters.iter().zip(arguments) {
            image.set(parameter.slot, argument.bits());
        }
        let entry = ptr::with_exposed_provenance::<()>(entry as usize);
        // SAFETY: `entry` is the finished code of `_start`, which takes the context in the host's
        // calling convention, and is never freed. Every slot that it reads before writing is set,
        // and no other run shares them. The front end checks types, indices and the stack limit,
        // so the code touches only the context, this thread's heap, and its counters.
        let start: extern "C" fn(*const AtomicU64) = unsafe { std::mem::transmute(entry) };
        start(image.slots.as_ptr());
        image.running.store(false, Ordering::Release);
        Ok(())
    }
}

fn stack_position() -> usize {
    let local = 0_u8;
    ptr::from_ref(std::hint::black_box(&local)).addr()
}
