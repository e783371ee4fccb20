//! Gauss-Seidel iteration for `π Q = 0`, with an error estimate that does not trust convergence.
//!
//! A *cycle* G is a few sweeps. `c = max |G(x) - x| / x` is the true residual, preconditioned and
//! relative in every entry, and the error is about `K c`, where K is the norm of `(I - G)^-1`. A
//! nearly decomposable chain has a tiny residual and a huge K, so K is measured: a *twin* starts
//! from the solution with every entry disturbed at random, and must come back to it. K is the
//! largest ratio of the twin's distance to its residual. If the chain has a mode too slow to show
//! in the residual, the twin keeps a part of about `1 / √n` in it and does not come back.

use phasework_model::task::Failure;
use rayon::prelude::*;

use super::acceleration::Acceleration;
use super::aggregation::Aggregation;
use crate::Budget;
use crate::markov::elimination::Wide;
use crate::markov::kernel::{Aligned, CHUNK, Kernel, Layout, MARGIN};
use crate::markov::{Accuracy, Generator, Tolerance};

/// The pairs of a forward and a backward sweep in one cycle.
const SWEEP_PAIRS: usize = 4;
/// By how much the measured K is taken to fall short of the true one.
const SAFETY: f64 = 8.0;

/// How many cycles the solution and its twin may each take. They stop sooner if they stall.
#[derive(Clone, Copy)]
pub(super) struct Patience(usize);

impl Patience {
    /// While other methods are left to try.
    pub const BRIEF: Self = Self(120);
    pub const LONG: Self = Self(50_000);

    /// About as long as so many multiplications of elimination, if that is more than brief.
    pub fn worth(work: f64, generator: &Generator) -> Option<Self> {
        let cycles = (work / (4 * SWEEP_PAIRS * generator.entries()) as f64) as usize;
        (cycles > Self::BRIEF.0).then_some(Self(cycles))
    }
}

pub(super) struct Iteration<'a> {
    cycle: Cycle<'a>,
    tolerance: Tolerance,
    /// A kernel's vector with sum 1.
    solution: Aligned,
}

struct Cycle<'a> {
    generator: &'a Generator,
    kernel: &'a Kernel,
    aggregation: Option<Aggregation>,
    acceleration: Acceleration,
    scratch: [Aligned; 2],
    /// Entries below this are wanted to an absolute accuracy only.
    floor: f64,
    budget: &'a Budget,
}

impl<'a> Iteration<'a> {
    pub fn new(
        generator: &'a Generator,
        tolerance: Tolerance,
        budget: &'a Budget,
    ) -> Result<Self, Failure> {
        let (kernel, states) = (generator.kernel(Layout::Single, budget)?, generator.states());
        budget.admit(generator.bytes() + 96 * states as u64, "the long-run solution")?;
        let mut solution = kernel.zeros(1);
        solution[MARGIN..MARGIN + states].fill(1.0 / states as f64);
        let floor = (tolerance.absolute / tolerance.relative).min(1e-6) / states as f64;
        let cycle = Cycle {
            generator,
            kernel,
            aggregation: None,
            acceleration: Acceleration::default(),
            scratch: [kernel.zeros(1), kernel.zeros(1)],
            floor: floor.max(1e-270),
            budget,
        };
        Ok(Self { cycle, tolerance, solution })
    }

    /// Returns the aggregation that was in use.
    pub fn aggregate(&mut self, aggregation: Option<Aggregation>) -> Option<Aggregation> {
        std::mem::replace(&mut self.cycle.aggregation, aggregation)
    }

    /// The accuracy reached, or `None` if nothing can be said of it.
    pub fn run(&mut self, patience: Patience) -> Result<Option<Accuracy>, Failure> {
        let Self { cycle, tolerance, solution } = self;
        let states = cycle.generator.states() as f64;
        // A slow mode's share of the disturbance is this small once in some thousands of times.
        let returned = 1e-4 / states.sqrt();
        let noise = cycle.kernel.rounding(0);
        let wanted = tolerance.relative.min(returned);
        let aim = |condition: f64| (wanted / (2.0 * SAFETY * condition)).max(noise);

        let mut residual = f64::INFINITY;
        let mut refine = |cycle: &mut Cycle<'_>, solution: &mut Aligned, aim: f64| {
            if residual > aim {
                cycle.repeat(solution, patience, |_, latest| {
                    residual = latest;
                    latest <= aim
                })?;
            }
            Ok::<_, Failure>((residual <= aim.max(64.0 * noise)).then_some(residual))
        };
        let mut condition = 4.0;
        let mut twin = None;
        loop {
            let Some(residual) = refine(cycle, solution, aim(condition))? else { return Ok(None) };
            let twin = twin.get_or_insert_with(|| disturbed(solution));
            let (floor, before) = (cycle.floor, condition);
            let mut is_back = false;
            cycle.repeat(twin, patience, |twin, twin_residual| {
                let apart = distance(twin, solution, floor);
                condition = condition.max(apart / (twin_residual + residual + noise));
                is_back = apart <= returned;
                is_back || twin_residual <= residual.max(noise)
            })?;
            if is_back {
                let Some(residual) = refine(cycle, solution, aim(condition / 1.5))? else {
                    return Ok(None);
                };
                let relative = SAFETY * condition * (residual + noise);
                return Ok(Some(Accuracy { relative, absolute: relative * floor * states }));
            }
            if aim(condition) > aim(before) / 2.0 {
                return Ok(None);
            }
        }
    }

    pub fn into_weights(self) -> Vec<Wide> {
        let generator = self.cycle.generator;
        drop(self.cycle);
        let mut weights = vec![Wide::from(0.0); generator.states()];
        for (position, &value) in self.solution[MARGIN..][..generator.states()].iter().enumerate() {
            weights[generator.state_at(position)] = value.into();
        }
        weights
    }
}

