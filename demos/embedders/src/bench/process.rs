//! A process that has compiled one benchmark, and runs it on request.

use super::Benchmark;
use crate::tally::{self, Tally, Watch};
use anyhow::{Context, Result, anyhow};
use probe::Mode;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::time::Duration;
use tempfile::NamedTempFile;

pub struct Process {
    mode: Mode,
    child: Child,
    socket: BufReader<UnixStream>,
    output: NamedTempFile,
    watch: Watch,
}

impl Process {
    pub fn start(benchmark: &Benchmark, mode: Mode) -> Result<Self> {
        Self::start_with(Command::new(&benchmark.executable), benchmark, mode)
    }

    /// `command` ends with the benchmark's executable. This returns when it has compiled.
    pub fn start_with(mut command: Command, benchmark: &Benchmark, mode: Mode) -> Result<Self> {
        let output = NamedTempFile::new()?;
        command
            .args(["--exact", &benchmark.name])
            .current_dir(&benchmark.folder);
        command
            .stdout(output.as_file().try_clone()?)
            .stderr(output.as_file().try_clone()?);
        let watch = Watch::new(&mut command, mode)?;
        let socket = BufReader::new(probe::connect(&mut command)?);
        let child = command.spawn()?;
        // It holds the child's end of the socket, which would hide the child's death.
        drop(command);
        let mut process = Self {
            mode,
            child,
            socket,
            output,
            watch,
        };
        process.reply()?;
        Ok(process)
    }

    pub fn time(&mut self, iterations: u32) -> Result<Duration> {
        let request = format!("{iterations}\n");
        if self.socket.get_mut().write_all(request.as_bytes()).is_err() {
            return Err(self.failure()?);
        }
        Ok(Duration::from_nanos(self.reply()?.trim_end().parse()?))
    }

    pub fn finish(mut self) -> Result<Tally> {
        self.socket.get_ref().shutdown(Shutdown::Write)?;
        if !self.child.wait()?.success() {
            return Err(self.failure()?);
        }
        self.watch.tally().context(tally::describe(self.mode))
    }

    fn reply(&mut self) -> Result<String> {
        let mut line = String::new();
        match self.socket.read_line(&mut line) {
            Ok(1..) => Ok(line),
            _ => Err(self.failure()?),
        }
    }

    fn failure(&mut self) -> Result<anyhow::Error> {
        let (status, mode) = (self.child.wait()?, tally::describe(self.mode));
        let output = fs::read(self.output.path())?;
        let output = String::from_utf8_lossy(&output);
        Ok(anyhow!(
            "{mode}, the benchmark ended early ({status}):\n{output}"
        ))
    }
}
