//! The names of storage servers.
//!
//! A certificate carries its server's name as one more host, which every renewal keeps. So the TLS
//! handshake alone shows which provider has answered.

use std::{fmt, str::FromStr};

use crate::{Peer, Role};

const FIRST: &str = "storage";
/// RFC 6761 keeps `invalid` from ever naming a real host.
const DOMAIN: &str = ".provider.holdproof.invalid";
const MAX_LEN: usize = 32;

/// What a deployment calls one of its storage servers. The default is `storage`, which is any server
/// that enrolled with no name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ProviderName(String);

impl ProviderName {
    /// The name itself.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether it is `storage`.
    pub fn is_default(&self) -> bool {
        self.0 == FIRST
    }

    /// The host that stands for it in a certificate. `storage` has none.
    pub fn host(&self) -> Option<String> {
        (!self.is_default()).then(|| format!("{self}{DOMAIN}"))
    }
}

impl Peer {
    /// Its name, if it is a storage server.
    pub fn provider(&self) -> Option<ProviderName> {
        let named = self.hosts.iter().find_map(|host| host.strip_suffix(DOMAIN));
        (self.role == Role::Storage).then(|| ProviderName(named.unwrap_or(FIRST).into()))
    }
}

impl Default for ProviderName {
    fn default() -> Self {
        Self(FIRST.into())
    }
}

impl FromStr for ProviderName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let name = text.trim().to_ascii_lowercase();
        let is_word =
            |part: &str| !part.is_empty() && part.bytes().all(|b| b.is_ascii_alphanumeric());
        (name.len() <= MAX_LEN && name.split('-').all(is_word)).then_some(Self(name)).ok_or(
            "a provider's name is up to 32 letters and digits, with single hyphens between them",
        )
    }
}

impl fmt::Display for ProviderName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Reads `NAME=URL`.
pub fn parse_provider_url(text: &str) -> Result<(ProviderName, crate::ServiceUrl), &'static str> {
    let (name, url) = text.split_once('=').ok_or("write a provider's name, `=`, and its URL")?;
    Ok((name.parse()?, url.trim().parse()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_one_label_of_a_host_name_and_so_safe_as_a_file_name() {
        assert_eq!(" Vault-2 ".parse::<ProviderName>().unwrap().as_str(), "vault-2");
        for bad in ["", "-a", "a-", "a--b", "a.b", "../a", "a b", "é", &"a".repeat(33)] {
            assert!(bad.parse::<ProviderName>().is_err(), "{bad}");
        }
    }
}
