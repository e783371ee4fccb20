//! The values of `A..B step S`.

use crate::limits;

/// Both ends are included. Decimals stay exact: `0.6..1 step 0.1` has 0.7, not 0.7000000000000001.
pub(super) fn values(from: f64, to: f64, step: f64) -> Result<Vec<f64>, String> {
    if !(from.is_finite() && to.is_finite() && step.is_finite()) {
        return Err("a range's ends and step must be finite numbers".into());
    }
    if step == 0.0 {
        return Err("a range's step cannot be 0".into());
    }
    // An end that rounding leaves just short of a step is still reached.
    let slack = (1e-9 + 4.0 * f64::EPSILON * from.abs().max(to.abs()) / step.abs()).min(1e-3);
    let count = ((to - from) / step + slack).floor() + 1.0;
    if count > limits::ARRAY_SIZE as f64 {
        return Err(format!("this range has more than the limit of {} values", limits::ARRAY_SIZE));
    }
    let positions = (0..count as usize).map(|position| position as f64);
    Ok(match decimal_scale(from, to, step) {
        Some(scale) => {
            let (from, step) = ((from * scale).round(), (step * scale).round());
            positions.map(|position| (from + position * step) / scale).collect()
        }
        None => {
            let at_end = |value: f64| (value - to).abs() <= slack * step.abs();
            let values = positions.map(|position| from + position * step);
            values.map(|value| if at_end(value) { to } else { value }).collect()
        }
    })
}

/// The least power of ten that makes `from` and `step` whole, while doubles still count exactly.
fn decimal_scale(from: f64, to: f64, step: f64) -> Option<f64> {
    let largest = from.abs().max(to.abs()).max(step.abs());
    let powers = std::iter::successors(Some(1.0), |power| Some(power * 10.0)).take(23);
    powers
        .take_while(|scale| largest * scale < 1e15)
        .find(|scale| [from, step].iter().all(|x| (x * scale).round() / scale == *x))
}
