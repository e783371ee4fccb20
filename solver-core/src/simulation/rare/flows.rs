//! The cells with their factors, and the Markov chain between them that the pilot learns.
//!
//! All trials in a cell have one weight, so plain counts give its transition probabilities. Firings
//! are counted by their cumulative hazards, which shows those that are too rare to be made. The chain
//! has the model's own mean flows, even where the model is not Markovian. It is solved roughly, by
//! symmetric Gauss-Seidel sweeps.

use hashbrown::DefaultHashBuilder;
use indexmap::{IndexMap, IndexSet};

use super::graph::Edge;
use super::stages::period_of;
use super::trial::Standing;

/// A class of markings, and a stage.
pub(super) type CellKey = (u64, u32);

/// The cell of all that has none of its own.
const UNKNOWN: u32 = 0;
const MOST_CELLS: usize = 200_000;
const MOST_FLOWS: usize = 4_000_000;

/// With so many visits of main trials, their count is trusted more than the chain.
const COUNTED_VISITS: f64 = 32.0;

/// The likeliest cells that have this share of the visits are the common ones.
const COMMON_SHARE: f64 = 0.9;

const TOLERANCE: f64 = 1e-5;
const MOST_TERMS: u64 = 4_000_000;
const LEAST_SWEEPS: u64 = 8;

#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub visits: f64,
    main_visits: f64,
    /// Those of them in the target's last stretch.
    late_visits: f64,
    pub work: f64,
    reward: f64,
    ends: f64,
}

pub(super) struct Cells {
    keys: IndexSet<CellKey, DefaultHashBuilder>,
    /// Where there is none, a trial keeps the one that it has.
    pub factors: Vec<Option<f64>>,
    /// Empty unless it is learning.
    pub counts: Vec<Counts>,
    flows: IndexMap<(u32, u32), f64, DefaultHashBuilder>,
    start: u32,
    replications: f64,
}

/// For each cell.
#[derive(Default)]
pub(super) struct Solution {
    /// The mean visits of a plain replication.
    pub visits: Vec<f64>,
    pub is_common: Vec<bool>,
    /// The mean reward from there until a common cell is reached.
    pub importance: Vec<f64>,
    /// The mean reward of a replication, and the part of it that common cells earn.
    pub reward: f64,
    pub common_reward: f64,
    /// The terms that were summed to find all this.
    pub terms: u64,
}

impl Cells {
    pub fn with_factors(factors: &[(CellKey, f64)]) -> Self {
        Self {
            keys: [(0, u32::MAX)].into_iter().chain(factors.iter().map(|it| it.0)).collect(),
            factors: [None].into_iter().chain(factors.iter().map(|it| Some(it.1))).collect(),
            counts: Vec::new(),
            flows: IndexMap::default(),
            start: UNKNOWN,
            replications: 0.0,
        }
    }

    pub fn learning() -> Self {
        Self { counts: vec![Counts::default()], ..Self::with_factors(&[]) }
    }

    #[inline]
    pub fn is_learning(&self) -> bool {
        !self.counts.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.keys.len() >= MOST_CELLS || self.flows.len() >= MOST_FLOWS
    }

    pub fn bytes(&self) -> u64 {
        (256 * self.counts.len() + 96 * self.flows.len()) as u64
    }

    pub fn listed_factors(&self) -> Vec<(CellKey, f64)> {
        let all = self.keys.iter().zip(&self.factors).skip(1);
        all.filter_map(|(key, factor)| Some((*key, (*factor)?))).collect()
    }

    pub fn number(&mut self, key: CellKey) -> u32 {
        match self.keys.get_index_of(&key) {
            Some(number) => number as u32,
            None if self.is_learning() && !self.is_full() => {
                self.factors.push(None);
                self.counts.push(Counts::default());
                self.keys.insert_full(key).0 as u32
            }
            None => UNKNOWN,
        }
    }

    /// The cell in which a replication begins.
    pub fn begin(&mut self, class: u64) -> u32 {
        (self.start, self.replications) = (self.number((class, 0)), self.replications + 1.0);
        self.start
    }

    #[inline]
    pub fn factor(&self, cell: u32, from: &Standing) -> f64 {
        self.factors[cell as usize].unwrap_or(from.factor)
    }

    /// The cell that an edge leads to, and the factor there.
    #[inline]
    pub fn after(&mut self, from: &Standing, edge: &Edge) -> (u32, f64) {
        if edge.cell.get().0 != from.stage {
            edge.cell.set((from.stage, self.number((edge.class, from.stage))));
        }
        (edge.cell.get().1, self.factor(edge.cell.get().1, from))
    }

    #[inline]
    fn counts_of(&mut self, cell: u32) -> Option<&mut Counts> {
        self.counts.get_mut(cell as usize).filter(|_| cell != UNKNOWN)
    }

    #[inline]
    pub fn visit(&mut self, standing: &Standing, work: u64) {
        if let Some(counts) = self.counts_of(standing.cell) {
            counts.visits += 1.0;
            counts.main_visits += f64::from(standing.tag == 0.0);
            counts.late_visits += f64::from(standing.tag == 0.0 && standing.stretch == 2);
            counts.work += work as f64;
        }
    }

    #[inline]
    pub fn flow(&mut self, from: u32, to: u32, amount: f64) {
        if self.is_learning() && from != UNKNOWN && amount > 0.0 {
            let is_kept = self.flows.len() < MOST_FLOWS || self.flows.contains_key(&(from, to));
            *self.flows.entry((from, if is_kept { to } else { UNKNOWN })).or_default() += amount;
        }
    }

