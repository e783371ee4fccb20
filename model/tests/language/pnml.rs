use crate::{assert_says, converted};

fn pnml(objects: &str) -> String {
    format!(
        r#"<pnml xmlns="http://www.pnml.org/version-2009/grammar/pnml"><net id="n">{objects}</net></pnml>"#
    )
}

fn label(name: &str, text: &str) -> String {
    format!("<{name}><value>{text}</value></{name}>")
}

#[test]
fn a_standard_net_spans_pages_and_goes_by_its_labels() {
    let xml = pnml(
        r#"<page id="a"><place id="p-1"><name><text>Pump up</text></name><initialMarking><text> 2 </text></initialMarking></place>
        <page id="b"><referencePlace id="r" ref="p-1"/><transition id="t"/>
        <arc id="x" source="r" target="t"><inscription><text>2</text></inscription></arc><arc id="y" source="t" target="r"/>
        </page></page>"#,
    );
    let pieces = [
        "place `Pump up` = 2\n",
        "let `p-1` = `Pump up`\n",
        "t: 2 * `Pump up` -> `Pump up` rate 1\n",
        "no timing",
    ];
    assert_says(converted(&xml, None).unwrap(), &pieces);
}

#[test]
fn a_pipe_net_keeps_timing_capacities_and_parameters() {
    let xml = pnml(&format!(
        r#"<token id="Default"/><definition id="mu" name="mu" expression="6.0"/>
        <place id="P0">{}{}</place><place id="P1">{}{}</place>
        <transition id="T0">{}{}{}<toolspecific tool="PIPE" rateDefinition="mu"/></transition>
        <transition id="T1">{}{}{}</transition>
        <arc source="P0" target="T0">{}</arc><arc source="T0" target="P1">{}</arc>
        <arc source="P1" target="T1">{}</arc><arc source="P0" target="T1"><type value="inhibitor"/>{}</arc>"#,
        label("name", "P1"),
        label("initialMarking", "Default,3"),
        label("name", "P2"),
        label("capacity", "4"),
        label("timed", "true"),
        label("infiniteServer", "true"),
        label("rate", "6.0"),
        label("timed", "false"),
        label("priority", "2"),
        label("rate", "#(P1)/cap(P1)"),
        label("inscription", "Default,1"),
        label("inscription", "Default,2"),
        label("inscription", "Default,#(P1, Default)"),
        label("inscription", ""),
    ));
    assert_says(
        converted(&xml, None).unwrap(),
        &[
            "go by their ids",
            "param mu = 6\n",
            "place P0 = 3  // labelled P1\n",
            "transition T0: P0 -> 2 * P1 rate mu servers inf when P1 + 2 <= 4\n",
            "transition T1: P1 * P1 -> none immediate weight P1 / 4 priority 2 when P1 > 0 && P0 == 0\n",
        ],
    );
}

#[test]
fn token_types_are_unfolded() {
    let xml = pnml(&format!(
        r#"<place id="P">{}</place><transition id="T">{}</transition><arc source="P" target="T">{}</arc><arc source="T" target="P">{}</arc>"#,
        label("initialMarking", "Red,1,Blue,2,Green,0"),
        label("rate", "#(P)"),
        label("inscription", "Red,1,Blue,0"),
        label("inscription", "Blue,1"),
    ));
    let pieces = [
        "place P_Red = 1\nplace P_Blue = 2\n\n",
        "let P = P_Red + P_Blue\n",
        "T: P_Red -> P_Blue rate P\n",
    ];
    assert_says(converted(&xml, None).unwrap(), &pieces);
}

#[test]
fn names_stay_names() {
    let xml =
        pnml(&format!(r#"<place id="p">{}</place>"#, label("name", "x` = 1\nimport \"y\" //")));
    assert_says(converted(&xml, None).unwrap(), &["place `x' = 1 import \"y\" //`\n"]);
}

#[test]
fn what_cannot_be_represented_is_refused_by_name() {
    for (objects, says) in [
        (
            r#"<declaration><structure><namedsort id="s" name="Hue"/></structure></declaration>"#,
            "`Hue`",
        ),
        (r#"<place id="p"><hlinitialMarking/></place>"#, "coloured"),
        (r#"<transition id="t"><delay/></transition>"#, "<delay>"),
        (r#"<place id="p" initialMarking="1"/>"#, "`initialMarking`"),
        (r#"<place id="p"/><place id="p"/>"#, "two nodes"),
        (
            r#"<place id="p"/><transition id="t"/><arc source="p" target="t"><type value="transport"/></arc>"#,
            "`transport`",
        ),
        (
            r#"<referencePlace id="p" ref="p"/><transition id="t"/><arc source="p" target="t"/>"#,
            "does not join",
        ),
    ] {
        assert_says(converted(&pnml(objects), None).unwrap_err(), &[says]);
    }
}
