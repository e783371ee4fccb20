//! Immediate transitions whose order makes no difference, so that one order serves for all.
//!
//! Of the transitions that may fire before the present priority is exhausted, one is *persistent* if
//! no other can disable it or change what it does. It then fires sooner or later, with the same
//! effect. Each other transition is put in one *conflict set* with all that change what it reads, and
//! so on backwards; so are those whose order decides whether a running timer is dropped. A conflict
//! set evolves by itself and can only help persistent transitions. So the tangible outcome has the
//! same distribution if a marking lets only one set choose, as Chiola, Marsan, Balbo and Conte (1993)
//! show for the extended conflict sets of a net without confusion.

use petgraph::unionfind::UnionFind;
use phasework_model::ids::{ExprId, TransitionId};
use phasework_model::net::{NetArc, Submodel, Timing, Transition};
use phasework_model::task::Failure;

use super::Explorer;
use super::monotonicity::{Direction, Monotonicity};

/// What a transition reads and changes.
#[derive(Default)]
pub(super) struct Footprint {
    changes: Vec<Change>,
    /// The conjuncts of its guard, each with the places that it reads.
    conditions: Vec<(ExprId, Vec<usize>)>,
    /// The places that its weight, probabilities and multiplicities read.
    amounts: Vec<usize>,
}

struct Change {
    place: usize,
    direction: Direction,
    is_assigned: bool,
}

impl Footprint {
    fn new(model: &Submodel, transition: &Transition) -> Self {
        let read = |roots: Vec<ExprId>| -> Vec<usize> {
            model.exprs.places_read(roots).into_iter().map(|place| place.index()).collect()
        };
        let conjuncts = model.exprs.conjuncts(transition.guard).into_iter();
        let conditions = conjuncts.map(|it| (it, read(vec![it]))).collect();
        let Timing::Immediate { weight } = transition.timing else {
            let amounts = read(transition.inputs.iter().map(|arc| arc.count).collect());
            return Self { changes: Vec::new(), conditions, amounts };
        };
        let counts = transition.arcs().map(|arc| arc.count).chain([weight]);
        let amounts =
            read(counts.chain(transition.cases.iter().filter_map(|it| it.probability)).collect());
        let mut places: Vec<_> = transition.arcs().map(|arc| arc.place).collect();
        places.sort_unstable();
        places.dedup();
        let changes = places.into_iter().filter(|it| transition.changes(*it)).map(|place| {
            let arc = |arcs: &[NetArc]| arcs.iter().find(|it| it.place == place).map(|it| it.count);
            let count = |arcs| arc(arcs).map_or(Some(0.0), |it| model.exprs.as_constant(it));
            let (mut direction, mut is_assigned) = (Direction::STEADY, false);
            for case in &transition.cases {
                let (taken, given) = (count(&transition.inputs), count(&case.outputs));
                let exceeds =
                    |a: Option<f64>, b: Option<f64>| a.is_none_or(|a| a > b.unwrap_or(0.0));
                let assigns = arc(&case.assignments).is_some();
                direction.may_rise |=
                    exceeds(given, taken) || count(&case.assignments) != Some(0.0);
                direction.may_fall |= exceeds(taken, given) || assigns;
                is_assigned |= assigns;
            }
            Change { place: place.index(), direction, is_assigned }
        });
        Self { changes: changes.collect(), conditions, amounts }
    }

    fn direction(&self, place: usize) -> Direction {
        let found = self.changes.binary_search_by_key(&place, |it| it.place);
        found.map_or(Direction::STEADY, |index| self.changes[index].direction)
    }
}

/// The immediate transitions that may fire from a marking on, before any of a lower priority.
struct Reach<'a> {
    explorer: &'a Explorer<'a>,
    footprints: &'a [Footprint],
    rules: Vec<usize>,
    /// For each place: those of the rules that change it, how many may lower it, and its direction.
    changers: Vec<Vec<usize>>,
    lowering: Vec<u32>,
    directions: Vec<Direction>,
}

impl Explorer<'_> {
    /// Numbers the `choices` of a vanishing marking so that those of different numbers are
    /// independent. `None` if all depend on each other.
    pub(super) fn conflict_sets(
        &self,
        state: &[u32],
        running: &[TransitionId],
        choices: &[(u32, f64)],
    ) -> Result<Option<Vec<usize>>, Failure> {
        let footprints = self.footprints.get_or_init(|| {
            let footprint = |transition: &Transition| match transition.timing {
                Timing::Rate { .. } => Footprint::default(),
                _ => Footprint::new(self.model, transition),
            };
            self.model.transitions.iter().map(footprint).collect()
        });
        let first = &self.rules[choices[0].0 as usize].lowered;
        let all_take = |&(place, _): &(u32, u32)| {
            choices.iter().all(|(id, _)| {
                self.rules[*id as usize].lowered.constant_inputs.iter().any(|it| it.0 == place)
                    && footprints[*id as usize].direction(place as usize).may_fall
            })
        };
        if first.constant_inputs.iter().any(all_take) {
            return Ok(None);
        }
        let reach = Reach::new(self, footprints, state, first.priority)?;
        if self.model.phases.iter().any(|it| !reach.changers[it.place.index()].is_empty()) {
            return Ok(None);
        }
        let timers = running.iter().map(|id| id.index()).chain(self.losable_stages(state));
        let sets = reach.conflict_sets(timers);
        let numbers: Vec<usize> = choices.iter().map(|(id, _)| sets.find(*id as usize)).collect();
        Ok(numbers.iter().any(|it| *it != numbers[0]).then_some(numbers))
    }
}

