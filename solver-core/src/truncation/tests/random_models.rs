//! Random nets, truncated to a fraction of their states and held against their full solutions.

use std::collections::BTreeMap;
use std::fmt::Write;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::covers;
use crate::numeric::tests::Trial;
use crate::numeric::tests::missions::{FIXED_MEASURES, OPEN_MEASURES, random_mission};
use crate::reference::random_net;

/// For each measure, how often a truncation that really cut gave a bound and an estimate.
#[derive(Default, Debug)]
struct Tally(BTreeMap<String, [usize; 2]>);

impl Tally {
    /// The precision varies, so that both the first estimates and the last are taken.
    fn compare(&mut self, text: &str, seed: u64, max_states: u64) {
        let mut trial = Trial::new(text, 1e-9, 1e-30);
        for query in trial.submodel.queries.iter_mut().filter(|it| it.name == "spared") {
            query.complement = true;
        }
        let full = trial.solve();
        let precision = [0.01, 0.3, 30.0][seed as usize % 3];
        let trial = trial.with(|job| (job.max_states, job.precision) = (max_states, precision));
        let cut = trial.solve_by("truncation").unwrap_or_else(|it| panic!("{it}\n{text}"));
        for ((name, truth), (_, found)) in full.sums.iter().zip(&cut.sums) {
            if full.declined.contains_key(name) || cut.declined.contains_key(name) {
                continue;
            }
            let told = format!("seed {seed}, {name}: {found:?}, and not {truth:?}\n{text}");
            assert!(found.endless.is_none() || truth.endless.is_some(), "{told}");
            assert!(
                truth.endless.is_some() || covers(*found, truth.value, truth.error()),
                "{told}"
            );
            let name = name.split('[').next().unwrap().to_owned();
            self.0.entry(name).or_default()[usize::from(found.derivation.is_estimate)] +=
                usize::from(found.approximation > 0.0);
        }
    }

    /// Each measure was `cut` at least this often, and each of the others `estimated` as often.
    #[track_caller]
    fn expect(&self, least: usize, cut: &[&str], estimated: &[&str]) {
        println!("{self:?}");
        let counts = |name: &&str| self.0.get(*name).copied().unwrap_or_default();
        assert!(cut.iter().map(counts).all(|[a, b]| a + b >= least), "{self:?}");
        assert!(estimated.iter().map(counts).all(|[_, b]| b >= least), "{self:?}");
        // A bound counts as an estimate if the solution of its small chain does.
        assert!(cut.iter().map(|it| counts(it)[0]).sum::<usize>() >= cut.len(), "{self:?}");
    }
}

