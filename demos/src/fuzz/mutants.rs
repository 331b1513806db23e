//! The demo's programs, with a token or a statement changed at random.

use crate::demo::SAMPLES;
use crate::lang::lexer::{self, Kind};
use fastrand::Rng;

const FRAGMENTS: &str = r#"break;|continue;|return;|return 0;|while (true) {}|for (;;)|do|else|if (1)
|default:|case 0:|case -1:|switch (0) {}|const|void|byte|bool|[]|{}|(int)|(float)|(bool)|(byte)|!|~|-
|? 1 : 2.0|&& false|new int[1]|print();|"text"|'c'|'|"|\|/*|é|0x|1e|1e999|9223372036854775808|_start"#;

/// A piece of text, and its kind if it is one of the original's tokens.
type Piece<'a> = (&'a str, Option<Kind>);

fn mutate<'a>(rng: &mut Rng, pieces: &mut Vec<Piece<'a>>) {
    let (here, there) = (rng.usize(..pieces.len()), rng.usize(..pieces.len()));
    let after = |pieces: &[Piece], from: usize| {
        let end = pieces[from..].iter().position(|piece| piece.0 == ";");
        end.map_or(pieces.len(), |distance| from + distance + 1)
    };
    let fragment = (
        rng.choice(Vec::from_iter(FRAGMENTS.split('|'))).unwrap(),
        None,
    );
    match rng.u8(..8) {
        0 => drop(pieces.remove(here)),
        1 => pieces.swap(here, there),
        2 => pieces.insert(here, fragment),
        3 => pieces.insert(after(pieces, here), fragment),
        4 => {
            let start = after(pieces, there);
            let statement = pieces[start..after(pieces, start)].to_vec();
            let target = after(pieces, here);
            pieces.splice(target..target, statement);
        }
        _ => {
            let kind = |piece: &Piece| piece.1.as_ref().map(std::mem::discriminant);
            let alike = pieces[there..]
                .iter()
                .find(|piece| kind(piece) == kind(&pieces[here]));
            pieces[here] = alike.cloned().unwrap_or(fragment);
        }
    }
}

pub fn mutant(seed: u64) -> String {
    let rng = &mut Rng::with_seed(seed);
    let tokens = lexer::tokenize(rng.choice(SAMPLES).unwrap().text).unwrap();
    let mut pieces = Vec::from_iter(
        tokens
            .into_iter()
            .map(|token| (token.text, Some(token.kind))),
    );
    for _ in 0..rng.usize(1..=2) {
        mutate(rng, &mut pieces);
    }
    if rng.u8(..16) == 0 {
        pieces.truncate(rng.usize(..pieces.len()));
    }
    let text = Vec::from_iter(pieces.iter().map(|piece| piece.0));
    text.join(" ").replace("; ", ";\n")
}
