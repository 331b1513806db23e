//! The output of `lospre stats`, as a table or as JSON.

use lospre::{Report, Stop};
use serde_json::{Value, json};
use std::fmt::{self, Write};
use std::time::Duration;

/// One function, compiled with and without the stage.
pub struct Measured {
    pub name: String,
    pub file: String,
    pub line: usize,
    pub report: Report,
    pub stock_time: Duration,
    pub stock_bytes: usize,
    pub bytes: usize,
}

/// Functions by falling estimated saving, and otherwise in the order of the input.
pub struct Ranking {
    functions: Vec<Measured>,
    unit: &'static str,
}

/// The cost of one function or of all.
struct Cost {
    stage_time: Duration,
    stock_time: Duration,
    stock_bytes: usize,
    bytes: usize,
}

impl Ranking {
    pub fn new(mut functions: Vec<Measured>, unit: &'static str) -> Self {
        let saving = |function: &Measured| function.report.estimated_saving;
        functions.sort_by(|a, b| saving(b).total_cmp(&saving(a)));
        Self { functions, unit }
    }

    pub fn is_empty(&self) -> bool {
        self.functions.is_empty()
    }

    pub fn table(&self, top: usize) -> Result<String, fmt::Error> {
        let header = [
            "Saving",
            "Moved",
            "Stage time",
            "Of stock",
            "Stock bytes",
            "Change",
            "Function",
        ];
        let mut rows = vec![header.map(str::to_owned)];
        rows.extend(self.functions.iter().take(top).map(Measured::row));
        let mut text = String::new();
        let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
        let widths: Vec<_> = (0..header.len()).filter_map(width).collect();
        for [numbers @ .., function] in &rows {
            for (number, width) in numbers.iter().zip(&widths) {
                write!(text, "{number:>width$}  ")?;
            }
            writeln!(text, "{function}")?;
        }
        if self.functions.len() > top {
            writeln!(text, "and {} more; see --top", self.functions.len() - top)?;
        }
        let total = Cost::of(&self.functions);
        let [time, share, bytes, change] = total.cells();
        let (changed, count) = (self.changed(), self.functions.len());
        writeln!(text, "\nFunctions changed: {changed} of {count}")?;
        writeln!(
            text,
            "Estimated saving:  {:.1} {}",
            self.saving(),
            self.unit
        )?;
        writeln!(
            text,
            "Compile time:      {time}, or {share} of stock Cranelift's"
        )?;
        writeln!(text, "Code size:         {change} on {bytes} bytes")?;
        Ok(text)
    }

    pub fn json(&self, errors: &[anyhow::Error]) -> Value {
        let total = json!({
            "functions": self.functions.len(),
            "changed": self.changed(),
            "estimated_saving": self.saving(),
        });
        json!({
            "saving_unit": self.unit,
            "functions": self.functions.iter().map(Measured::json).collect::<Value>(),
            "total": Cost::of(&self.functions).add_to(total),
            "errors": errors.iter().map(|error| format!("{error:#}")).collect::<Value>(),
        })
    }

    fn changed(&self) -> usize {
        self.functions.iter().filter(|f| f.report.changed()).count()
    }

    fn saving(&self) -> f64 {
        (self.functions.iter()).fold(0.0, |sum, f| sum + f.report.estimated_saving)
    }
}

impl Measured {
    fn cost(&self) -> Cost {
        Cost::of(std::slice::from_ref(self))
    }

    fn row(&self) -> [String; 7] {
        let mut function = format!("{} ({}:{})", self.name, self.file, self.line);
        if !matches!(self.report.stop, Stop::Finished | Stop::Off) {
            function += &format!("; {}", self.report.stop);
        }
        let saving = format!("{:.1}", self.report.estimated_saving);
        let moved = self.report.moves.expressions.to_string();
        let [time, share, bytes, change] = self.cost().cells();
        [saving, moved, time, share, bytes, change, function]
    }

    fn json(&self) -> Value {
        let report = &self.report;
        self.cost().add_to(json!({
            "name": self.name,
            "file": self.file,
            "line": self.line,
            "changed": report.changed(),
            "estimated_saving": report.estimated_saving,
            "expressions_moved": report.moves.expressions,
            "instructions_removed": report.moves.removed,
            "instructions_inserted": report.moves.inserted,
            "width": report.width,
            "steps": report.steps,
            "stop": report.stop.to_string(),
        }))
    }
}

impl Cost {
    fn of(functions: &[Measured]) -> Self {
        Self {
            stage_time: functions.iter().map(|f| f.report.times.stage()).sum(),
            stock_time: functions.iter().map(|f| f.stock_time).sum(),
            stock_bytes: functions.iter().map(|f| f.stock_bytes).sum(),
            bytes: functions.iter().map(|f| f.bytes).sum(),
        }
    }

    fn cells(&self) -> [String; 4] {
        let share = self.stage_time.div_duration_f64(self.stock_time);
        let growth = self.bytes as f64 / self.stock_bytes as f64 - 1.0;
        [
            format!("{:.1?}", self.stage_time),
            format!("{:.1}%", share * 100.0),
            self.stock_bytes.to_string(),
            format!("{:+.1}%", growth * 100.0),
        ]
    }

    fn add_to(&self, mut object: Value) -> Value {
        object["stage_seconds"] = self.stage_time.as_secs_f64().into();
        object["stock_compile_seconds"] = self.stock_time.as_secs_f64().into();
        object["stock_code_bytes"] = self.stock_bytes.into();
        object["code_bytes"] = self.bytes.into();
        object
    }
}
