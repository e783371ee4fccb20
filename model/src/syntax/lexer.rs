//! Tokens. Spellings from other languages are reported and then read as what they meant.

use crate::diagnostics::Problem;
use crate::limits;
use crate::source::Span;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// A name or a keyword.
    Word,
    /// A name between backquotes, which is never a keyword.
    Quoted,
    Number,
    /// Between double quotes.
    Text,
    Symbol,
    End,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub span: Span,
    /// Line breaks mean nothing, but they show where to go on after a mistake.
    pub starts_line: bool,
}

impl Token<'_> {
    /// Whether it is this keyword or symbol.
    pub fn is(&self, text: &str) -> bool {
        matches!(self.kind, Kind::Word | Kind::Symbol) && self.text == text
    }

    pub fn is_name(&self) -> bool {
        self.kind == Kind::Quoted || (self.kind == Kind::Word && !is_reserved(self.text))
    }
}

pub(crate) fn is_reserved(word: &str) -> bool {
    matches!(
        word,
        "if" | "then" | "else" | "true" | "false" | "inf" | "none" | "end" | "steady" | "ever"
    )
}

/// Whether it can be written without backquotes.
pub(crate) fn is_plain_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && name.chars().all(in_name)
        && !is_reserved(name)
}

fn in_name(c: char) -> bool {
    c.is_alphanumeric()
        || c == '_'
        || (!c.is_ascii() && c != '·' && unicode_ident::is_xid_continue(c))
}

const SYMBOLS: [&str; 27] = [
    "->", "..", "==", "!=", "<=", ">=", "&&", "||", "(", ")", "[", "]", "{", "}", ",", ":", ".",
    "=", "<", ">", "+", "-", "*", "/", "%", "^", "!",
];

/// What was written, and what it stands for.
const FOREIGN: [(&str, &str); 20] = [
    ("-->", "->"),
    ("=>", "->"),
    ("→", "->"),
    ("=<", "<="),
    ("≤", "<="),
    ("≥", ">="),
    ("<>", "!="),
    ("≠", "!="),
    (":=", "="),
    ("**", "^"),
    ("×", "*"),
    ("·", "*"),
    ("−", "-"),
    ("–", "-"),
    ("…", ".."),
    ("...", ".."),
    ("∧", "&&"),
    ("∨", "||"),
    ("&", "&&"),
    ("|", "||"),
];

/// The tokens from byte `start` on. The last is always `End`.
pub(super) fn tokens<'a>(
    text: &'a str,
    start: usize,
    file: u32,
    problems: &mut Vec<Problem>,
) -> Vec<Token<'a>> {
    let mut tokens: Vec<Token> = Vec::new();
    let (mut at, mut starts_line) = (start, true);
    while let Some(first) = text[at..].chars().next() {
        if first.is_whitespace() || matches!(first, '\u{feff}' | '\u{200b}') {
            starts_line |= first == '\n';
            at += first.len_utf8();
            continue;
        }
        let Scanned { length, token, mistake } = scan(&text[at..], first);
        let span = Span { file, start: at as u32, end: (at + length) as u32 };
        if let Some((kind, text)) = token {
            tokens.push(Token { kind, text, span, starts_line });
            starts_line = false;
        }
        problems.extend(mistake.map(|mistake| Problem { span: Some(span), ..mistake }));
        if problems.len() > limits::DIAGNOSTICS * 10 {
            break;
        }
        at += length;
    }
    let end = tokens.last().map_or(start as u32, |last| last.span.end);
    let span = Span { file, start: end, end };
    tokens.push(Token { kind: Kind::End, text: "", span, starts_line: true });
    tokens
}

struct Scanned<'a> {
    length: usize,
    token: Option<(Kind, &'a str)>,
    mistake: Option<Problem>,
}

impl<'a> Scanned<'a> {
    fn token(kind: Kind, text: &'a str) -> Self {
        Self { length: text.len(), token: Some((kind, text)), mistake: None }
    }

    fn mistake(length: usize, message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { length, token: None, mistake: Some(Problem::general(message).help(help)) }
    }
}

fn line_length(rest: &str) -> usize {
    rest.find('\n').unwrap_or(rest.len())
}

