//! What senders measure for their receivers, and what receivers make of it.

use hashbrown::HashMap;
use indexmap::IndexMap;
use phasework_model::ids::PlaceId;
use phasework_model::net::same_instant;
use phasework_model::request::{Conduit, Settings};
use phasework_model::task::Failure;

use crate::decomposition::averaging::{self, RateFactor};
use crate::decomposition::overrides::{Pair, Rule};
use crate::decomposition::ownership::{LinkKind, Ownership, sorted};
use crate::decomposition::stages::{Decomposition, GroupStageId};

/// Steps in the whole timeline, unless `--step` is given.
const DEFAULT_STEPS: f64 = 100.0;
const MAX_STEPS: f64 = 10_000.0;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum SentQuantity {
    /// The tokens delivered to a place.
    Deliveries(PlaceId),
    /// A factor of a receiver's rate.
    Mean(Vec<RateFactor>),
}

pub(super) struct SenderMeasure<'a> {
    /// Its position among those of the decomposition.
    pub index: usize,
    pub sender: GroupStageId,
    pub quantity: SentQuantity,
    /// Those of its stage.
    pub edges: &'a [f64],
    pub via: Conduit,
}

#[derive(Clone, Copy)]
pub(super) struct SentSeries<'a> {
    pub measure: &'a SenderMeasure<'a>,
    /// For `Deliveries`, the mean number delivered by each edge of the stage's steps or, under
    /// `times`, the departure times. For `Mean`, the mean over each step.
    pub values: &'a [f64],
}

/// For each stage: its start, the times between its steps, and its end.
pub(super) fn edges(decomposition: &Decomposition, step: f64) -> Result<Vec<Vec<f64>>, Failure> {
    let length = length(decomposition);
    if decomposition.fixed_timeline().estimated {
        return Err(Failure::mistake("the duration of a phase is not a number"));
    }
    if length > MAX_STEPS * step {
        return Err(Failure::mistake(format!(
            "setting `step = {step}` cuts the time {length} into more than {MAX_STEPS} steps"
        )));
    }
    let edges = decomposition.fixed_timeline().stages.iter().map(|stage| {
        let end = stage.end.min(length).max(stage.start);
        let inner = (1..).map(|k| stage.start + f64::from(k) * step);
        let inner = inner.take_while(|t| *t < end && !same_instant(*t, end));
        [stage.start].into_iter().chain(inner).chain([end]).collect()
    });
    Ok(edges.collect())
}

fn length(decomposition: &Decomposition) -> f64 {
    let stages = &decomposition.fixed_timeline().stages;
    decomposition.until.unwrap_or(stages[stages.len() - 1].end)
}

/// All that is to be measured, with its conduit and its step.
pub(super) struct Wanted {
    quantities: IndexMap<(GroupStageId, SentQuantity), (Conduit, f64)>,
    /// The [`edges`] of each step, by its bits.
    edges: HashMap<u64, Vec<Vec<f64>>>,
}

