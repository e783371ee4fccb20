//! Tries methods in turn: one that does not apply, or that gives up, hands on to the next.

use std::sync::Arc;

use phasework_model::ids::QueryId;
use phasework_model::net::Submodel;
use phasework_model::task::{Failure, FailureKind};

use super::cone::Influences;
use super::{Choice, Cost, Goal, Group, Groups, Halt, Method, Subnet, positions_of_equal};
use crate::state_space::STATE_LIMIT;
use crate::task::Phrase;

/// The first method that applies to each goal.
pub(crate) fn first_of(
    methods: &[&'static dyn Method],
    subnet: &Subnet,
    goals: &[Goal],
) -> Vec<Choice> {
    choose(methods, subnet, goals, vec![Choice::default(); goals.len()])
}

/// Goes on from `chosen`, which has the reasons that each goal has been given so far.
fn choose(
    methods: &[&'static dyn Method],
    subnet: &Subnet,
    goals: &[Goal],
    mut chosen: Vec<Choice>,
) -> Vec<Choice> {
    for method in methods {
        if chosen.iter().all(|choice| choice.method.is_some()) {
            break;
        }
        for (choice, verdict) in chosen.iter_mut().zip(method.applies(subnet, goals)) {
            match verdict {
                _ if choice.method.is_some() => {}
                Ok(()) => choice.method = Some(*method),
                Err(own) => choice.reasons = own.and(std::mem::take(&mut choice.reasons)),
            }
        }
    }
    chosen
}

/// The method for each goal of a group whose own has turned out not to apply, except to `kept`,
/// which ascend.
fn next_of(
    methods: &[&'static dyn Method],
    group: &Group,
    reason: &Phrase,
    kept: &[QueryId],
) -> Vec<(Goal, Choice)> {
    let state = group.asked.save_state.then_some(Goal::SavedState);
    let others = group.asked.queries.iter().filter(|query| kept.binary_search(query).is_err());
    let goals: Vec<Goal> = state.into_iter().chain(others.copied().map(Goal::Query)).collect();
    let tried = methods.iter().position(|it| it.name() == group.method.name());
    let later = tried.map_or(&[][..], |tried| &methods[tried + 1..]);
    let so_far =
        goals.iter().map(|goal| Choice { method: None, reasons: group.reasons(*goal, reason) });
    let chosen = choose(later, &group.subnet, &goals, so_far.collect());
    let own = || Choice { method: Some(group.method), ..Choice::default() };
    let kept = kept.iter().map(|query| (Goal::Query(*query), own()));
    kept.chain(goals.into_iter().zip(chosen)).collect()
}

impl Groups {
    /// Gives the goals of a group whose method has halted to later `methods`, or declines them.
    pub fn hand_on(
        &mut self,
        group: &Group,
        halt: Halt,
        methods: &[&'static dyn Method],
    ) -> Result<(), Failure> {
        let (net, mut methods) = (&*group.subnet.source, methods.to_vec());
        let shown = group.method.shown_as(net);
        let mut spared = Vec::new();
        let (reason, keeps) = match halt {
            Halt::Failed(failure) if group.may_go_on_after(&failure) => {
                spared = self.solve_smaller_apart(group, &methods);
                // The other exact methods would generate the same chain.
                if group.method.cost() == Cost::Ctmc {
                    methods.retain(|it| it.cost() == Cost::Ctmc || it.cost() > Cost::PhaseType);
                }
                (reason_in(&failure, net).tried(shown, true), Vec::new())
            }
            Halt::Failed(failure) => return Err(failure),
            Halt::Unsuited { reason, keeps } => (reason.tried(shown, false), keeps),
            Halt::Declined(reason) => {
                self.decline(group, &reason.tried(shown, false));
                return Ok(());
            }
        };
        let mut chosen = next_of(&methods, group, &reason, &keeps);
        chosen.retain(|(goal, _)| !spared.contains(goal));
        self.regroup(&group.subnet, chosen);
        Ok(())
    }

    /// Begins again with the queries that were only read off a larger net than their own, and gives them.
    fn solve_smaller_apart(&mut self, group: &Group, methods: &[&'static dyn Method]) -> Vec<Goal> {
        let (net, queries) = (&*group.subnet.source, &group.asked.queries);
        let influences = Influences::new(net);
        let (largest, mut spared) = (influences.of_queries(queries), Vec::new());
        let forms = queries.iter().map(|query| net.queries[query.index()].form);
        for alike in positions_of_equal(forms.map(|it| (it.observed(), it.transition()))) {
            let cone = influences.of_queries(&[queries[alike[0]]]);
            if !cone.fires_as(&largest) {
                let subnet = Arc::new(group.subnet.within(cone));
                let goals: Vec<Goal> = alike.iter().map(|it| Goal::Query(queries[*it])).collect();
                let chosen = goals.iter().copied().zip(first_of(methods, &subnet, &goals));
                self.regroup(&subnet, chosen.collect());
                spared.extend(goals);
            }
        }
        spared
    }
}

impl Group {
    /// Whether the failure is its method's and not the model's. Only exact methods save a state.
    pub fn may_go_on_after(&self, failure: &Failure) -> bool {
        failure.kind == FailureKind::Unsolved && !self.asked.save_state
    }
}

/// What a failure says, without its marking and with numbers for its names.
fn reason_in(failure: &Failure, net: &Submodel) -> Phrase {
    let message = failure.message.split(", in the marking").next().unwrap_or_default();
    let reason = Phrase::quoting(message, net);
    if !message.contains(STATE_LIMIT) {
        return reason;
    }
    reason.advise(Phrase::new(match failure.span {
        Some(_) => "bound the places that grow",
        None => {
            "let fewer parts depend on each other, or make parts that are nearly alike identical"
        }
    }))
}
