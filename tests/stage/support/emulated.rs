//! Runs aarch64 code in the tests' world under qemu, with real traps, stack maps and exceptions.

use super::code_tables;
use super::emulated_stub::{self as stub, CODE, MEMORY, STATE};
use super::world::{self, Ending, INITIAL_MEMORY, Input, Outcome};
use anyhow::{Context as _, Result, ensure};
use cranelift_codegen::CompiledCode;
use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::time::Duration;
use tempfile::NamedTempFile;

/// Reaching either address raises a signal, which is how the code returns and calls back.
const RETURNED: u64 = stub::UNDEFINED;
const CALLBACK: u64 = stub::UNDEFINED + 4;

/// Where a `ucontext_t` holds x0 to x30, the stack pointer and the program counter.
const REGISTERS_OFFSET: u64 = 184;
const LINK_REGISTER: u64 = 30;
const STACK_POINTER: u64 = 31;
const PROGRAM_COUNTER: u64 = 32;
const CALLER_SAVED: std::ops::Range<u64> = 0..18;

/// A run takes microseconds. This only turns code that hangs into a failure with a seed.
const PATIENCE: Duration = Duration::from_secs(30);

/// A qemu process, stopped at a signal.
pub struct Emulator {
    process: Child,
    socket: UnixStream,
    state: Vec<u8>,
}

impl Emulator {
    pub fn start() -> Result<Self> {
        let mut program = NamedTempFile::new()?;
        program.write_all(&stub::executable())?;
        fs::set_permissions(&program, Permissions::from_mode(0o700))?;
        let (socket, far_end) = UnixStream::pair()?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let process = Command::new("qemu-aarch64")
            // A core without SVE, whose registers would swell the signal's frame.
            .args(["-cpu", "neoverse-n1"])
            .arg(program.path())
            .stdin(OwnedFd::from(far_end))
            .spawn()
            .context("cannot start `qemu-aarch64`, which Debian has in the package `qemu-user`")?;
        let mut emulator = Self {
            process,
            socket,
            state: vec![0; stub::STATE_SIZE],
        };
        emulator.await_signal()?;
        Ok(emulator)
    }

    /// Runs `code` on each input. The evaluator must have shown that none of them is endless.
    /// After an error the emulator is of no more use.
    pub fn run(&mut self, code: &CompiledCode, inputs: &[Input]) -> Result<Vec<Outcome>> {
        let mut unsent = code_tables::linked(code, CALLBACK, MEMORY);
        ensure!(unsent.len() <= stub::CODE_SIZE, "the code is too large");
        let run = |&input| {
            let outcome = self.run_once(code, &std::mem::take(&mut unsent), input);
            outcome.with_context(|| format!("on {input:?}"))
        };
        inputs.iter().map(run).collect()
    }

    fn run_once(&mut self, code: &CompiledCode, text: &[u8], input: Input) -> Result<Outcome> {
        self.memory().copy_from_slice(&INITIAL_MEMORY);
        for (register, value) in (0..).zip([MEMORY, input.n, input.a, input.b, CALLBACK]) {
            self.set_register(register, value);
        }
        self.set_register(LINK_REGISTER, RETURNED);
        self.set_register(STACK_POINTER, stub::STACK_TOP);
        self.resume(CODE, text)?;
        let mut calls = Vec::new();
        let ending = loop {
            match self.register(PROGRAM_COUNTER) {
                RETURNED => break Ending::Returned(self.register(0)),
                CALLBACK => match self.callback(code, &mut calls)? {
                    Some(offset) => self.resume(CODE + u64::from(offset), &[])?,
                    None => break Ending::Unwound,
                },
                at => break code_tables::trap_at(code, at.wrapping_sub(CODE)),
            }
        };
        Ok(Outcome::new(ending, calls, self.memory()))
    }

    /// Gives the offset at which the code goes on, unless an exception leaves it.
    fn callback(&mut self, code: &CompiledCode, calls: &mut Vec<u64>) -> Result<Option<u32>> {
        let (first, argument) = (self.register(0), self.register(1));
        let site = (self.register(LINK_REGISTER) - CODE) as u32;
        let state = &mut self.state[..];
        let seen = move |_| &mut { state }[(first - STATE) as usize..];
        if let Some(result) = world::helper(first, argument, seen) {
            self.set_register(0, result);
            return Ok(Some(site));
        }
        ensure!(first == MEMORY, "a call lost its first argument");
        let reply = world::callback(self.memory(), calls, argument);
        for offset in code_tables::references(code, site) {
            let at = self.register(STACK_POINTER) + u64::from(offset);
            self.set_word(at, self.word(at).wrapping_add(reply.object_moved_by));
        }
        // A real callee may leave anything in these.
        for register in CALLER_SAVED {
            self.set_register(register, u64::MAX - register);
        }
        self.set_register(0, reply.value);
        Ok(match reply.thrown {
            Some(thrown) => code_tables::handler(code, site, thrown),
            None => Some(site),
        })
    }

    /// Runs from `address` to the next signal, with `text` as the code unless it is empty.
    fn resume(&mut self, address: u64, text: &[u8]) -> Result<()> {
        self.set_register(PROGRAM_COUNTER, address);
        self.set_word(stub::CODE_LENGTH_AT, text.len() as u64);
        let sent = self.socket.write_all(&[&self.state, text].concat());
        sent.context("qemu has ended")?;
        self.await_signal()
    }

    fn await_signal(&mut self) -> Result<()> {
        let received = self.socket.read_exact(&mut self.state);
        received.context("qemu has ended, or the code hangs")
    }

    fn memory(&mut self) -> &mut [u8] {
        &mut self.state[(MEMORY - STATE) as usize..]
    }

    fn word(&self, address: u64) -> u64 {
        world::word(&self.state, (address - STATE) as usize)
    }

    fn set_word(&mut self, address: u64, value: u64) {
        world::set_word(&mut self.state, (address - STATE) as usize, value);
    }

    fn register_address(&self, register: u64) -> u64 {
        self.word(stub::CONTEXT_AT) + REGISTERS_OFFSET + 8 * register
    }

    fn register(&self, register: u64) -> u64 {
        self.word(self.register_address(register))
    }

    fn set_register(&mut self, register: u64, value: u64) {
        self.set_word(self.register_address(register), value);
    }
}

impl Drop for Emulator {
    fn drop(&mut self) {
        // Both fail only if the process is already gone.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
