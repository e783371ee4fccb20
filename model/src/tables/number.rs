//! Numbers as spreadsheets show them.

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mark {
    Point,
    Comma,
}

pub(super) enum Reading {
    /// With the decimal mark that its spelling proves, if any.
    Sure(f64, Option<Mark>),
    /// Such as `1,250`: a fraction if `mark` is the decimal mark, else thousands.
    Either { mark: Mark, fraction: f64, thousands: f64 },
}

pub(super) fn read(cell: &str) -> Option<Reading> {
    let text: String = cell.strip_prefix('\'').unwrap_or(cell).chars().map(ascii).collect();
    let (text, shift) = text.strip_suffix('%').map_or((&text[..], 0), |rest| (rest.trim_end(), -2));
    let sign = if text.starts_with('-') { -1.0 } else { 1.0 };
    let text = text.strip_prefix(['-', '+']).unwrap_or(text);
    match text {
        "inf" | "infinity" | "∞" => return Some(Reading::Sure(sign * f64::INFINITY, None)),
        "true" | "false" => return Some(Reading::Sure(sign * f64::from(text == "true"), None)),
        _ => {}
    }
    let (digits, exponent) = match text.split_once('e') {
        Some((digits, exponent)) => (digits, Some(exponent.parse::<i16>().ok()?)),
        None => (text, None),
    };
    // Shifting the exponent makes 70% the very same double as 0.7.
    let with = |decimal: char| {
        let plain = ungrouped(digits, decimal, exponent.is_none())?;
        let value: f64 =
            format!("{plain}e{}", i32::from(exponent.unwrap_or(0)) + shift).parse().ok()?;
        let lost = value == 0.0 && plain.contains(|digit| ('1'..='9').contains(&digit));
        (value.is_finite() && !lost).then_some(sign * value)
    };
    Some(match (with('.'), with(',')) {
        (Some(a), Some(b)) if a == b => Reading::Sure(a, None),
        (Some(fraction), Some(thousands)) if digits.contains('.') => {
            Reading::Either { mark: Mark::Point, fraction, thousands }
        }
        (Some(thousands), Some(fraction)) => {
            Reading::Either { mark: Mark::Comma, fraction, thousands }
        }
        (Some(value), None) => Reading::Sure(value, Some(Mark::Point)),
        (None, value) => Reading::Sure(value?, Some(Mark::Comma)),
    })
}

/// Typographic and full-width characters as the plain ones, in lower case.
fn ascii(c: char) -> char {
    match c {
        '−' | '–' => '-',
        '！'..='～' => char::from((c as u32 - '！' as u32) as u8 + b'!').to_ascii_lowercase(),
        _ => c.to_ascii_lowercase(),
    }
}

/// The digits with a decimal point and nothing else, if `decimal` can be their decimal mark.
fn ungrouped(digits: &str, decimal: char, may_group: bool) -> Option<String> {
    let (whole, fraction) = digits.split_once(decimal).unwrap_or((digits, ""));
    let other = if decimal == '.' { ',' } else { '.' };
    let groups: Vec<&str> =
        whole.split([other, ' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’']).collect();
    let grouped = may_group
        && (1..=3).contains(&groups[0].len())
        && !groups[0].starts_with('0')
        && groups[1..].iter().all(|group| group.len() == 3);
    let whole = groups.concat();
    let all_digits = whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit());
    let sound = (groups.len() == 1 || grouped) && all_digits && whole.len() + fraction.len() > 0;
    sound.then(|| format!("0{whole}.{fraction}0"))
}
