//! Where webhooks and heartbeats may go. Owners choose the URL, and the auditor may be able to reach what they cannot.

use std::str::FromStr;

use clap::Args;
use url::{Host, Url};

const MAX_URL: usize = 1024;

#[derive(Args, Clone, Debug)]
pub(super) struct Hosts {
    /// The hosts that owners' webhooks and heartbeats may go to, each with a port or for any [default: none]
    #[arg(long, value_name = "HOST[:PORT],...", value_delimiter = ',')]
    webhook_hosts: Vec<Allowed>,
}

#[derive(Clone, Debug)]
struct Allowed {
    host: Host,
    port: Option<u16>,
}

impl Hosts {
    /// The URL as it will be used, if it is allowed. The error does not repeat it: it may hold a secret.
    pub(super) fn admit(&self, webhook: &str) -> Result<Url, String> {
        let url = Url::parse(webhook.trim()).ok().filter(|url| {
            matches!(url.scheme(), "http" | "https") && url.as_str().len() <= MAX_URL
        });
        let url =
            url.ok_or("a webhook or a heartbeat is an http or https URL of at most 1,024 bytes")?;
        let (host, port) = (url.host().map(|host| host.to_owned()), url.port_or_known_default());
        let listed = |it: &Allowed| {
            Some(&it.host) == host.as_ref() && it.port.is_none_or(|it| Some(it) == port)
        };
        if self.webhook_hosts.iter().any(listed) {
            return Ok(url);
        }
        let place = format!("{}:{}", url.host_str().unwrap_or_default(), port.unwrap_or_default());
        Err(format!(
            "webhooks and heartbeats may not go to {place}; ask its operator to add that to `webhook-hosts`"
        ))
    }
}

impl FromStr for Allowed {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const HOW: &str = "write a host, or a host and a port, like alerts.example.org:443";
        let text = text.trim();
        let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((host, port)) => (host, Some(port.parse().or(Err(HOW))?)),
            None => (text, None),
        };
        let host = Host::parse(host).ok().filter(|_| !host.contains('*'));
        Ok(Self { host: host.ok_or(HOW)?, port })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_listed_host_is_admitted_however_the_url_is_dressed() {
        let list = [" Hooks.Example.org", "pager.example:8443", "[::1]"];
        let hosts = Hosts { webhook_hosts: list.map(|it| it.parse().unwrap()).into() };
        for url in [
            "https://hooks.example.org/a?b",
            "http://HOOKS.example.org:81",
            "https://pager.example:8443",
            "http://[::1]:9/",
            "https://user:secret@hooks.example.org/",
        ] {
            assert!(hosts.admit(url).is_ok(), "{url}");
            assert!(Hosts { webhook_hosts: Vec::new() }.admit(url).is_err(), "{url}");
        }
        for url in [
            "https://hooks.example.org.other.example/secret",
            "https://sub.hooks.example.org/secret",
            "https://hooks.example.org@other.example/secret",
            "https://user:secret@other.example/",
            "https://other.example\\@hooks.example.org/secret",
            "https://other.example/#hooks.example.org",
            "https://pager.example/secret",
            "ftp://hooks.example.org/secret",
            "hooks.example.org",
        ] {
            assert!(hosts.admit(url).is_err_and(|error| !error.contains("secret")), "{url}");
        }
        for entry in ["", "https://a.example", "*.example", "a.example:x", "a.example/path"] {
            assert!(entry.parse::<Allowed>().is_err(), "{entry}");
        }
    }
}
