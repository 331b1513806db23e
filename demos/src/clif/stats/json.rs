//! The output of `lospre stats`, for programs.

use super::measure::Measured;
use super::verdict::{Summary, Verdict};
use crate::clif::worker::Times;
use serde_json::{Value, json};

pub fn json(summary: &Summary, saving_unit: &str, errors: &[anyhow::Error]) -> Value {
    let functions = &summary.functions;
    let total = json!({
        "functions": functions.len(),
        "changed": summary.changed(),
        "estimated_saving": functions.iter().fold(0.0, |sum, f| sum + f.report.estimated_saving),
        "estimated_cost": summary.cost,
        "saving_share": summary.saving(),
        "saving_share_by_size": summary.saving_by_size(),
    });
    let unlocks = summary.unlocks.iter().map(|unlock| {
        let (change, advice) = unlock.change.words();
        json!({
            "change": change,
            "advice": advice,
            "saving_share": summary.share(unlock.saving),
            "functions": unlock.functions,
        })
    });
    json!({
        "verdict": match summary.verdict() {
            Verdict::Gain => "gain",
            Verdict::Unclear => "unclear",
            Verdict::Same => "same",
            Verdict::Loss => "loss",
        },
        "unlocks": unlocks.collect::<Value>(),
        "saving_unit": saving_unit,
        "functions": functions.iter().map(function).collect::<Value>(),
        "total": with_price(total, summary.times(), summary.bytes()),
        "errors": errors.iter().map(|error| format!("{error:#}")).collect::<Value>(),
    })
}

fn function(measured: &Measured) -> Value {
    let Measured {
        subject,
        report,
        outlook,
        ..
    } = measured;
    let object = json!({
        "name": measured.name,
        "label": subject.label(),
        "file": subject.file(),
        "line": subject.line(),
        "inferred_settings": measured.inferred,
        "changed": report.changed(),
        "outlook": outlook.prospect.name(),
        "estimated_cost": outlook.cost,
        "saving_share": outlook.saving,
        "leanest_saving_share": outlook.leanest_saving,
        "estimated_saving": report.estimated_saving,
        "expressions_moved": report.moves.expressions,
        "instructions_removed": report.moves.removed,
        "instructions_inserted": report.moves.inserted,
        "width": report.width,
        "steps": report.steps,
        "stop": report.stop.to_string(),
    });
    with_price(
        object,
        measured.fastest(),
        (measured.stock_bytes, measured.bytes),
    )
}

fn with_price(mut object: Value, times: Times, (stock_bytes, bytes): (usize, usize)) -> Value {
    object["stage_seconds"] = times.stage.as_secs_f64().into();
    object["stock_compile_seconds"] = times.stock.as_secs_f64().into();
    object["compile_seconds"] = times.staged.as_secs_f64().into();
    object["stock_code_bytes"] = stock_bytes.into();
    object["code_bytes"] = bytes.into();
    object
}
