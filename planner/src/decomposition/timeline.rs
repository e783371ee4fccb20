//! Lays out the timeline as stages. A fixed one has a stage for each occurrence of a phase.

use phasework_model::ids::{PhaseId, PlaceId, TransitionId};
use phasework_model::net::{
    CASE_TOLERANCE, Interval, OccurrenceGraph, OccurrenceId, PhaseFiring, Transition,
};

use super::activity::{Activity, ActivityAnalysis, Constants, evaluator};
use super::ownership::{Ownership, sorted};
use super::random_timeline::RandomTimeline;

/// A longer timeline counts as endless.
pub(crate) const MAX_STAGES: usize = 10_000;

#[derive(Clone, Debug)]
pub(crate) enum Timeline {
    Fixed(FixedTimeline),
    Random(RandomTimeline),
}

impl Timeline {
    pub fn new(ownership: &Ownership, places: Vec<PlaceId>, constants: Constants<'_>) -> Self {
        match FixedTimeline::unroll(ownership, places.clone(), constants) {
            Ok(fixed) => Self::Fixed(fixed),
            Err(why) => Self::Random(RandomTimeline::new(ownership, places, why, constants)),
        }
    }

    pub fn fixed(&self) -> Option<&FixedTimeline> {
        if let Self::Fixed(fixed) = self { Some(fixed) } else { None }
    }

    pub fn random(&self) -> Option<&RandomTimeline> {
        if let Self::Random(random) = self { Some(random) } else { None }
    }

    pub fn places(&self) -> &[PlaceId] {
        match self {
            Self::Fixed(FixedTimeline { places, .. })
            | Self::Random(RandomTimeline { places, .. }) => places,
        }
    }

    pub fn may_end(&self) -> bool {
        match self {
            Self::Fixed(fixed) => fixed.ends(),
            Self::Random(random) => random.may_end,
        }
    }

    /// Whether there is more of it than its stages.
    pub fn is_cut_short(&self) -> bool {
        self.fixed().is_some_and(|fixed| fixed.stages.len() == MAX_STAGES)
    }

    /// Those that may run in a stage. A model without phases has the one phase `None`.
    pub fn phases(&self, stage: usize) -> Vec<Option<PhaseId>> {
        match self {
            Self::Fixed(fixed) => vec![fixed.stages[stage].phase],
            Self::Random(random) => random.stages[stage].phases.iter().copied().map(Some).collect(),
        }
    }

    /// Each phase with the numbers that its stages have, in order and each pair once.
    pub fn with_phases(&self, numbers: &[usize]) -> Vec<(Option<PhaseId>, usize)> {
        let pairs = |(stage, number): (usize, &usize)| {
            let number = *number;
            self.phases(stage).into_iter().map(move |phase| (phase, number))
        };
        sorted(numbers.iter().enumerate().flat_map(pairs))
    }

