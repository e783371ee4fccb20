//! A timer's delay by its cumulative hazard H, from which it is drawn at any age as the inverse of
//! H(age) + E, with E a standard exponential variable.

use std::f64::consts::SQRT_2;

use phasework_model::net::Distribution;
use rand::RngExt;
use rand_distr::Exp1;
use statrs::function::erf::erfc_inv;

use crate::ctmc::Life;
use crate::simulation::RandomStream;
use crate::simulation::sampler::Sampler;

/// No survival below the least positive double is told apart.
const LARGEST_HAZARD: f64 = 745.0;

/// A fixed wait, and then perhaps a random life.
#[derive(Clone, Copy)]
pub(super) struct Law {
    wait: f64,
    life: Option<Life>,
}

impl Law {
    pub const NEVER: Self = Self { wait: f64::INFINITY, life: None };

    pub fn new(distribution: Distribution) -> Self {
        let (wait, life) = Life::after_wait(match distribution {
            Distribution::Gamma { shape: 1.0, scale } => {
                Distribution::Weibull { shape: 1.0, scale, location: 0.0 }
            }
            Distribution::Gamma { shape, scale } if !scale.is_normal() => {
                Distribution::Fixed(shape * scale)
            }
            other => other,
        });
        Self { wait, life }
    }

    #[inline]
    pub fn is_fixed(&self) -> bool {
        self.life.is_none()
    }

    /// 0 for a fixed delay.
    pub fn cumulative_hazard(&self, age: f64) -> f64 {
        self.life.map_or(0.0, |life| life.cumulative_hazard(age - self.wait).min(LARGEST_HAZARD))
    }

    /// The age at which the cumulative hazard has this value.
    pub fn age_at(&self, hazard: f64) -> f64 {
        let Some(life) = self.life else { return self.wait };
        let ended = || -libm::expm1(-hazard);
        self.wait
            + match life.distribution() {
                _ if hazard <= 0.0 => 0.0,
                Distribution::Weibull { shape, scale, .. } => {
                    scale * libm::pow(hazard, shape.recip())
                }
                Distribution::Uniform { high, .. } => high * ended(),
                Distribution::Lognormal { mu, sigma } => {
                    let z = match hazard < 0.5 {
                        true => -erfc_inv(2.0 * ended()),
                        false => erfc_inv(2.0 * libm::exp(-hazard)),
                    };
                    libm::exp(mu + sigma * SQRT_2 * z)
                }
                Distribution::Gamma { shape, scale } => invert(life, hazard, shape, scale),
                Distribution::Fixed(length) => length,
            }
    }

    /// The whole delay of a timer that has reached `age`.
    pub fn draw(&self, age: f64, random: &mut RandomStream) -> f64 {
        let Some(life) = self.life else { return self.wait };
        // A plain draw is cheaper, and has the right law if it is long enough.
        let delay = self.wait + Sampler::new(life.distribution()).draw(random).0;
        if delay >= age {
            return delay;
        }
        self.age_at(self.cumulative_hazard(age) + random.sample::<f64, _>(Exp1)).max(age)
    }
}

/// Newton's method on ln H against the logarithm of the age, kept within a bracket.
fn invert(life: Life, hazard: f64, shape: f64, scale: f64) -> f64 {
    let (mut low, mut high) = (-LARGEST_HAZARD, libm::log(scale * 4.0 * (shape + hazard + 1.0)));
    let mut at = libm::log(shape * scale);
    for _ in 0..100 {
        let age = libm::exp(at);
        let there = life.cumulative_hazard(age);
        *(if there < hazard { &mut low } else { &mut high }) = at;
        let step = libm::log(hazard / there) * there / (age * life.hazard(age));
        if step.abs() < 1e-12 {
            break;
        }
        at = if low < at + step && at + step < high { at + step } else { (low + high) / 2.0 };
    }
    libm::exp(at)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_age_at_a_hazard_has_that_hazard() {
        for distribution in [
            Distribution::Uniform { low: 0.0, high: 20.0 },
            Distribution::Weibull { shape: 2.5, scale: 100.0, location: 3.0 },
            Distribution::Lognormal { mu: 3.0, sigma: 0.5 },
            Distribution::Gamma { shape: 0.4, scale: 7.0 },
            Distribution::Gamma { shape: 1.0, scale: 7.0 },
            Distribution::Gamma { shape: 30.0, scale: 1e4 },
        ] {
            let law = Law::new(distribution);
            for hazard in [1e-14, 1e-6, 0.3, 0.7, 12.0] {
                let back = law.cumulative_hazard(law.age_at(hazard));
                assert!((back / hazard - 1.0).abs() < 1e-8, "{distribution:?}: {back} {hazard}");
            }
        }
    }
}
