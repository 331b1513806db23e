//! What the table-printing benchmarks share.

pub mod isa;
pub mod table;

/// The flag that `cargo bench` passes to every benchmark.
#[derive(clap::Args)]
pub struct Cargo {
    #[arg(long, hide = true)]
    bench: bool,
}

impl Cargo {
    /// `cargo test --all-targets` runs the benchmarks too, unoptimised, and wants no timings.
    pub fn is_testing(&self) -> bool {
        !self.bench
    }
}

/// The sample below which `share` of the samples lie.
pub fn quantile(samples: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut sorted: Vec<f64> = samples.into_iter().collect();
    sorted.sort_by(f64::total_cmp);
    let last = sorted.len().saturating_sub(1) as f64;
    let sample = sorted.get((last * share).round() as usize);
    sample.copied().unwrap_or(f64::NAN)
}

pub fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    quantile(samples, 0.5)
}

/// `0..rivals`, starting one further on at each turn, so that no rival always goes first.
pub fn rotation(rivals: usize, turn: usize) -> impl Iterator<Item = usize> {
    (0..rivals).map(move |rival| (rival + turn) % rivals)
}
