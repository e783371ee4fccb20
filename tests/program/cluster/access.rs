//! Every method of every service wants TLS and the token.

use phasework_proto::Access;
use phasework_proto::wire::Identity;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint};
use tonic::{Code, Request, Status};

use super::*;
use crate::sandbox::project_file;

/// Read from the protocol's files, so that a new method is tried too.
fn methods() -> Vec<String> {
    let standard = [
        "/grpc.health.v1.Health/Check",
        "/grpc.health.v1.Health/Watch",
        "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
        "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
    ];
    let (mut methods, mut service) = (standard.map(String::from).to_vec(), String::new());
    for file in std::fs::read_dir(project_file("proto/phasework/v1")).unwrap() {
        for line in std::fs::read_to_string(file.unwrap().path()).unwrap().lines() {
            match line.trim().split([' ', '(']).collect::<Vec<_>>()[..] {
                ["service", name, ..] => service = name.into(),
                ["rpc", name, ..] => methods.push(format!("/phasework.v1.{service}/{name}")),
                _ => {}
            }
        }
    }
    methods
}

/// Sends the method one empty message.
async fn call(endpoint: &Endpoint, method: &str, token: Option<&str>) -> Result<(), Status> {
    let mut grpc = tonic::client::Grpc::new(endpoint.connect_lazy());
    grpc.ready().await.map_err(|cause| Status::from_error(cause.into()))?;
    let mut request = Request::new(futures::stream::iter([()]));
    if let Some(token) = token {
        request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    }
    let codec = tonic_prost::ProstCodec::<(), ()>::default();
    grpc.streaming(request, method.parse().unwrap(), codec).await.map(drop)
}

#[tokio::test]
async fn no_method_answers_without_tls_the_certificate_and_the_token() {
    let site = Site::new();
    let _coordinator = site.serve(&[]);
    let access = Access::read(&site.path("access.toml")).unwrap();
    let trusting = |certificate: &str| {
        let tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(certificate));
        Endpoint::from_shared(format!("https://{}", access.address))
            .unwrap()
            .tls_config(tls)
            .unwrap()
    };
    let right = trusting(&access.certificate);
    let another = trusting(&Identity::generate("localhost").unwrap().certificate);
    let plain = Endpoint::from_shared(format!("http://{}", access.address)).unwrap();
    // A status with a source was made on this side, of a connection that failed.
    let never_arrived = |status: &Status| std::error::Error::source(status).is_some();

    let methods = methods();
    assert!(methods.len() >= 11);
    for method in &methods {
        if let Err(status) = call(&right, method, Some(&access.token)).await {
            assert!(
                matches!(status.code(), Code::InvalidArgument | Code::NotFound),
                "{method}: {status}"
            );
        }
        for token in [None, Some(""), Some("wrong"), Some(&access.token[1..])] {
            let status = call(&right, method, token).await.unwrap_err();
            assert_eq!(status.code(), Code::Unauthenticated, "{method}");
        }
        for endpoint in [&plain, &another] {
            let status = call(endpoint, method, Some(&access.token)).await.unwrap_err();
            assert!(never_arrived(&status), "{method}: {status}");
        }
    }
}

#[test]
fn commands_say_why_they_are_refused_and_no_log_has_the_token() {
    let site = Site::new();
    let coordinator = site.start(&[&SERVE[..], &["-vvv"]].concat());
    let access = Access::read(&site.path("access.toml")).unwrap();
    let (mut wrong_token, mut wrong_certificate) = (access.clone(), access.clone());
    wrong_token.token = "wrong".into();
    wrong_certificate.certificate = Identity::generate("localhost").unwrap().certificate;
    for (wrong, reason) in [(wrong_token, "token is wrong"), (wrong_certificate, "certificate")] {
        site.write("wrong.toml", wrong.to_toml());
        let of_model = ["run", "submit"].map(|command| vec![command, "chains.pw"]);
        let of_run = ["cancel", "results"].map(|command| vec![command, "00000000"]);
        for command in [vec!["status"], vec!["node"]].iter().chain(&of_model).chain(&of_run) {
            site.call(&[&command[..], &["--access", "wrong.toml"]].concat()).exits(3).says(reason);
        }
    }
    let node = site.node("node", &["-vvv"]);
    let client = site.ask(&["run", "chains.pw", "-vvvv"]).exits(0);
    assert!(!(coordinator.log() + &node.log() + &client.stderr).contains(&access.token));
}