/// Units with shared repair, load sharing, cascades and a common cause, in several spellings.
fn random_system(seed: u64, units: usize, repairs: &[&'static str], phased: bool) -> String {
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
    let scale = 10_f64.powf(random.random_range(-4.0..-1.5));
    let mut pick = |choices: &[&'static str]| choices[random.random_range(0..choices.len())];
    let stress = pick(&["1", "1 + outages", "1 + 20 * u[i % n + 1].down", "1 + 5 * storm"]);
    let phase = if phased { pick(&["1 + 9 * Run", "Run", "1"]) } else { "1" };
    let (repair, during) = (pick(repairs), if phased { pick(&["", "during Rest"]) } else { "" });
    let mut text = format!(
        "param n = {units}
         place crew = 1, calm = 1, storm, alarm
         part u[i in 1..n] {{
           place up = 1, down, held
           transition fail: up -> down + alarm rate {scale} * (0.3 + i / n) * ({stress}) * ({phase})
           {} {during}
         }}
         transition note: alarm -> none immediate priority 99
         let outages = sum(x in u: 1 - x.up)
         let cut = {}\n",
        repair,
        pick(&["outages >= 2", "outages >= 3", "!u[1].up && !u[2].up || !u[3].up && !u[4].up"]),
    );
    if stress.contains("storm") {
        text +=
            "transition rise: calm -> storm rate 0.02  transition ebb: storm -> calm rate 0.5\n";
    }
    if pick(&["", "", "shock"]) == "shock" {
        let all = "u[1].up + u[2].up + u[5].up -> u[1].down + u[2].down + u[5].down";
        writeln!(text, "transition shock: {all} rate {}", scale * scale).unwrap();
    }
    text
}

const REPAIRS: [&str; 5] = [
    "transition mend: down -> up rate 1 / outages",
    "transition mend: down -> up rate 0.3 + 30 * (i % 2)",
    "transition mend: down -> up rate 0.7 when all(j in 1..i - 1: u[j].up)",
    "transition take: down + crew -> held immediate priority i
     transition mend: held -> up + crew after erlang(stages = 2, mean = 1)",
    "transition mend: down -> up rate 1 when i > 2",
];

const AT_TIMES: &str = "
    measure instant[t in [0, 0.3, 5, 200]] = prob(cut at t)
    measure available = prob(!cut at 200)
    measure signed = mean(outages - 3 * u[1].up at 30)
    measure flow = throughput(u[3].fail at 30)
    measure window = total(cut * outages over 20..200)
    measure failures = count(u[4].fail over 0..200)
    measure alarms = count(note over 10..100)
    measure reached[t in [2, 200]] = reach(cut by t)
    measure spared = reach(outages > 1 by 150)";

const LONG_RUN: &str = "
    measure unavailable = prob(cut at steady)
    measure level = mean(outages - 3 * u[1].up at steady)
    measure noted = throughput(note at steady)
    measure wait = time_to(cut)";

#[test]
fn chains_at_fixed_times() {
    let mut tally = Tally::default();
    for seed in 0..45 {
        let text = random_system(seed, 8, &REPAIRS, false) + AT_TIMES;
        tally.compare(&text, seed, 20 + seed % 7 * 20);
    }
    let bounded = ["instant", "signed", "flow", "window", "failures", "reached", "spared"];
    tally.expect(3, &bounded, &["instant", "window", "alarms", "reached"]);
}

#[test]
fn chains_in_the_long_run() {
    let mut tally = Tally::default();
    for seed in 100..160 {
        let text = random_system(seed, 8, &REPAIRS, false) + LONG_RUN;
        tally.compare(&text, seed, 20 + seed % 7 * 20);
    }
    tally.expect(10, &[], &["unavailable", "level", "noted", "wait"]);
}

#[test]
fn chains_that_come_to_an_end() {
    let mut tally = Tally::default();
    for seed in 200..240 {
        let text = random_system(seed, 7, &REPAIRS[..3], false)
            .replace(
                "u[1].down + u[2].down + u[5].down",
                "u[1].down + u[2].down + u[5].down when live",
            )
            .replace("(0.3 + i / n)", "(0.3 + i / n) * live")
            + "place live = 1
               transition retire: live -> none rate 0.01 * (1 + outages)
               measure ever_cut = reach(cut by ever)
               measure spared = reach(outages > 1 by ever)
               measure retired = prob(!live at steady)";
        tally.compare(&text, seed, 20 + seed % 7 * 20);
    }
    tally.expect(5, &["ever_cut", "spared", "retired"], &[]);
}

#[test]
fn missions_with_repair() {
    let phases = [
        "phase Run for 20 phase Rest for 5",
        "phase Run for 4 { case outages > 0 -> Rest case else -> Last }
         phase Rest for 2 * outages phase Last for 9",
        "place round phase Run for 3
         phase Rest for 2 do round = round + 1 { case round < 20 -> Run case else -> end }",
        "phase Run for erlang(stages = 2, mean = 20) phase Rest for exponential(mean = 5)",
        "phase Run for 3 phase Rest for 2 { case 0.9 -> Run case else -> end }",
    ];
    let mut tally = Tally::default();
    for seed in 300..350 {
        let text = random_system(seed, 6, &REPAIRS, true)
            + phases[seed as usize % 5]
            + " measure instant[t in [3, 12, 24]] = prob(cut at t)
                measure landing = prob(cut && Run before 3)
                measure last = mean(outages at end)
                measure time = total(cut over 0..end)
                measure failures = count(u[4].fail over 0..end)
                measure rests = count(Rest over 0..end)
                measure reached = reach(cut && Run by end)
                measure spared = reach(outages > 1 by 22)";
        tally.compare(&text, seed, 12 + seed % 7 * 8);
    }
    let bounded = ["instant", "landing", "last", "time", "failures", "reached", "spared"];
    tally.expect(3, &bounded, &["rests"]);
}

#[test]
fn cycles_without_end() {
    let mut tally = Tally::default();
    for seed in 400..430 {
        let text = random_system(seed, 6, &REPAIRS[..4], true)
            + "phase Run for exponential(mean = 8) phase Rest for exponential(mean = 4) -> Run"
            + LONG_RUN;
        tally.compare(&text, seed, 25 + seed % 7 * 6);
    }
    tally.expect(5, &[], &["unavailable", "level", "noted", "wait"]);
}

#[test]
fn calendars_and_fixed_repair_times() {
    let fixed = "transition take: down + crew -> held immediate priority i
                 transition mend: held -> up + crew after 1";
    let tested = "transition mend: down -> up rate 2 when storm || i > 3";
    let mut tally = Tally::default();
    for seed in 500..508 {
        let repair = [fixed, tested][seed as usize % 2];
        let mut text = random_system(seed, 6, &[repair], false)
            .replace("storm rate 0.02", "storm rate 0")
            .replace("calm rate 0.5", "calm rate 0");
        if repair == tested {
            text += "transition open: calm -> storm after 7 transition shut: storm -> calm after 1";
        }
        text += " measure instant = prob(cut at 12) measure reached = reach(cut by 12)";
        tally.compare(&(text + LONG_RUN), seed, 25 + seed % 7 * 6);
    }
    tally.expect(2, &["instant", "reached"], &[]);
}

/// These are not concentrated, so their bounds are wide and much of their probability is cut off.
#[test]
fn nets_with_every_clause() {
    let mut tally = Tally::default();
    for seed in 0..60 {
        let text = random_net(seed, false, 1)
            + "measure taken = count(t0 over 0..1) measure full = reach(a + b > 3 by 1)
               measure level = mean(a - b at steady) measure wait = time_to(a + b > 3)";
        tally.compare(&text, 3 * seed + 2, 8 + seed % 5 * 5);
        let text = random_mission(seed, 6) + OPEN_MEASURES + FIXED_MEASURES;
        tally.compare(&text, 3 * seed + 2, 8 + seed % 5 * 5);
    }
    tally.expect(5, &["mean_a", "full", "hit", "hit_by", "frozen"], &[]);
}

#[test]
fn the_digits_are_the_same_on_any_threads() {
    let text = random_system(7, 14, &REPAIRS[..1], false) + AT_TIMES + LONG_RUN;
    let trial = Trial::new(&text, 1e-9, 1e-30).with(|job| job.max_states = 600);
    let [one, three] = [1, 3].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| trial.solve_by("truncation").unwrap().sums)
    });
    assert_eq!(one, three);
}
