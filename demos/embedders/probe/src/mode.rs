//! How a process compiles, which the runner tells it through the environment.

use std::env;
use std::process::Command;
use std::sync::LazyLock;

const STAGE: &str = "LOSPRE_PROBE_STAGE";
const CHECKED: &str = "LOSPRE_PROBE_CHECKED";

#[derive(Clone, Copy)]
pub struct Mode {
    /// Without the stage, stock Cranelift compiles at `opt_level=speed`.
    pub stage: bool,
    /// Whether Cranelift's verifier and the stage's checker are on.
    pub checked: bool,
}

impl Mode {
    /// The mode of this process.
    pub fn current() -> Self {
        static CURRENT: LazyLock<Mode> = LazyLock::new(|| Mode {
            stage: switch(STAGE),
            checked: switch(CHECKED),
        });
        *CURRENT
    }

    pub fn pass_to(self, command: &mut Command) {
        command.env(STAGE, self.stage.to_string());
        command.env(CHECKED, self.checked.to_string());
    }

    /// The settings of Cranelift that override the JIT's own.
    pub fn settings(self) -> Vec<(&'static str, &'static str)> {
        let verifier = if self.checked { "true" } else { "false" };
        let mut settings = vec![("enable_verifier", verifier)];
        if !self.stage {
            settings.push(("opt_level", "speed"));
        }
        settings
    }
}

/// On unless set, so that a plain `cargo test` in a patched JIT tests the stage.
fn switch(name: &str) -> bool {
    env::var(name).map_or(true, |value| {
        let parsed = value.parse();
        parsed.unwrap_or_else(|_| panic!("{name} must be `true` or `false`, not `{value}`"))
    })
}
