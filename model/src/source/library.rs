//! The templates that any model can import by name.

pub(super) const FILES: [(&str, &str); 0] = [];

pub(super) fn text(name: &str) -> Option<&'static str> {
    FILES.iter().find(|(known, _)| *known == name).map(|(_, text)| *text)
}
