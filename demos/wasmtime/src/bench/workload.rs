//! A program with its inputs, and one repeatable run of it.

use crate::wasi::Command;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;
use wasmtime::error::Context;
use wasmtime::{Result, ensure};
use wasmtime_wasi::p2::pipe::MemoryOutputPipe;
use wasmtime_wasi::{Deterministic, FsPerms, HostMonotonicClock, HostWallClock, WasiCtxBuilder};

pub const STREAMS: [&str; 2] = ["stdout", "stderr"];
const STREAM_LIMIT: usize = 1 << 30;

pub struct Workload {
    pub name: String,
    pub module: PathBuf,
    /// The folder whose copy is the program's current one.
    pub inputs: PathBuf,
    pub args: Vec<String>,
    /// For each of [`STREAMS`], the file that holds what it must print.
    pub expected: [Option<PathBuf>; 2],
}

/// All that a run leaves behind.
pub struct Output {
    streams: [Vec<u8>; 2],
    files: BTreeMap<PathBuf, Vec<u8>>,
}

impl Workload {
    /// Runs the program in a copy of its folder, with clocks and random numbers that repeat.
    pub fn run(&self, command: &Command) -> Result<(Duration, Output)> {
        let folder = tempfile::tempdir()?;
        for file in files_under(&self.inputs)? {
            if self.inputs.join(&file) != self.module {
                let copy = folder.path().join(&file);
                fs::create_dir_all(copy.parent().unwrap_or(folder.path()))?;
                fs::copy(self.inputs.join(file), copy)?;
            }
        }
        let pipes = STREAMS.map(|_| MemoryOutputPipe::new(STREAM_LIMIT));
        let random = || Deterministic::new((0..=250).collect());
        let exit = command.run(
            WasiCtxBuilder::new()
                .arg(&self.name)
                .args(&self.args)
                .stdout(pipes[0].clone())
                .stderr(pipes[1].clone())
                .wall_clock(TickingClock::default())
                .monotonic_clock(TickingClock::default())
                .secure_random(random())
                .insecure_random(random())
                .insecure_random_seed(0)
                .preopened_dir(folder.path(), ".", FsPerms::ReadWrite)?,
        )?;
        let streams = pipes.map(|pipe| pipe.contents().to_vec());
        ensure!(
            exit.status == 0,
            "exit status {}: {}",
            exit.status,
            String::from_utf8_lossy(&streams[1]).trim_end()
        );
        let mut files = BTreeMap::new();
        for file in files_under(folder.path())? {
            files.insert(file.clone(), fs::read(folder.path().join(file))?);
        }
        Ok((exit.time, Output { streams, files }))
    }

    pub fn ensure_expected(&self, output: &Output) -> Result<()> {
        for (path, printed) in self.expected.iter().zip(&output.streams) {
            let Some(path) = path else { continue };
            let expected = fs::read(path)?;
            let (expected, printed) = (
                String::from_utf8_lossy(&expected),
                String::from_utf8_lossy(printed),
            );
            ensure!(
                expected.lines().eq(printed.lines()),
                "the output differs from {}",
                path.display()
            );
        }
        Ok(())
    }
}

impl Output {
    /// The name of a stream or file in which two outputs differ.
    pub fn difference(&self, other: &Self) -> Option<String> {
        if let Some(stream) = (0..STREAMS.len()).find(|&i| self.streams[i] != other.streams[i]) {
            return Some(STREAMS[stream].to_owned());
        }
        let mut paths = self.files.keys().chain(other.files.keys());
        let path = paths.find(|&path| self.files.get(path) != other.files.get(path))?;
        Some(path.display().to_string())
    }
}

/// The files at any depth below `root`, relative to it and sorted. Links to folders are skipped.
pub fn files_under(root: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    let mut folders = vec![root.to_owned()];
    while let Some(folder) = folders.pop() {
        let entries =
            fs::read_dir(&folder).with_context(|| format!("cannot read {}", folder.display()))?;
        for entry in entries {
            let entry = entry?;
            let path = entry.path();
            if entry.file_type()?.is_dir() {
                folders.push(path);
            } else if path.is_file() {
                files.push(path.strip_prefix(root)?.to_owned());
            }
        }
    }
    files.sort();
    Ok(files)
}

/// Advances by a millisecond whenever it is read, so that a program that prints times repeats.
#[derive(Default)]
struct TickingClock(Cell<u64>);

impl HostMonotonicClock for TickingClock {
    fn resolution(&self) -> u64 {
        1_000_000
    }

    fn now(&self) -> u64 {
        let step = HostMonotonicClock::resolution(self);
        self.0.set(self.0.get() + step);
        self.0.get()
    }
}

impl HostWallClock for TickingClock {
    fn resolution(&self) -> Duration {
        Duration::from_nanos(HostMonotonicClock::resolution(self))
    }

    fn now(&self) -> Duration {
        Duration::from_nanos(HostMonotonicClock::now(self))
    }
}
