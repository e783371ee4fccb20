//! A simulator of `examples/gprs.pw` alone, with its default parameters written into the code.
//!
//! Users pass between cells in one direction in each phase, so the cells are run one after another.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::Exp1;

const OUTAGE: (f64, f64) = (200.0, 320.0);
const RELIEF: f64 = 230.0;
const RETURN: f64 = 335.0;
const END: f64 = 560.0;
const USERS: [u32; 3] = [140, 170, 200];
const POPULATION: [u32; 4] = [30, 60, 50, 40];
const QUOTA: [u32; 4] = [0, 42, 35, 28];
const LOSS: f64 = 0.1;
const REQUEST_RATE: f64 = 1.0 / 60.0;
const RETRY_RATE: f64 = 0.5;
const SENDING: (f64, f64) = (0.897, 1.255);
const POINTS: usize = 25;

fn point_time(point: usize) -> f64 {
    200.0 + 15.0 * point as f64
}

struct Cell<const AREAS: usize> {
    now: f64,
    idle: [u32; AREAS],
    blocked: [u32; AREAS],
    all_idle: u32,
    all_blocked: u32,
    /// The areas of those who wait.
    queue: [usize; 2],
    waiting: usize,
    /// For each channel, when it is free again, and whose it is until then.
    due: [f64; 3],
    sender: [usize; 3],
    usable: usize,
    present: u32,
    lost: u32,
    curve: [f64; POINTS],
    points: usize,
    /// Of the congestion, from time 0.
    integral: f64,
}

/// The area of the `nth` user among `counts`.
fn area_of<const AREAS: usize>(counts: &[u32; AREAS], nth: u32) -> usize {
    let (mut sum, mut area) = (0, 0);
    for count in &counts[..AREAS - 1] {
        sum += count;
        area += usize::from(sum <= nth);
    }
    area
}

impl<const AREAS: usize> Cell<AREAS> {
    fn new(idle: [u32; AREAS]) -> Self {
        let users = idle.iter().sum();
        Self {
            now: 0.0,
            idle,
            blocked: [0; AREAS],
            all_idle: users,
            all_blocked: 0,
            queue: [0; 2],
            waiting: 0,
            due: [f64::INFINITY; 3],
            sender: [0; 3],
            usable: 3,
            present: users,
            lost: 0,
            curve: [0.0; POINTS],
            points: 0,
            integral: 0.0,
        }
    }

    fn arrive(&mut self, area: usize) {
        self.idle[area] += 1;
        self.all_idle += 1;
        self.present += 1;
    }

    fn leave(&mut self, area: usize) {
        self.idle[area] -= 1;
        self.all_idle -= 1;
        self.present -= 1;
    }

    fn advance(&mut self, time: f64) {
        let unsatisfied = self.all_blocked + self.waiting as u32 + self.lost;
        let congestion = 100.0 * f64::from(unsatisfied) / f64::from(self.present + self.lost);
        while point_time(self.points) < time && self.points < POINTS {
            self.curve[self.points] = congestion;
            self.points += 1;
        }
        self.integral += congestion * (time - self.now);
        self.now = time;
    }

    fn serve(&mut self, random: &mut Xoshiro256PlusPlus) {
        while self.waiting > 0 {
            let (mut free, mut count) = ([0; 3], 0);
            for channel in 0..self.usable {
                free[count] = channel;
                count += usize::from(self.due[channel] == f64::INFINITY);
            }
            if count == 0 {
                return;
            }
            let bits: u64 = random.random();
            let channel = free[((bits >> 32) as usize * count) >> 32];
            self.waiting -= 1;
            self.queue.swap(bits as usize & self.waiting, self.waiting);
            self.sender[channel] = self.queue[self.waiting];
            self.due[channel] =
                self.now + SENDING.0 + (SENDING.1 - SENDING.0) * random.random::<f64>();
        }
    }

