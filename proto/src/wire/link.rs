//! The way to a coordinator: TLS and a token over a socket, or a stream in memory.

use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use tokio::io::DuplexStream;
use tokio::sync::mpsc::UnboundedSender;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};
use tonic::{Request, Status};

use super::identity::SERVER_NAME;
use super::v1::runs_client::RunsClient;
use super::v1::work_client::WorkClient;
use super::{CHUNK_BYTES, CONNECTION_WINDOW_BYTES, STREAM_WINDOW_BYTES};
use crate::{Access, Error};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// A connection that is silent for this long is pinged, and dropped after twice as long again.
const KEEP_ALIVE: Duration = Duration::from_secs(5);

pub type Transport = InterceptedService<Channel, Bearer>;

/// Dials when first used, and again whenever its connection has broken.
#[derive(Clone)]
pub struct Link {
    transport: Transport,
    address: Arc<str>,
}

impl Link {
    pub fn dial(access: &Access) -> Result<Self, Error> {
        let faulty = |part| Error::Usage(format!("the access file's {part} is not valid"));
        let tls = ClientTlsConfig::new()
            .ca_certificate(Certificate::from_pem(&access.certificate))
            .domain_name(SERVER_NAME)
            .timeout(CONNECT_TIMEOUT);
        let endpoint = Endpoint::from_shared(format!("https://{}", access.address))
            .map_err(|_| faulty("address"))?
            .tls_config(tls)
            .map_err(|_| faulty("certificate"))?
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(KEEP_ALIVE)
            .keep_alive_timeout(2 * KEEP_ALIVE);
        let mut bearer: AsciiMetadataValue =
            format!("Bearer {}", access.token).parse().map_err(|_| faulty("token"))?;
        bearer.set_sensitive(true);
        let channel = widen(endpoint).connect_lazy();
        let transport = InterceptedService::new(channel, Bearer(Some(bearer)));
        Ok(Self { transport, address: access.address.as_str().into() })
    }

    /// Each connection's far end is sent to `server`.
    pub fn in_memory(server: UnboundedSender<DuplexStream>) -> Self {
        let connector = tower::service_fn(move |_| {
            let (near, far) = tokio::io::duplex(CHUNK_BYTES);
            let sent = server.send(far).map_err(|_| std::io::Error::other("it has stopped"));
            std::future::ready(sent.map(|()| TokioIo::new(near)))
        });
        let endpoint = widen(Endpoint::from_static("http://phasework"));
        let channel = endpoint.connect_with_connector_lazy(connector);
        Self {
            transport: InterceptedService::new(channel, Bearer(None)),
            address: "this process".into(),
        }
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn transport(&self) -> Transport {
        self.transport.clone()
    }

    pub fn runs(&self) -> RunsClient<Transport> {
        RunsClient::new(self.transport()).max_decoding_message_size(super::MAX_MESSAGE_BYTES)
    }

    /// An assignment is as large as its program, which the coordinator's own limits bound.
    pub fn work(&self) -> WorkClient<Transport> {
        WorkClient::new(self.transport()).max_decoding_message_size(usize::MAX)
    }

    pub fn explain(&self, status: &Status) -> Error {
        Error::from_status(status, &self.address)
    }
}

fn widen(endpoint: Endpoint) -> Endpoint {
    endpoint
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
}

/// Adds the token to every call.
#[derive(Clone)]
pub struct Bearer(Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(value) = &self.0 {
            request.metadata_mut().insert("authorization", value.clone());
        }
        Ok(request)
    }
}
