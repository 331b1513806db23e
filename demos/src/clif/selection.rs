//! `--function`: which of the input's functions a command looks at.

use super::read::Subject;
use anyhow::{Error, anyhow};

#[derive(clap::Args)]
pub struct Selection {
    /// Look only at the functions with these names or labels.
    #[arg(long = "function", short, value_name = "NAME", value_delimiter = ',')]
    functions: Vec<String>,
}

impl Selection {
    /// Keeps the wanted subjects, and gives an error for each name to which none answers. After
    /// `errors` it gives none: a function that could not be made out may be the wanted one.
    pub fn narrow(&self, subjects: &mut Vec<Subject>, errors: &[Error]) -> Vec<Error> {
        let wanted = || self.functions.iter();
        if !self.functions.is_empty() {
            subjects.retain(|subject| wanted().any(|wanted| answers(subject, wanted)));
        }
        let is_found = |wanted: &str| subjects.iter().any(|subject| answers(subject, wanted));
        let missing = wanted().filter(|wanted| errors.is_empty() && !is_found(wanted));
        Vec::from_iter(missing.map(|wanted| anyhow!("there is no function `{wanted}`")))
    }
}

fn answers(subject: &Subject, wanted: &str) -> bool {
    subject.name().trim_start_matches('%') == wanted.trim_start_matches('%')
        || subject.label() == Some(wanted)
}