    /// `finished` is told the area of each user who has become idle.
    fn run(
        &mut self,
        until: f64,
        random: &mut Xoshiro256PlusPlus,
        mut finished: impl FnMut(&mut Self, usize, &mut Xoshiro256PlusPlus),
    ) {
        loop {
            let requests = f64::from(self.all_idle) * REQUEST_RATE;
            let total = requests + f64::from(self.all_blocked) * RETRY_RATE;
            let asks_at = self.now + random.sample::<f64, _>(Exp1) / total;
            let first = usize::from(self.due[1] < self.due[0]);
            let channel = if self.due[2] < self.due[first] { 2 } else { first };
            let next = asks_at.min(self.due[channel]);
            self.advance(next.min(until));
            if next > until {
                return;
            }
            if next < asks_at {
                let area = self.sender[channel];
                self.due[channel] = f64::INFINITY;
                self.idle[area] += 1;
                self.all_idle += 1;
                finished(self, area, random);
            } else {
                let ticket = total * random.random::<f64>();
                let area;
                if ticket < requests {
                    let nth = (ticket * (1.0 / REQUEST_RATE)) as u32;
                    area = area_of(&self.idle, nth.min(self.all_idle - 1));
                    self.idle[area] -= 1;
                    self.all_idle -= 1;
                } else {
                    let nth = ((ticket - requests) * (1.0 / RETRY_RATE)) as u32;
                    area = area_of(&self.blocked, nth.min(self.all_blocked - 1));
                    self.blocked[area] -= 1;
                    self.all_blocked -= 1;
                }
                if self.waiting == 2 {
                    self.blocked[area] += 1;
                    self.all_blocked += 1;
                    continue;
                }
                self.queue[self.waiting] = area;
                self.waiting += 1;
            }
            self.serve(random);
        }
    }
}

/// The centre's curve, then each neighbour's curve and its average.
fn one_run(random: &mut Xoshiro256PlusPlus, values: &mut Vec<f64>) {
    let mut centre = Cell::new(POPULATION);
    centre.run(OUTAGE.0, random, |_, _, _| ());
    centre.usable = 1;
    centre.run(RELIEF, random, |_, _, _| ());

    let (mut moved, mut lost) = ([0; 4], [0; 4]);
    let mut sent: Vec<(f64, usize)> = Vec::with_capacity(128);
    let mut hand_over = |centre: &mut Cell<4>, area: usize, random: &mut Xoshiro256PlusPlus| {
        while centre.idle[area] > 0 && moved[area] < QUOTA[area] {
            centre.leave(area);
            moved[area] += 1;
            if random.random::<f64>() < LOSS {
                lost[area] += 1;
                centre.lost += 1;
            } else {
                sent.push((centre.now, area));
            }
        }
    };
    (1..4).for_each(|area| hand_over(&mut centre, area, random));
    centre.run(OUTAGE.1, random, &mut hand_over);
    centre.usable = 3;
    centre.serve(random);
    centre.run(RETURN, random, &mut hand_over);

    values.clear();
    values.resize(POINTS, 0.0);
    let mut returned: Vec<(f64, usize)> = Vec::with_capacity(128);
    for (area, users) in (1..).zip(USERS) {
        let mut cell = Cell::new([users, 0]);
        cell.run(OUTAGE.0, random, |_, _, _| ());
        let before = cell.integral;
        for (time, _) in sent.iter().filter(|(_, to)| *to == area) {
            if *time > cell.now {
                cell.run(*time, random, |_, _, _| ());
            }
            cell.arrive(1);
        }
        cell.run(RETURN, random, |_, _, _| ());
        let mut hand_back = |cell: &mut Cell<2>, _: usize, _: &mut Xoshiro256PlusPlus| {
            while cell.idle[1] > 0 {
                cell.leave(1);
                returned.push((cell.now, area));
            }
        };
        hand_back(&mut cell, 1, random);
        cell.run(END, random, hand_back);
        let average = (cell.integral - before) / (END - OUTAGE.0);
        cell.advance(END + 1.0);
        values.extend(cell.curve);
        values.push(average);
    }

    for (area, count) in lost.into_iter().enumerate() {
        (0..count).for_each(|_| centre.arrive(area));
    }
    centre.lost = 0;
    returned.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    for (time, area) in returned {
        if time > centre.now {
            centre.run(time, random, |_, _, _| ());
        }
        centre.arrive(area);
    }
    centre.run(END, random, |_, _, _| ());
    centre.advance(END + 1.0);
    values[..POINTS].copy_from_slice(&centre.curve);
}

/// Each measure's name, mean and standard error.
pub fn simulate(runs: u64) -> Vec<(String, f64, f64)> {
    let curve =
        |cell: String| (0..POINTS).map(move |k| format!("{cell}.congestion[{}]", point_time(k)));
    let mut names: Vec<String> = curve("centre".to_owned()).collect();
    for cell in (1..=3).map(|k| format!("neighbour[{k}]")) {
        names.extend(curve(cell.clone()).chain([format!("{cell}.total_congestion")]));
    }
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let (mut sums, mut values) = (vec![(0.0, 0.0); names.len()], Vec::new());
    for _ in 0..runs {
        one_run(&mut random, &mut values);
        for ((sum, squares), value) in sums.iter_mut().zip(&values) {
            *sum += value;
            *squares += value * value;
        }
    }
    let runs = runs as f64;
    let describe = |(name, (sum, squares)): (String, (f64, f64))| {
        (name, sum / runs, ((squares - sum * sum / runs) / (runs - 1.0) / runs).sqrt())
    };
    names.into_iter().zip(sums).map(describe).collect()
}
