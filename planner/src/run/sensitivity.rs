//! Derivatives of the measures by each parameter.
//!
//! Central differences at strides h and h/2 give, by Richardson's extrapolation, a derivative
//! whose error is estimated from their gap, from the solutions' own errors, and from any kink that
//! the one-sided differences show. Where the model refuses one side, as a probability of 1 does,
//! one-sided differences are used. Simulations share their random numbers.
//!
//! A solution's error e counts as e/h, so the large one of an approximation asks for a long stride.

use futures::future::{join_all, try_join_all};
use phasework_model::expr::{Binary, Fold, Node, Unary};
use phasework_model::ids::{ExprId, ParamId};
use phasework_model::net::{Delay, Form, Net, Timing};
use phasework_model::results::{NoteLevel, Point, Sensitivity};
use phasework_model::task::{Failure, FailureKind};
use phasework_solver_core::statistics::estimate::Estimate;
use phasework_solver_core::task::Journal;

use super::point::{PointProblem, TIGHTEST_TOLERANCE};
use super::precision::{allowed, shortfall};
use super::propagation::linear;
use super::tolerating;
use super::unit::Effort;
use crate::decomposition::dependencies::Vertex;

/// How often the stride is shortened in search of a good derivative.
const MAX_STRIDES: usize = 5;
const GOOD_ENOUGH: f64 = 1e-5;
/// Relative to the parameter: the first stride for solutions with small errors, and with large.
const SHORT_STRIDE: f64 = 1e-3;
const LONG_STRIDE: f64 = 0.1;
/// By this each stride is shorter than the last.
const SHORTENING: f64 = 16.0;

/// Fills in a point's `sensitivity` and `not_differentiable`.
pub(crate) async fn add(
    problem: PointProblem<'_>,
    point: &mut Point,
    journal: &Journal,
) -> Result<(), Failure> {
    let (net, settings) = (&problem.analysis.ownership.net, problem.settings);
    let effort = Effort {
        tolerance: (settings.tolerance * 1e-4).max(TIGHTEST_TOLERANCE),
        precision: settings.precision,
    };
    let base = problem.attempt(effort).await?.measures;
    let (values, mut chosen, mut work) = (problem.scope().parameters(), Vec::new(), Vec::new());
    for (index, obstacle) in obstacles(net, problem.params, &values).into_iter().enumerate() {
        let (name, value) = (&net.params[index].name, values[index]);
        let unknown = (!value.is_finite()).then_some("is infinite, or computed from a measure");
        if let Some(reason) = obstacle.or(unknown) {
            point.not_differentiable.insert(name.clone(), format!("it {reason}"));
        } else {
            chosen.push((name, value));
            work.push(derivatives(problem, effort, ParamId::new(index), value, &base));
        }
    }
    for ((name, value), slopes) in chosen.into_iter().zip(try_join_all(work).await?) {
        let Some(slopes) = slopes else {
            let reason = "the model cannot be solved on either side of it";
            point.not_differentiable.insert(name.clone(), reason.to_owned());
            continue;
        };
        for ((id, base), slope) in problem.analysis.wanted.iter().zip(&base).zip(slopes) {
            if slope.value.is_finite() {
                // A parameter that has next to no effect needs no relative accuracy.
                let least_size = if value == 0.0 { 0.0 } else { (base.value / value).abs() };
                let allowed = allowed(&slope, settings);
                if slope.is_approximated()
                    && slope.sampling.is_none()
                    && shortfall(&slope, allowed, least_size) > 1.0
                {
                    let text = format!(
                        "some derivatives rest on an approximation, which leaves their errors above \
                         the precision {allowed}; ask for more with setting `precision`"
                    );
                    journal.note(NoteLevel::Warning, text);
                }
                let mut sensitivity = Sensitivity::default();
                (sensitivity.derivative, sensitivity.error) = (slope.value, slope.error());
                sensitivity.elasticity =
                    if slope.value * value == 0.0 { 0.0 } else { slope.value * value / base.value };
                let by_param = point.sensitivity.entry(net[*id].name.clone());
                by_param.or_default().insert(name.clone(), sensitivity);
            }
        }
    }
    Ok(())
}