    #[inline]
    pub fn earn(&mut self, cell: u32, reward: f64) {
        self.counts_of(cell).into_iter().for_each(|counts| counts.reward += reward);
    }

    #[inline]
    pub fn end(&mut self, cell: u32) {
        self.counts_of(cell).into_iter().for_each(|counts| counts.ends += 1.0);
    }

    /// The likeliest cells of each period that most replications pass through.
    fn common(&self, visits: &[f64]) -> Vec<bool> {
        let period = |cell: &usize| period_of(self.keys[*cell].1);
        let mut met: Vec<usize> = (0..visits.len()).collect();
        met.retain(|cell| self.counts[*cell].main_visits > 0.0);
        met.sort_by(|a, b| period(a).cmp(&period(b)).then(visits[*b].total_cmp(&visits[*a])));
        let mut is_common = vec![false; visits.len()];
        for cells in met.chunk_by(|a, b| period(a) == period(b)) {
            let all: f64 = cells.iter().map(|cell| visits[*cell]).sum();
            let mut left = if all < 0.5 { 0.0 } else { COMMON_SHARE * all };
            for &cell in cells {
                is_common[cell] = left > 0.0;
                left -= visits[cell];
            }
        }
        is_common
    }

    /// The class in which the main trials are most often in the last stretch.
    pub fn usual_class(&self) -> Option<u64> {
        let mut visits: IndexMap<u64, f64> = IndexMap::new();
        for ((class, _), counts) in self.keys.iter().zip(&self.counts) {
            *visits.entry(*class).or_default() += counts.late_visits;
        }
        let met = visits.into_iter().filter(|(_, visits)| *visits > 0.0);
        met.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(class, _)| class)
    }

    /// The total variation distance between the main trials' cells in the last stretch and before.
    pub fn drift(&self) -> f64 {
        let all: f64 = self.counts.iter().map(|it| it.main_visits).sum();
        let late: f64 = self.counts.iter().map(|it| it.late_visits).sum();
        let gap =
            |it: &Counts| it.late_visits / late - (it.main_visits - it.late_visits) / (all - late);
        self.counts.iter().map(|it| gap(it).abs()).sum::<f64>() / 2.0
    }

    /// Improves on the last solution.
    pub fn solve(&self, solution: &mut Solution) {
        let cells = self.counts.len();
        let mut leaving: Vec<f64> = self.counts.iter().map(|counts| counts.ends).collect();
        let mut totals = leaving.clone();
        for (&(from, to), flow) in &self.flows {
            totals[from as usize] += flow;
            leaving[from as usize] += if from == to { 0.0 } else { *flow };
        }
        let (mut into, mut out_of) = (vec![Vec::new(); cells], vec![Vec::new(); cells]);
        for (&(from, to), flow) in self.flows.iter().filter(|((from, to), _)| from != to) {
            into[to as usize].push((from, flow / totals[from as usize]));
            out_of[from as usize].push((to, flow / totals[from as usize]));
        }
        let per_visit =
            |cell: usize, sum: f64| if totals[cell] > 0.0 { sum / totals[cell] } else { sum };
        let leaving: Vec<f64> = (0..cells)
            .map(|it| if leaving[it] > 0.0 { per_visit(it, leaving[it]) } else { 1.0 })
            .collect();
        let rewards: Vec<f64> =
            (0..cells).map(|it| per_visit(it, self.counts[it].reward)).collect();

        let Solution { visits, is_common, importance, .. } = solution;
        visits.resize(cells, 0.0);
        let is_counted = |cell: usize| self.counts[cell].main_visits >= COUNTED_VISITS;
        for cell in (0..cells).filter(|cell| is_counted(*cell)) {
            visits[cell] = self.counts[cell].main_visits / self.replications;
        }
        let starts = |cell: usize| f64::from(cell == self.start as usize);
        solution.terms = relax(visits, is_counted, starts, &into, &leaving);

        *is_common = self.common(visits);
        importance.resize(cells, 0.0);
        (0..cells).filter(|cell| is_common[*cell]).for_each(|cell| importance[cell] = 0.0);
        solution.terms +=
            relax(importance, |it| is_common[it], |it| rewards[it], &out_of, &leaving);
        let earned = |cell: usize| visits[cell] * rewards[cell];
        solution.reward = (0..cells).map(earned).sum();
        solution.common_reward = (0..cells).filter(|cell| is_common[*cell]).map(earned).sum();
    }
}

/// Solves `leaving * x = source + links * x` where x is not given, and tells how many terms it took.
fn relax(
    x: &mut [f64],
    is_given: impl Fn(usize) -> bool,
    source: impl Fn(usize) -> f64,
    links: &[Vec<(u32, f64)>],
    leaving: &[f64],
) -> u64 {
    let mut order: Vec<usize> = (0..x.len()).filter(|cell| !is_given(*cell)).collect();
    let size = 1 + order.iter().map(|cell| 1 + links[*cell].len() as u64).sum::<u64>();
    let mut terms = 0;
    while terms < MOST_TERMS.max(LEAST_SWEEPS * size) {
        let mut has_settled = true;
        for &cell in &order {
            let linked: f64 = links[cell].iter().map(|(other, p)| p * x[*other as usize]).sum();
            let value = (source(cell) + linked) / leaving[cell];
            has_settled &= (value - x[cell]).abs() <= TOLERANCE * value;
            x[cell] = value;
        }
        terms += size;
        if has_settled {
            break;
        }
        order.reverse();
    }
    terms
}
