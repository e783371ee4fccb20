//! `--report`, read as text. `browser` looks at it as a user would.

use crate::output::with_unit;
use crate::sandbox::{Sandbox, example};

/// Every kind of name that a page shows is markup here.
pub const MARKUP: &str = r#"
    param `<b id=x>p` = 1, `"><b id=x>q` = 2
    phase `</text><b id=x>` for 2
    entity `<b id=x>a` { place full = 1 }
    entity `&lt;b` { place `<b id=x>in` }
    transition `<b id=x>t`: `<b id=x>a`.full -> `&lt;b`.`<b id=x>in` rate `<b id=x>p` * `"><b id=x>q`
    measure `<script>document.title='x'</script>` = mean(`&lt;b`.`<b id=x>in` at end)
    measure `</svg><b id=x>`[t in 0..2] = mean(`<b id=x>a`.full at t)
    study s { `<b id=x>p` in 1..3  `"><b id=x>q` in 1..3 } // </pre><b id=x>
"#;

fn report(sandbox: &Sandbox, call: &[&str]) -> String {
    sandbox.call(&[call, &["--report", "page.html"]].concat()).exits(0);
    sandbox.read("page.html")
}

/// The figures with this title.
fn figures<'a>(page: &'a str, title: &str) -> Vec<&'a str> {
    let caption = format!("<figcaption>{title}</figcaption>");
    let figures = page.split("<figure>").filter(|figure| figure.starts_with(&caption));
    figures.map(|figure| figure.split("</figure>").next().unwrap()).collect()
}

#[test]
fn a_study_is_a_family_of_curves_and_a_heat_map_with_the_optimum_marked() {
    let call = ["run", &example("maintenance"), "--study", "policy"];
    let page = report(&Sandbox::new(), &call);
    let [family, map] = figures(&page, "cost")[..] else { panic!("{page}") };
    assert_eq!(family.matches("<span><i").count(), 5);
    assert!(map.matches("<rect").count() >= 30);
    assert!([family, map].iter().all(|figure| figure.contains("marks the optimum")));
    assert!(figures(&page, "unreliability").iter().all(|figure| !figure.contains("optimum")));
    assert_eq!(page.matches("<tr class=best>").count(), 1);
    assert!(page.contains(concat!("Phasework ", env!("CARGO_PKG_VERSION"))));
    assert!(page.contains("transition fail_b: B -&gt; none rate lambda_b"));
    for outside in ["<script", " src=", "href=\"http", "url(", "@import"] {
        assert!(!page.contains(outside), "{outside}");
    }
}

#[test]
fn simulated_curves_have_bands_and_numeric_ones_none() {
    let sandbox = with_unit();
    let call = ["run", "unit.pw", "--only", "R"];
    assert!(!figures(&report(&sandbox, &call), "R")[0].contains("<polygon"));
    let simulated = [&call[..], &["--engine", "simulate", "--replications", "200"]].concat();
    assert!(figures(&report(&sandbox, &simulated), "R")[0].contains("<polygon"));
}

#[test]
fn sensitivities_are_a_ranked_bar_chart() {
    let page = report(&with_unit(), &["run", "unit.pw", "--sensitivity"]);
    let bars = figures(&page, "cost")[0];
    let height = |name: &str| {
        let (before, _) = bars.split_once(&format!(">\n{name}\n</text>")).unwrap();
        let (_, y) = before.rsplit_once(" y=\"").unwrap();
        y.split('"').next().unwrap().parse::<u32>().unwrap()
    };
    assert!(height("price") < height("lambda") && height("lambda") < height("mu"));
}

#[test]
fn a_stored_run_gives_the_same_page_and_its_command_the_same_digits() {
    let sandbox = Sandbox::new();
    let model = example("five_entities");
    let call = ["run", &model, "--replications", "300", "--seed", "7", "--algorithm", "standard"];
    let extra = ["--measure", "both = mean(e1.jobs + e2.jobs at 5)", "--report", "first.html"];
    let first = sandbox.call(&[&call[..], &extra].concat()).exits(0);
    let page = report(&sandbox, &["results", first.run_id().unwrap()]);
    assert_eq!(page, sandbox.read("first.html"));
    for (phase, arrows) in [("Phase One", 3), ("Phase Two", 4)] {
        assert_eq!(figures(&page, phase)[0].matches("rotate(").count(), arrows);
    }
    assert!(page.contains("seconds since the run was submitted"));

    let command = page.split("<pre>phasework ").nth(1).unwrap().split("</pre>").next().unwrap();
    let words = shlex::split(&command.replace("&#39;", "'")).unwrap();
    let again = Sandbox::new().call(&words.iter().map(String::as_str).collect::<Vec<_>>());
    assert_eq!(again.exits(0).stdout, first.stdout);
}

#[test]
fn names_stay_text() {
    let sandbox = Sandbox::new();
    sandbox.write("<b id=x>.pw", MARKUP);
    let call = ["run", "<b id=x>.pw", "--study", "s", "--sensitivity", "--whole"];
    for page in [report(&sandbox, &call), report(&sandbox, &["plan", "<b id=x>.pw"])] {
        assert!(page.contains("&lt;b id=x&gt;a") && page.contains("&amp;lt;b"));
        assert!(!page.contains("<b id") && !page.contains("<script"));
    }
}

#[test]
fn large_studies_and_graphs_stay_small() {
    let sandbox = Sandbox::new();
    let bowl = "param x = 0, y = 0  measure z = (x - 98)^2 + (y - 67)^2
        study all { x in 1..100  y in 1..100  minimize z }";
    sandbox.write("bowl.pw", bowl);
    let page = report(&sandbox, &["run", "bowl.pw", "--study", "all"]);
    assert!(page.len() < 1 << 20, "{}", page.len());
    assert!(page.contains("<tr class=best><td class=n>98</td><td class=n>67</td>"));
    assert!(figures(&page, "z")[1].contains("marks the optimum"));

    let star = "phase Day for 1  entity hub { place up = 1  transition fail: up -> none rate 1 }
        entity leaf[i in 1..500] {
          place ok = 1  transition wear: ok -> none rate 1 + hub.up  measure left = mean(ok at end)
        }";
    sandbox.write("star.pw", star);
    let page = report(&sandbox, &["plan", "star.pw"]);
    assert!(figures(&page, "Phase Day")[0].contains("500 × leaf"));
}

#[test]
fn extreme_values_and_failed_points_are_drawn_or_named() {
    let sandbox = Sandbox::new();
    let model = "param x = 1, list = [1, 2]
        place A = 1  transition go: A -> none rate x
        measure tiny = 1e-300 * prob(A at 1)  measure flat = list[1] - list[1]
        measure never = time_to(A == 2)  measure wide[k in 0..2] = (k - 1) * 1e308";
    sandbox.write("odd.pw", model);
    sandbox.write("points.csv", "x,list[1]\n1,5\n2,3\n-1,4\n");
    sandbox.call(&["run", "odd.pw", "--points", "points.csv", "--report", "page.html"]).exits(1);
    let page = sandbox.read("page.html");
    assert!(page.contains("<p class=failure>Failed at (x=-1"));
    assert!(figures(&page, "tiny")[0].contains("e-301"));
    assert_eq!(figures(&page, "wide").len(), 1);
    assert!(!page.contains("NaN"));
}
