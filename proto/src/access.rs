//! The access file: all that a node or a client needs to reach a coordinator.

use std::io::Read;
use std::path::Path;

use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use crate::Error;

const MAX_FILE_BYTES: u64 = 1 << 20;

/// Whoever has it may use the coordinator.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Access {
    /// `HOST:PORT`.
    pub address: String,
    /// The coordinator's own certificate, in PEM. No other is trusted.
    pub certificate: String,
    pub token: String,
}

impl Access {
    pub fn new(address: String, certificate: String, token: String) -> Self {
        Self { address, certificate, token }
    }

    pub fn read(path: &Path) -> Result<Self, Error> {
        let name = path.display();
        let mut text = String::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES).read_to_string(&mut text))
            .map_err(|cause| Error::Usage(format!("cannot read access file {name}: {cause}")))?;
        // The parser's full error quotes the faulty line, which may hold the token.
        let mut access: Self = toml::from_str(&text).map_err(|cause| {
            Error::Usage(format!("{name} is not an access file: {}", cause.message()))
        })?;
        if let Some(address) = access.address.strip_prefix("https://") {
            access.address = address.into();
        }
        Ok(access)
    }

    pub fn to_toml(&self) -> String {
        toml::to_string(self).expect("three strings make a table")
    }

    /// Whether `token` is the right one. The time it takes tells nothing of the right one.
    pub fn admits(&self, token: &[u8]) -> bool {
        !token.is_empty() && bool::from(self.token.as_bytes().ct_eq(token))
    }
}

impl std::fmt::Debug for Access {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Access").field("address", &self.address).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Access, Error> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        Access::read(file.path())
    }

    #[test]
    fn survives_a_windows_editor() {
        let access = Access::new("host:1".into(), "certificate".into(), "secret".into());
        let saved = format!("\u{feff}{}", access.to_toml().replace('\n', "\r\n"));
        assert_eq!(read(&saved).unwrap(), access);
    }

    #[test]
    fn never_shows_the_token() {
        let error = read("address = 'host:1'\ntoken = \"secret\n").unwrap_err().to_string();
        assert!(error.contains("not an access file") && !error.contains("secret"), "{error}");
        let access = Access::new("host:1".into(), String::new(), "secret".into());
        assert!(!format!("{access:?}").contains("secret"));
    }

    #[test]
    fn admits_only_the_whole_token() {
        let access = Access::new(String::new(), String::new(), "secret".into());
        assert!(access.admits(b"secret"));
        assert!(!access.admits(b"secre") && !access.admits(b"secrets") && !access.admits(b""));
    }
}
