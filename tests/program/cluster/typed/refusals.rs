//! Requests that are refused, typed and in JSON.

use phasework_proto::wire::v1;
use serde_json::json;

use super::*;
use crate::sandbox::{assert_close, value};

#[tokio::test]
async fn mistakes_and_warnings_have_their_file_line_and_column() {
    let cluster = Cluster::start();
    let model = format!("import \"é.pw\"\n{}", PUMP.replace("1 / mttr", "1 / mtrr"));
    let imports = vec![file("é.pw", "param a = 1\r\nparam é = nothing\r\n")];
    let mistaken = pb::SolveRequest { imports, ..request(&model) };
    let in_a_study = pb::SolveRequest { sweeps: vec![sweep("a", &[1.0, 2.0])], ..mistaken.clone() };
    let at = |file: &str, line, column| Some(pb::Location { file: file.into(), line, column });
    for request in [mistaken, in_a_study] {
        let failure = cluster.submit(request).await.unwrap_err();
        assert_eq!((failure.kind(), line_of(&failure)), (pb::FailureKind::Mistake, ("m.pw", 5)));
        assert!(failure.message.contains("m.pw:5:40"), "{}", failure.message);
        let [first, second] = &failure.mistakes[..] else { panic!("{failure:?}") };
        assert_eq!([&first.location, &second.location], [&at("m.pw", 5, 40), &at("é.pw", 2, 11)]);
        assert!(first.message.contains("`mtrr`") && first.help.contains("`mttr`"));
    }

    let plan = Some(file("p.toml", "whole = false\n[entity.nobody]"));
    let failure = cluster.submit(pb::SolveRequest { plan, ..request(PUMP) }).await.unwrap_err();
    assert_eq!((failure.kind(), line_of(&failure)), (pb::FailureKind::Mistake, ("p.toml", 2)));

    let reply = cluster.solver().submit(request(&format!("{PUMP}param spare = 1"))).await.unwrap();
    let pb::SolveReply { verdict: Some(Verdict::Run(_)), warnings } = reply.into_inner() else {
        panic!("a warning is no reason to refuse")
    };
    assert!(warnings[0].message.contains("`spare`") && warnings[0].location == at("m.pw", 6, 7));
}

#[tokio::test]
async fn a_request_that_makes_no_sense_is_told_why() {
    let cluster = Cluster::start();
    type Change = fn(&mut pb::SolveRequest);
    let cases: [(Change, &str); 11] = [
        (|it| it.model = None, "no text"),
        (|it| it.imports.push(file("m.pw", "")), "two files"),
        (|it| it.parameters.push(parameter("mtbf", 1.0)), "no parameter `mtbf`"),
        (|it| it.parameters.push(parameter("mttr=1", 1.0)), "no parameter `mttr=1`"),
        (|it| it.parameters.push(parameter("mttr", f64::NAN)), "absent or NaN"),
        (|it| it.parameters.push(pb::Parameter { name: "mttr".into(), value: None }), "absent"),
        (|it| it.sweeps.push(sweep("mttr", &[])), "exactly one of"),
        (|it| it.study = "none".into(), "no study `none`"),
        (|it| it.points = Some(Default::default()), "needs rows"),
        (|it| it.settings.get_or_insert_default().tolerance = Some(0.0), "tolerance"),
        (|it| it.settings.get_or_insert_default().engine = 99, "value 99 of `engine`"),
    ];
    for (change, reason) in cases {
        let mut request = request(PUMP);
        change(&mut request);
        let failure = cluster.submit(request).await.unwrap_err();
        assert_eq!(failure.kind(), pb::FailureKind::Mistake);
        assert!(failure.message.contains(reason), "{reason}: {}", failure.message);
    }
    assert_eq!(cluster.site.status()["runs"], json!([]));
}

#[tokio::test]
async fn a_setting_of_a_later_release_is_refused() {
    #[derive(Clone, Message)]
    struct LaterSettings {
        #[prost(bool, tag = "900")]
        new: bool,
    }
    #[derive(Clone, Message)]
    struct LaterRequest {
        #[prost(message, optional, tag = "1")]
        model: Option<pb::SourceFile>,
        #[prost(message, optional, tag = "8")]
        settings: Option<LaterSettings>,
    }
    let cluster = Cluster::start();
    let submit = async |new| {
        let call =
            LaterRequest { model: request(PUMP).model, settings: Some(LaterSettings { new }) };
        let mut grpc = tonic::client::Grpc::new(cluster.link.transport());
        grpc.ready().await.unwrap();
        let codec = tonic_prost::ProstCodec::<LaterRequest, pb::SolveReply>::default();
        let method = "/phasework.v1.Solver/Submit".parse().unwrap();
        grpc.unary(tonic::Request::new(call), method, codec).await
    };
    assert!(matches!(submit(false).await.unwrap().into_inner().verdict, Some(Verdict::Run(_))));
    let refusal = submit(true).await.unwrap_err();
    assert_eq!(refusal.code(), Code::InvalidArgument);
    assert!(refusal.message().contains("field 900 of `Settings`"), "{refusal}");
}

/// The run, or the failure's message.
async fn submit_json(cluster: &Cluster, text: &str, settings: Value) -> Result<String, String> {
    let files = json!([{ "name": "m.pw", "text": text }]);
    let request = json!({ "sources": { "files": files }, "settings": settings }).to_string();
    let call = v1::SubmitRequest { request: request.into(), nonce: String::new() };
    match cluster.link.runs().submit(call).await.unwrap().into_inner().verdict.unwrap() {
        v1::submit_reply::Verdict::Run(run) => Ok(run),
        v1::submit_reply::Verdict::Failure(json) => {
            Err(serde_json::from_slice::<phasework_model::Failure>(&json).unwrap().message)
        }
    }
}

#[tokio::test]
async fn a_json_request_has_the_library_and_no_unknown_key() {
    let cluster = Cluster::start();
    let model = "import \"units\"  part pump = Repairable(failure_rate = 1, repair_rate = 9)
        measure availability = prob(pump.ok at steady)";
    let run = submit_json(&cluster, model, json!({})).await.unwrap();
    assert_close(value(&cluster.site.results(&run)["points"][0], "availability"), 0.9, 1e-8);
    let refusal = submit_json(&cluster, model, json!({ "tolerence": 1e-3 })).await.unwrap_err();
    assert!(refusal.contains("`tolerence`") && refusal.contains("`tolerance`"), "{refusal}");
}

#[tokio::test]
async fn an_import_is_never_read_from_the_coordinators_disk() {
    let cluster = Cluster::start();
    cluster.site.write("local.pw", "param local = 1");
    for path in ["local.pw", cluster.site.path("local.pw").to_str().unwrap()] {
        let model = format!("{PUMP}import \"{path}\"  measure m = local");
        cluster.site.write("m.pw", &model);
        cluster.site.call(&["check", "m.pw"]).exits(0);
        let failure = cluster.submit(request(&model)).await.unwrap_err();
        assert_eq!(line_of(&failure), ("m.pw", 6));
        for message in
            [failure.message, submit_json(&cluster, &model, json!({})).await.unwrap_err()]
        {
            assert!(message.contains("is not among the model's files"), "{message}");
        }
    }
}
