//! The stage's options on the command line.

use crate::hook::Mode;
use clap::{Args, ValueEnum};
use lospre::{Objective, Options, Technique};

#[derive(Args)]
pub struct StageFlags {
    /// What the stage minimises
    #[arg(long, default_value = "speed")]
    objective: Goal,
    /// Switch a technique off, such as `loop-peeling` (may be repeated)
    #[arg(long, value_name = "TECHNIQUE", value_delimiter = ',', value_parser = technique)]
    without: Vec<Technique>,
    /// Take legal but arbitrary placements
    #[arg(long, value_name = "SEED")]
    chaos: Option<u64>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Goal {
    Speed,
    Size,
}

impl StageFlags {
    pub fn mode(&self, checker: bool) -> Mode {
        let mut options = Options::default().with_objective(match self.objective {
            Goal::Speed => Objective::Speed,
            Goal::Size => Objective::Size,
        });
        for &technique in &self.without {
            options = options.with(technique, false);
        }
        if let Some(seed) = self.chaos {
            options = options.with_chaos(seed);
        }
        if checker {
            Mode::Checked(options)
        } else {
            Mode::Stage(options)
        }
    }
}

fn technique(name: &str) -> Result<Technique, String> {
    let names: Vec<_> = Technique::ALL.iter().copied().map(kebab_case).collect();
    match names.iter().position(|known| known == name) {
        Some(index) => Ok(Technique::ALL[index]),
        None => Err(format!("the techniques are {}", names.join(", "))),
    }
}

fn kebab_case(technique: Technique) -> String {
    let mut name = String::new();
    for letter in format!("{technique:?}").chars() {
        if letter.is_ascii_uppercase() && !name.is_empty() {
            name.push('-');
        }
        name.push(letter.to_ascii_lowercase());
    }
    name
}