/// Each measure's derivative by one parameter, the best that any stride gave.
async fn derivatives(
    problem: PointProblem<'_>,
    effort: Effort,
    param: ParamId,
    value: f64,
    base: &[Estimate],
) -> Result<Option<Vec<Estimate>>, Failure> {
    let simulated = base.iter().any(|estimate| estimate.sampling.is_some());
    let approximated = base.iter().filter(|estimate| estimate.is_approximated());
    // This balances e/h against the h² that differences leave out.
    let balanced = approximated.map(|estimate| shortfall(estimate, 1.0, 0.0).cbrt());
    let relative = balanced.fold(SHORT_STRIDE, f64::max).min(LONG_STRIDE);
    let mut stride = if simulated { LONG_STRIDE } else { relative }
        * if value == 0.0 { 1.0 } else { value.abs() };
    let mut best: Option<Vec<Estimate>> = None;
    let PointProblem { analysis, settings, .. } = problem;
    let reached = analysis.dependencies.measures_reached([Vertex::Param(param)]);
    for _ in 0..MAX_STRIDES {
        let solve = |offset: f64| moved(problem, effort, param, value + offset * stride);
        let work = [-1.0, -0.5, 0.5, 1.0].map(solve);
        let around: Vec<Option<Vec<Estimate>>> =
            join_all(work).await.into_iter().collect::<Result<_, _>>()?;
        let slope = |(k, base): (usize, &Estimate)| {
            if base.value.is_nan() {
                return Some(base.clone());
            }
            let at = |side: usize| Some(&around[side].as_ref()?[k]).filter(|it| !it.value.is_nan());
            let around = std::array::from_fn(at);
            let slope = difference(around, base, stride, settings.confidence)?;
            // Equal values prove nothing: the change of 1 - 1e-17 is lost in rounding.
            let is_reached = reached.binary_search(&analysis.wanted[k]).is_ok();
            Some(if is_reached || slope.value != 0.0 { slope } else { Estimate::exact(0.0) })
        };
        if let Some(found) = base.iter().enumerate().map(slope).collect::<Option<Vec<Estimate>>>() {
            let kept = best.take().unwrap_or_else(|| found.clone());
            let improved = found.iter().zip(&kept).zip(base).any(|((new, old), base)| {
                let next_noise = SHORTENING * base.error() / stride;
                new.error() <= old.error()
                    && (!base.is_approximated() || next_noise < new.error())
                    && new.error() > GOOD_ENOUGH * new.value.abs()
                    && new.value != 0.0
            });
            let better = |(new, old): (Estimate, Estimate)| {
                if new.error() < old.error() { new } else { old }
            };
            best = Some(found.into_iter().zip(kept).map(better).collect());
            if simulated || !improved {
                break;
            }
        }
        stride /= SHORTENING;
    }
    Ok(best)
}

/// The measures with one parameter changed; `None` if the model refuses that value.
async fn moved(
    problem: PointProblem<'_>,
    effort: Effort,
    param: ParamId,
    value: f64,
) -> Result<Option<Vec<Estimate>>, Failure> {
    let mut params = problem.params.to_vec();
    params[param.index()] = Some(value);
    let leader = problem.leader.or(Some(problem.params));
    let solved = PointProblem { params: &params, leader, ..problem }.attempt(effort).await;
    tolerating(&[FailureKind::Mistake, FailureKind::Unsolved], solved.map(|it| it.measures))
}

/// A derivative from the values at -h, -h/2, h/2 and h.
fn difference(
    around: [Option<&Estimate>; 4],
    base: &Estimate,
    h: f64,
    confidence: f64,
) -> Option<Estimate> {
    let sum = |terms: &[(f64, &Estimate)]| {
        terms.iter().map(|(weight, at)| weight * (at.value - base.value)).sum::<f64>()
    };
    let one_sided = |sign: f64, near, far| {
        let terms = vec![(sign * 4.0 / h, near), (-sign / h, far), (-sign * 3.0 / h, base)];
        let gap = sum(&terms) - sum(&[(sign * 2.0 / h, near)]);
        (terms, gap.abs())
    };
    let derivative = |(terms, gap): (Vec<(f64, &Estimate)>, f64)| {
        let sizes = terms.iter().map(|(weight, at)| (weight * at.value).abs());
        linear(sum(&terms), &terms, gap + f64::EPSILON * sizes.sum::<f64>(), confidence)
    };
    match around {
        [Some(far_left), Some(left), Some(right), Some(far_right)] => {
            let wide = vec![(-0.5 / h, far_left), (0.5 / h, far_right)];
            let gap = (sum(&[(-1.0 / h, left), (1.0 / h, right)]) - sum(&wide)).abs();
            if base.sampling.is_some() {
                // Extrapolation would only magnify the noise.
                return Some(derivative((wide, gap / 3.0)));
            }
            let kink =
                sum(&one_sided(1.0, right, far_right).0) - sum(&one_sided(-1.0, left, far_left).0);
            let (inner, outer) = (4.0 / (3.0 * h), 1.0 / (6.0 * h));
            let terms =
                vec![(outer, far_left), (-inner, left), (inner, right), (-outer, far_right)];
            let extrapolated = derivative((terms, gap / 3.0 + kink.abs() / 2.0));
            // It triples the error of an approximation, which may cost more than it gains.
            let plain =
                base.is_approximated().then(|| derivative((wide, 2.0 * gap + kink.abs() / 2.0)));
            Some(plain.filter(|plain| plain.error() < extrapolated.error()).unwrap_or(extrapolated))
        }
        [_, _, Some(right), Some(far_right)] => Some(derivative(one_sided(1.0, right, far_right))),
        [Some(far_left), Some(left), _, _] => Some(derivative(one_sided(-1.0, left, far_left))),
        _ => None,
    }
}