    /// The distinct activities of some transitions, and which one each stage has.
    pub fn activities(
        &self,
        ownership: &Ownership,
        transitions: &[TransitionId],
        constants: Constants<'_>,
    ) -> (Vec<Activity>, Vec<usize>) {
        match self {
            Self::Fixed(it) => ActivityAnalysis::new(ownership, transitions, constants).along(it),
            Self::Random(random) => random.activities(ownership, transitions, constants),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Stage {
    /// `None` in a model without phases.
    pub phase: Option<PhaseId>,
    pub start: f64,
    /// Infinite if the phase is never left.
    pub end: f64,
    /// The case by which it is left.
    pub case: usize,
    /// The tokens of the timeline's places.
    pub marking: Vec<u32>,
}

#[derive(Clone, Debug)]
pub(crate) struct FixedTimeline {
    pub places: Vec<PlaceId>,
    pub stages: Vec<Stage>,
    /// The tokens once the mission is over; `None` if it goes on past the last stage's start.
    pub last_marking: Option<Vec<u32>>,
    /// Some duration is not known yet, and was taken as 1.
    pub estimated: bool,
}

impl FixedTimeline {
    /// Fails with the reason why the timeline is not fixed.
    fn unroll(
        ownership: &Ownership,
        places: Vec<PlaceId>,
        constants: Constants<'_>,
    ) -> Result<Self, String> {
        if let Some((_, reason)) = ownership.timeline_reads.first() {
            return Err(reason.clone());
        }
        let net = &ownership.net;
        let initial = |place: PlaceId| net[place].initial;
        let known = evaluator(ownership, places.iter().map(|it| initial(*it)).collect(), constants);
        let tokens = |place: PlaceId| known.interval(initial(place)).tokens();
        if places.iter().any(|place| tokens(*place).is_none()) {
            return Err("the timeline's initial marking is not known".to_owned());
        }
        let counters = places.iter().copied().filter(|it| net.phase_at(*it).is_none()).collect();
        let mut graph = OccurrenceGraph::new(net.phase_net(), counters, |roots| {
            evaluator(ownership, roots, constants)
        });
        let mut at = graph.occurrences.of_marking(|place| tokens(place).unwrap_or(0));
        let mut timeline =
            Self { places, stages: Vec::new(), last_marking: None, estimated: false };
        let mut start = 0.0;
        while timeline.stages.len() < MAX_STAGES && start < f64::INFINITY {
            crate::cancellation::checkpoint();
            let held = timeline.places.iter().filter_map(|it| graph.occurrences.tokens(at, *it));
            let (marking, phase) = (held.collect(), graph.occurrences.phase(at));
            let (mut end, mut case) = (f64::INFINITY, 0);
            if let Some(id) = phase.map(|phase| net.phases[phase].transition) {
                let (timer, mut firing) = (&ownership.net[id], graph.firing(at, id));
                let explain = |what: &str| format!("phase {} {what}", timer.name);
                end = start + timeline.duration(timer, &firing).map_err(explain)?;
                if end < f64::INFINITY {
                    (case, at) = only_successor(timer, &mut firing).map_err(explain)?;
                }
            } else if !net.phases.is_empty() {
                timeline.last_marking = Some(marking);
                break;
            }
            let phase = phase.map(PhaseId::new);
            timeline.stages.push(Stage { phase, start, end, case, marking });
            start = end;
        }
        Ok(timeline)
    }

    pub fn ends(&self) -> bool {
        self.last_marking.is_some()
    }

    /// What a marking of the timeline tells about any place.
    pub fn tokens(&self, marking: &[u32], place: PlaceId) -> Interval {
        self.places
            .binary_search(&place)
            .map_or(Interval::TOKENS, |k| Interval::exactly(marking[k].into()))
    }

    fn duration(
        &mut self,
        timer: &Transition,
        firing: &PhaseFiring<'_>,
    ) -> Result<f64, &'static str> {
        let delay = timer.timing.fixed_delay().ok_or("lasts a random time")?;
        match (firing.interval(timer.guard).value(), firing.interval(delay).value()) {
            (None, _) => Err("has a guard that is not known in advance"),
            (Some(0.0), _) => Ok(f64::INFINITY),
            (_, Some(duration)) if duration < 0.0 => Err("has a negative duration"),
            (_, duration) => {
                self.estimated |= duration.is_none();
                Ok(duration.unwrap_or(1.0))
            }
        }
    }
}

/// The one case that a phase's timer can take, and the occurrence after it.
fn only_successor(
    timer: &Transition,
    firing: &mut PhaseFiring<'_>,
) -> Result<(usize, OccurrenceId), &'static str> {
    let possible: Vec<usize> = (0..timer.cases.len()).filter(|it| firing.may_draw(*it)).collect();
    let certain = 1.0 - CASE_TOLERANCE..=1.0 + CASE_TOLERANCE;
    let is_certain = |id| firing.interval(id).value().is_some_and(|it| certain.contains(&it));
    let case = match possible[..] {
        [case] if timer.cases[case].probability.is_none_or(is_certain) => case,
        _ => return Err("chooses the next phase at random"),
    };
    let next = firing.successor(case);
    Ok((case, next.map_err(|_| "sets a place to a value that is not known in advance")?))
}
