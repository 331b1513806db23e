//! Source text to tokens.

use super::constant::Constant;
use super::fault::{Result, fault};

const MAX_SOURCE_BYTES: usize = 1 << 20;

const KEYWORDS: [&str; 20] = [
    "bool", "break", "byte", "case", "const", "continue", "default", "do", "else", "enum", "float",
    "for", "if", "int", "new", "return", "struct", "switch", "void", "while",
];

/// Longer symbols come before their prefixes.
const SYMBOLS: [&str; 46] = [
    ">>>=", ">>>", "<<=", ">>=", "<<", ">>", "<=", ">=", "==", "!=", "&&", "||", "++", "--", "+=",
    "-=", "*=", "/=", "%=", "&=", "|=", "^=", "+", "-", "*", "/", "%", "&", "|", "^", "~", "!",
    "<", ">", "=", "?", ":", ";", ",", ".", "(", ")", "[", "]", "{", "}",
];

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    /// A keyword or punctuation.
    Symbol,
    Name,
    Literal(Constant),
    Text(Vec<u8>),
    End,
}

#[derive(Clone, Debug)]
pub struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub line: u32,
}

/// The tokens of `source`, of which the last is [`Kind::End`].
pub fn tokenize(source: &str) -> Result<Vec<Token<'_>>> {
    if source.len() > MAX_SOURCE_BYTES {
        return fault(1, "the program is larger than the limit of 1 MiB");
    }
    let mut tokens = Vec::<Token>::new();
    let mut rest = source;
    let mut line = 1;
    while !rest.is_empty() {
        let (kind, length) = scan(rest).or_else(|message| fault(line, message))?;
        let text;
        (text, rest) = rest.split_at(length);
        tokens.extend(kind.map(|kind| Token { kind, text, line }));
        line += text.matches('\n').count() as u32;
    }
    tokens.push(Token {
        kind: Kind::End,
        text: "",
        line: tokens.last().map_or(1, |last| last.line),
    });
    Ok(tokens)
}

type Scanned<T> = std::result::Result<(T, usize), String>;

/// The token that `rest` starts with, or `None` for space or a comment, and its length.
fn scan(rest: &str) -> Scanned<Option<Kind>> {
    let run = |belongs: fn(char) -> bool| rest.find(|c| !belongs(c)).unwrap_or(rest.len());
    let starts_with_digit = |text: &str| text.starts_with(|c: char| c.is_ascii_digit());
    let first = rest.chars().next().unwrap_or_default();
    if first.is_whitespace() {
        return Ok((None, run(char::is_whitespace)));
    }
    if rest.starts_with("//") {
        return Ok((None, run(|c| c != '\n')));
    }
    if let Some(comment) = rest.strip_prefix("/*") {
        let end = comment.find("*/").ok_or("this comment is never closed")?;
        return Ok((None, end + "/**/".len()));
    }
    let (kind, length) = if starts_with_digit(rest.strip_prefix('.').unwrap_or(rest)) {
        number(rest)?
    } else if first == '"' || first == '\'' {
        quoted(rest, first)?
    } else if first.is_ascii_alphabetic() || first == '_' {
        let length = run(|c| c.is_ascii_alphanumeric() || c == '_');
        (word(&rest[..length]), length)
    } else if let Some(symbol) = SYMBOLS.iter().find(|symbol| rest.starts_with(**symbol)) {
        (Kind::Symbol, symbol.len())
    } else {
        return Err(format!("unexpected character {first:?}"));
    };
    Ok((Some(kind), length))
}

fn word(text: &str) -> Kind {
    match text.parse() {
        Ok(truth) => Kind::Literal(Constant::Bool(truth)),
        Err(_) if KEYWORDS.contains(&text) => Kind::Symbol,
        Err(_) => Kind::Name,
    }
}

fn number(rest: &str) -> Scanned<Kind> {
    let is_hex = rest.starts_with("0x") || rest.starts_with("0X");
    let belongs = |(at, c): (usize, char)| match c {
        '+' | '-' => !is_hex && rest[..at].ends_with(['e', 'E']),
        _ => c.is_ascii_alphanumeric() || c == '_' || c == '.',
    };
    let length = rest.char_indices().take_while(|&c| belongs(c)).count();
    let text = &rest[..length];
    let digits = text.replace('_', "");
    let value = if is_hex {
        let bits = u64::from_str_radix(&digits[2..], 16).ok();
        bits.map(|bits| Constant::Int(bits.cast_signed()))
    } else if digits.contains(['.', 'e', 'E']) {
        let value = digits.parse().ok();
        value.filter(|x: &f64| x.is_finite()).map(Constant::Float)
    } else if digits.len() > 1 && digits.starts_with('0') {
        return Err(format!(
            "`{text:.40}` would be octal in C: drop the leading zero"
        ));
    } else {
        digits.parse().ok().map(Constant::Int)
    };
    let value =
        value.ok_or_else(|| format!("`{text:.40}` is not a number that fits in 64 bits"))?;
    Ok((Kind::Literal(value), length))
}

/// A string or a character.
fn quoted(rest: &str, quote: char) -> Scanned<Kind> {
    let mut text = String::new();
    let mut chars = rest[1..].chars();
    loop {
        text.push(match chars.next() {
            None | Some('\n') => return Err("this quote is not closed on its line".into()),
            Some(c) if c == quote => break,
            Some('\\') => match chars.next() {
                Some('n') => '\n',
                Some('r') => '\r',
                Some('t') => '\t',
                Some('0') => '\0',
                Some(c @ ('\\' | '\'' | '"')) => c,
                _ => return Err(r#"unknown escape: use \n, \r, \t, \0, \\, \' or \""#.into()),
            },
            Some(c) => c,
        });
    }
    let kind = match (quote, text.as_bytes()) {
        ('"', _) => Kind::Text(text.into_bytes()),
        (_, &[byte]) => Kind::Literal(Constant::Int(byte.into())),
        _ => return Err("single quotes must hold one ASCII character".into()),
    };
    Ok((kind, rest.len() - chars.as_str().len()))
}
