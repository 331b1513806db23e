//! A line for each compiled function. It is a file, because tests start processes of their own.

use std::env;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

const PATH: &str = "LOSPRE_PROBE_JOURNAL";

/// What became of one function.
#[derive(Debug, Default, PartialEq)]
pub struct Entry {
    /// From CLIF to machine code.
    pub time: Duration,
    /// Whether the stage saw it.
    pub staged: bool,
    pub changed: bool,
    pub objection: Option<String>,
}

impl Entry {
    /// Adds the entry to this process's journal.
    ///
    /// # Panics
    ///
    /// If that fails, or if there is an objection and no journal to count it.
    pub fn record(&self) {
        match env::var_os(PATH) {
            Some(path) => self.append(path.as_ref()).expect("the journal is writable"),
            None => assert_eq!(self.objection, None, "the checker objects"),
        }
    }

    pub fn append(&self, path: &Path) -> io::Result<()> {
        let mut line = format!(
            "{}\t{}\t{}",
            self.time.as_nanos(),
            self.staged,
            self.changed
        );
        if let Some(objection) = &self.objection {
            line = format!("{line}\t{}", objection.replace('\n', " "));
        }
        line.push('\n');
        // One write, so that the lines of several threads do not mix.
        File::options()
            .append(true)
            .open(path)?
            .write_all(line.as_bytes())
    }

    fn parse(line: &str) -> Option<Self> {
        let mut fields = line.splitn(4, '\t');
        Some(Self {
            time: Duration::from_nanos(fields.next()?.parse().ok()?),
            staged: fields.next()?.parse().ok()?,
            changed: fields.next()?.parse().ok()?,
            objection: fields.next().map(str::to_owned),
        })
    }
}

/// Makes `command` and its children write to `path`, which must exist.
pub fn pass_to(command: &mut Command, path: &Path) {
    command.env(PATH, path);
}

pub fn read(path: &Path) -> io::Result<Vec<Entry>> {
    let damaged = |line| io::Error::other(format!("the journal has a damaged line: {line}"));
    let text = fs::read_to_string(path)?;
    text.lines()
        .map(|line| Entry::parse(line).ok_or_else(|| damaged(line)))
        .collect()
}
