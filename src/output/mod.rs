//! Results go to standard output, and everything else to standard error.

pub(crate) mod chart;
pub(crate) mod csv;
pub(crate) mod digits;
pub(crate) mod intermediate;
pub(crate) mod plan;
pub(crate) mod results;
mod sketch;
pub(crate) mod table;

use std::borrow::Cow;
use std::io::{ErrorKind, Write};

use console::style;
use serde::Serialize;

use crate::error::{Error, Result};
use crate::logging::{self, LogFormat, USER};

/// Writes to standard output. A reader that has left, as `head` does, is no failure.
pub(crate) fn print(text: impl AsRef<[u8]>) -> Result<()> {
    let mut out = std::io::stdout().lock();
    match out.write_all(text.as_ref()).and_then(|()| out.flush()) {
        Err(cause) if cause.kind() != ErrorKind::BrokenPipe => {
            Err(Error::failed(format!("cannot write to standard output: {cause}")))
        }
        _ => Ok(()),
    }
}

pub(crate) fn print_json(value: &impl Serialize) -> Result<()> {
    let mut text = serde_json::to_string_pretty(value).map_err(Error::failed)? + "\n";
    // JSON allows the controls above ASCII's as they are, and only a string can hold one.
    while let Some(c) = text.chars().find(|&c| c != '\n' && commands_terminal(c)) {
        text = text.replace(c, &format!("\\u{:04x}", u32::from(c)));
    }
    print(text)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Level {
    /// Shown under `-v`.
    Detail,
    /// Hidden by `-q`.
    Note,
    Warning,
    Error,
}

/// Tells the user something on standard error. The text may have several lines.
pub(crate) fn tell(level: Level, text: &str) {
    let label = match level {
        Level::Detail => style("detail:").dim(),
        Level::Note => style("note:").cyan(),
        Level::Warning => style("warning:").yellow().bold(),
        Level::Error => style("error:").red().bold(),
    };
    let lines: Vec<_> = text.lines().map(printable).collect();
    emit(level, text, &format!("{} {}", label.for_stderr(), lines.join("\n")));
}

/// Tells the user what `render` lays out, in colour if it is passed `true`.
pub(crate) fn tell_rendered(level: Level, render: impl FnOnce(bool) -> String) {
    let as_text = logging::options().log_format == LogFormat::Text;
    let text = render(as_text && console::colors_enabled_stderr());
    emit(level, text.trim_end(), text.trim_end());
}

fn emit(level: Level, message: &str, decorated: &str) {
    let options = logging::options();
    if (level == Level::Detail && options.verbose == 0) || (level == Level::Note && options.quiet) {
        return;
    }
    match (options.log_format, level) {
        // With standard error gone there is nowhere left to complain.
        (LogFormat::Text, _) => drop(writeln!(std::io::stderr(), "{decorated}")),
        (LogFormat::Json, Level::Detail) => tracing::debug!(target: USER, "{message}"),
        (LogFormat::Json, Level::Note) => tracing::info!(target: USER, "{message}"),
        (LogFormat::Json, Level::Warning) => tracing::warn!(target: USER, "{message}"),
        (LogFormat::Json, Level::Error) => tracing::error!(target: USER, "{message}"),
    }
}

fn commands_terminal(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// One line of text, with anything that would command a terminal or reorder the line spelt out.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(commands_terminal) {
        return text.into();
    }
    let mut spelt = String::new();
    for c in text.chars() {
        if commands_terminal(c) { spelt.extend(c.escape_default()) } else { spelt.push(c) }
    }
    spelt.into()
}

/// How wide a table may be.
fn width() -> usize {
    let terminal = console::Term::stdout().size_checked();
    terminal.map_or(160, |(_, columns)| usize::from(columns).max(60))
}

/// `a, b, c and 7 more`.
pub(crate) fn listed(names: &[impl AsRef<str>], most: usize) -> String {
    let shown = if names.len() > most + 1 { most } else { names.len() };
    let list = names[..shown].iter().map(AsRef::as_ref).collect::<Vec<_>>().join(", ");
    if shown < names.len() { format!("{list} and {} more", names.len() - shown) } else { list }
}

/// `1 task`, `2 tasks`.
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
