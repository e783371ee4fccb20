//! Writes out the dependency graphs and the tasks, for `plan`.

use std::sync::Arc;

use indexmap::IndexMap;
use phasework_model::ids::{EntityId, ExprId, PhaseId, TransitionId};
use phasework_model::net::Net;
use phasework_model::request::Settings;
use phasework_model::results::{ConnectionPlan, PhasePlan, Plan, Relation, Role};

use super::ModelAnalysis;
use super::activity::Constants;
use super::choices::{ChoiceWriter, SolvedNet};
use super::cuts::Cuts;
use super::dependencies::Vertex;
use super::ownership::{LinkKind, Ownership, sorted};
use super::steps::Unit;
use super::task_list::{Attempts, PlanWriter};
use super::timeline::Timeline;

/// What the one graph of a model without phases is called.
const ONLY_PHASE: &str = "always";

/// As [`Constants`], for the model's net or one that is lowered from it.
type ConstantsOf<'a> = &'a (dyn Fn(&Net, &[ExprId]) -> Vec<f64> + Sync);

pub(crate) fn describe(
    analysis: &ModelAnalysis,
    settings: &Settings,
    cuts: Option<Cuts>,
    values: ConstantsOf<'_>,
) -> (Plan, Option<Cuts>) {
    let ownership = &analysis.ownership;
    let constants: Constants<'_> = &|roots| values(&ownership.net, roots);
    let layout = analysis.layout(settings);
    let connections = connections(analysis);
    let tie = if settings.whole { "the model is solved whole" } else { "`before end` reads all" };
    let tie: Arc<str> = layout.note.as_deref().unwrap_or(tie).into();
    let mut writer = PlanWriter {
        analysis,
        ownership,
        settings,
        choices: ChoiceWriter::new(ownership, settings),
        phases: phases(ownership, &connections, constants),
        cuts,
        tasks: Vec::new(),
        notes: layout.note.into_iter().collect(),
        solver_of: vec![None; analysis.ownership.net.queries.len()],
    };
    for step in layout.steps {
        let first = writer.tasks.len();
        for unit in step.rounds.iter().flatten() {
            let (needs, inputs) = writer.connection_inputs(unit, &step.unknowns);
            let start = writer.tasks.len();
            let mut write = |analysis: &ModelAnalysis, unit: &Unit, is_tied: bool| {
                let ownership = &analysis.ownership;
                let constants: Constants<'_> = &|roots| values(&ownership.net, roots);
                let (net, chooses) = (SolvedNet { ownership, constants }, layout.chooses);
                if is_tied || layout.together || unit.entities.len() <= 1 {
                    writer.closed(net, &unit.entities, &unit.queries, &tie);
                } else {
                    let attempts = if chooses { Attempts::Due } else { Attempts::RuledOut };
                    writer.unit(net, &analysis.dependencies, unit, attempts);
                }
            };
            match analysis.parts(unit, settings, constants) {
                None => write(analysis, unit, false),
                Some(parts) => parts.iter().for_each(|part| {
                    write(part.analysis.as_deref().unwrap_or(analysis), &part.unit, part.together);
                }),
            }
            for task in &mut writer.tasks[start..] {
                task.needs = sorted(task.needs.iter().chain(&needs).copied());
                task.inputs.extend(inputs.iter().cloned());
            }
        }
        if !step.unknowns.is_empty() {
            writer.tasks[first..].iter_mut().for_each(|task| task.iterated = true);
            let names = step.unknowns.iter().map(|id| &ownership.net[*id].name[..]);
            let names = names.collect::<Vec<_>>().join(", ");
            let note = format!("{names} depend on themselves, and are iterated to a fixed point");
            writer.notes.insert(note);
        }
    }
    for id in 0..writer.tasks.len() {
        let longest = writer.tasks[id].needs.iter().map(|need| writer.tasks[*need].order).max();
        (writer.tasks[id].id, writer.tasks[id].order) = (id, longest.unwrap_or(0) + 1);
    }

    let mut plan = Plan::default();
    for ((from, to), measures) in connections {
        let mut connection = ConnectionPlan::default();
        (connection.from, connection.to) = (ownership.name(from).into(), ownership.name(to).into());
        connection.measures = measures;
        plan.connections.push(connection);
    }
    plan.choices = writer.choices.finish();
    (plan.phases, plan.tasks, plan.notes) =
        (writer.phases, writer.tasks, writer.notes.into_iter().collect());
    (plan, writer.cuts)
}

