//! `--function`: which of the input's functions a command looks at.

use super::read::Subject;

#[derive(clap::Args)]
pub struct Selection {
    /// Look only at the functions with these names or labels.
    #[arg(long = "function", short, value_name = "NAME", value_delimiter = ',')]
    functions: Vec<String>,
}

impl Selection {
    /// Keeps the wanted subjects, and gives the names to which none answers.
    pub fn narrow(&self, subjects: &mut Vec<Subject>) -> Vec<&String> {
        let wanted = || self.functions.iter();
        if !self.functions.is_empty() {
            subjects.retain(|subject| wanted().any(|wanted| answers(subject, wanted)));
        }
        let is_found = |wanted: &str| subjects.iter().any(|subject| answers(subject, wanted));
        wanted().filter(|wanted| !is_found(wanted)).collect()
    }
}

fn answers(subject: &Subject, wanted: &str) -> bool {
    subject.name().trim_start_matches('%') == wanted.trim_start_matches('%')
        || subject.label() == Some(wanted)
}
