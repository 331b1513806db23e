//! Small pieces of English.

/// `1 loop`, `2 loops`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// `a, b and c`, or the first `most` and how many more.
pub fn listed(items: &[String], most: usize) -> String {
    match items {
        _ if items.len() > most => format!(
            "{} and {} more",
            items[..most].join(", "),
            items.len() - most
        ),
        [first @ .., last] if !first.is_empty() => format!("{} and {last}", first.join(", ")),
        _ => items.concat(),
    }
}

/// `line 3`, or `lines 3 and 7`.
pub fn lines(numbers: impl IntoIterator<Item = usize>) -> String {
    let numbers = std::collections::BTreeSet::from_iter(numbers);
    let texts = Vec::from_iter(numbers.iter().map(usize::to_string));
    format!(
        "line{} {}",
        if texts.len() == 1 { "" } else { "s" },
        listed(&texts, 6)
    )
}

/// A share as a whole percentage, and never `-0%`.
pub fn percent(share: f64) -> String {
    format!("{}%", (share * 100.0).round() as i64)
}
