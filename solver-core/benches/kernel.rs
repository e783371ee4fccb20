//! Times one step of uniformization on `kanban.pw` beside the memory's bandwidth:
//! `cargo bench -p phasework-solver-core --bench kernel [-- CARDS]`.
//!
//! The bandwidth is that of STREAM's triad, `a = b + 3c`, on the same threads. Both count each
//! byte that must be read or written once.

use std::error::Error;
use std::time::Instant;

use phasework_model::net::Submodel;
use phasework_model::{Model, Sources};
use phasework_solver_core::benchmark::Chain;
use rayon::prelude::*;

/// Three arrays of this length are several times any cache.
const TRIAD_LENGTH: usize = 1 << 25;
const ROUNDS: usize = 15;

fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

fn triad(sums: &mut [f64], first: &[f64], second: &[f64]) {
    let terms = first.par_chunks(1 << 16).zip(second.par_chunks(1 << 16));
    sums.par_chunks_mut(1 << 16).zip(terms).for_each(|(sums, (first, second))| {
        sums.iter_mut().zip(first.iter().zip(second)).for_each(|(sum, (b, c))| *sum = b + 3.0 * c);
    });
}

fn main() -> Result<(), Box<dyn Error>> {
    let cards: u32 = std::env::args().find_map(|word| word.parse().ok()).unwrap_or(5);
    let text =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/kanban.pw"))?;
    let text = text.replace("param cards = 2", &format!("param cards = {cards}"));
    let net = Model::parse(&Sources::from_text("kanban.pw", &text))?.flatten(&[])?;
    let (submodel, values) = Submodel::of_whole_net(&net);
    let chain = Chain::of(&submodel.bind(&values))?;
    let (mut step, bytes) = chain.stepper()?;

    let [mut sums, first, second] = [1.0, 2.0, 3.0].map(|value| vec![value; TRIAD_LENGTH]);
    let (mut step_time, mut triad_time) = (f64::INFINITY, f64::INFINITY);
    rayon::scope(|_| {
        for _ in 0..ROUNDS {
            triad_time = triad_time.min(seconds(|| triad(&mut sums, &first, &second)));
            step_time = step_time.min(seconds(|| (0..4).for_each(|_| step())) / 4.0);
        }
    });
    std::hint::black_box(sums);

    let bandwidth = (24 * TRIAD_LENGTH) as f64 / triad_time;
    // An index and a double for each rate; a row start, a diagonal and two vectors for each state.
    let plain_bytes = (12 * chain.rates() + 28 * chain.states()) as u64;
    let (states, rates, threads) = (chain.states(), chain.rates(), rayon::current_num_threads());
    println!("kanban.pw, {cards} cards: {states} states, {rates} rates, {threads} threads");
    println!("memory bandwidth: {:.1} GB/s; one step: {:.2} ms", bandwidth / 1e9, step_time * 1e3);
    for (name, bytes) in [("as stored", bytes), ("as plain compressed rows", plain_bytes)] {
        let speed = bytes as f64 / step_time;
        let (megabytes, share) = (bytes / 1_000_000, 100.0 * speed / bandwidth);
        println!("{name}: {megabytes} MB a step, {:.1} GB/s, {share:.0}% of it", speed / 1e9);
    }
    Ok(())
}
