//! Gives each point of a study its net. Points share one unless they differ in a parameter that
//! shapes it.

use std::sync::{Arc, Mutex, PoisonError};

use hashbrown::HashMap;
use phasework_model::ids::MeasureId;
use phasework_model::net::{Measure, Net};
use phasework_model::request::{Request, Settings};
use phasework_model::results::Value;
use phasework_model::task::Failure;
use phasework_model::{Design, Model};

use super::sensitivity;
use super::values::ValueScope;
use crate::decomposition::ModelAnalysis;
use crate::plan_file::PlanFile;

const MAX_KEPT: usize = 32;

pub(crate) struct Variants {
    model: Model,
    pub design: Design,
    /// The request's, with what its plan file adds.
    pub settings: Settings,
    plan_file: PlanFile,
    /// The most recently flattened last.
    kept: Mutex<Vec<Flattened>>,
}

struct Flattened {
    analysis: Arc<ModelAnalysis>,
    given: Vec<(String, Value)>,
    /// For each given value: the parameter through which it can change without flattening again.
    free: Vec<Option<usize>>,
    /// `None` unless there are several points, and entities that send to each other.
    leaders: Option<Leaders>,
}

/// The first of the points whose rates and times have the same powers of ten, and whose other
/// parameters are equal. Those points have the same states, and much the same likely ones.
struct Leaders {
    /// For each given value: whether it reaches no token count and no condition.
    is_smooth: Vec<bool>,
    params: HashMap<Vec<u64>, Arc<[Option<f64>]>>,
}

pub(crate) struct Variant {
    pub analysis: Arc<ModelAnalysis>,
    /// By parameter: the value that replaces its definition.
    pub params: Vec<Option<f64>>,
    /// Those of an earlier point that is like it.
    pub leader: Option<Arc<[Option<f64>]>>,
}

impl Variants {
    pub fn new(
        request: &Request,
        settings: Settings,
        plan_file: PlanFile,
    ) -> Result<Self, Failure> {
        let model = Model::parse(&request.sources)?;
        let design = Design::new(&model, &request.variation)?;
        Ok(Self { model, design, settings, plan_file, kept: Mutex::default() })
    }

    pub fn of_point(&self, index: usize) -> Result<Variant, Failure> {
        crate::cancellation::checkpoint();
        let given = self.design.point(index);
        let mut kept = self.kept.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(variant) = kept.iter_mut().rev().find_map(|it| it.adapt(&given)) {
            return Ok(variant);
        }
        let net = self.model.flatten(&given)?;
        let wanted = self.wanted(&net)?;
        let free = |(name, _): &(String, Value)| {
            net.params.iter().position(|param| param.name == *name && !param.structural)
        };
        let free: Vec<Option<usize>> = given.iter().map(free).collect();
        let params = vec![None; net.params.len()];
        let Settings { save_state, ref initial_state, .. } = self.settings;
        let keeps_all_places = save_state || initial_state.is_some();
        let mut analysis = ModelAnalysis::new(net, wanted, save_state, keeps_all_places);
        analysis.ownership.overrides =
            self.plan_file.overrides(&analysis.ownership, &self.settings)?;
        let analysis = Arc::new(analysis);
        if kept.len() == MAX_KEPT {
            kept.remove(0);
        }
        let is_coupled = analysis.ownership.links.iter().any(|links| !links.is_empty());
        let leaders = (is_coupled && self.design.len() > 1).then(|| {
            let mut leaders = Leaders::new(&analysis.ownership.net, &params, &free);
            leaders.of(&given, &params);
            leaders
        });
        kept.push(Flattened { analysis: analysis.clone(), given, free, leaders });
        Ok(Variant { analysis, params, leader: None })
    }

    /// What `--only` names, with the study's objective; without it, all.
    fn wanted(&self, net: &Net) -> Result<Vec<MeasureId>, Failure> {
        let is_named = |measure: &Measure, name: &str| {
            measure.name == name || measure.curve.as_ref().is_some_and(|(curve, _)| curve == name)
        };
        let objective = self.design.objective.as_ref().map(|objective| &objective.measure);
        let only = &self.settings.only;
        if let Some(unknown) =
            only.iter().find(|name| !net.measures.iter().any(|measure| is_named(measure, name)))
        {
            let names =
                net.measures.iter().map(|it| it.curve.as_ref().map_or(&it.name, |it| &it.0));
            let nearest = names.min_by_key(|name| strsim::damerau_levenshtein(name, unknown));
            let hint = nearest.map(|name| format!("; the nearest is `{name}`")).unwrap_or_default();
            return Err(Failure::mistake(format!(
                "setting `only` names `{unknown}`, which is no measure or curve{hint}"
            )));
        }
        if let Some(name) =
            objective.filter(|name| !net.measures.iter().any(|measure| measure.name == **name))
        {
            return Err(Failure::mistake(format!(
                "the study's objective `{name}` is not a single measure"
            )));
        }
        let is_wanted = |measure: &Measure| {
            only.is_empty() || only.iter().chain(objective).any(|name| is_named(measure, name))
        };
        Ok((0..net.measures.len()).map(MeasureId::new).filter(|id| is_wanted(&net[*id])).collect())
    }
}

impl Flattened {
    fn adapt(&mut self, given: &[(String, Value)]) -> Option<Variant> {
        let mut params = vec![None; self.analysis.ownership.net.params.len()];
        for ((new, old), free) in
            given.iter().zip(&self.given).zip(&self.free).filter(|((new, old), _)| new != old)
        {
            let (Value::Number(value), true) = (&new.1, new.0 == old.0) else { return None };
            params[(*free)?] = Some(*value);
        }
        let leader = self.leaders.as_mut().and_then(|leaders| leaders.of(given, &params));
        Some(Variant { analysis: self.analysis.clone(), params, leader })
    }
}

impl Leaders {
    fn new(net: &Net, params: &[Option<f64>], free: &[Option<usize>]) -> Self {
        let values = ValueScope::new(net, params, Settings::default().confidence).parameters();
        let obstacles = sensitivity::obstacles(net, params, &values);
        let is_smooth = free.iter().map(|free| free.is_some_and(|k| obstacles[k].is_none()));
        Self { is_smooth: is_smooth.collect(), params: HashMap::new() }
    }

    /// Points are asked for in their order, so this does not depend on which has finished.
    fn of(
        &mut self,
        given: &[(String, Value)],
        params: &[Option<f64>],
    ) -> Option<Arc<[Option<f64>]>> {
        let class = |((_, value), is_smooth): (&(String, Value), &bool)| match value {
            Value::Number(x) if *is_smooth && x.is_normal() => {
                let exponent = format!("{x:e}").split_once('e')?.1.parse::<i32>().ok()?;
                Some(u64::from(exponent.cast_unsigned()) << 2 | u64::from(*x < 0.0) << 1 | 1)
            }
            Value::Number(x) => Some(x.to_bits()),
            Value::List(_) => None,
        };
        let key = given.iter().zip(&self.is_smooth).filter_map(class).collect();
        let leader = self.params.entry(key).or_insert_with(|| params.into());
        (**leader != *params).then(|| leader.clone())
    }
}
