//! A plan as tables, after table 4.1 of Lollini's thesis, and as Graphviz graphs.

use std::collections::HashMap;

use indexmap::IndexSet;
use phasework_model::results::{Plan, PlannedChoice, PlannedTask, Role};

use super::table::TextTable;
use super::{Layout, listed, printable};

pub(crate) fn role_name(role: Role) -> &'static str {
    match role {
        Role::Active => "active",
        Role::Passive => "passive",
        Role::Mixed => "mixed",
        Role::Neutral => "neutral",
    }
}

pub(crate) fn role_colour(role: Role) -> &'static str {
    match role {
        Role::Active => "#fde2c4",
        Role::Passive => "#cfe5f7",
        Role::Mixed => "#e3d7f2",
        Role::Neutral => "#f0f0f0",
    }
}

/// `One, Two`, or the two ends of a long stretch.
pub(crate) fn stretch(task: &PlannedTask) -> String {
    match task.phases.as_slice() {
        [first, _, _, .., last] => format!("{first} .. {last}"),
        phases => phases.join(", "),
    }
}

/// A task takes a line for each of its inputs or outputs.
pub(crate) fn tasks(plan: &Plan) -> TextTable {
    let headings = ["order", "task", "submodel", "phases", "needs", "inputs", "outputs"];
    let mut table = TextTable::new(headings).flush_right([0, 1]);
    let mut tasks: Vec<_> = plan.tasks.iter().collect();
    tasks.sort_by_key(|task| task.order);
    for task in tasks {
        let needs: Vec<_> = task.needs.iter().map(usize::to_string).collect();
        let iterated = if task.iterated { " (iterated)" } else { "" };
        let mut about = [
            task.order.to_string(),
            task.id.to_string(),
            listed(&task.entities, 5) + iterated,
            stretch(task),
            listed(&needs, 5),
        ];
        for line in 0..task.inputs.len().max(task.outputs.len()).max(1) {
            let ends = [&task.inputs, &task.outputs].map(|all| all.get(line).cloned());
            let ends = ends.map(Option::unwrap_or_default);
            table.row(std::mem::take(&mut about).into_iter().chain(ends));
        }
    }
    table
}

pub(crate) fn choices(plan: &Plan) -> TextTable {
    let headings = ["measures", "submodel", "states", "limit", "method", "reason"];
    let mut table = TextTable::new(headings).flush_right([2, 3]);
    let rounded =
        |count: f64| if count < 1e7 { format!("{count:.0}") } else { format!("{count:.0e}") };
    for choice in &plan.choices {
        let PlannedChoice { measures, entities, submodels, method, otherwise, .. } = choice;
        let alike = match submodels {
            ..2 => String::new(),
            _ => format!(" ({submodels} alike)"),
        };
        table.row([
            listed(measures, 2),
            listed(entities, 4) + &alike,
            choice.states.map(rounded).unwrap_or_default(),
            choice.max_states.map(|most| rounded(most as f64)).unwrap_or_default(),
            otherwise.as_ref().map_or(method.clone(), |other| format!("{method}, else {other}")),
            choice.reason.clone(),
        ]);
    }
    table
}

fn roles(plan: &Plan) -> TextTable {
    let entities: IndexSet<_> = plan.phases.iter().flat_map(|phase| phase.roles.keys()).collect();
    let phases = plan.phases.iter().map(|phase| phase.name.as_str());
    let mut table = TextTable::new(["entity"].into_iter().chain(phases));
    // One entity is neutral in every phase, which tells nothing.
    for &entity in entities.iter().filter(|_| entities.len() > 1) {
        let roles = plan.phases.iter().map(|phase| phase.roles.get(entity).copied());
        table.row([entity.as_str()].into_iter().chain(roles.map(|r| r.map_or("", role_name))));
    }
    table
}

fn relations(plan: &Plan) -> TextTable {
    let mut table = TextTable::new(["phase", "from", "to", "kind", "through"]);
    for phase in &plan.phases {
        for relation in &phase.relations {
            let (from, to) = (&relation.from, &relation.to);
            table.row([&phase.name, from, to, &relation.kind, &relation.transition]);
        }
    }
    for value in &plan.connections {
        table.row(["", &value.from, &value.to, "value", &listed(&value.measures, 5)]);
    }
    table
}

