//! The IN parts of a submodel: the arrivals and averaged rates that its readings stand for.

use hashbrown::HashMap;
use indexmap::IndexMap;
use phasework_model::expr::{Binary, Fold, Node, Unary};
use phasework_model::ids::{ExprId, PlaceId, TransitionId};
use phasework_model::net::{Form, NetArc, Time, Timing};
use phasework_model::request::Conduit;

use super::{InterfaceBuilder, InterfaceDraft, InterfaceRequest, only_if};
use crate::decomposition::averaging::RateTerm;
use crate::decomposition::extract::{SubmodelOrigin, plain_transition};
use crate::run::conduit::sender_measure::{SenderMeasure, SentQuantity, SentSeries};
use crate::run::conduit::time_grid::StageEvents;

/// A reading that the group stages receive, with the submodel's place that it delivers to if one
/// of them holds that place in its stage.
pub(super) type Received<'a> = (SentSeries<'a>, Option<PlaceId>);

impl<'a> InterfaceBuilder<'a> {
    pub(super) fn received(
        self,
        order: InterfaceRequest<'a>,
        origin: &SubmodelOrigin,
    ) -> Vec<Received<'a>> {
        let Self { ownership, decomposition, .. } = self;
        let target = |SenderMeasure { sender, quantity, .. }: &SenderMeasure<'_>| {
            let SentQuantity::Deliveries(place) = *quantity else { return None };
            let to =
                decomposition.group_stage_of_entity(ownership.entity_of(place), sender.stage)?;
            order.covers(to).then(|| origin.place(place))
        };
        let reaches = |sender| decomposition.exports(sender).any(|(to, _)| order.covers(to));
        let received = order.readings.iter().filter(|reading| reaches(reading.measure.sender));
        received.map(|reading| (*reading, target(reading.measure))).collect()
    }

    pub(super) fn stage_events(
        self,
        order: InterfaceRequest<'_>,
        received: &[Received<'_>],
    ) -> Vec<StageEvents<'a>> {
        let events = |stage: usize| {
            let endless = self.decomposition.until.is_some() && stage + 1 == self.edges.len();
            StageEvents {
                edges: &self.edges[stage],
                steps: Vec::new(),
                arrivals: Vec::new(),
                endless,
            }
        };
        let last = order.group_stages[order.group_stages.len() - 1].stage;
        let mut stages: Vec<StageEvents<'a>> = (0..=last).map(events).collect();
        for (reading, target) in received {
            let events = &mut stages[reading.measure.sender.stage];
            if reading.measure.via == Conduit::Rates || reading.measure.is_mean() {
                events.steps.extend(reading.measure.inner_edges());
            }
            if let Some(place) = *target {
                let arrivals = reading.arrivals().into_iter();
                events.arrivals.extend(arrivals.map(|(time, tokens)| (time, place, tokens)));
            }
        }
        stages
    }
}

impl InterfaceDraft<'_> {
    /// Gives a transition the mean of its rate over the entities that are solved apart from it.
    pub(super) fn average(&mut self, id: TransitionId, terms: &[RateTerm]) {
        let InterfaceBuilder { ownership, decomposition, .. } = self.builder;
        let readings = self.received.iter().map(|(reading, _)| *reading);
        let means: HashMap<_, _> =
            readings.map(|it| ((it.measure.sender, &it.measure.quantity), it)).collect();
        let mut addends = Vec::new();
        for term in terms {
            let sign = if term.negative { -1.0 } else { 1.0 };
            let mut product = vec![self.submodel.exprs.constant(sign)];
            for (reader, factors) in &term.factors {
                let mut factor = self.product(factors);
                if reader.is_some() {
                    let quantity = SentQuantity::Mean(factors.clone());
                    let mean = self.table(|grid_point| {
                        let sender = decomposition.group_stage_of_entity(*reader, grid_point.stage);
                        let reading = sender.and_then(|sender| means.get(&(sender, &quantity)));
                        reading.map_or(0.0, |it| it.values[it.measure.step_at(grid_point.middle)])
                    });
                    let together = self.together(*reader, ownership.owners[id.index()]);
                    factor = self.submodel.exprs.add(Node::If([together, factor, mean]));
                }
                product.push(factor);
            }
            addends.push(self.submodel.exprs.fold(Fold::Product, product));
        }
        let pool = &mut self.submodel.exprs;
        let (mean, zero) = (pool.fold(Fold::Sum, addends), pool.constant(0.0));
        let transition = &mut self.submodel.transitions[self.origin.transition(id).index()];
        transition.guard = pool.binary(Binary::Greater, mean, zero);
        if let Timing::Rate { rate, .. } = &mut transition.timing {
            *rate = mean;
        }
    }

    /// Says whether the arrivals are capped.
    pub(super) fn add_poisson_arrivals(&mut self) -> bool {
        let mut streams: IndexMap<PlaceId, Vec<(&SenderMeasure<'_>, Vec<f64>)>> = IndexMap::new();
        for (reading, target) in &self.received {
            if let Some((place, rates)) = target.and_then(|place| Some((place, reading.rates()?))) {
                streams.entry(place).or_default().push((reading.measure, rates));
            }
        }
        let room = self.order.cap.filter(|_| !streams.is_empty()).map(|cap| self.room(cap));
        let mut rates = Vec::new();
        for (place, streams) in streams {
            let rate = self.table(|grid_point| {
                let running = streams.iter().filter(|(it, _)| it.sender.stage == grid_point.stage);
                running.map(|(it, rates)| rates[it.step_at(grid_point.middle)]).sum()
            });
            let name = format!("(arrival in {})", self.submodel.places[place.index()].name);
            let pool = &mut self.submodel.exprs;
            let mut arrival = plain_transition(pool, name, Timing::Rate { rate, servers: None });
            arrival.cases[0].outputs.push(NetArc { place, count: pool.constant(1.0) });
            arrival.guard = room.unwrap_or(arrival.guard);
            self.submodel.transitions.push(arrival);
            rates.push(rate);
        }
        let Some(room) = room else { return false };
        let pool = &mut self.submodel.exprs;
        let (full, rate) = (pool.add(Node::Unary(Unary::Not, room)), pool.fold(Fold::Sum, rates));
        let (reward, from) = (only_if(pool, full, rate), pool.constant(0.0));
        self.ask("arrivals lost to truncation", Form::Total { reward, from, to: Time::End });
        true
    }

    /// 1 while no place of the model has grown by `cap`.
    fn room(&mut self, cap: u32) -> ExprId {
        let pool = &mut self.submodel.exprs;
        let held = (0..self.origin.places.len())
            .filter(|k| self.builder.ownership.entity_of(self.origin.places[*k]).is_some());
        let below = |k: usize| {
            let initial = pool.as_constant(self.submodel.places[k].initial).unwrap_or(0.0);
            let tokens = pool.add(Node::Place(PlaceId::new(k)));
            let most = pool.constant(initial + f64::from(cap));
            pool.binary(Binary::Less, tokens, most)
        };
        let conditions: Vec<ExprId> = held.map(below).collect();
        pool.fold(Fold::All, conditions)
    }
}
