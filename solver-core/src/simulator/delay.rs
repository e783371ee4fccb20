//! Drawing the delay of a timer.

use phasework_model::expr::Exprs;
use phasework_model::net::Delay;
use rand::RngExt;
use rand_distr::{Exp1, Gamma, StandardNormal};

use super::Random;
use crate::compile::Compiled;

pub(super) struct Law {
    delay: Delay,
    /// The one parameter twice, where there is only one.
    parameters: [Compiled; 2],
}

pub(super) enum Drawn {
    Fixed(f64),
    Random { delay: f64, at_least: f64 },
}

impl Law {
    pub fn new(exprs: &Exprs, delay: Delay) -> Self {
        let ids = delay.exprs();
        Self { delay, parameters: [ids[0], ids[ids.len() - 1]].map(|id| Compiled::new(exprs, id)) }
    }

    #[inline]
    fn parameters(&self, marking: &[u32]) -> (f64, f64) {
        (self.parameters[0].eval(marking), self.parameters[1].eval(marking))
    }

    /// `None` if the parameters make no distribution.
    #[inline]
    pub fn draw(&self, marking: &[u32], random: &mut Random) -> Option<Drawn> {
        let (a, b) = self.parameters(marking);
        let finite = a.is_finite() && b.is_finite();
        let positive = finite && a > 0.0 && b > 0.0;
        let delay = match self.delay {
            Delay::Fixed(_) if a >= 0.0 => return Some(Drawn::Fixed(a)),
            Delay::Uniform { .. } if finite && a >= 0.0 && a < b => {
                let delay = a + (b - a) * random.random::<f64>();
                return Some(Drawn::Random { delay, at_least: a });
            }
            Delay::Uniform { .. } if a >= 0.0 && a == b => return Some(Drawn::Fixed(a)),
            Delay::Exponential { .. } if positive => random.sample::<f64, _>(Exp1) / a,
            Delay::Exponential { .. } if a >= 0.0 => return Some(Drawn::Fixed(a.abs().recip())),
            Delay::Erlang { .. } if a >= 1.0 && a.fract() == 0.0 && b >= 0.0 => {
                if !positive {
                    return Some(Drawn::Fixed(b));
                }
                random.sample(Gamma::new(a, b / a).ok()?)
            }
            Delay::Weibull { .. } if positive => b * random.sample::<f64, _>(Exp1).powf(a.recip()),
            Delay::Gamma { .. } if positive => random.sample(Gamma::new(a, b).ok()?),
            Delay::Lognormal { .. } if finite && b == 0.0 => return Some(Drawn::Fixed(a.exp())),
            Delay::Lognormal { .. } if finite && b > 0.0 => {
                (a + b * random.sample::<f64, _>(StandardNormal)).exp()
            }
            _ => return None,
        };
        Some(Drawn::Random { delay, at_least: 0.0 })
    }

    /// Why `draw` gave nothing.
    pub fn complaint(&self, marking: &[u32]) -> String {
        let (a, b) = self.parameters(marking);
        match self.delay {
            Delay::Fixed(_) => format!("{a}, which must be a number from 0 up"),
            Delay::Uniform { .. } => format!("uniform({a}, {b}), which needs 0 <= a <= b < inf"),
            Delay::Exponential { .. } => format!("rate {a}, which must be a number from 0 up"),
            Delay::Erlang { .. } => {
                format!(
                    "{a} stages and mean {b}, which need a whole number from 1 and a number from 0 up"
                )
            }
            Delay::Weibull { .. } | Delay::Gamma { .. } => {
                format!("shape {a} and scale {b}, which must be positive and finite")
            }
            Delay::Lognormal { .. } => {
                format!("mu {a} and sigma {b}, which must be finite with sigma >= 0")
            }
        }
    }

    /// About the mean.
    pub fn typical(&self, marking: &[u32]) -> f64 {
        let (a, b) = self.parameters(marking);
        match self.delay {
            Delay::Fixed(_) | Delay::Erlang { .. } => b,
            Delay::Uniform { .. } => (a + b) / 2.0,
            Delay::Exponential { .. } => a.recip(),
            Delay::Weibull { .. } if a > 0.0 => b * statrs::function::gamma::gamma(1.0 + a.recip()),
            Delay::Weibull { .. } | Delay::Gamma { .. } => a * b,
            Delay::Lognormal { .. } => (a + b * b / 2.0).exp(),
        }
    }

    /// The rate of an exponential delay.
    pub fn rate(&self, marking: &[u32]) -> f64 {
        self.parameters[0].eval(marking)
    }
}
