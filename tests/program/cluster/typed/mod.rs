//! The typed gRPC service, through a client that accepts only gRPC's default of 4 MiB a message.

mod refusals;
mod results;

use phasework_proto::Access;
use phasework_proto::wire::solver::solve_reply::Verdict;
use phasework_proto::wire::solver::solver_client::SolverClient;
use phasework_proto::wire::{Link, Transport, solver as pb};
use prost::Message;
use tonic::Code;

use super::*;
use crate::sandbox::project_file;

const PUMP: &str = "param mttf = 2000, mttr = 24
place up = 1, down
transition fail:   up -> down rate 1 / mttf
transition repair: down -> up rate 1 / mttr
measure availability = prob(up at steady)
";

struct Cluster {
    link: Link,
    _processes: [Background; 2],
    site: Site,
}

impl Cluster {
    fn start() -> Self {
        let site = Site::new();
        let _processes = [site.serve(&[]), site.node("worker", &[])];
        let link = Link::dial(&Access::read(&site.path("access.toml")).unwrap()).unwrap();
        Self { link, _processes, site }
    }

    fn solver(&self) -> SolverClient<Transport> {
        SolverClient::new(self.link.transport())
    }

    async fn submit(&self, request: pb::SolveRequest) -> Result<pb::RunRequest, pb::Failure> {
        match self.solver().submit(request).await.unwrap().into_inner().verdict.unwrap() {
            Verdict::Run(run) => Ok(pb::RunRequest { run }),
            Verdict::Failure(failure) => Err(failure),
        }
    }

    /// The pieces merged, and their number.
    async fn results(&self, run: pb::RunRequest) -> (pb::Results, usize) {
        let mut pieces = self.solver().read_results(run).await.unwrap().into_inner();
        let (mut results, mut count) = (pb::Results::default(), 0);
        while let Some(piece) = pieces.message().await.unwrap() {
            assert!(!results.complete);
            results.merge(&piece.encode_to_vec()[..]).unwrap();
            count += 1;
        }
        assert!(results.complete);
        (results, count)
    }

    async fn solve(&self, request: pb::SolveRequest) -> pb::Results {
        self.results(self.submit(request).await.unwrap()).await.0
    }
}

fn file(name: &str, text: &str) -> pb::SourceFile {
    pb::SourceFile { name: name.into(), text: text.into() }
}

fn request(text: &str) -> pb::SolveRequest {
    pb::SolveRequest { model: Some(file("m.pw", text)), ..Default::default() }
}

fn parameter(name: &str, value: f64) -> pb::Parameter {
    pb::Parameter { name: name.into(), value: Some(pb::parameter::Value::Number(value)) }
}

fn sweep(name: &str, values: &[f64]) -> pb::Sweep {
    pb::Sweep { parameter: name.into(), values: values.into(), ..Default::default() }
}

fn line_of(failure: &pb::Failure) -> (&str, u32) {
    let location = failure.location.as_ref().unwrap_or_else(|| panic!("{failure:?}"));
    (&location.file, location.line)
}

#[tokio::test]
async fn a_run_is_watched_listed_and_cancelled() {
    let cluster = Cluster::start();
    let mut endless = pb::SolveRequest { nonce: "once".into(), ..request(FLICKER) };
    let settings = endless.settings.insert(Default::default());
    (settings.engine, settings.replications) = (pb::Engine::Simulate.into(), Some(1));
    let run = cluster.submit(endless.clone()).await.unwrap();
    assert_eq!(cluster.submit(endless).await.unwrap(), run);

    let mut solver = cluster.solver();
    let mut updates = solver.watch(run.clone()).await.unwrap().into_inner();
    while updates.message().await.unwrap().unwrap().tasks.unwrap().running == 0 {}
    let mut pieces = solver.read_cluster_status(pb::ClusterStatusRequest {}).await.unwrap();
    let all = pieces.get_mut().message().await.unwrap().unwrap();
    assert!(all.complete && all.runs.len() == 1);
    assert_eq!((&all.runs[0].run, all.runs[0].state()), (&run.run, pb::RunState::Running));
    assert_eq!((&*all.nodes[0].name, all.nodes[0].state()), ("worker", pb::NodeState::Connected));

    let cancelled = solver.cancel(run.clone()).await.unwrap().into_inner();
    assert_eq!(cancelled.state(), pb::RunState::Cancelled);
    assert_eq!(cancelled.failure.as_ref().unwrap().kind(), pb::FailureKind::Cancelled);
    let mut last = None;
    while let Some(status) = updates.message().await.unwrap() {
        last = Some(status);
    }
    assert_eq!(last.as_ref(), Some(&cancelled));
    assert_eq!(solver.get_status(run.clone()).await.unwrap().into_inner(), cancelled);
    let refusal = solver.read_results(run).await.unwrap_err();
    assert!(refusal.code() == Code::FailedPrecondition && refusal.message().contains("cancelled"));
    let unknown = pb::RunRequest { run: "00000000".into() };
    assert_eq!(solver.read_results(unknown).await.unwrap_err().code(), Code::NotFound);
}