fn groups(plan: &Plan) -> TextTable {
    let mut table = TextTable::new(["phase", "entities"]);
    for phase in &plan.phases {
        for group in phase.groups.iter().filter(|group| group.len() > 1) {
            table.row([&phase.name, &listed(group, 12)]);
        }
    }
    table
}

pub(crate) fn text(plan: &Plan, layout: Layout) -> String {
    let mut paragraphs = Vec::new();
    for (title, table, keys) in [
        ("Roles", roles(plan), 1),
        ("Relations", relations(plan), usize::MAX),
        ("Solved as one", groups(plan), usize::MAX),
        ("Choices", choices(plan), 1),
        ("Tasks", tasks(plan), usize::MAX),
    ] {
        if !table.rows.is_empty() {
            let title = layout.style(title).bold().underlined();
            paragraphs.push(format!("{title}\n{}", table.render_within(layout, keys)));
        }
    }
    if !plan.notes.is_empty() {
        paragraphs.push(plan.notes.iter().map(|note| format!("{}\n", printable(note))).collect());
    }
    paragraphs.join("\n")
}

/// A DOT string of these lines.
fn quoted(lines: &[&str]) -> String {
    let escape = |line: &&str| {
        printable(line).replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;")
    };
    format!("\"{}\"", lines.iter().map(escape).collect::<Vec<_>>().join("\\n"))
}

/// One cluster for each phase's dependency graph, one for value relations, and one for the tasks.
pub(crate) fn dot(plan: &Plan) -> String {
    let mut lines = vec!["digraph plan {".to_owned()];
    lines.push("  node [shape=box, style=\"rounded,filled\", fillcolor=white];".to_owned());
    let mut cluster = |id: &str, label: &str, body: Vec<String>| {
        if !body.is_empty() {
            lines.push(format!("  subgraph cluster_{id} {{\n    label={};", quoted(&[label])));
            lines.extend(body.into_iter().map(|line| format!("    {line};")));
            lines.push("  }".to_owned());
        }
    };
    for (p, phase) in plan.phases.iter().enumerate() {
        let mut body = Vec::new();
        let mut ids = HashMap::new();
        for (e, (entity, &role)) in phase.roles.iter().enumerate() {
            let (label, colour) = (quoted(&[entity, role_name(role)]), role_colour(role));
            body.push(format!("p{p}_{e} [label={label}, fillcolor=\"{colour}\"]"));
            ids.insert(entity, format!("p{p}_{e}"));
        }
        for relation in &phase.relations {
            let (Some(from), Some(to)) = (ids.get(&relation.from), ids.get(&relation.to)) else {
                continue;
            };
            let look = match relation.kind.as_str() {
                "state" => ", style=dashed",
                "joint" => ", dir=both",
                _ => "",
            };
            body.push(format!("{from} -> {to} [label={}{look}]", quoted(&[&relation.transition])));
        }
        cluster(&format!("phase{p}"), &phase.name, body);
    }

    let mut entities = IndexSet::new();
    let mut body = Vec::new();
    for value in &plan.connections {
        let [from, to] = [&value.from, &value.to].map(|entity| entities.insert_full(entity).0);
        let measures: Vec<_> = value.measures.iter().map(String::as_str).collect();
        body.push(format!("v{from} -> v{to} [label={}, style=dotted]", quoted(&measures)));
    }
    body.extend(entities.iter().enumerate().map(|(v, e)| format!("v{v} [label={}]", quoted(&[e]))));
    cluster("values", "value relations", body);

    let mut body = Vec::new();
    for task in &plan.tasks {
        let label = quoted(&[&listed(&task.entities, 5), &stretch(task)]);
        body.push(format!("t{} [label={label}]", task.id));
        body.extend(task.needs.iter().map(|need| format!("t{need} -> t{}", task.id)));
    }
    cluster("tasks", "tasks", body);
    lines.join("\n") + "\n}\n"
}
