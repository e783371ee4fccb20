//! Statements, other than transitions and phases.

use super::ast::{
    Call, Declaration, DeclarationKind, Function, Index, Instance, Name, Study, Template,
};
use super::lexer::Kind;
use super::parser::{CLAUSES, Parsed, Parser, STATEMENTS, Stuck};
use crate::diagnostics::Problem;
use crate::limits;

pub(super) fn declaration(name: Name, index: Option<Index>, kind: DeclarationKind) -> Declaration {
    Declaration { name, index, refines: false, kind }
}

impl Parser<'_> {
    /// Up to the end of the file, or of the block.
    pub fn statements(&mut self, top_level: bool) -> Vec<Declaration> {
        let mut declarations = Vec::new();
        while self.peek().kind != Kind::End
            && (top_level || !self.at("}"))
            && self.problems.len() <= limits::DIAGNOSTICS * 10
        {
            let start = self.position;
            match self.statement(top_level) {
                Ok(found) => declarations.extend(found),
                Err(Stuck) => self.recover(start, top_level),
            }
        }
        declarations
    }

    fn statement(&mut self, top_level: bool) -> Parsed<Vec<Declaration>> {
        let refines = self.eat("refine");
        let keyword = self.peek();
        if !STATEMENTS.iter().any(|word| keyword.is(word)) || keyword.is("refine") {
            return Err(self.no_statement());
        }
        if !top_level && matches!(keyword.text, "import" | "study" | "entity") {
            let mut problem =
                Problem::new(keyword.span, format!("`{}` belongs at top level", keyword.text));
            if keyword.is("entity") {
                problem = problem.help("write `part` here, or close the block before it with `}`");
            }
            self.report(problem);
        }
        if refines && matches!(keyword.text, "import" | "study") {
            self.report(Problem::new(
                keyword.span,
                format!("`{}` cannot be refined", keyword.text),
            ));
        }
        self.advance();
        let mut declarations = match keyword.text {
            "import" => self.import().map(|()| Vec::new())?,
            "template" => self.template(refines).map(|()| Vec::new())?,
            "study" => self.study().map(|()| Vec::new())?,
            "param" => self.several(Self::param)?,
            "place" => self.several(Self::place)?,
            "let" => self.several(Self::definition)?,
            word => vec![self.single(word)?],
        };
        for declaration in &mut declarations {
            declaration.refines = refines;
        }
        Ok(declarations)
    }

    fn single(&mut self, keyword: &str) -> Parsed<Declaration> {
        match keyword {
            "transition" => self.transition(),
            "phase" => self.phase(),
            "function" => self.function(),
            "measure" => self.measure(),
            _ => self.instance(keyword == "entity"),
        }
    }

    fn no_statement(&mut self) -> Stuck {
        let (token, next) = (self.peek(), self.ahead(1));
        let mut problem = self.expectation("a statement");
        let word = token.text;
        if token.is_name() {
            if next.is("=") && token.starts_line {
                problem = problem.help(format!("write `param {word} = ...` or `let {word} = ...`"));
            } else if next.is(":") {
                problem = problem.help(format!("write `transition {word}: ...`"));
            } else if !token.starts_line {
                problem = problem.help("is a `,` or an operator missing before it?");
            } else {
                problem = problem.help(format!("statements start with {}", STATEMENTS.join(", ")));
            }
            problem = problem.suggest(word, STATEMENTS.into_iter().chain(CLAUSES));
            if CLAUSES.contains(&word) {
                problem = problem.help("clauses belong to a transition or phase, before its cases");
            }
        }
        self.report(problem)
    }

    fn import(&mut self) -> Parsed<()> {
        if self.peek().kind != Kind::Text {
            return Err(self.expected("a file's name between double quotes"));
        }
        let token = self.advance();
        self.file.imports.push(Name { text: token.text.to_owned(), span: token.span });
        Ok(())
    }

    /// `[NAME in VALUES]`, if it is there.
    pub fn index(&mut self) -> Parsed<Option<Index>> {
        if !self.eat("[") {
            return Ok(None);
        }
        if !self.ahead(1).is("in") {
            let problem =
                Problem::new(self.peek().span, "an array's index needs a name and values");
            return Err(self.report(problem.help("write it as `[i in 1..3]`")));
        }
        let index = self.binding()?;
        if self.at(",") || (self.at("]") && self.ahead(1).is("[")) {
            let problem = Problem::new(self.peek().span, "an array has one index");
            return Err(self.report(problem.help("put it in a `part row[i in 1..3] { ... }`")));
        }
        self.expect("]")?;
        Ok(Some(index))
    }

    fn param(&mut self) -> Parsed<Declaration> {
        let name = self.declared_name("parameter")?;
        if self.at("[") {
            let problem = Problem::new(self.peek().span, "a parameter has no index");
            return Err(self.report(problem.help("give it a list, `= [1, 2, 3]`, or use `let`")));
        }
        self.expect("=")?;
        let value = if self.eat("none") { None } else { Some(self.expression()?) };
        Ok(declaration(name, None, DeclarationKind::Param(value)))
    }

    fn place(&mut self) -> Parsed<Declaration> {
        let (name, index) = (self.declared_name("place")?, self.index()?);
        let initial = if self.eat("=") { Some(self.expression()?) } else { None };
        Ok(declaration(name, index, DeclarationKind::Place(initial)))
    }

    fn definition(&mut self) -> Parsed<Declaration> {
        let (name, index) = (self.declared_name("definition")?, self.index()?);
        self.expect("=")?;
        Ok(declaration(name, index, DeclarationKind::Let(self.expression()?)))
    }

    fn function(&mut self) -> Parsed<Declaration> {
        let (name, index) = (self.declared_name("function")?, self.index()?);
        self.expect("=")?;
        let mut function = Function { holds: self.expression()?, needs: vec![], uses: vec![] };
        loop {
            let list = match () {
                () if self.eat("needs") => &mut function.needs,
                () if self.eat("uses") => &mut function.uses,
                () => return Ok(declaration(name, index, DeclarationKind::Function(function))),
            };
            list.extend(self.several(|parser| parser.path("a function"))?);
        }
    }

    pub fn measure(&mut self) -> Parsed<Declaration> {
        let (name, index) = (self.declared_name("measure")?, self.index()?);
        if !self.eat("=") {
            let help = "name the measure, as in `availability = prob(up at steady)`";
            return Err(self.report(self.expectation("`=`").help(help)));
        }
        let value = self.expression()?;
        let guess = if self.eat("guess") { Some(self.expression()?) } else { None };
        Ok(declaration(name, index, DeclarationKind::Measure { value, guess }))
    }

    fn instance(&mut self, is_entity: bool) -> Parsed<Declaration> {
        let name = self.declared_name(if is_entity { "entity" } else { "part" })?;
        let index = self.index()?;
        let template = if self.eat("=") { Some(self.call()?) } else { None };
        let block = if self.at("{") { self.block()? } else { Vec::new() };
        let instance = Instance { is_entity, template, block };
        Ok(declaration(name, index, DeclarationKind::Instance(instance)))
    }

    fn call(&mut self) -> Parsed<Call> {
        let template = self.mentioned_name("a template")?;
        let arguments = if self.eat("(") { self.until(")", Self::argument)? } else { Vec::new() };
        Ok(Call { template, arguments })
    }

    fn argument(&mut self) -> Parsed<(Name, super::ast::Expr)> {
        if !self.ahead(1).is("=") && self.peek().kind != Kind::End && !self.at_statement() {
            let problem =
                Problem::new(self.peek().span, "a template's arguments are given by name");
            return Err(self.report(problem.help("write `NAME = VALUE`")));
        }
        let name = self.name("an argument's name")?;
        self.expect("=")?;
        Ok((name, self.expression()?))
    }

    fn block(&mut self) -> Parsed<Vec<Declaration>> {
        let (open, skipped) = (self.peek().span, self.file.skipped.len());
        self.expect("{")?;
        let body = self.nested(|parser| Ok(parser.statements(false)))?;
        if !self.eat("}") {
            // A mistake inside may have swallowed the `}`.
            if self.file.skipped.len() == skipped {
                self.report(Problem::new(open, "this `{` is never closed").help("add `}`"));
            }
            return Err(Stuck);
        }
        Ok(body)
    }

    fn template(&mut self, refines: bool) -> Parsed<()> {
        let name = self.declared_name("template")?;
        let argument = |parser: &mut Self| {
            let name = parser.declared_name("argument")?;
            Ok((name, if parser.eat("=") { Some(parser.expression()?) } else { None }))
        };
        let arguments = if self.eat("(") { self.until(")", argument)? } else { Vec::new() };
        let base = if self.eat("=") { Some(self.call()?) } else { None };
        let body = if base.is_none() || self.at("{") { self.block()? } else { Vec::new() };
        self.file.templates.push(Template { name, refines, arguments, base, body });
        Ok(())
    }

    fn study(&mut self) -> Parsed<()> {
        let name = self.name("a name for the study")?;
        let mut study = Study { name, axes: Vec::new(), objective: None };
        self.expect("{")?;
        while !self.eat("}") {
            let keyword = self.peek();
            if (keyword.is("minimize") || keyword.is("maximize")) && !self.ahead(1).is("in") {
                self.advance();
                let objective = (self.path("a measure")?, keyword.is("maximize"));
                if study.objective.replace(objective).is_some() {
                    self.report(Problem::new(keyword.span, "a study has one objective"));
                }
                continue;
            }
            let parameter = self.name("a parameter, `minimize`, `maximize` or `}`")?;
            if !self.eat("in") {
                let problem = self.expectation("`in`").help("write it as `x in [1, 2, 5]`");
                return Err(self.report(problem.suggest(&parameter.text, ["minimize", "maximize"])));
            }
            study.axes.push((parameter, self.values()?));
            self.eat(",");
        }
        self.file.studies.push(study);
        Ok(())
    }
}