impl<'a> Reach<'a> {
    fn new(
        explorer: &'a Explorer<'a>,
        footprints: &'a [Footprint],
        state: &[u32],
        priority: f64,
    ) -> Result<Self, Failure> {
        let places = explorer.model.places.len();
        let (changers, lowering) = (vec![Vec::new(); places], vec![0; places]);
        let directions = vec![Direction::STEADY; places];
        let mut reach =
            Self { explorer, footprints, rules: Vec::new(), changers, lowering, directions };
        let mut is_reached = vec![false; explorer.rules.len()];
        let is_urgent = |id: &&u32| explorer.rules[**id as usize].lowered.priority >= priority;
        for id in explorer.immediates.iter().take_while(is_urgent).map(|id| *id as usize) {
            if explorer.rules[id].lowered.is_enabled(explorer.model, state)? {
                is_reached[id] = true;
                reach.rules.push(id);
            }
        }
        let mut done = 0;
        while let Some(&rule) = reach.rules.get(done) {
            done += 1;
            for &Change { place, direction, .. } in &footprints[rule].changes {
                reach.changers[place].push(rule);
                reach.lowering[place] += u32::from(direction.may_fall);
                let before = reach.directions[place];
                reach.directions[place] = before | direction;
                if reach.directions[place] == before {
                    continue;
                }
                for woken in explorer.wakes[place].iter().filter(is_urgent).map(|id| *id as usize) {
                    if !is_reached[woken] && reach.may_enable(woken, state) {
                        is_reached[woken] = true;
                        reach.rules.push(woken);
                    }
                }
            }
        }
        Ok(reach)
    }

    fn may_enable(&self, rule: usize, state: &[u32]) -> bool {
        let lowered = &self.explorer.rules[rule].lowered;
        let may_suffice = |&(place, tokens): &(u32, u32)| {
            state[place as usize] >= tokens || self.directions[place as usize].may_rise
        };
        let mut read = self.footprints[rule].conditions.iter().flat_map(|it| &it.1);
        lowered.constant_inputs.iter().all(may_suffice)
            && (read.any(|place| self.directions[*place] != Direction::STEADY)
                || lowered.guard.as_ref().is_none_or(|guard| guard.eval(state) != 0.0))
    }

    fn inputs(&self, rule: usize) -> impl Iterator<Item = usize> {
        self.explorer.model.transitions[rule].inputs.iter().map(|arc| arc.place.index())
    }

    /// Over the rules, and after them the places.
    fn conflict_sets(&self, timers: impl Iterator<Item = usize>) -> UnionFind<usize> {
        let monotonicity =
            Monotonicity::new(&self.explorer.model.exprs, |place| self.directions[place]);
        let first_place = self.footprints.len();
        let mut sets = UnionFind::new(first_place + self.changers.len());
        let mut waiting: Vec<usize> =
            timers.filter(|it| self.may_be_dropped(*it, &monotonicity)).collect();
        waiting.extend(self.rules.iter().filter(|it| !self.is_persistent(**it, &monotonicity)));
        let mut is_joined = vec![false; first_place + self.changers.len()];
        while let Some(rule) = waiting.pop() {
            if std::mem::replace(&mut is_joined[rule], true) {
                continue;
            }
            let Footprint { changes, conditions, amounts } = &self.footprints[rule];
            let assigned = changes.iter().filter(|it| it.is_assigned).map(|it| it.place);
            let read = conditions.iter().flat_map(|it| &it.1).chain(amounts).copied();
            for place in read.chain(self.inputs(rule)).chain(assigned) {
                let changers = &self.changers[place];
                if !changers.is_empty() {
                    sets.union(rule, first_place + place);
                }
                if !std::mem::replace(&mut is_joined[first_place + place], true) {
                    for &changer in changers {
                        sets.union(changer, first_place + place);
                        waiting.push(changer);
                    }
                }
            }
        }
        sets
    }

    fn is_persistent(&self, rule: usize, monotonicity: &Monotonicity) -> bool {
        let own = &self.footprints[rule];
        let is_own = |place: &usize| self.changers[*place].iter().all(|it| *it == rule);
        let lasts = |(condition, places): &(ExprId, Vec<usize>)| {
            !monotonicity.of_truth(*condition).may_fall || places.iter().all(is_own)
        };
        self.inputs(rule).all(|it| self.lowering[it] == u32::from(own.direction(it).may_fall))
            && own.conditions.iter().all(lasts)
            && own.amounts.iter().all(is_own)
            && own.changes.iter().all(|it| !it.is_assigned || is_own(&it.place))
    }

    /// Whether a running timer may be disabled on the way in some orders only. A condition that
    /// moves one way fails on the way only if it fails at the end.
    fn may_be_dropped(&self, timer: usize, monotonicity: &Monotonicity) -> bool {
        let own = &self.footprints[timer];
        self.inputs(timer).any(|place| self.directions[place] == Direction::ANY)
            || own.conditions.iter().any(|it| monotonicity.of_truth(it.0) == Direction::ANY)
            || own.amounts.iter().any(|place| self.directions[*place] != Direction::STEADY)
    }
}
