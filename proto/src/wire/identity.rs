//! A coordinator's certificate and secrets.

use crate::Error;

/// In every certificate, so that it stays good under any address.
pub(super) const SERVER_NAME: &str = "phasework";

/// A self-signed certificate and its private key, in PEM.
pub struct Identity {
    pub certificate: String,
    pub key: String,
}

impl Identity {
    /// `host` and the loopback names serve other gRPC clients, which check the name they dial.
    pub fn generate(host: &str) -> Result<Self, Error> {
        let names = [SERVER_NAME, "localhost", "127.0.0.1", "::1", host].map(String::from);
        let made = rcgen::generate_simple_self_signed(names)
            .map_err(|cause| Error::Usage(format!("cannot certify `{host}`: {cause}")))?;
        Ok(Self { certificate: made.cert.pem(), key: made.signing_key.serialize_pem() })
    }
}

pub fn random_u64() -> u64 {
    getrandom::u64().expect("the system has a source of random numbers")
}

/// 128 random bits.
pub fn random_hex() -> String {
    format!("{:016x}{:016x}", random_u64(), random_u64())
}
