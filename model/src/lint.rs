//! Warnings about names. They compare spellings alone, so they hold whatever the parameters are.

use hashbrown::HashSet;

use crate::diagnostics::Problem;
use crate::model::Model;

pub(crate) fn names(model: &Model) -> Vec<Problem> {
    let files = || model.files.iter();
    let mentioned: HashSet<&str> =
        files().flat_map(|file| &file.mentioned).map(|name| name.text.as_str()).collect();
    let mut declared: HashSet<&str> =
        files().flat_map(|file| &file.declared).map(|(name, _)| name.text.as_str()).collect();
    declared.extend(["up", "failed", "degraded"]);

    let own = &model.files[0];
    let mut warnings = Vec::new();
    // A file of templates and parameters alone is there to be imported.
    let is_library = !own.templates.is_empty()
        && own.declarations.iter().all(|declaration| {
            matches!(declaration.kind, crate::syntax::ast::DeclarationKind::Param(_))
        });
    for (name, kind) in &own.declared {
        let needs_use = matches!(*kind, "parameter" | "argument")
            || (!is_library && matches!(*kind, "place" | "definition" | "function" | "template"));
        if needs_use && !mentioned.contains(name.text.as_str()) {
            let message = format!("the {kind} `{}` is never used", name.text);
            warnings.push(Problem::new(name.span, message).warning());
        }
    }
    // Flattening has not met these: they are in a branch not taken, or a template not used.
    let unknown = own.mentioned.iter().filter(|name| !declared.contains(name.text.as_str()));
    for name in unknown.take(crate::limits::DIAGNOSTICS) {
        let problem = Problem::new(name.span, format!("`{}` is declared nowhere", name.text));
        warnings.push(problem.suggest(&name.text, declared.iter().copied()).warning());
    }
    warnings
}
