//! Times the simulator on `examples/gprs.pw` beside one written for that model alone, and checks
//! that they agree: `cargo bench --bench simulator [-- RUNS]`.

mod by_hand;

use std::process::Command;
use std::time::Instant;

use serde_json::Value;

const REPEATS: usize = 3;

/// The largest gap allowed between two estimates, in their combined standard errors.
const AGREEMENT: f64 = 4.5;

/// The whole process, with an empty store.
fn phasework(runs: u64, flags: &[&str]) -> Value {
    let store = tempfile::tempdir().expect("a temporary folder can be made");
    let output = Command::new(env!("CARGO_BIN_EXE_phasework"))
        .args(["run", concat!(env!("CARGO_MANIFEST_DIR"), "/examples/gprs.pw")])
        .args(["--format", "json", "--replications", &runs.to_string(), "--store"])
        .arg(store.path())
        .args(flags)
        .output()
        .expect("the program starts");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).expect("the program prints JSON")
}

fn largest_gap(results: &Value, by_hand: &[(String, f64, f64)]) -> f64 {
    let gap = |(name, mean, standard_error): &(String, f64, f64)| {
        let number = |field| results["points"][0]["measures"][name][field].as_f64().expect(name);
        (number("value") - mean).abs() / standard_error.hypot(number("error") / 1.96)
    };
    by_hand.iter().map(gap).fold(0.0, f64::max)
}

fn timed<T>(least: &mut f64, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let outcome = work();
    *least = least.min(start.elapsed().as_secs_f64());
    outcome
}

fn main() {
    let runs = std::env::args().find_map(|word| word.parse().ok()).unwrap_or(16_384);
    let ways: [(&str, &[&str]); 3] = [
        ("decomposed, one thread", &["--threads", "1"]),
        ("whole, one thread", &["--threads", "1", "--whole"]),
        ("decomposed, two threads", &["--threads", "2"]),
    ];
    let (mut hand, mut seconds, mut gap) = (f64::INFINITY, [f64::INFINITY; 3], 0.0_f64);
    for _ in 0..REPEATS {
        let reference = timed(&mut hand, || by_hand::simulate(runs));
        for ((_, flags), least) in ways.iter().zip(&mut seconds) {
            gap = gap.max(largest_gap(&timed(least, || phasework(runs, flags)), &reference));
        }
    }
    assert!(gap <= AGREEMENT, "the simulators differ by {gap:.1} standard errors");

    println!("gprs.pw, {runs} runs, the best of {REPEATS}; largest gap {gap:.1} standard errors\n");
    println!("{:<28}{hand:>7.2} s", "written by hand, one thread");
    for ((name, _), seconds) in ways.iter().zip(seconds) {
        println!("{name:<28}{seconds:>7.2} s");
    }
    let [decomposed, whole, two_threads] = seconds;
    println!("\n{:<28}{:>7.2}", "decomposed / by hand", decomposed / hand);
    println!("{:<28}{:>7.2}", "decomposed / whole", decomposed / whole);
    println!("{:<28}{:>7.2}", "one thread / two threads", decomposed / two_threads);
}
