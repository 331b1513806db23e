//! The command-line flags that the CLIF commands share.

use super::read::{Setting, Setup, Target};
use crate::lang::FrontEnd;
use clap::ValueEnum;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use lospre::{Budget, Objective, Options, SolverChoice, Stop, Technique};
use std::num::NonZeroUsize;

/// The counted limit that is tried on a function whose budget ran out.
pub const AMPLE_STEPS: u32 = 1000;

pub fn is_out_of_budget(stop: &Stop) -> bool {
    matches!(stop, Stop::WorkLimit | Stop::Deadline)
}

#[derive(clap::Args)]
#[command(next_help_heading = "Optimiser")]
pub struct StageFlags {
    /// Run only Cranelift's own optimiser.
    #[arg(long)]
    off: bool,

    /// What to minimise.
    #[arg(long, value_enum, default_value_t)]
    objective: Goal,

    /// A time limit for each function, such as 20us or 2ms [default: a counted limit].
    #[arg(long, value_name = "none|DURATION", value_parser = budget)]
    budget: Option<Budget>,

    /// The counted limit, in steps for each instruction.
    #[arg(long, value_name = "N", conflicts_with = "budget")]
    steps: Option<u32>,

    /// Never run work on a path that did not run it.
    #[arg(long)]
    no_speculation: bool,

    /// Leave every load where it is.
    #[arg(long)]
    no_load_motion: bool,

    /// Promise that no other thread, signal handler or device touches the memory, so that no load is a poll.
    #[arg(long)]
    unshared_memory: bool,

    /// The same promise for the alias regions with these ids, separated by commas.
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    unshared_region: Vec<u32>,

    /// Switch off techniques, separated by commas.
    #[arg(long, value_name = "TECHNIQUE", value_delimiter = ',', value_parser = techniques())]
    without: Vec<Technique>,

    /// Which solver places an expression. All give the same code.
    #[arg(long, value_enum, default_value_t)]
    solver: Solver,

    /// Have the independent checker confirm each rewrite, and fail if it objects.
    #[arg(long)]
    check: bool,
}

#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    stage: StageFlags,

    /// `host`, or a triple and its flags, as on a `target` line [default: the file's, else host].
    #[arg(long, value_name = "TRIPLE", value_parser = target)]
    target: Option<Target>,

    /// Cranelift's settings, as on a `set` line, which they override. Separated by commas.
    #[arg(long = "set", value_name = "NAME[=VALUE]", value_delimiter = ',', value_parser = setting)]
    settings: Vec<Setting>,

    /// How many threads to use [default: one for each core].
    #[arg(long, short, value_name = "N")]
    jobs: Option<NonZeroUsize>,
}

#[derive(Clone, Copy, Default, ValueEnum)]
enum Goal {
    #[default]
    Speed,
    Size,
}

#[derive(Clone, Copy, Default, ValueEnum)]
enum Solver {
    #[default]
    Automatic,
    Tree,
    MinimumCut,
}

impl StageFlags {
    fn objective(&self) -> Objective {
        match self.objective {
            Goal::Speed => Objective::Speed,
            Goal::Size => Objective::Size,
        }
    }

    pub fn options(&self) -> Options {
        let counted = self.steps.map(Budget::steps_per_instruction);
        let options = Options::default()
            .with_enabled(!self.off)
            .with_objective(self.objective())
            .with_budget(self.budget.or(counted).unwrap_or_default())
            .with_speculation(!self.no_speculation)
            .with_load_motion(!self.no_load_motion)
            .with_unshared_memory(self.unshared_memory)
            .with_solver(match self.solver {
                Solver::Automatic => SolverChoice::Automatic,
                Solver::Tree => SolverChoice::Tree,
                Solver::MinimumCut => SolverChoice::MinimumCut,
            })
            .with_checker(self.check);
        let regions = self.unshared_region.iter().copied();
        let options = regions.fold(options, Options::with_unshared_region);
        (self.without.iter()).fold(options, |options, &off| options.with(off, false))
    }
}

impl Flags {
    pub fn options(&self) -> Options {
        self.stage.options()
    }

    pub fn objective(&self) -> Objective {
        self.stage.objective()
    }

    pub fn setup(&self, front_end: FrontEnd) -> Setup<'_> {
        Setup {
            target: self.target.as_ref(),
            settings: &self.settings,
            front_end,
        }
    }

    /// The unit of a report's estimated saving.
    pub fn saving_unit(&self) -> &'static str {
        match self.stage.objective {
            Goal::Speed => "cycles a call",
            Goal::Size => "bytes",
        }
    }

    pub fn threads(&self) -> usize {
        let cores = || std::thread::available_parallelism().ok();
        self.jobs.or_else(cores).map_or(1, NonZeroUsize::get)
    }
}

fn budget(text: &str) -> Result<Budget, String> {
    if text == "none" {
        return Ok(Budget::unlimited());
    }
    humantime::parse_duration(text)
        .map(Budget::time)
        .map_err(|error| format!("{error}; expected `none` or a duration such as 20us or 2ms"))
}

fn target(text: &str) -> Result<Target, String> {
    Target::parse(text).map_err(|error| format!("{error:#}"))
}

fn setting(text: &str) -> Result<Setting, String> {
    Setting::parse(text).map_err(|error| format!("{error:#}"))
}

fn techniques() -> impl TypedValueParser<Value = Technique> {
    let names = Technique::ALL
        .iter()
        .map(|&known| &*technique_name(known).leak());
    PossibleValuesParser::new(names).try_map(|wanted| {
        let mut all = Technique::ALL.iter().copied();
        all.find(|&known| technique_name(known) == wanted)
            .ok_or("unknown technique")
    })
}

/// `LoopPeeling` is `loop-peeling`. Derived, so that a new technique needs no line here.
pub fn technique_name(technique: Technique) -> String {
    let mut name = String::new();
    for letter in format!("{technique:?}").chars() {
        if letter.is_uppercase() && !name.is_empty() {
            name.push('-');
        }
        name.push(letter.to_ascii_lowercase());
    }
    name
}
