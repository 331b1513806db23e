//! Rewrites the text of other Cranelifts' instructions as 0.135 has them.
//!
//! Each becomes what its own Cranelift legalised it to, on the same line: the reader does not mind
//! several instructions there. What needs types is left to `expand`.

use super::expand::{Immediate, Pending};
use super::words::{code, instruction, number, words};
use cranelift_codegen::ir::{Type, Value};

/// The alias regions that were flags until 0.132. Their positions become their numbers.
const REGIONS: [&str; 3] = ["heap", "table", "vmctx"];

pub struct Upgraded {
    pub text: String,
    pub pending: Pending,
    /// A word of 0.138 that has no equal in 0.135. Fences stand in for it: they hold code in place
    /// as it does, but the result is not the same function.
    pub imitated: Option<&'static str>,
}

/// There is none if the text has nothing of another version.
pub fn upgrade(text: &str, pointer: Type) -> Option<Upgraded> {
    let all = || text.lines().flat_map(words).map(|(_, word)| word);
    let highest = all().filter_map(|word| number(word, "v")).max();
    let mut upgrader = Upgrader {
        pointer,
        next_value: highest.map_or(0, |highest| highest + 1),
        declares_regions: all().any(|word| number(word, "region").is_some()),
        uses_regions: false,
        pending: Pending::default(),
        imitated: None,
    };
    let lines = text
        .split('\n')
        .map(|line| upgrader.line(line).unwrap_or_else(|| line.to_owned()));
    let mut upgraded = Vec::from_iter(lines).join("\n");
    if upgrader.uses_regions {
        let declare = |(index, name)| format!(" region{index} = {index} \"{name}\"");
        let declarations: String = REGIONS.iter().enumerate().map(declare).collect();
        upgraded.insert_str(upgraded.find('{')? + 1, &format!("{declarations} "));
    }
    (upgraded != text).then_some(Upgraded {
        text: upgraded,
        pending: upgrader.pending,
        imitated: upgrader.imitated,
    })
}

struct Upgrader {
    pointer: Type,
    next_value: u32,
    declares_regions: bool,
    uses_regions: bool,
    pending: Pending,
    imitated: Option<&'static str>,
}

/// `@0010 v2 = iadd_imm.i64 v1, 8`, in pieces.
struct Parts<'a> {
    /// `@0010 v2 =`
    front: &'a str,
    /// `v2`
    results: &'a str,
    opcode: &'a str,
    /// `.i64`
    suffix: &'a str,
    operands: &'a str,
}

impl<'a> Parts<'a> {
    fn of(line: &'a str) -> Option<Self> {
        let (whole, own) = (code(line).trim_end(), instruction(line));
        let (results, operation) = own.split_once('=').unwrap_or(("", own));
        let operation = operation.trim_start();
        let (name, operands) = operation.split_once(char::is_whitespace)?;
        let (opcode, suffix) = name.split_at(name.find('.').unwrap_or(name.len()));
        Some(Self {
            front: &whole[..whole.len() - operation.len()],
            results: results.trim(),
            opcode,
            suffix,
            operands: operands.trim(),
        })
    }
}

impl Upgrader {
    fn line(&mut self, line: &str) -> Option<String> {
        if let Some(signature) = without_cold_convention(line) {
            return Some(signature);
        }
        let parts = Parts::of(line)?;
        let Parts {
            front,
            opcode,
            suffix,
            operands,
            ..
        } = parts;
        let pointer = self.pointer;
        Some(match opcode {
            "band_not" | "bor_not" | "bxor_not" => {
                let (x, y) = operands.split_once(',')?;
                let (negated, opcode) = (self.fresh(), opcode.strip_suffix("_not")?);
                format!("{negated} = bnot{suffix} {y} {front} {opcode}{suffix} {x}, {negated}")
            }
            "stack_load" | "stack_store" | "dynamic_stack_load" | "dynamic_stack_store" => {
                let (kind, access) = opcode.rsplit_once('_')?;
                let aligned = if kind == "stack" { "" } else { " aligned" };
                let (stored, slot) = operands.split_at(operands.find(',').map_or(0, |at| at + 1));
                let address = self.fresh();
                format!(
                    "{address} = {kind}_addr.{pointer} {slot} \
                     {front} {access}{suffix} notrap{aligned} {stored} {address}"
                )
            }
            "global_value" => {
                self.pending
                    .globals
                    .push(Value::with_number(number(parts.results, "v")?)?);
                format!("{front} symbol_value{suffix} {operands}")
            }
            "x86_blendv" => format!("{front} blendv{suffix} {operands}"),
            "interrupt_poll" => {
                self.imitated = Some("interrupt_poll");
                let (address, _) = operands.split_once(',')?;
                format!("fence {front} load.{pointer} {address} fence")
            }
            // A global value's own `iadd_imm` is still there.
            _ if opcode.ends_with("_imm") && parts.results.starts_with('v') => {
                self.immediate(&parts)?
            }
            _ if ["load", "store", "atomic", "bitcast"]
                .iter()
                .any(|part| opcode.contains(part)) =>
            {
                self.flags(&parts)?
            }
            _ => return None,
        })
    }

    fn immediate(&mut self, parts: &Parts) -> Option<String> {
        let Parts { front, suffix, .. } = parts;
        let opcode = parts.opcode.strip_suffix("_imm")?;
        let is_signed = match opcode {
            "iadd" | "irsub" | "imul" | "sdiv" | "srem" | "icmp" => true,
            "udiv" | "urem" | "band" | "bor" | "bxor" => false,
            "ishl" | "ushr" | "sshr" | "rotl" | "rotr" => false,
            _ => return None,
        };
        let (operands, immediate) = parts.operands.rsplit_once(',')?;
        let (constant, is_reversed) = (self.fresh(), opcode == "irsub");
        self.pending.immediates.push(Immediate {
            constant,
            is_signed,
            is_reversed,
        });
        let opcode = if is_reversed { "isub" } else { opcode };
        Some(format!(
            "{constant} = iconst.i64 {immediate} {front} {opcode}{suffix} {operands}, {constant}"
        ))
    }

    /// An access, or a global value that loads.
    fn flags(&mut self, parts: &Parts) -> Option<String> {
        let old: Vec<&str> = parts.operands.split_whitespace().collect();
        let is_volatile = old.contains(&"volatile");
        let mut new = Vec::new();
        for &word in &old {
            match REGIONS.iter().position(|&region| region == word) {
                Some(index) if !self.declares_regions => {
                    self.uses_regions = true;
                    new.push(format!("region{index}"));
                }
                _ if matches!(word, "checked" | "volatile") => {}
                _ if matches!(word, "readonly" | "can_move") && is_volatile => {}
                _ => new.push(word.to_owned()),
            }
        }
        let Parts {
            front,
            opcode,
            suffix,
            ..
        } = parts;
        let access = format!("{front} {opcode}{suffix} {}", new.join(" "));
        if is_volatile {
            self.imitated = Some("volatile");
            return Some(format!("fence {access} fence"));
        }
        (new != old).then_some(access)
    }

    fn fresh(&mut self) -> Value {
        self.next_value += 1;
        Value::from_u32(self.next_value - 1)
    }
}

/// `cold` followed no outside ABI, and neither does `fast`. On a block the word still stands.
fn without_cold_convention(line: &str) -> Option<String> {
    let ((_, first), (at, last)) = words(line).next().zip(words(line).last())?;
    let is_signature =
        first == "function" || number(first, "sig").or(number(first, "fn")).is_some();
    (is_signature && last == "cold")
        .then(|| format!("{}fast{}", &line[..at], &line[at + last.len()..]))
}