/// For each parameter, what it reaches that only changes in jumps.
pub(super) fn obstacles(
    net: &Net,
    set: &[Option<f64>],
    values: &[f64],
) -> Vec<Option<&'static str>> {
    const COUNT: &str = "reaches a token count";
    const CONDITION: &str = "reaches a comparison or a condition";
    let mut pending: Vec<(ExprId, &'static str)> =
        net.places.iter().map(|place| (place.initial, COUNT)).collect();
    for transition in &net.transitions {
        pending.extend(transition.arcs().map(|flow| (flow.count, COUNT)));
        pending
            .extend([(transition.guard, CONDITION), (transition.priority, "reaches a priority")]);
        match transition.timing {
            Timing::Rate { servers: Some(servers), .. } => {
                pending.push((servers, "reaches a number of servers"))
            }
            Timing::Timer { delay: Delay::Erlang { stages, .. }, .. } => {
                pending.push((stages, "reaches a number of stages"))
            }
            _ => {}
        }
    }
    let forms = net.queries.iter().map(|query| query.form);
    let conditions = forms.filter(|form| !matches!(form, Form::Mean { .. } | Form::Total { .. }));
    pending.extend(conditions.filter_map(|form| Some((form.observed()?, CONDITION))));
    let signed = keeps_its_sign(net, set, values);
    let is_settled = |node: &Node| {
        let is_zero = |id: &ExprId| net.exprs.as_constant(*id) == Some(0.0);
        matches!(node, Node::Binary(op, sides) if op.is_comparison()
            && sides.iter().any(is_zero) && sides.iter().any(|id| signed[id.index()]))
    };
    for node in net.exprs.nodes().iter().filter(|node| !is_settled(node)) {
        let (reached, reason) = match node {
            Node::Unary(Unary::Floor | Unary::Ceil, _) => {
                (node.operands(), "reaches `floor` or `ceil`")
            }
            Node::Binary(Binary::Remainder, operands) => (&operands[..], "reaches `%`"),
            Node::Binary(op, operands) if op.is_comparison() => (&operands[..], CONDITION),
            Node::Unary(Unary::Not, _) | Node::Fold(Fold::All | Fold::Any, _) => {
                (node.operands(), CONDITION)
            }
            Node::If(operands) => (&operands[..1], CONDITION),
            Node::Select(operands) => (&operands[..1], "reaches an index"),
            _ => continue,
        };
        pending.extend(reached.iter().map(|id| (*id, reason)));
    }
    let structural =
        net.params.iter().map(|param| param.structural.then_some("sizes or indexes an array"));
    let mut found: Vec<Option<&'static str>> = structural.collect();
    let mut seen = vec![false; net.exprs.nodes().len()];
    while let Some((id, reason)) = pending.pop() {
        if std::mem::replace(&mut seen[id.index()], true) || is_settled(&net.exprs[id]) {
            continue;
        }
        match &net.exprs[id] {
            Node::Param(param) => {
                found[param.index()].get_or_insert(reason);
                if set[param.index()].is_none() {
                    pending.push((net[*param].definition, reason));
                }
            }
            Node::Measure(measure) => pending.push((net[*measure].value, reason)),
            node => pending.extend(node.operands().iter().map(|operand| (*operand, reason))),
        }
    }
    found
}

/// For each expression, whether it is a product or quotient of parameters and numbers that are not
/// 0. A stride is a small part of its parameter, so it never changes how that compares with 0.
fn keeps_its_sign(net: &Net, set: &[Option<f64>], values: &[f64]) -> Vec<bool> {
    let mut signed: Vec<bool> = Vec::with_capacity(net.exprs.nodes().len());
    let is_signed = |value: f64| value.is_finite() && value != 0.0;
    for node in net.exprs.nodes() {
        let known = |id: &ExprId| signed.get(id.index()) == Some(&true);
        signed.push(match node {
            Node::Const(number) => is_signed(number.get()),
            Node::Param(id) => {
                is_signed(values[id.index()])
                    && (set[id.index()].is_some() || known(&net[*id].definition))
            }
            Node::Fold(Fold::Product, _) | Node::Binary(Binary::Divide, _) => {
                node.operands().iter().all(known)
            }
            _ => false,
        });
    }
    signed
}
