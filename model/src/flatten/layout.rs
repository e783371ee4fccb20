//! The members of an instance: its templates' declarations and its block's, after `refine`.

use std::rc::Rc;

use hashbrown::HashMap;

use super::Flattener;
use crate::diagnostics::{Problem, listed};
use crate::limits;
use crate::model::repeated;
use crate::syntax::ast::{self, Call, Declaration, Expr, Name, Template};

/// Shared by all instances that one declaration makes.
#[derive(Default)]
pub(super) struct Layout<'a> {
    /// The instance's template, then the one which that extends, and so on.
    pub templates: Vec<Applied<'a>>,
    /// In order, each with its layer: a position in `templates`, or past them for the block.
    pub members: Vec<(&'a Declaration, usize)>,
    pub positions: HashMap<&'a str, usize>,
}

pub(super) struct Applied<'a> {
    pub template: &'a Template,
    /// For each of its arguments: the value, and whether that is the default.
    pub arguments: Vec<(&'a Expr, bool)>,
}

impl<'a> Flattener<'a> {
    pub(super) fn top_layout(&mut self) -> Rc<Layout<'a>> {
        let mut layout = Layout::default();
        for (file, declarations) in self.model.top_level() {
            self.add_layer(&mut layout, declarations, file);
        }
        Rc::new(layout)
    }

    pub(super) fn layout(
        &mut self,
        name: &Name,
        instance: &'a ast::Instance,
    ) -> Option<Rc<Layout<'a>>> {
        if let Some(known) = self.layouts.get(&name.span) {
            return known.clone();
        }
        let layout = self.templates(instance.template.as_ref()).map(|templates| {
            let bodies: Vec<_> = templates.iter().map(|applied| &applied.template.body).collect();
            let mut layout = Layout { templates, ..Layout::default() };
            for (layer, body) in bodies.iter().enumerate().rev() {
                self.add_layer(&mut layout, *body, layer);
            }
            self.add_layer(&mut layout, &instance.block, bodies.len());
            Rc::new(layout)
        });
        self.layouts.insert(name.span, layout.clone());
        layout
    }

    fn templates(&mut self, mut next: Option<&'a Call>) -> Option<Vec<Applied<'a>>> {
        let mut chain: Vec<Applied> = Vec::new();
        while let Some(call) = next {
            let Name { text, span } = &call.template;
            let Some(template) = self.model.template(text) else {
                if !self.model.skipped.contains(text) {
                    let problem = Problem::new(*span, format!("there is no template `{text}`"));
                    self.report(problem.suggest(text, self.model.template_names()));
                }
                return None;
            };
            if chain.iter().any(|applied| std::ptr::eq(applied.template, template)) {
                let problem = Problem::new(*span, format!("the template `{text}` includes itself"));
                self.report(problem.help("a template can extend only another one"));
                return None;
            }
            if chain.len() >= limits::NESTING {
                let limit = limits::NESTING;
                self.abandon(
                    *span,
                    format!("templates extend one another beyond the limit of {limit}"),
                );
                return None;
            }
            chain.push(Applied { template, arguments: self.match_arguments(template, call)? });
            next = template.base.as_ref();
        }
        Some(chain)
    }

    fn match_arguments(
        &mut self,
        template: &'a Template,
        call: &'a Call,
    ) -> Option<Vec<(&'a Expr, bool)>> {
        let title = &template.name.text;
        let known = || template.arguments.iter().map(|(name, _)| name.text.as_str());
        let mut problems = repeated(call.arguments.iter().map(|(name, _)| name));
        let mut given: HashMap<&str, &Expr> =
            call.arguments.iter().map(|(name, value)| (name.text.as_str(), value)).collect();
        let (mut arguments, mut missing) = (Vec::new(), Vec::new());
        for (name, default) in &template.arguments {
            match (given.remove(name.text.as_str()), default) {
                (Some(value), _) => arguments.push((value, false)),
                (None, Some(default)) => arguments.push((default, true)),
                (None, None) => missing.push(name.text.as_str()),
            }
        }
        let unknown = call.arguments.iter().filter(|(name, _)| given.contains_key(&*name.text));
        for (name, _) in unknown.take(limits::DIAGNOSTICS) {
            let mut problem =
                Problem::new(name.span, format!("`{title}` has no argument `{}`", name.text));
            if !template.arguments.is_empty() {
                problem = problem.help(format!("it has {}", listed(known())));
            }
            problems.push(problem.suggest(&name.text, known()));
        }
        if let (Some(first), true) = (missing.first(), problems.is_empty()) {
            let message =
                format!("`{title}` needs a value for {}", listed(missing.iter().copied()));
            problems.push(
                Problem::new(call.template.span, message).help(format!("add `{first} = ...`")),
            );
        }
        let sound = problems.is_empty();
        for problem in problems {
            self.report(problem);
        }
        sound.then_some(arguments)
    }

    fn add_layer(
        &mut self,
        layout: &mut Layout<'a>,
        declarations: impl IntoIterator<Item = &'a Declaration>,
        layer: usize,
    ) {
        for declaration in declarations {
            let Name { text, span } = &declaration.name;
            let Some(&position) = layout.positions.get(text.as_str()) else {
                if declaration.refines && !self.model.skipped.contains(text) && !self.abandoned {
                    let problem = Problem::new(*span, format!("there is no `{text}` to refine"))
                        .help("remove `refine` to declare something new");
                    self.report(problem.suggest(text, layout.positions.keys().copied()));
                }
                layout.positions.insert(text, layout.members.len());
                layout.members.push((declaration, layer));
                continue;
            };
            let inherited = layout.members[position].1 != layer;
            if inherited && declaration.refines {
                layout.members[position] = (declaration, layer);
                continue;
            }
            let role = self.model.sources.files[span.file as usize].role;
            let help = match inherited && role == crate::source::Role::Statements {
                true => "write `refine` before it to replace the earlier one",
                false => "give one of them another name",
            };
            self.report(Problem::new(*span, format!("`{text}` is declared twice")).help(help));
        }
    }
}