type Connections = IndexMap<(EntityId, EntityId), Vec<String>>;

fn connections(analysis: &ModelAnalysis) -> Connections {
    let (ownership, all) = (&analysis.ownership, &analysis.dependencies);
    let mut found = Connections::new();
    for to in (0..ownership.names.len()).map(EntityId::new) {
        let used = all.used_by([Vertex::Entity(to)], |item| matches!(item, Vertex::Param(_)));
        for measure in used.into_iter().filter_map(Vertex::measure) {
            for from in analysis.senders(measure) {
                found.entry((from, to)).or_default().push(ownership.net[measure].name.clone());
            }
        }
    }
    found
}

/// For each phase, the transitions that make a relation and are live in some occurrence of it.
fn linking_transitions(ownership: &Ownership, constants: Constants<'_>) -> Vec<Vec<TransitionId>> {
    let all = (0..ownership.links.len()).map(TransitionId::new);
    let linking: Vec<TransitionId> =
        all.filter(|id| !ownership.links[id.index()].is_empty()).collect();
    let mut live = vec![Vec::new(); ownership.net.phases.len().max(1)];
    let timeline = Timeline::new(ownership, ownership.timeline_for(&[], &linking, &[]), constants);
    let (activities, activity_of) = timeline.activities(ownership, &linking, constants);
    for (phase, activity) in timeline.with_phases(&activity_of) {
        live[phase.map_or(0, PhaseId::index)].extend(&activities[activity].live);
    }
    live.into_iter().map(sorted).collect()
}

fn phases(
    ownership: &Ownership,
    connections: &Connections,
    constants: Constants<'_>,
) -> Vec<PhasePlan> {
    let phase = |(index, live): (usize, Vec<TransitionId>)| {
        let mut edges: Vec<(EntityId, EntityId)> = connections.keys().copied().collect();
        let mut plan = PhasePlan::default();
        for id in live {
            let kinds = ownership.links[id.index()].iter().map(|link| match link.kind {
                LinkKind::Event(_) => (link.from, link.to, "event"),
                LinkKind::Joint => (link.from, link.to, "joint"),
                _ => (link.from, link.to, "state"),
            });
            for (from, to, kind) in sorted(kinds) {
                edges.push((from, to));
                let mut relation = Relation::default();
                (relation.from, relation.to) =
                    (ownership.name(from).into(), ownership.name(to).into());
                (relation.kind, relation.transition) =
                    (kind.into(), ownership.net[id].name.clone());
                plan.relations.push(relation);
            }
        }
        let mut acts = vec![(false, false); ownership.names.len()];
        for (from, to) in edges.into_iter().filter(|(from, to)| from != to) {
            (acts[from.index()].0, acts[to.index()].1) = (true, true);
        }
        let role = |acts| match acts {
            (true, true) => Role::Mixed,
            (true, false) => Role::Active,
            (false, true) => Role::Passive,
            (false, false) => Role::Neutral,
        };
        plan.roles = ownership.names.iter().cloned().zip(acts.into_iter().map(role)).collect();
        let named = !ownership.net.phases.is_empty();
        plan.name =
            if named { ownership.phase_name(PhaseId::new(index)) } else { ONLY_PHASE }.into();
        plan
    };
    linking_transitions(ownership, constants).into_iter().enumerate().map(phase).collect()
}
