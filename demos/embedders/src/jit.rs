//! The JITs, and where their benchmarks are. The folder `jits/` says how each is patched.

use anyhow::{Context, Result};
use std::fs;
use std::path::{Path, PathBuf};

pub struct Jit {
    /// Its crate.
    pub name: &'static str,
    /// The features to build it with, in place of its default ones.
    pub features: &'static str,
    /// The options that make cargo build the executables that hold its benchmarks.
    pub targets: &'static [&'static str],
    /// Whether the entry of this name in those executables times compiled code.
    pub is_benchmark: fn(&str) -> bool,
}

pub const JITS: &[Jit] = &[
    Jit {
        name: "diffsl",
        features: "cranelift",
        targets: &["--bench=evaluation", "--bench=pybamm_dfn"],
        is_benchmark: |name| name.contains("cranelift") && !name.contains("compile"),
    },
    Jit {
        name: "roto",
        features: "cli",
        targets: &["--bench=*"],
        is_benchmark: |_| true,
    },
    Jit {
        name: "rustpython-jit",
        features: "",
        targets: &["--test=integration"],
        is_benchmark: |name| {
            let picked = [
                "::basic_while_loop",
                "::recursive_fib",
                "int_tests::tests::basic_power",
            ];
            picked.iter().any(|test| name.ends_with(test))
        },
    },
];

impl Jit {
    /// The patched copy, in which its tests and benchmarks expect to run.
    pub fn folder(&self) -> PathBuf {
        Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("patched")
            .join(self.name)
    }

    /// The lines that linking the stage adds or alters, the manifest's included.
    pub fn lines_changed(&self) -> Result<usize> {
        let path = self.folder().join("link.diff");
        let diff = fs::read_to_string(&path).with_context(|| path.display().to_string())?;
        Ok(lines_changed(&diff))
    }
}

/// A line that is replaced counts once. `diff` is unified, without context.
fn lines_changed(diff: &str) -> usize {
    let length = |range: &str| {
        range
            .split_once(',')
            .map_or(Some(1), |(_, n)| n.parse().ok())
    };
    let hunks = diff.lines().filter_map(|line| line.strip_prefix("@@ "));
    hunks
        .filter_map(|ranges| ranges.split(' ').take(2).filter_map(length).max())
        .sum()
}

#[cfg(test)]
mod tests {
    use super::lines_changed;

    #[test]
    fn counts_added_replaced_and_removed_lines_once() {
        let added = "--- a\n+++ b\n@@ -3,0 +4,2 @@\n+one\n+two\n";
        let replaced = "@@ -7 +9 @@\n-old\n+new\n";
        let removed = "@@ -8,3 +9,0 @@\n-a\n-b\n-c\n";
        assert_eq!(lines_changed(&[added, replaced, removed].concat()), 6);
    }
}
