//! `--function`: which of the input's functions a command looks at.

use super::read::{Loaded, Subject};

#[derive(clap::Args)]
pub struct Selection {
    /// Look only at the functions with these names or labels.
    #[arg(long = "function", short, value_name = "NAME", value_delimiter = ',')]
    functions: Vec<String>,
}

impl Selection {
    pub fn includes(&self, subject: &Subject, loaded: &Loaded) -> bool {
        let mut wanted = self.functions.iter();
        self.functions.is_empty() || wanted.any(|wanted| answers(subject, &loaded.name, wanted))
    }

    /// The names to which none of the `found` subjects, each with its function's name, answers.
    pub fn missing<'a>(
        &self,
        found: impl Iterator<Item = (&'a Subject<'a>, &'a str)> + Clone,
    ) -> impl Iterator<Item = &String> {
        let is_found = move |wanted: &str| {
            (found.clone()).any(|(subject, name)| answers(subject, name, wanted))
        };
        self.functions
            .iter()
            .filter(move |wanted| !is_found(wanted))
    }
}

fn answers(subject: &Subject, name: &str, wanted: &str) -> bool {
    name.trim_start_matches('%') == wanted.trim_start_matches('%')
        || subject.label() == Some(wanted)
}