/// The JSON below is compared whole, so a new setting fails this test until it has a typed field.
#[tokio::test]
async fn every_setting_arrives_and_an_absent_one_has_its_default() {
    let cluster = Cluster::start();
    let client = phasework_proto::Client::over(cluster.link.clone());
    let stored = async |settings| {
        let run = cluster.submit(pb::SolveRequest { settings, ..request(PUMP) }).await.unwrap();
        serde_json::to_value(client.request(&run.run).await.unwrap().settings).unwrap()
    };
    let defaults = phasework_model::request::Settings::default();
    assert_eq!(stored(None).await, serde_json::to_value(defaults).unwrap());

    let markings = vec![pb::Marking { tokens: vec![0, 1], probability: 1.0 }];
    let places = vec!["up".into(), "down".into()];
    let settings = pb::Settings {
        only: vec!["availability".into()],
        sensitivity: true,
        engine: pb::Engine::Numeric.into(),
        tolerance: Some(1e-5),
        max_states: Some(77),
        no_cache: true,
        initial_state: Some(pb::StateDistribution { places, markings }),
        save_state: true,
        precision: Some(0.2),
        confidence: Some(0.9),
        replications: Some(11),
        max_replications: Some(12),
        horizon: Some(13.0),
        seed: Some(0),
        plain_monte_carlo: true,
        algorithm: pb::Algorithm::Standard.into(),
        via: pb::Conduit::Rates.into(),
        step: Some(0.5),
        cycles: pb::Cycles::Iterate.into(),
        whole: true,
        compare: true,
        cut_phases: true,
        decompose: true,
    };
    let expected = serde_json::json!({
        "only": ["availability"], "sensitivity": true, "engine": "numeric", "tolerance": 1e-5,
        "max_states": 77, "no_cache": true, "save_state": true,
        "initial_state": { "places": ["up", "down"], "rows": [[[0, 1], 1.0]] },
        "precision": 0.2, "confidence": 0.9, "replications": 11, "max_replications": 12,
        "horizon": 13.0, "seed": 0, "algorithm": "standard", "via": "rates", "step": 0.5,
        "cycles": "iterate", "whole": true, "compare": true, "cut_phases": true, "decompose": true,
        "plain_monte_carlo": true,
    });
    assert_eq!(stored(Some(settings)).await, expected);

    let named = pb::Settings { via: pb::Conduit::Paths.into(), ..Default::default() };
    assert_eq!(stored(Some(named)).await["decompose"], true);
}

#[tokio::test]
async fn a_plan_arrives_typed_and_from_submit() {
    const MODEL: &str = "phase Only for 2
        entity a { place n = 1 }
        entity b { place n  measure held = total(n over 0..end) }
        transition send: a.n -> b.n rate 1";
    const PLAN: &str = "[relation.'a -> b']\nvia = 'rates'\nstep = 2";
    let cluster = Cluster::start();
    let plan = Some(file("", PLAN));
    let typed = cluster.submit(pb::SolveRequest { plan, ..request(MODEL) }).await.unwrap().run;
    cluster.site.write("two.pw", MODEL);
    cluster.site.write("two.toml", PLAN);
    let submitted = cluster.site.submit(&["two.pw", "--plan", "two.toml"]);
    for run in [typed, submitted] {
        // Arrivals at a constant rate are held for half of the time.
        let held = crate::sandbox::value(&cluster.site.results(&run)["points"][0], "b.held");
        crate::sandbox::assert_close(held, 1.0 - (-2.0_f64).exp(), 1e-7);
    }
}

#[test]
fn the_manual_shows_the_client_that_ci_runs() {
    let read = |name| std::fs::read_to_string(project_file(name)).unwrap();
    for (heading, file) in [("python", "docs/client.py"), ("pw pump.pw", "docs/pump.pw")] {
        assert!(
            read("docs/grpc.md").contains(&format!("```{heading}\n{}```", read(file))),
            "{file}"
        );
    }
}
