//! Bytes of machine code against stock Cranelift's.

use crate::common::table::Table;
use crate::compiler::{Compiler, Route};
use crate::program::Program;
use anyhow::Result;
use lospre::{Objective, Options};

#[derive(Default)]
struct Sizes {
    functions: usize,
    stock: usize,
    /// With the stage off, for speed and for size.
    bytes: [usize; 3],
    /// Likewise, the functions whose bytes are stock's.
    same: [usize; 3],
}

pub fn table(corpus: &[Program]) -> Result<Table> {
    let mut table = Table::new(&[
        "Program",
        "Functions",
        "Stock, bytes",
        "Off",
        "For speed",
        "For size",
        "Same bytes: off",
        "for speed",
        "for size",
    ]);
    let small = Options::default().with_objective(Objective::Size);
    let settings = [Options::off(), Options::default(), small];
    let mut all = Sizes::default();
    for program in corpus {
        let mut compiler = Compiler::new(&program.isa)?;
        let mut own = Sizes::default();
        for func in &program.functions {
            let stock = compiler.compile(func, Route::Stock)?.code;
            let mut codes = Vec::new();
            for options in &settings {
                codes.push(compiler.compile(func, Route::Module(options))?.code);
            }
            for sizes in [&mut own, &mut all] {
                sizes.add(
                    stock.code_buffer(),
                    codes.iter().map(|code| code.code_buffer()),
                );
            }
        }
        table.row(&program.name, own.cells());
    }
    table.row("**All**", all.cells());
    Ok(table)
}

impl Sizes {
    fn add<'a>(&mut self, stock: &[u8], codes: impl Iterator<Item = &'a [u8]>) {
        self.functions += 1;
        self.stock += stock.len();
        for (setting, code) in codes.enumerate() {
            self.bytes[setting] += code.len();
            self.same[setting] += usize::from(code == stock);
        }
    }

    fn cells(&self) -> Vec<String> {
        let change = |bytes| format!("{:+.2}%", 100.0 * (bytes as f64 / self.stock as f64 - 1.0));
        let mut cells = vec![self.functions.to_string(), self.stock.to_string()];
        cells.extend(self.bytes.map(change));
        cells.extend(self.same.map(|count| count.to_string()));
        cells
    }
}
