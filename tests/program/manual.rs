//! Runs what README.md and the pages under docs/ show, each page in a folder of its own.
//!
//! | block | what is done with it |
//! |---|---|
//! | `pw` | a whole model, which must pass `check` |
//! | `pw NAME`, `csv NAME` | saved under that name too |
//! | `console` | each `$ phasework ...` is run, and must print the lines shown under it |
//! | `sh` | only the flags of its `phasework` calls are checked |
//!
//! A `console` command may end in `> FILE`, `&` or `# exits N`, and `RUN` is the last run's id.
//! In the lines under it spacing is ignored, and `...` stands for anything.
//! `PAGES=tutorial` runs only the pages with that word in their name.

use std::path::{Path, PathBuf};

use crate::sandbox::{Background, Sandbox, project_file};

struct Page {
    name: String,
    sandbox: Sandbox,
    servers: Vec<Background>,
    last_run: String,
}

/// Asserts that the program knows the command and flags of a call in this line, if it has one.
pub fn check_flags(sandbox: &Sandbox, line: &str) {
    let line = line.replace("cargo run --release --", "phasework").replace("$(", " ");
    let words = shlex::split(line.trim_end_matches(')')).unwrap_or_default();
    let call = words.iter().map(String::as_str).skip_while(|&word| word != "phasework").skip(1);
    let mut call: Vec<_> =
        call.take_while(|word| !["|", ">", "&", "&&", "2>"].contains(word)).collect();
    if !call.is_empty() && !line.trim_start().starts_with("cargo") {
        call.push("--help");
        let outcome = sandbox.call(&call);
        assert_eq!(outcome.code, Some(0), "{line}\n{}", outcome.stderr);
    }
}

fn squeezed(line: &str) -> String {
    line.split_whitespace().collect()
}

fn is_shown_in(shown: &str, printed: &str) -> bool {
    let shown = squeezed(shown);
    printed.lines().map(squeezed).any(|line| {
        let mut rest = line.as_str();
        shown.split("...").all(|piece| rest.split_once(piece).map(|cut| rest = cut.1).is_some())
    })
}

impl Page {
    fn block(&mut self, heading: &str, body: &str) {
        let (language, file) = heading.split_once(' ').unwrap_or((heading, "unnamed.pw"));
        match language {
            "pw" => {
                self.sandbox.write(file, body);
                let outcome = self.sandbox.call(&["check", file]);
                assert_eq!(outcome.code, Some(0), "{}:\n{body}\n{}", self.name, outcome.stderr);
            }
            "sh" => body.replace("\\\n", "").lines().for_each(|l| check_flags(&self.sandbox, l)),
            "console" => {
                for step in format!("\n{}", body.replace("\\\n", "")).split("\n$ ").skip(1) {
                    let (command, shown) = step.split_once('\n').unwrap_or((step, ""));
                    self.command(command, shown);
                }
            }
            _ if heading.contains(' ') => self.sandbox.write(file, body),
            _ => (),
        }
    }

    fn command(&mut self, line: &str, shown: &str) {
        let context = format!("{}: {line}", self.name);
        let code = line.split_once("# exits ").map_or(0, |(_, code)| code.trim().parse().unwrap());
        let words = shlex::split(&line.replace("RUN", &self.last_run)).expect(&context);
        let words: Vec<_> = words.iter().map(String::as_str).collect();
        let (call, file) = match words[..] {
            ["phasework", ref call @ .., "&"] => {
                self.servers.push(self.sandbox.start(call));
                return;
            }
            ["phasework", ref call @ .., ">", file] => (call, Some(file)),
            ["phasework", ref call @ ..] => (call, None),
            _ => panic!("{context}: only calls of phasework can be run"),
        };
        let outcome = self.sandbox.call(call);
        let printed = format!("{}{}", outcome.stdout, outcome.stderr);
        assert_eq!(outcome.code, Some(code), "{context}\n{printed}");
        file.iter().for_each(|file| self.sandbox.write(file, &outcome.stdout));
        let submitted = (call[0] == "submit").then(|| outcome.stdout.trim());
        if let Some(run) = submitted.or(outcome.run_id()) {
            self.last_run = run.to_owned();
        }
        for line in shown.replace("RUN", &self.last_run).lines().filter(|line| !line.is_empty()) {
            assert!(is_shown_in(line, &printed), "{context}\nshows:\n{line}\nprints:\n{printed}");
        }
    }
}

fn check_links(path: &Path, prose: &str) {
    let targets = prose.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
    for target in targets.filter(|target| !target.contains("://") && !target.contains(' ')) {
        let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
        let linked = if file.is_empty() { path.to_owned() } else { path.with_file_name(file) };
        assert!(linked.exists(), "{} links to {target}", path.display());
        if !anchor.is_empty() {
            let letters =
                |text: &str| text.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
            let text = std::fs::read_to_string(linked).unwrap();
            let found = text.lines().any(|l| l.starts_with('#') && letters(l) == letters(anchor));
            assert!(found, "{} links to {target}", path.display());
        }
    }
}

/// A page's prose and its fenced blocks, by turns.
fn parts(path: &Path) -> Vec<String> {
    std::fs::read_to_string(path).unwrap().split("\n```").map(String::from).collect()
}

fn follow(path: &Path) {
    let (name, sandbox) = (path.display().to_string(), Sandbox::new());
    sandbox.call(&["example", "--into", "examples"]).exits(0);
    let mut page = Page { name, sandbox, servers: Vec::new(), last_run: "RUN".to_owned() };
    for block in parts(path).iter().skip(1).step_by(2) {
        let (heading, body) = block.split_once('\n').unwrap_or((block, ""));
        page.block(heading, &format!("{body}\n"));
    }
}

fn pages() -> Vec<PathBuf> {
    let files = ["", "docs"].iter().flat_map(|dir| std::fs::read_dir(project_file(dir)).unwrap());
    let files = files.map(|entry| entry.unwrap().path());
    files.filter(|path| path.extension() == Some("md".as_ref())).collect()
}

#[test]
fn the_manual_shows_what_the_program_does() {
    let chosen = std::env::var("PAGES").unwrap_or_default();
    let mut pages = pages();
    pages.retain(|page| page.file_name().unwrap().to_string_lossy().contains(&chosen));
    assert!(!pages.is_empty());
    pages.retain(|page| std::panic::catch_unwind(|| follow(page)).is_err());
    assert!(pages.is_empty(), "these pages are out of date: {pages:?}");
}

#[test]
fn links_lead_somewhere_and_the_readme_leads_everywhere() {
    let readme = std::fs::read_to_string(project_file("README.md")).unwrap();
    for page in pages() {
        parts(&page).iter().step_by(2).for_each(|prose| check_links(&page, prose));
        let name = page.strip_prefix(project_file("")).unwrap().to_str().unwrap();
        assert!(!name.starts_with("docs") || readme.contains(&format!("({name})")), "{name}");
    }
}

#[test]
fn a_line_is_shown_only_if_all_its_pieces_are_printed_in_order() {
    assert!(is_shown_in("cost  227.13... numeric", "x\ncost 227.134 ± 1e-3  numeric"));
    assert!(!is_shown_in("cost 227.14...", "cost 227.134"));
    assert!(!is_shown_in("numeric ... cost", "cost 227.134 numeric"));
    assert!(!is_shown_in("cost ... numeric", "cost\nnumeric"));
}
