//! Signs what is left of expressions once the phase and the counters are known.
//!
//! Two occurrences of phases whose transitions leave the same residual expressions have the same
//! generator, whatever their names and counters. Each is derived only once.

use phasework_model::ids::ExprId;
use phasework_model::net::{Interner, ResidualExprs, Signature};

use super::structure::{PhaseStructure, PlaceKind};
use crate::compile::Compiled;

/// Some expressions in one phase.
pub(super) struct Signer {
    roots: Vec<ExprId>,
    /// The largest parts of them that read only counters. Equal values give one signature.
    parts: Vec<Compiled>,
    seen: Interner,
    signatures: Vec<Signature>,
    values: Vec<u32>,
    last: u32,
}

impl Signer {
    pub fn new(
        residuals: &mut ResidualExprs,
        structure: &PhaseStructure,
        roots: &[ExprId],
        phase: usize,
    ) -> Self {
        let running = structure.phases.get(phase).map(|phase| phase.place);
        let roots = residuals.substitute(roots, |place| {
            (structure.kinds[place.index()] == PlaceKind::Phase)
                .then(|| u32::from(Some(place) == running))
        });
        let parts = residuals.known_parts(&roots).into_iter();
        let parts = parts.map(|id| Compiled::new(&residuals.exprs, id)).collect();
        let (seen, signatures, values) = Default::default();
        Self { roots, parts, seen, signatures, values, last: 0 }
    }

    /// Signs what is left of the expressions when the counters are as in `marking`.
    #[inline]
    pub fn signature(&mut self, residuals: &mut ResidualExprs, marking: &[u32]) -> Signature {
        match self.signatures.first() {
            Some(only) if self.parts.is_empty() => *only,
            _ => self.look_up(residuals, marking),
        }
    }

    fn look_up(&mut self, residuals: &mut ResidualExprs, marking: &[u32]) -> Signature {
        self.values.clear();
        for part in &self.parts {
            let bits = part.eval(marking).to_bits();
            self.values.extend([bits as u32, (bits >> 32) as u32]);
        }
        // Most occurrences leave what the one before them left.
        if self.signatures.is_empty() || !self.seen.get(self.last).iter().eq(&self.values) {
            self.last = self.seen.number(&self.values);
        }
        let number = self.last as usize;
        if number == self.signatures.len() {
            let left = residuals.substitute(&self.roots, |place| Some(marking[place.index()]));
            self.signatures.push(residuals.sign(&left.iter().map(|id| id.0).collect::<Vec<_>>()));
        }
        self.signatures[number]
    }
}

/// Some expressions in every phase, and after the mission.
pub(super) struct SignerByPhase {
    roots: Vec<ExprId>,
    by_phase: Vec<Option<Box<Signer>>>,
}

impl SignerByPhase {
    pub fn new(structure: &PhaseStructure, roots: Vec<ExprId>) -> Self {
        Self { roots, by_phase: (0..=structure.phases.len()).map(|_| None).collect() }
    }

    #[inline]
    pub fn signature(
        &mut self,
        residuals: &mut ResidualExprs,
        structure: &PhaseStructure,
        phase: usize,
        marking: &[u32],
    ) -> Signature {
        self.by_phase[phase]
            .get_or_insert_with(|| Box::new(Signer::new(residuals, structure, &self.roots, phase)))
            .signature(residuals, marking)
    }
}
