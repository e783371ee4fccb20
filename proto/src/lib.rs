//! Phasework's gRPC protocol, access file and TLS, and a typed [`Client`].
//!
//! ```no_run
//! use phasework_model::request::Request;
//! use phasework_proto::{Access, Client, Error};
//!
//! async fn solve(request: &Request) -> Result<(), Error> {
//!     let client = Client::connect(&Access::read("cluster.toml".as_ref())?).await?;
//!     let run = client.submit(request).await?;
//!     client.wait(&run, |_| ()).await?;
//!     for (name, measured) in &client.results(&run).await?.points[0].measures {
//!         println!("{name} = {}", measured.value);
//!     }
//!     Ok(())
//! }
//! ```

mod access;
mod client;
mod error;
pub mod status;
#[doc(hidden)]
pub mod wire;

pub use access::Access;
pub use client::{Client, Update};
pub use error::Error;
