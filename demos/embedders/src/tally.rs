//! Sums up what a process compiled.

use anyhow::{Result, ensure};
use probe::Mode;
use probe::journal::{self, Entry};
use std::process::Command;
use std::time::Duration;
use tempfile::NamedTempFile;

#[derive(Debug, Default)]
pub struct Tally {
    pub compiled: usize,
    pub changed: usize,
    pub compile_time: Duration,
    pub objections: Vec<String>,
}

impl Tally {
    /// Refuses a run that did not compile as `mode` says, since it would compare like with like.
    fn new(entries: Vec<Entry>, mode: Mode) -> Result<Self> {
        ensure!(!entries.is_empty(), "the probe saw no function compiled");
        let strays = entries
            .iter()
            .filter(|entry| entry.staged != mode.stage)
            .count();
        ensure!(
            strays == 0,
            "{strays} functions were not compiled {}",
            describe(mode)
        );
        Ok(Self {
            compiled: entries.len(),
            changed: entries.iter().filter(|entry| entry.changed).count(),
            compile_time: entries.iter().map(|entry| entry.time).sum(),
            objections: entries
                .into_iter()
                .filter_map(|entry| entry.objection)
                .collect(),
        })
    }
}

pub fn describe(mode: Mode) -> &'static str {
    if mode.stage {
        "with the stage"
    } else {
        "with stock Cranelift"
    }
}

/// Sets the mode of a command, and collects what it compiles.
pub struct Watch {
    mode: Mode,
    journal: NamedTempFile,
}

impl Watch {
    pub fn new(command: &mut Command, mode: Mode) -> Result<Self> {
        let journal = NamedTempFile::new()?;
        mode.pass_to(command);
        journal::pass_to(command, journal.path());
        Ok(Self { mode, journal })
    }

    pub fn tally(&self) -> Result<Tally> {
        Tally::new(journal::read(self.journal.path())?, self.mode)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STAGE: Mode = Mode {
        stage: true,
        checked: true,
    };

    #[test]
    fn counts_an_objection_in_the_journal() {
        let watch = Watch::new(&mut Command::new("unused"), STAGE).unwrap();
        let changed = Entry {
            staged: true,
            changed: true,
            ..Entry::default()
        };
        let objection = Some("v1 differs\nin block2".to_owned());
        let refused = Entry {
            staged: true,
            objection,
            ..Entry::default()
        };
        for entry in [changed, refused] {
            entry.append(watch.journal.path()).unwrap();
        }
        let tally = watch.tally().unwrap();
        assert_eq!((tally.compiled, tally.changed), (2, 1));
        assert_eq!(tally.objections, ["v1 differs in block2"]);
    }

    #[test]
    fn refuses_a_run_that_missed_the_stage() {
        assert!(Tally::new(vec![], STAGE).is_err());
        assert!(Tally::new(vec![Entry::default()], STAGE).is_err());
    }
}
