//! The numeric engine's door: it gives each query of each task to a method, and gathers the answers.

mod assignment;
mod cone;
mod route;

use hashbrown::HashMap;
use phasework_model::expr::Node;
use phasework_model::ids::QueryId;
use phasework_model::net::{Delay, Submodel, Timing};
use phasework_model::task::numeric::{
    Distribution, Method, NumericJob, NumericSummary, Start, Strand,
};
use phasework_model::task::{Failure, FailureKind, Output, encode};
use rayon::prelude::*;

pub(crate) use assignment::{Assignment, Origin, Report};

use crate::Budget;
use crate::components;
use crate::generator::{Generator, Outcomes, Scope};
use crate::markov::Law;
use crate::phased::{self, Halt, Shape};
use route::{Routes, Subnet, Unit};

/// How many tasks go in step, one in each of the kernels' vector lanes.
const LANES: usize = 8;

/// How far the part of a net that no query depends on is explored for mistakes.
const REHEARSED_STATES: u64 = 2000;

#[derive(Clone, Copy)]
pub(crate) struct NumericTask<'a> {
    pub job: &'a NumericJob,
    pub ports: &'a [&'a [u8]],
}

pub(crate) fn solve(
    submodel: &Submodel,
    tasks: &[NumericTask<'_>],
    budget: &Budget,
) -> Vec<Result<Output, Failure>> {
    let inputs = if tasks.len() > 1 { system_inputs(submodel) } else { Vec::new() };
    let kin = groups(tasks.iter().map(|NumericTask { job, .. }| {
        let values: Vec<u64> = inputs.iter().map(|input| job.values[*input].to_bits()).collect();
        (values, job.max_states, job.accuracy.tolerance.to_bits(), job.accuracy.cutoff.to_bits())
    }));
    let teams: Vec<&[usize]> = kin.iter().flat_map(|kin| kin.chunks(LANES)).collect();
    let solved = teams.par_iter().flat_map_iter(|team| {
        let members: Vec<NumericTask<'_>> = team.iter().map(|index| tasks[*index]).collect();
        team.iter().copied().zip(solve_team(submodel, &members, budget))
    });
    let mut solved: Vec<(usize, Result<Output, Failure>)> = solved.collect();
    solved.sort_unstable_by_key(|(index, _)| *index);
    solved.into_iter().map(|(_, output)| output).collect()
}

/// The inputs that the system's transitions read. Tasks that agree on them have the same chains.
fn system_inputs(submodel: &Submodel) -> Vec<usize> {
    let mut fixed_phase = vec![false; submodel.transitions.len()];
    for phase in &submodel.phases {
        let timing = &submodel.transitions[phase.transition.index()].timing;
        fixed_phase[phase.transition.index()] =
            matches!(timing, Timing::Timer { delay: Delay::Fixed(_), .. });
    }
    let system = submodel.transitions.iter().zip(fixed_phase).filter(|(_, fixed)| !fixed);
    let nodes = submodel.exprs.reachable(system.flat_map(|(transition, _)| transition.exprs()));
    let inputs = nodes.into_iter().filter_map(|id| match submodel.exprs[id] {
        Node::Param(input) => Some(input.index()),
        _ => None,
    });
    inputs.collect()
}

/// The positions of equal keys, in the order in which each is first seen.
fn groups<K: Eq + std::hash::Hash>(keys: impl Iterator<Item = K>) -> Vec<Vec<usize>> {
    let (mut numbers, mut groups) = (HashMap::new(), Vec::<Vec<usize>>::new());
    for (index, key) in keys.enumerate() {
        let number = *numbers.entry(key).or_insert(groups.len());
        groups.resize_with(groups.len().max(number + 1), Vec::new);
        groups[number].push(index);
    }
    groups
}

/// A task under way.
#[derive(Default)]
struct Progress {
    routes: Routes,
    summary: NumericSummary,
    ports: Vec<Vec<u8>>,
    state: Distribution,
}

impl Progress {
    fn enter(&mut self, unit: &Unit, report: Result<Report, Halt>) -> Result<(), Failure> {
        match report {
            Ok(report) => self.take(&unit.strand, report),
            Err(Halt::Failed(failure)) => return Err(failure),
            Err(Halt::Unbounded) => self.routes.reroute(unit, None),
            // Other tasks may already have given shares, which another method would give again.
            Err(Halt::Unsuited(reason)) if !unit.subnet.rows.is_empty() => {
                self.routes.reroute(unit, Some(&reason));
            }
            Err(Halt::Unsuited(reason) | Halt::Declined(reason)) => {
                let queries = unit.strand.queries.iter();
                self.summary.declined.extend(queries.map(|query| (*query, reason.clone())));
            }
        }
        Ok(())
    }

    fn take(&mut self, strand: &Strand, report: Report) {
        self.summary.shares.extend(report.shares);
        self.summary.declined.extend(report.declined);
        self.summary.details.extend(report.details);
        self.state.extend(report.state);
        for (handover, port) in report.handovers {
            self.summary.handovers.push((strand.clone(), handover));
            self.ports.push(port);
        }
    }

    fn output(mut self) -> Output {
        self.summary.declined.append(&mut self.routes.declined);
        if !self.state.is_empty() {
            self.summary.state_port = Some(self.ports.len() as u32);
            self.ports.push(encode(&self.state));
        }
        Output { summary: encode(&self.summary), ports: self.ports }
    }
}

fn solve_team(
    submodel: &Submodel,
    tasks: &[NumericTask<'_>],
    budget: &Budget,
) -> Vec<Result<Output, Failure>> {
    let begin = |task: &NumericTask<'_>| {
        let routes = Routes::of(submodel, task.job)?;
        if let (Some(whole), Start::Fresh { queries, .. }) = (&routes.unvisited, &task.job.start) {
            rehearse(whole, queries, task.job, budget)?;
        }
        Ok(Progress { routes, ..Progress::default() })
    };
    let mut team: Vec<Result<Progress, Failure>> = tasks.iter().map(begin).collect();
    loop {
        let mut units: Vec<(usize, Unit)> = Vec::new();
        for (member, progress) in team.iter_mut().enumerate() {
            let own = progress.iter_mut().flat_map(|progress| progress.routes.units.drain(..));
            units.extend(own.map(|unit| (member, unit)));
        }
        if units.is_empty() {
            return team.into_iter().map(|progress| progress.map(Progress::output)).collect();
        }
        let bundles = groups(units.iter().map(|(_, unit)| (&unit.strand, &unit.subnet.cone)));
        let solved = bundles.par_iter().flat_map_iter(|bundle| {
            let assignments = bundle.iter().map(|index| {
                let (member, unit) = &units[*index];
                unit.assignment(tasks[*member].job, tasks[*member].ports, budget)
            });
            let assignments: Vec<Assignment<'_>> = assignments.collect();
            let reports = match units[bundle[0]].1.strand.method {
                Method::Phased => phased::solve(&assignments),
                Method::Components => {
                    assignments.par_iter().map(|it| Ok(components::solve(it)?)).collect()
                }
            };
            bundle.iter().copied().zip(reports)
        });
        let mut solved: Vec<(usize, Result<Report, Halt>)> = solved.collect();
        solved.sort_unstable_by_key(|(index, _)| *index);
        for ((member, unit), (_, report)) in units.iter().zip(solved) {
            if let Ok(progress) = &mut team[*member]
                && let Err(failure) = progress.enter(unit, report)
            {
                team[*member] = Err(failure);
            }
        }
    }
}

/// Looks for mistakes in the first states of a net that will be solved only in part.
fn rehearse(
    whole: &Subnet,
    queries: &[QueryId],
    job: &NumericJob,
    budget: &Budget,
) -> Result<(), Failure> {
    let assignment = Assignment {
        net: &whole.net,
        queries,
        origin: Origin::Markings(&whole.rows),
        save_state: false,
        accuracy: job.accuracy,
        max_states: REHEARSED_STATES,
        cut_phases: false,
        budget,
    };
    let shape = Shape::of(&whole.net).ok();
    let failure = match shape.filter(|shape| whole.rows.iter().all(|row| shape.admits(&row.0))) {
        Some(shape) => match phased::rehearse(assignment, shape) {
            Err(Halt::Failed(failure)) => Some(failure),
            _ => None,
        },
        None => explore_with_timers_held(whole, budget).err(),
    };
    failure.filter(|failure| failure.kind == FailureKind::Mistake).map_or(Ok(()), Err)
}

fn explore_with_timers_held(whole: &Subnet, budget: &Budget) -> Result<(), Failure> {
    let (generator, mut outcomes) = (Generator::new(&whole.net, &[])?, Outcomes::default());
    whole.rows.first().map_or(Ok(()), |(marking, _)| generator.start(marking, &mut outcomes))?;
    let Some(first) = outcomes.iter().next() else { return Ok(()) };
    // A timer of no length would be overtaken by firings that cannot happen.
    let due = |state: &[u32]| {
        let mut timers = Vec::new();
        generator.timers(state, &mut timers)?;
        let lasts =
            |timer: &_| generator.law(*timer, state).is_ok_and(|law| law != Law::Fixed(0.0));
        Ok(!timers.iter().all(lasts))
    };
    let scope =
        Scope { stop: Some(&due), fire_timers: false, max_states: REHEARSED_STATES, budget };
    generator.explore(first.state, scope).map(drop)
}
