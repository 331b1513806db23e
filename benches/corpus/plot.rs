//! Time against size, on logarithmic axes.

use crate::common::quantile;
use crate::time::Sample;
use std::fmt::{self, Write};

const WIDTH: f64 = 720.0;
const HEIGHT: f64 = 420.0;
const MARGIN: f64 = 64.0;
/// More dots only make the file larger.
const MOST_DOTS: usize = 1200;

/// A logarithmic axis over whole powers of ten.
struct Axis {
    powers: [i32; 2],
    pixels: [f64; 2],
}

impl Axis {
    fn new(values: impl Iterator<Item = f64> + Clone, pixels: [f64; 2]) -> Self {
        let power = |end| quantile(values.clone().filter(|&v| v > 0.0), end).log10();
        let powers = [power(0.0).floor() as i32, power(1.0).floor() as i32 + 1];
        Self { powers, pixels }
    }

    fn pixel(&self, value: f64) -> f64 {
        let ([low, high], [start, end]) = (self.powers.map(f64::from), self.pixels);
        start + (end - start) * (value.log10().max(low) - low) / (high - low)
    }

    fn ticks(&self) -> impl Iterator<Item = (f64, f64)> {
        let values = (self.powers[0]..=self.powers[1]).map(|power| 10f64.powi(power));
        values.map(|value| (value, self.pixel(value)))
    }
}

type Series = (&'static str, &'static str, fn(&Sample) -> f64);

const SERIES: [Series; 2] = [
    ("Stock Cranelift", "#8a94a6", |sample| sample.stock * 1e6),
    ("The stage", "#0b7285", |sample| sample.stage() * 1e6),
];

pub fn svg(samples: &[Sample]) -> Result<String, fmt::Error> {
    let sizes = samples.iter().map(|sample| sample.instructions as f64);
    let times = SERIES
        .iter()
        .flat_map(|series| samples.iter().map(series.2));
    let x = Axis::new(sizes, [MARGIN, WIDTH - MARGIN / 2.0]);
    let y = Axis::new(times, [HEIGHT - MARGIN, MARGIN / 2.0]);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {HEIGHT}' \
         font-family='sans-serif' font-size='12'>\n<rect width='100%' height='100%' fill='#fff'/>\n"
    );
    grid(&mut svg, &x, &y)?;
    for (index, (name, colour, time)) in SERIES.into_iter().enumerate() {
        write!(
            svg,
            "<path stroke='{colour}' stroke-width='3' stroke-linecap='round' d='"
        )?;
        for sample in thinned(samples) {
            let size = sample.instructions as f64;
            write!(svg, "M{:.0} {:.0}h0", x.pixel(size), y.pixel(time(sample)))?;
        }
        let (left, top) = (MARGIN + 12.0, MARGIN / 2.0 + 18.0 * (index + 1) as f64);
        writeln!(
            svg,
            "'/>\n<text x='{left}' y='{top}' fill='{colour}'>● {name}</text>"
        )?;
    }
    Ok(svg + "</svg>\n")
}

/// Evenly by rank, from the largest function down.
fn thinned(samples: &[Sample]) -> impl Iterator<Item = &Sample> {
    let mut sorted: Vec<_> = samples.iter().collect();
    sorted.sort_by_key(|sample| sample.instructions);
    (sorted.into_iter().rev()).step_by(samples.len().div_ceil(MOST_DOTS).max(1))
}

fn grid(svg: &mut String, x: &Axis, y: &Axis) -> fmt::Result {
    let ([left, right], [bottom, top]) = (x.pixels, y.pixels);
    let mut label = |x: f64, y: f64, anchor: &str, text: &dyn fmt::Display| {
        writeln!(
            svg,
            "<text x='{x:.0}' y='{y:.0}' text-anchor='{anchor}'>{text}</text>"
        )
    };
    let mut lines = String::new();
    for (value, at) in x.ticks() {
        write!(lines, "M{at:.0} {top}V{bottom}")?;
        label(at, bottom + 18.0, "middle", &value)?;
    }
    for (value, at) in y.ticks() {
        write!(lines, "M{left} {at:.0}H{right}")?;
        label(left - 6.0, at + 4.0, "end", &value)?;
    }
    let caption = "Instructions in the function, after the e-graph";
    label(WIDTH / 2.0, bottom + 42.0, "middle", &caption)?;
    label(left, top - 12.0, "middle", &"Microseconds")?;
    writeln!(svg, "<path stroke='#dde1e7' d='{lines}'/>")
}
