//! Invites, and the service addresses that they carry.

use std::{fmt, path::Path, str::FromStr};

use holdproof_proto::v1 as pb;
use holdproof_records::oprf;
use prost::Message;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Credentials, Error, armour, files};

const KIND: &str = "invite";

/// `https://host:port`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ServiceUrl(url::Url);

/// Where the three services are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Endpoints {
    /// The key server.
    pub keys_url: ServiceUrl,
    /// The storage server.
    pub storage_url: ServiceUrl,
    /// The auditor.
    pub auditor_url: ServiceUrl,
}

/// The right to enrol once. It is a secret until then.
pub struct Invite {
    /// Good for the enrolment call alone, so that even that link is mutual TLS.
    pub credentials: Credentials,
    /// Where the services are.
    pub endpoints: Endpoints,
    /// What the key server's answers for deduplication are held to.
    pub oprf_key: oprf::PublicKey,
}

impl Invite {
    /// One line of text.
    pub fn to_text(&self) -> Zeroizing<String> {
        let wire = pb::Invite {
            ca: self.credentials.ca.clone(),
            certificate: self.credentials.certificate.clone(),
            key: self.credentials.key.to_string(),
            keys_url: self.endpoints.keys_url.to_string(),
            storage_url: self.endpoints.storage_url.to_string(),
            auditor_url: self.endpoints.auditor_url.to_string(),
            oprf_key: self.oprf_key.to_vec(),
        };
        armour::wrap(KIND, &Zeroizing::new(wire.encode_to_vec()))
    }

    /// Reads an invite from a file, or from standard input if `path` is `-`.
    pub fn read(path: &Path) -> Result<Self, Error> {
        Self::from_text(&files::read_text(path)?)
            .map_err(|problem| Error::Invalid(format!("{}: {problem}", path.display())))
    }

    fn from_text(text: &str) -> Result<Self, String> {
        const DAMAGED: &str = "the invite is malformed; ask for another";
        let body = armour::unwrap(KIND, text)?;
        let wire = pb::Invite::decode(&body[..]).map_err(|_| DAMAGED)?;
        let url = |text: &str| text.parse().map_err(|_| DAMAGED);
        Ok(Self {
            oprf_key: wire.oprf_key.try_into().map_err(|_| DAMAGED)?,
            endpoints: Endpoints {
                keys_url: url(&wire.keys_url)?,
                storage_url: url(&wire.storage_url)?,
                auditor_url: url(&wire.auditor_url)?,
            },
            credentials: Credentials {
                ca: wire.ca,
                certificate: wire.certificate,
                key: wire.key.into(),
            },
        })
    }
}

impl ServiceUrl {
    /// The host, as a certificate names it.
    pub fn host(&self) -> &str {
        self.0.host_str().unwrap_or_default().trim_matches(['[', ']'])
    }

    /// The port.
    pub fn port(&self) -> u16 {
        self.0.port().unwrap_or(443)
    }
}

impl FromStr for ServiceUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        url::Url::parse(text)
            .ok()
            .filter(|url| url.scheme() == "https")
            .filter(|url| url.as_str() == format!("{}/", url.origin().ascii_serialization()))
            .map(Self)
            .ok_or("write it as https://host:port")
    }
}

impl TryFrom<String> for ServiceUrl {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<ServiceUrl> for String {
    fn from(url: ServiceUrl) -> Self {
        url.to_string()
    }
}

impl fmt::Display for ServiceUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.as_str().trim_end_matches('/'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text() -> String {
        let url: ServiceUrl = "https://example.org:7400".parse().unwrap();
        let endpoints =
            Endpoints { keys_url: url.clone(), storage_url: url.clone(), auditor_url: url };
        let credentials =
            Credentials { ca: "ca".into(), certificate: "c".into(), key: "k".to_owned().into() };
        Invite { credentials, endpoints, oprf_key: [1; 32] }.to_text().to_string()
    }

    #[test]
    fn survives_being_wrapped_and_pasted() {
        let text = text();
        let pasted = format!("\n\n  \"{}\n {}\"\u{A0}\n", &text[..40], &text[40..]);
        assert_eq!(*Invite::from_text(&pasted).unwrap().to_text(), text);
    }

    #[test]
    fn any_cut_or_changed_character_is_refused() {
        let text = text();
        for at in 0..text.len() {
            assert!(Invite::from_text(&text[..at]).is_err());
            let other = if &text[at..=at] == "A" { "Q" } else { "A" };
            assert!(Invite::from_text(&[&text[..at], other, &text[at + 1..]].concat()).is_err());
        }
        let newer = Invite::from_text(&text.replacen("v1", "v2", 1)).err().unwrap();
        assert!(newer.contains("upgrade"));
    }

    #[test]
    fn a_url_is_https_a_host_and_a_port() {
        assert_eq!("https://[::1]:7400/".parse::<ServiceUrl>().unwrap().host(), "::1");
        for text in ["localhost:7400", "http://a:1", "https://a/b", "https://u:p@a", "https://a?b"]
        {
            assert!(text.parse::<ServiceUrl>().is_err(), "{text}");
        }
    }
}