fn word_length(rest: &str) -> usize {
    rest.find(|c| !in_name(c)).unwrap_or(rest.len())
}

fn scan(rest: &str, first: char) -> Scanned<'_> {
    let after = &rest[first.len_utf8()..];
    match first {
        '/' if after.starts_with('/') => {
            Scanned { length: line_length(rest), token: None, mistake: None }
        }
        '/' if after.starts_with('*') => {
            let length = rest.find("*/").map_or(rest.len(), |end| end + 2);
            Scanned::mistake(length, "`/*` starts no comment", "start each line of it with `//`")
        }
        '0'..='9' => number(rest),
        '.' if after.starts_with(|c: char| c.is_ascii_digit()) => number(rest),
        '`' => quoted(Kind::Quoted, after, '`'),
        '"' => quoted(Kind::Text, after, '"'),
        '#' if after.starts_with(in_name) => {
            let help = format!("write `{}`", &after[..word_length(after)]);
            Scanned::mistake(1, "a place's name is its token count, with no `#`", help)
        }
        '#' => Scanned::mistake(line_length(rest), "`#` starts no comment", "write `//`"),
        ';' => Scanned::mistake(1, "statements need no `;`", "remove it"),
        '“' | '”' | '„' | '\'' | '‘' | '’' => {
            let help =
                "put a name between backquotes, and a file's name between straight \"quotes\"";
            Scanned::mistake(first.len_utf8(), format!("{first} quotes nothing here"), help)
        }
        _ if in_name(first) => Scanned::token(Kind::Word, &rest[..word_length(rest)]),
        _ => symbol(rest, first),
    }
}

fn symbol(rest: &str, first: char) -> Scanned<'_> {
    let own = SYMBOLS.iter().find(|symbol| rest.starts_with(**symbol));
    let longer = |written: &str| written.len() > own.map_or(0, |own| own.len());
    match (FOREIGN.iter().find(|(written, _)| longer(written) && rest.starts_with(written)), own) {
        (Some((written, meant)), _) => {
            let (message, help) =
                (format!("`{written}` is no operator"), format!("write `{meant}`"));
            let token = Some((Kind::Symbol, *meant));
            Scanned { token, ..Scanned::mistake(written.len(), message, help) }
        }
        (None, Some(own)) => Scanned::token(Kind::Symbol, own),
        (None, None) => {
            let message = format!("`{first}` (U+{:04X}) has no meaning here", u32::from(first));
            Scanned::mistake(
                first.len_utf8(),
                message,
                "put a name that holds it between backquotes",
            )
        }
    }
}

fn quoted(kind: Kind, after: &str, quote: char) -> Scanned<'_> {
    let end = after.find([quote, '\n']).unwrap_or(after.len());
    let (text, closed) = (&after[..end], after[end..].starts_with(quote));
    let mistake = if !closed {
        Some(Problem::general(format!("this {quote} is never closed")).help("close it on its line"))
    } else if text.is_empty() || text.contains(|c: char| c.is_control() && c != '\t') {
        Some(Problem::general("a name must have characters, and no control characters"))
    } else {
        None
    };
    Scanned { length: end + 1 + usize::from(closed), token: Some((kind, text)), mistake }
}

/// A number, or a name that starts with digits, such as `2oo3`.
fn number(rest: &str) -> Scanned<'_> {
    let bytes = rest.as_bytes();
    let digits =
        |from: usize| from + bytes[from..].iter().take_while(|b| b.is_ascii_digit()).count();
    let mut end = digits(0);
    if bytes.get(end) == Some(&b'.') && bytes.get(end + 1) != Some(&b'.') {
        end = digits(end + 1);
    }
    if matches!(bytes.get(end), Some(b'e' | b'E')) {
        let start = end + 1 + usize::from(matches!(bytes.get(end + 1), Some(b'+' | b'-')));
        if digits(start) > start {
            end = digits(start);
        }
    }
    match word_length(rest) {
        word if word > end => Scanned::token(Kind::Word, &rest[..word]),
        _ => Scanned::token(Kind::Number, &rest[..end]),
    }
}
