//! `serve --web`: a live, read-only page of the coordinator's runs and nodes.

mod gate;
mod pages;
mod task_graph;
mod tls;

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use axum::Router;
use axum::http::{HeaderValue, header};
use axum::middleware::{from_fn_with_state, map_response};
use axum::response::Response;
use axum::routing::{get, post};
use clap::Args;
use phasework_proto::Client;
use tokio::net::TcpListener;

use self::gate::Gate;
use crate::cluster::{self, Serving};
use crate::error::{Error, Result};

#[derive(Args)]
#[group(skip)]
pub(crate) struct ServeArgs {
    #[command(flatten)]
    coordinator: cluster::ServeArgs,
    /// Also serve a live page, behind the token: a port on loopback, or HOST:PORT
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    #[arg(num_args = 0..=1, default_missing_value = "0")]
    web: Option<SocketAddr>,
}

fn address(text: &str) -> std::result::Result<SocketAddr, String> {
    if let Ok(port) = text.strip_prefix(':').unwrap_or(text).parse::<u16>() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let found = text.to_socket_addrs().map_err(|cause| format!("{cause}; give PORT or HOST:PORT"));
    found?.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "that host has no address".to_owned())
}

/// Runs a coordinator, and its page if one is asked for.
pub(crate) async fn serve(args: &ServeArgs) -> Result<()> {
    let Some(address) = args.web else {
        return Ok(Serving::start(&args.coordinator).await?.until_stopped().await?);
    };
    // Bound first, so that the page can be opened once the access file is there.
    let bound = TcpListener::bind(address).await.and_then(|l| Ok((l.local_addr()?, l)));
    let (address, listener) =
        bound.map_err(|cause| Error::mistake(format!("--web cannot use {address}: {cause}")))?;
    let serving = Serving::start(&args.coordinator).await?;
    // The token must not cross a network in the clear.
    let encrypted = !address.ip().is_loopback();
    let gate = Gate::new(serving.access().clone(), address.port(), encrypted);
    let site = site(serving.client(), Arc::new(gate));
    if encrypted {
        let listener = tls::Listener::new(listener, serving.identity())?;
        tokio::spawn(axum::serve(listener, site).into_future());
    } else {
        tokio::spawn(axum::serve(listener, site).into_future());
    }
    tracing::info!("the live page is at http{}://{address}/", if encrypted { "s" } else { "" });
    Ok(serving.until_stopped().await?)
}

fn site(client: Client, gate: Arc<Gate>) -> Router {
    let script = ([(header::CONTENT_TYPE, "text/javascript")], include_str!("live.js"));
    Router::new()
        .route("/", get(pages::overview))
        .route("/runs/{run}", get(pages::run))
        .route("/runs/{run}/report", get(pages::report))
        .route("/live.js", get(script))
        .fallback(pages::unknown)
        .with_state(client)
        .layer(from_fn_with_state(gate.clone(), gate::guard))
        .route("/enter", post(gate::enter).with_state(gate))
        .layer(map_response(confine))
}

/// Nothing from elsewhere runs in these pages, and nothing of them is kept or passed on.
async fn confine(mut response: Response) -> Response {
    const POLICY: &str = "default-src 'none'; script-src 'self'; connect-src 'self'; \
        style-src 'unsafe-inline'; img-src data:; form-action 'self'; frame-ancestors 'none'";
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::CACHE_CONTROL, "no-store"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