impl Cycle<'_> {
    /// Cycles until `is_done(vector, residual)` or patience ends.
    fn repeat(
        &mut self,
        vector: &mut Aligned,
        patience: Patience,
        mut is_done: impl FnMut(&[f64], f64) -> bool,
    ) -> Result<(), Failure> {
        let (most, most_idle) = (patience.0, (patience.0 / 3).min(1000));
        let (mut best, mut idle) = (f64::INFINITY, 0);
        self.acceleration.forget();
        for turn in 1.. {
            if !self.apply(vector)? {
                break;
            }
            let residual = self.acceleration.record(vector, &self.scratch[0], self.floor);
            (best, idle) = if residual <= best / 2.0 { (residual, 0) } else { (best, idle + 1) };
            if is_done(vector, residual) || turn == most || idle == most_idle {
                std::mem::swap(vector, &mut self.scratch[0]);
                break;
            }
            self.acceleration.extrapolate(&self.scratch[0], vector);
        }
        Ok(())
    }

    /// Leaves `G(vector)`, with sum 1, in the first scratch vector, unless it is out of range.
    fn apply(&mut self, vector: &[f64]) -> Result<bool, Failure> {
        let [even, odd] = &mut self.scratch;
        for pair in 0..SWEEP_PAIRS {
            self.budget.check()?;
            self.kernel.sweep::<false>(if pair == 0 { vector } else { even }, odd);
            self.kernel.sweep::<true>(odd, even);
        }
        // The mean of the last two sweeps has no period, which the sweeps themselves may have.
        let chunks = even.par_chunks_mut(CHUNK).zip(odd.par_chunks(CHUNK));
        let sums: Vec<f64> = chunks
            .map(|(even, odd)| {
                even.iter_mut().zip(odd).for_each(|(even, odd)| *even += odd / 8.0);
                sum(even)
            })
            .collect();
        let total = sum(&sums);
        if !total.is_normal() {
            return Ok(false);
        }
        even.par_chunks_mut(CHUNK).for_each(|chunk| chunk.iter_mut().for_each(|x| *x /= total));
        if let Some(aggregation) = &self.aggregation {
            aggregation.correct(&mut even[MARGIN..], self.budget)?;
        }
        Ok(true)
    }
}

/// Pairwise, so that normalising adds next to nothing to the residual.
fn sum(values: &[f64]) -> f64 {
    if values.len() > 128 {
        let (left, right) = values.split_at(values.len() / 2);
        return sum(left) + sum(right);
    }
    let (blocks, rest) = values.as_chunks::<8>();
    let add =
        |sums: [f64; 8], block: &[f64; 8]| std::array::from_fn(|lane| sums[lane] + block[lane]);
    blocks.iter().fold([0.0; 8], add).iter().chain(rest).sum()
}

fn distance(one: &[f64], other: &[f64], floor: f64) -> f64 {
    let chunks = one.par_chunks(CHUNK).zip(other.par_chunks(CHUNK));
    let largest = chunks.map(|(one, other)| {
        let gaps = one.iter().zip(other).map(|(one, other)| (one - other).abs() / (other + floor));
        // Numbers that are not negative are ordered like their bits, and that vectorises.
        gaps.map(f64::to_bits).max().unwrap_or(0)
    });
    f64::from_bits(largest.max().unwrap_or(0))
}

/// Each entry times a fixed pseudo-random number between 0.5 and 1.5 (SplitMix64).
fn disturbed(vector: &[f64]) -> Aligned {
    let factor = |index: u64| {
        let mut bits = index.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        0.5 + (bits >> 11) as f64 / (1_u64 << 53) as f64
    };
    let mut twin = Aligned::zeros(vector.len());
    (1..)
        .zip(vector)
        .zip(&mut *twin)
        .for_each(|((index, value), twin)| *twin = value * factor(index));
    twin
}
