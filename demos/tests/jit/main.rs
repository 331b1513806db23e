//! `lospre run` and `lospre demo`, as a user calls them.

mod demo;
mod errors;
mod front_ends;
mod language;
mod run;

use std::fs;
use std::process::{Command, Output};
use tempfile::TempDir;

/// A scratch folder that holds `test.toy`.
struct Folder(TempDir);

impl Folder {
    fn with(program: impl AsRef<[u8]>) -> Self {
        let folder = Self(TempDir::new().unwrap());
        folder.write("test.toy", program);
        folder
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), contents).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn command(&self, words: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_lospre"));
        command
            .current_dir(self.0.path())
            .env_remove("RUST_LOG")
            .args(words.split_whitespace());
        command
    }

    fn run(&self, flags: &str) -> Outcome {
        self.command(&format!("run test.toy {flags}"))
            .output()
            .unwrap()
            .into()
    }
}

struct Outcome {
    code: Option<i32>,
    stdout: String,
    stderr: String,
}

impl From<Output> for Outcome {
    fn from(output: Output) -> Self {
        Self {
            code: output.status.code(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }
}

impl Outcome {
    #[track_caller]
    fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self.stdout
    }

    #[track_caller]
    fn fails_with(&self, message: &str) {
        assert_eq!(self.code, Some(1), "expected `{message}`: {}", self.stderr);
        assert!(
            self.stderr.contains(message),
            "expected `{message}`: {}",
            self.stderr
        );
    }
}

/// Asserts what `program` prints, with the stage off and on, and from every front end.
#[track_caller]
fn prints(program: &str, expected: &str) {
    let folder = Folder::with(program);
    for flags in [
        "--off",
        "--check",
        "--check --front-end ordinary",
        "--check --front-end stack-slots",
    ] {
        assert_eq!(
            folder.run(flags).success().trim_end(),
            expected,
            "with {flags}"
        );
    }
}
