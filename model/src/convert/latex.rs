//! A net as a LaTeX document of tables.

use super::describe;
use crate::net::{Net, Transition};

const PREAMBLE: &str = r"\documentclass{article}
\usepackage[T1]{fontenc}
\usepackage[a4paper,margin=2cm]{geometry}
\usepackage{array,booktabs,longtable}
\begin{document}
";

const GREEK: [(char, &str); 33] = [
    ('α', "alpha"),
    ('β', "beta"),
    ('γ', "gamma"),
    ('δ', "delta"),
    ('ε', "varepsilon"),
    ('ζ', "zeta"),
    ('η', "eta"),
    ('θ', "theta"),
    ('ι', "iota"),
    ('κ', "kappa"),
    ('λ', "lambda"),
    ('μ', "mu"),
    ('ν', "nu"),
    ('ξ', "xi"),
    ('π', "pi"),
    ('ρ', "rho"),
    ('σ', "sigma"),
    ('τ', "tau"),
    ('υ', "upsilon"),
    ('φ', "varphi"),
    ('χ', "chi"),
    ('ψ', "psi"),
    ('ω', "omega"),
    ('Γ', "Gamma"),
    ('Δ', "Delta"),
    ('Θ', "Theta"),
    ('Λ', "Lambda"),
    ('Ξ', "Xi"),
    ('Π', "Pi"),
    ('Σ', "Sigma"),
    ('Φ', "Phi"),
    ('Ψ', "Psi"),
    ('Ω', "Omega"),
];

/// A cell's lines.
type Cell = Vec<String>;

/// A whole document, with tables of the parameters, phases, places, transitions and measures.
#[doc(hidden)]
pub fn to_latex(net: &Net) -> String {
    let show = |id| vec![describe::expression(net, id).text];
    let name = |name: &String| vec![name.clone()];
    let (transitions, timers) = net.transitions.split_at(net.transitions.len() - net.phases.len());
    let guard = |transition| describe::guard(net, transition).into_iter().collect();

    let parameters = net.params.iter().map(|param| [name(&param.name), show(param.definition)]);
    let phases = timers.iter().map(|it| {
        [
            name(&it.name),
            vec![describe::timing(net, it, "for")],
            guard(it),
            outcomes(net, it, "end"),
        ]
    });
    let places = net.places.iter().filter_map(|place| {
        Some([
            name(&place.name),
            name(&net.entities[place.entity?.index()].name),
            show(place.initial),
        ])
    });
    let transitions = transitions.iter().map(|it| {
        let (inputs, timing) =
            (vec![describe::arcs(net, &it.inputs)], vec![describe::timing(net, it, "after")]);
        [name(&it.name), inputs, outcomes(net, it, "none"), timing, guard(it)]
    });
    let measures = net.measures.iter().map(|measure| {
        let guess = measure.guess.map(|id| format!("guess {}", describe::expression(net, id)));
        [name(&measure.name), show(measure.value).into_iter().chain(guess).collect()]
    });
    [
        PREAMBLE.to_owned(),
        table("Parameters", [("Parameter", 30), ("Value", 70)], parameters),
        table("Phase net", [("Phase", 17), ("Duration", 23), ("Guard", 20), ("Next", 40)], phases),
        table(
            "System net: places",
            [("Place", 40), ("Entity", 25), ("Initial tokens", 35)],
            places,
        ),
        table(
            "System net: transitions",
            [("Transition", 19), ("Inputs", 17), ("Outputs", 22), ("Timing", 21), ("Guard", 21)],
            transitions,
        ),
        table("Measures", [("Measure", 30), ("Definition", 70)], measures),
        "\\end{document}\n".to_owned(),
    ]
    .concat()
}

/// A line for each case; `nowhere` is the word for one without outputs.
fn outcomes(net: &Net, transition: &Transition, nowhere: &str) -> Cell {
    let lines = transition.cases.iter().map(|case| {
        let mut line = describe::probability(net, transition, case)
            .map_or(String::new(), |it| format!("case {it} -> "));
        line += &if case.outputs.is_empty() {
            nowhere.to_owned()
        } else {
            describe::arcs(net, &case.outputs)
        };
        let assignments: Vec<String> =
            case.assignments.iter().map(|flow| describe::assignment(net, flow)).collect();
        if assignments.is_empty() { line } else { format!("{line} do {}", assignments.join(", ")) }
    });
    lines.collect()
}

/// Each column has its heading and its share of the width, in hundredths. No rows give no table.
fn table<const N: usize>(
    title: &str,
    columns: [(&str, u32); N],
    rows: impl Iterator<Item = [Cell; N]>,
) -> String {
    let cell = |lines: Cell| {
        lines
            .iter()
            .map(|line| format!("\\texttt{{{}}}", escaped(line)))
            .collect::<Vec<_>>()
            .join("\\newline ")
    };
    let body: String = rows.map(|row| row.map(cell).join(" & ") + " \\\\\n").collect();
    if body.is_empty() {
        return body;
    }
    let layout = columns.map(|(_, share)| {
        format!(">{{\\raggedright\\arraybackslash}}p{{\\dimexpr0.{share}\\linewidth-2\\tabcolsep}}")
    });
    let (layout, headings) = (layout.concat(), columns.map(|(heading, _)| heading).join(" & "));
    format!(
        "\n\\section*{{{title}}}\n{{\\small\n\\begin{{longtable}}{{{layout}}}\n\\toprule\n{headings} \\\\\n\
         \\midrule\n\\endhead\n{body}\\bottomrule\n\\end{{longtable}}}}\n"
    )
}

/// Text that pdfLaTeX prints as it is. A character that it has no letter for shows as its number.
fn escaped(text: &str) -> String {
    let mut out = String::new();
    for c in text.replace('µ', "μ").chars() {
        match c {
            '\\' => out += "\\textbackslash{}",
            '^' => out += "\\textasciicircum{}",
            '~' => out += "\\textasciitilde{}",
            '_' => out += "\\_\\allowbreak{}",
            '#' | '$' | '%' | '&' | '{' | '}' => out.extend(['\\', c]),
            // Braces keep these from joining into ligatures.
            '<' | '>' | '-' | '`' | '\'' => out.extend(['{', c, '}']),
            '.' if out.ends_with(|c: char| c.is_alphabetic() || c == ']') => {
                out += ".\\allowbreak{}"
            }
            ' '..='~' | 'À'..='ÿ' => out.push(c),
            _ => match GREEK.iter().find(|(letter, _)| *letter == c) {
                Some((_, name)) => out += &format!("$\\{name}$"),
                None if ('Ā'..='ž').contains(&c) && !"ĦħĸĿŀŉŦŧ".contains(c) => {
                    out.push(c)
                }
                None => out += &format!("[U+{:04X}]", u32::from(c)),
            },
        }
    }
    out
}
