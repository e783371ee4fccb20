//! Lets a program put its own words for settings into messages, tables and reports.

use std::fmt;
use std::sync::Arc;

use phasework_model::Diagnostics;
use phasework_model::results::{Plan, Results};
use phasework_proto::status::{RunStatus, Status, Tasks};

type Rewrite = dyn Fn(String) -> String + Send + Sync;
type WriteCommand = dyn Fn(&str, &[(String, Option<String>)]) -> String + Send + Sync;

/// The words of a program whose users know the settings by other names. The default changes nothing.
///
/// The library's messages name a setting as ``setting `max_states` ``, or with a value as
/// ``setting `engine = simulate` ``. This holds for errors, warnings, notes and failures, also those
/// inside results, tables and reports.
#[derive(Clone, Default)]
pub struct Wording {
    rewrite: Option<Arc<Rewrite>>,
    command: Option<Arc<WriteCommand>>,
}

impl Wording {
    /// Passes each message through `rewrite`, which must leave its own output as it is.
    pub fn new(rewrite: impl Fn(String) -> String + Send + Sync + 'static) -> Self {
        Self { rewrite: Some(Arc::new(rewrite)), command: None }
    }

    /// Has a report show the command that repeats its run, in place of a list of settings.
    ///
    /// `write` gets the name of the model's file, and the name and value of each setting that the
    /// run changed. A switch has no value, and a list comes once for each of its items.
    #[must_use]
    pub fn with_command(
        self,
        write: impl Fn(&str, &[(String, Option<String>)]) -> String + Send + Sync + 'static,
    ) -> Self {
        Self { command: Some(Arc::new(write)), ..self }
    }

    /// Rewrites the messages in a value, and leaves the user's own text in it alone. A
    /// [`Solution`](crate::Solution) also keeps this wording for its table and its report.
    #[must_use]
    pub fn apply<T: Reword>(&self, mut value: T) -> T {
        value.reword(self);
        value
    }

    /// What the user calls a setting.
    pub(crate) fn setting(&self, name: &str) -> String {
        let mention = format!("setting `{name}`");
        Some(self.apply(mention.clone())).filter(|own| *own != mention).unwrap_or(name.into())
    }

    pub(crate) fn command(&self, model: &str, settings: &[(String, Option<String>)]) -> String {
        if let Some(write) = &self.command {
            return write(model, settings);
        }
        let line = |(name, value): &(String, Option<String>)| {
            format!("\n{}: {}", self.setting(name), value.as_deref().unwrap_or("true"))
        };
        format!("model: {model}{}", String::from_iter(settings.iter().map(line)))
    }
}

impl fmt::Debug for Wording {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Wording").finish_non_exhaustive()
    }
}

/// What a [`Wording`] can be applied to: a message as a `String`, an [`Error`](crate::Error),
/// [`Diagnostics`], a [`Solution`](crate::Solution), [`Results`], a [`Plan`], a [`Status`], a
/// [`RunStatus`] or [`Tasks`]. Only this crate implements it.
pub trait Reword: HoldsMessages {}

impl<T: HoldsMessages> Reword for T {}

/// It is not exported, which seals `Reword`.
pub trait HoldsMessages {
    fn reword(&mut self, wording: &Wording);
}

impl HoldsMessages for String {
    fn reword(&mut self, wording: &Wording) {
        if let Some(rewrite) = &wording.rewrite {
            *self = rewrite(std::mem::take(self));
        }
    }
}

impl<T: HoldsMessages> HoldsMessages for Option<T> {
    fn reword(&mut self, wording: &Wording) {
        self.iter_mut().for_each(|item| item.reword(wording));
    }
}

impl<T: HoldsMessages> HoldsMessages for Vec<T> {
    fn reword(&mut self, wording: &Wording) {
        self.iter_mut().for_each(|item| item.reword(wording));
    }
}

impl HoldsMessages for Diagnostics {
    fn reword(&mut self, wording: &Wording) {
        Diagnostics::reword(self, |text| text.reword(wording));
    }
}

impl HoldsMessages for Results {
    fn reword(&mut self, wording: &Wording) {
        self.notes.iter_mut().for_each(|note| note.text.reword(wording));
        for point in &mut self.points {
            point.failure.reword(wording);
            point.not_differentiable.values_mut().for_each(|text| text.reword(wording));
            for measured in point.measures.values_mut().chain(point.whole.values_mut()) {
                measured.warning.reword(wording);
                measured.failure.reword(wording);
            }
        }
    }
}

impl HoldsMessages for Plan {
    fn reword(&mut self, wording: &Wording) {
        self.notes.reword(wording);
        self.choices.iter_mut().for_each(|choice| choice.reason.reword(wording));
    }
}

impl HoldsMessages for RunStatus {
    fn reword(&mut self, wording: &Wording) {
        self.failure.iter_mut().for_each(|failure| failure.message.reword(wording));
        self.reason.reword(wording);
    }
}

impl HoldsMessages for Status {
    fn reword(&mut self, wording: &Wording) {
        self.runs.reword(wording);
        self.notices.reword(wording);
    }
}

impl HoldsMessages for Tasks {
    fn reword(&mut self, wording: &Wording) {
        self.tasks.iter_mut().for_each(|task| task.failure.reword(wording));
    }
}
