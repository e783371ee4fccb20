//! The templates that any model can import by name.

pub(super) const FILES: [(&str, &str); 2] = [
    ("units", include_str!("../../library/units.pw")),
    ("refinement", include_str!("../../library/refinement.pw")),
];

pub(super) fn text(name: &str) -> Option<&'static str> {
    FILES.iter().find(|(known, _)| *known == name).map(|(_, text)| *text)
}
