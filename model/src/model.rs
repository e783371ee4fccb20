//! A parsed model.

use hashbrown::{HashMap, HashSet};

use crate::diagnostics::{Diagnostics, Problem};
use crate::flatten::{self, Purpose};
use crate::net::Net;
use crate::results::Value;
use crate::source::{Role, SourceFile, Sources};
use crate::syntax::ast::{Declaration, DeclarationKind, File, Name, Study, Template};
use crate::{limits, lint, syntax};

/// A model whose text has been parsed, ready to be flattened for any values of its parameters.
#[derive(Debug)]
pub struct Model {
    pub(crate) sources: Sources,
    /// One for each of the sources' files.
    pub(crate) files: Vec<File>,
    /// The files that count, each after those that it imports.
    order: Vec<usize>,
    /// The file and position of each template.
    templates: HashMap<String, (usize, usize)>,
    /// The words of statements that could not be parsed.
    pub(crate) skipped: HashSet<String>,
    warnings: Vec<Problem>,
}

impl Model {
    /// Reports every mistake of spelling, with those of meaning that show beside them.
    pub fn parse(sources: &Sources) -> Result<Self, Diagnostics> {
        crate::stack::with_room(|| Self::parse_files(sources))?
    }

    fn parse_files(sources: &Sources) -> Result<Self, Diagnostics> {
        let oversized = |file: &crate::source::SourceFile| file.text.len() > 3 * limits::FILE_BYTES;
        if sources.files.is_empty()
            || sources.files.len() > 10 * limits::FILES
            || sources.files.iter().any(oversized)
        {
            return Err(Problem::general("the model has no text, or more than the limit").into());
        }
        let mut problems = Vec::new();
        let mut files = Vec::new();
        for (number, source) in sources.files.iter().enumerate() {
            let (file, found) = match source.role {
                Role::Measure => syntax::parse_measure(&source.text, number as u32),
                Role::Plan => syntax::parse_file("", number as u32),
                _ => syntax::parse_file(&source.text, number as u32),
            };
            files.push(file);
            problems.extend(found);
        }
        let mut model = Self {
            sources: sources.clone(),
            skipped: files.iter().flat_map(|file| file.skipped.iter().cloned()).collect(),
            files,
            order: Vec::new(),
            templates: HashMap::new(),
            warnings: Vec::new(),
        };
        let imports_resolved = model.order_files(&mut problems);
        model.collect_templates(&mut problems);
        if problems.iter().all(|problem| problem.warning) {
            return Ok(Self { warnings: problems, ..model });
        }
        // What could be parsed may hold further mistakes, which are better shown now.
        if imports_resolved && problems.len() < limits::DIAGNOSTICS {
            problems.extend(flatten::flatten(&model, &[], Purpose::Salvage).1);
        }
        Err(model.diagnostics(problems))
    }

    /// The net for these values of top-level parameters. The others keep their definitions.
    ///
    /// Only a value that sizes or indexes an array can make this fail.
    #[doc(hidden)]
    pub fn flatten(&self, set: &[(String, Value)]) -> Result<Net, Diagnostics> {
        match flatten::flatten(self, set, Purpose::Solve) {
            (Some(net), _) => {
                let is_default = |file: &SourceFile| file.role == Role::DefaultMeasures;
                let file = self.sources.files.iter().position(is_default);
                Ok(Net { default_measures: file.map(|file| file as u32), ..net })
            }
            (None, problems) => Err(self.diagnostics(problems)),
        }
    }

    /// Looks for every mistake that shows without solving. Without any, gives the warnings.
    pub fn check(&self, set: &[(String, Value)]) -> Result<Diagnostics, Diagnostics> {
        // Another tool's net has the servers that the tool gives it.
        let is_converted = self.sources.conversion.is_some();
        self.check_for(if is_converted { Purpose::Check } else { Purpose::Review }, set)
    }

    /// As `check`, without the warnings that a run gives beside each value or leaves to `check`.
    #[doc(hidden)]
    pub fn check_before_run(&self, set: &[(String, Value)]) -> Result<Diagnostics, Diagnostics> {
        self.check_for(Purpose::Check, set)
    }

    fn check_for(
        &self,
        purpose: Purpose,
        set: &[(String, Value)],
    ) -> Result<Diagnostics, Diagnostics> {
        let (net, mut problems) = flatten::flatten(self, set, purpose);
        problems.extend(self.warnings.iter().cloned());
        let Some(net) = net else { return Err(self.diagnostics(problems)) };
        if purpose == Purpose::Review {
            problems.extend(lint::measures(&net));
        }
        problems.extend(lint::stale_delays(&net));
        match &self.sources.conversion {
            Some(notes) => problems.extend(notes.iter().map(|it| Problem::general(it).warning())),
            None => problems.extend(lint::names(self)),
        }
        Ok(self.diagnostics(problems))
    }