impl Wanted {
    /// What passes through several relations has the shortest of their steps.
    pub fn new(
        ownership: &Ownership,
        decomposition: &Decomposition,
        settings: &Settings,
    ) -> Result<Self, Failure> {
        let mut quantities = IndexMap::new();
        let mut want = |sender: GroupStageId, quantity: SentQuantity, pair: Pair| {
            let Rule { via, step, .. } = ownership.overrides.rule(settings, pair);
            let step = step.unwrap_or(length(decomposition) / DEFAULT_STEPS);
            if let Some(span) = ownership.overrides.step_span(pair)
                && length(decomposition) > MAX_STEPS * step
                && !decomposition.fixed_timeline().estimated
            {
                let length = length(decomposition);
                let message =
                    format!("this cuts the time {length} into more than {MAX_STEPS} steps");
                return Err(
                    Failure::mistake(format!("the step {step} is too short: {message}")).at(span)
                );
            }
            let is_mean = matches!(quantity, SentQuantity::Mean(_));
            let (first_via, least) = quantities.entry((sender, quantity)).or_insert((via, step));
            *least = least.min(step);
            if is_mean || *first_via == via {
                return Ok(());
            }
            let senders = ownership.label(&decomposition.entities_of(&[sender]));
            let mut failure = Failure::mistake(format!(
                "{senders} are solved as one and deliver to one place of {}, so the plan must \
                 give them one conduit",
                ownership.name(pair.1)
            ));
            let stated = ownership.overrides.relations.iter().filter(|(other, stated)| {
                let from = decomposition.group_stage_of_entity(Some(other.0), sender.stage);
                other.1 == pair.1 && from == Some(sender) && stated.via.is_some()
            });
            failure.span = stated.map(|(_, stated)| stated.span).max_by_key(|span| span.start);
            Err(failure)
        };
        for receiver in decomposition.group_stages() {
            for (sender, channel) in decomposition.imports(receiver) {
                for place in &channel.delivered {
                    let live = decomposition.group(sender).live.iter();
                    let links = live.flat_map(|id| &ownership.links[id.index()]);
                    for link in links.filter(|link| link.kind == LinkKind::Event(*place)) {
                        want(sender, SentQuantity::Deliveries(*place), (link.from, link.to))?;
                    }
                }
            }
            for id in &decomposition.group(receiver).live {
                let terms = averaging::terms(ownership, *id).into_iter().flatten();
                for (reader, factors) in terms.flat_map(|term| term.factors) {
                    let sender = decomposition.group_stage_of_entity(reader, receiver.stage);
                    let sender = sender.filter(|sender| *sender != receiver);
                    if let Some((sender, pair)) =
                        sender.zip(reader.zip(ownership.owners[id.index()]))
                    {
                        want(sender, SentQuantity::Mean(factors), pair)?;
                    }
                }
            }
        }
        let steps = sorted(quantities.values().map(|(_, step)| step.to_bits())).into_iter();
        let edges = steps.map(|step| Ok((step, edges(decomposition, f64::from_bits(step))?)));
        Ok(Self { edges: edges.collect::<Result<_, Failure>>()?, quantities })
    }

    pub fn measures(&self) -> Vec<SenderMeasure<'_>> {
        let mut measures = Vec::with_capacity(self.quantities.len());
        for (index, ((sender, quantity), (via, step))) in self.quantities.iter().enumerate() {
            let (edges, quantity) = (&self.edges[&step.to_bits()][sender.stage], quantity.clone());
            measures.push(SenderMeasure { index, sender: *sender, quantity, edges, via: *via });
        }
        measures
    }
}

impl SenderMeasure<'_> {
    /// The step that holds a time of its stage.
    pub fn step_at(&self, time: f64) -> usize {
        self.inner_edges().partition_point(|edge| *edge <= time)
    }

    pub fn inner_edges(&self) -> &[f64] {
        &self.edges[1..self.edges.len() - 1]
    }

    pub fn is_mean(&self) -> bool {
        matches!(self.quantity, SentQuantity::Mean(_))
    }
}

impl SentSeries<'_> {
    /// When each token of `Deliveries` arrives, unless they come as a Poisson stream.
    pub fn arrivals(self) -> Vec<(f64, u32)> {
        if self.measure.via == Conduit::Times {
            return self.values.iter().map(|time| (*time, 1)).collect();
        }
        if self.rates().is_some() {
            return Vec::new();
        }
        // What a stage's first instant delivers arrives then, and the rest in the middle of its
        // step.
        let edges = self.measure.edges;
        let middles = edges.windows(2).map(|step| step[0].midpoint(step[1]));
        let mut arrived = 0;
        let whole = [edges[0]].into_iter().chain(middles).zip(self.values).map(|(time, by_now)| {
            let tokens = (by_now.round() as u32).saturating_sub(arrived);
            arrived += tokens;
            (time, tokens)
        });
        whole.filter(|(_, tokens)| *tokens > 0).collect()
    }

    /// Each step's rate, if `Deliveries` come as a Poisson stream. A stage that takes no time has
    /// no rate.
    pub fn rates(self) -> Option<Vec<f64>> {
        let Self { measure: SenderMeasure { edges, via, .. }, values } = self;
        let before = |k: usize| if k == 0 { 0.0 } else { values[k] };
        let rate = |k: usize| (values[k + 1] - before(k)).max(0.0) / (edges[k + 1] - edges[k]);
        (*via == Conduit::Rates && edges[1] > edges[0])
            .then(|| (0..edges.len() - 1).map(rate).collect())
    }
}