    /// The names of the top-level parameters, imported ones first.
    pub fn parameters(&self) -> Vec<&str> {
        let mut seen = HashSet::new();
        let declarations = self.top_level().flat_map(|(_, declarations)| declarations);
        declarations
            .filter(|declaration| matches!(declaration.kind, DeclarationKind::Param(_)))
            .map(|declaration| declaration.name.text.as_str())
            .filter(|name| seen.insert(*name))
            .collect()
    }

    pub(crate) fn diagnostics(&self, problems: Vec<Problem>) -> Diagnostics {
        Diagnostics::new(&self.sources, problems)
    }

    pub(crate) fn is_imported(&self, file: usize) -> bool {
        file > 0 && self.sources.files[file].role == Role::Statements
    }

    /// Each file's share of the top level: of an imported file, only its parameters.
    pub(crate) fn top_level(&self) -> impl Iterator<Item = (usize, Vec<&Declaration>)> {
        self.order.iter().map(|&file| {
            let counts = |declaration: &&Declaration| {
                !self.is_imported(file) || matches!(declaration.kind, DeclarationKind::Param(_))
            };
            (file, self.files[file].declarations.iter().filter(counts).collect())
        })
    }

    pub(crate) fn template(&self, name: &str) -> Option<&Template> {
        self.templates.get(name).map(|&(file, position)| &self.files[file].templates[position])
    }

    pub(crate) fn template_names(&self) -> impl Iterator<Item = &str> {
        self.templates.keys().map(String::as_str)
    }

    pub(crate) fn studies(&self) -> &[Study] {
        &self.files[0].studies
    }

    /// Whether every import was found.
    fn order_files(&mut self, problems: &mut Vec<Problem>) -> bool {
        let (mut resolved, mut done) = (true, vec![false; self.files.len()]);
        // Each file that is being read, and how many of its imports have been.
        let mut open = vec![(0, 0)];
        while let Some((file, next)) = open.pop() {
            let Some(import) = self.files[file].imports.get(next) else {
                done[file] = true;
                self.order.push(file);
                continue;
            };
            open.push((file, next + 1));
            let target = self.sources.files[file].imports.iter().find(|it| it.0 == import.text);
            match target.map(|(_, target)| *target as usize) {
                Some(target) if open.iter().any(|(reading, _)| *reading == target) => {
                    let message = format!("\"{}\" imports itself through this line", import.text);
                    let help = "move what the files share into one that imports neither";
                    problems.push(Problem::new(import.span, message).help(help));
                }
                Some(target) if target < done.len() && self.is_imported(target) => {
                    open.extend((!done[target]).then_some((target, 0)));
                }
                _ => {
                    resolved = false;
                    let message = format!("\"{}\" is not among the model's files", import.text);
                    let help = "a model that was not read from a file can import only the library \
                                and the files that are sent with it";
                    problems.push(Problem::new(import.span, message).help(help));
                }
            }
        }
        let with_role = |role| {
            let files = self.sources.files.iter().enumerate().skip(1);
            files.filter(move |(_, file)| file.role == role).map(|(number, _)| number)
        };
        let added = with_role(Role::Measure).next().is_some();
        self.order.extend(with_role(if added { Role::Measure } else { Role::DefaultMeasures }));
        resolved
    }

    fn collect_templates(&mut self, problems: &mut Vec<Problem>) {
        for &file in &self.order {
            for (position, template) in self.files[file].templates.iter().enumerate() {
                let Name { text, span } = &template.name;
                let earlier = self.templates.insert(text.clone(), (file, position));
                match earlier.map(|(earlier, _)| earlier != file) {
                    None if template.refines => problems.push(Problem::new(
                        *span,
                        format!("there is no imported template `{text}` to refine"),
                    )),
                    Some(imported) if !(imported && template.refines) => problems.push(
                        Problem::new(*span, format!("the template `{text}` is declared twice"))
                            .help("rename it, or replace an imported one with `refine template`"),
                    ),
                    _ => {}
                }
                problems.extend(repeated(template.arguments.iter().map(|(name, _)| name)));
            }
        }
        problems.extend(repeated(self.studies().iter().map(|study| &study.name)));
        for study in self.studies() {
            problems.extend(repeated(study.axes.iter().map(|(name, _)| name)));
        }
    }
}

pub(crate) fn repeated<'a>(names: impl Iterator<Item = &'a Name>) -> Vec<Problem> {
    let mut seen = HashSet::new();
    let again = names.filter(|name| !seen.insert(&name.text));
    again.map(|name| Problem::new(name.span, format!("`{}` is given twice", name.text))).collect()
}
