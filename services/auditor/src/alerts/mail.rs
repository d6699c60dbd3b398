//! Mailing alerts through the operator's SMTP server.

use std::{path::PathBuf, time::Duration};

use clap::Args;
use holdproof_runtime::{Error, files, text};
use lettre::{
    Address, AsyncSmtpTransport, AsyncTransport, Tokio1Executor,
    message::{
        Mailbox, SinglePart,
        header::{HeaderName, HeaderValue},
    },
    transport::smtp::{
        authentication::Credentials,
        client::{Tls, TlsParameters},
    },
};
use url::{Host, Url};

use super::formats::Message;

const PATIENCE: Duration = Duration::from_secs(15);

#[derive(Args, Clone, Debug)]
#[group(id = "mail")]
pub(super) struct Settings {
    /// The server that alerts are mailed through: smtps://HOST, or smtp://HOST with STARTTLS [default: none]
    #[arg(long, value_name = "URL")]
    smtp_url: Option<String>,
    /// The user to log in there as [default: none]
    #[arg(long, value_name = "NAME")]
    smtp_user: Option<String>,
    /// A file that holds that user's password
    #[arg(long, value_name = "FILE")]
    smtp_password_file: Option<PathBuf>,
    /// The address that alerts come from
    #[arg(long, value_name = "ADDRESS")]
    email_from: Option<Mailbox>,
    /// The domains that owners' alerts may be mailed to [default: none]
    #[arg(long, value_name = "DOMAIN,...", value_delimiter = ',', value_parser = parse_domain)]
    email_domains: Vec<String>,
}

pub(super) struct Mail {
    server: Option<(AsyncSmtpTransport<Tokio1Executor>, Mailbox)>,
    domains: Vec<String>,
}

impl Settings {
    pub(super) fn open(&self) -> Result<Mail, Error> {
        let domains = self.email_domains.clone();
        let Some(url) = &self.smtp_url else {
            let problem = || Error::setting("smtp-url", "`email-domains` needs it");
            return domains
                .is_empty()
                .then_some(Mail { server: None, domains })
                .ok_or_else(problem);
        };
        let needed = |key| Error::setting(key, "`smtp-url` needs it");
        let from = self.email_from.clone().ok_or_else(|| needed("email-from"))?;
        if domains.is_empty() {
            return Err(needed("email-domains"));
        }
        let (host, port, tls) =
            parse_url(url).map_err(|problem| Error::setting("smtp-url", problem))?;
        let server =
            AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(host).port(port).tls(tls);
        let server = match (&self.smtp_user, &self.smtp_password_file) {
            (None, None) => server,
            (Some(user), Some(file)) => server
                .credentials(Credentials::new(user.clone(), files::read_text(file)?.trim().into())),
            _ => return Err(Error::setting("smtp-user", "give both it and `smtp-password-file`")),
        };
        Ok(Mail { server: Some((server.build(), from)), domains })
    }
}

impl Mail {
    /// The address as it will be used, if it is allowed.
    pub(super) fn admit(&self, address: &str) -> Result<Address, String> {
        // A mail server may take `%`, `!` or a quoted `@` for a route to some other domain.
        let is_plain =
            |user: &str| user.bytes().all(|b| b.is_ascii_alphanumeric() || b"._+-='".contains(&b));
        let address = address.trim().rsplit_once('@').filter(|(user, _)| is_plain(user));
        let address =
            address.and_then(|(user, domain)| Address::new(user, parse_domain(domain).ok()?).ok());
        let address = address.ok_or("write an email address alone, like archive@example.org")?;
        match self.domains.iter().any(|it| it == address.domain()) {
            true => Ok(address),
            false if self.server.is_none() => {
                Err("it sends no email; ask its operator to set `smtp-url`".into())
            }
            false => Err(format!(
                "email may not go to {}; ask its operator to add that to `email-domains`",
                address.domain()
            )),
        }
    }

    pub(super) async fn send(&self, address: &str, alert: &str) -> Result<(), String> {
        // The operator may have taken the domain off the list since.
        let (to, message) = (self.admit(address)?, Message::of(alert));
        let Some((server, from)) = &self.server else { return Err("it sends no email".into()) };
        // RFC 3834: no automatic reply should come back.
        let automatic = HeaderValue::new(
            HeaderName::new_from_ascii_str("Auto-Submitted"),
            "auto-generated".into(),
        );
        let mail = lettre::Message::builder()
            .from(from.clone())
            .to(to.into())
            .subject(message.title())
            .message_id(Some(format!("<{}@{}>", message.id, from.email.domain())))
            .raw_header(automatic)
            .singlepart(SinglePart::plain(message.plain(usize::MAX)));
        let sent =
            tokio::time::timeout(PATIENCE, server.send(mail.map_err(|error| error.to_string())?));
        let sent = sent.await.map_err(|_| "the auditor's mail server did not answer in time")?;
        sent.map(drop).map_err(|error| {
            format!("the auditor's mail server: {}", text::from_peer(&error.to_string()))
        })
    }
}

/// Mail goes unencrypted only if that is asked for, and then only within this machine.
fn parse_url(text: &str) -> Result<(String, u16, Tls), String> {
    const HOW: &str = "write smtps://HOST[:PORT], or smtp://HOST[:PORT] for STARTTLS; \
                       a login goes in `smtp-user` and `smtp-password-file`";
    let is_bare =
        |url: &Url| url.username().is_empty() && url.password().is_none() && url.path().len() <= 1;
    let url = Url::parse(text.trim()).ok().filter(is_bare).ok_or(HOW)?;
    let (host, is_local) = match Host::parse(url.host_str().ok_or(HOW)?).or(Err(HOW))? {
        Host::Domain(name) => (name.clone(), name == "localhost"),
        Host::Ipv4(address) => (address.to_string(), address.is_loopback()),
        Host::Ipv6(address) => (address.to_string(), address.is_loopback()),
    };
    let checked = || TlsParameters::new(host.clone()).map_err(|error| error.to_string());
    let (port, tls) = match (url.scheme(), url.query()) {
        ("smtps", None) => (465, Tls::Wrapper(checked()?)),
        ("smtp", None) => (587, Tls::Required(checked()?)),
        ("smtp", Some("tls=off")) if is_local => (25, Tls::None),
        ("smtp", Some("tls=off")) => {
            return Err("TLS can be off only for a server on this machine".into());
        }
        _ => return Err(HOW.into()),
    };
    Ok((host, url.port().unwrap_or(port), tls))
}

fn parse_domain(text: &str) -> Result<String, &'static str> {
    match Host::parse(text.trim()) {
        Ok(Host::Domain(name))
            if name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-.".contains(&b)) =>
        {
            Ok(name)
        }
        _ => Err("write a domain, like example.org"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_address_in_a_listed_domain_is_admitted() {
        let mail = Mail { server: None, domains: vec![parse_domain(" Example.org").unwrap()] };
        assert_eq!(
            mail.admit(" ward.3+x@EXAMPLE.org").unwrap().to_string(),
            "ward.3+x@example.org"
        );
        for address in [
            "a@sub.example.org",
            "a@example.org.other.example",
            "a%other.example@example.org",
            "other.example!a@example.org",
            "\"a@other.example\"@example.org",
            "a@other.example, b@example.org",
            "a@other.example\r\nBcc: b@example.org",
            "A <a@example.org>",
            "@example.org",
            "",
        ] {
            assert!(mail.admit(address).is_err(), "{address}");
        }
    }

    #[test]
    fn tls_is_off_only_when_asked_and_only_on_this_machine() {
        holdproof_runtime::install_tls_provider();
        assert!(matches!(parse_url("smtp://mail.example"), Ok((_, 587, Tls::Required(_)))));
        assert!(matches!(parse_url("smtps://mail.example:4650/"), Ok((_, 4650, Tls::Wrapper(_)))));
        assert!(matches!(parse_url("smtp://127.0.0.1?tls=off"), Ok((_, 25, Tls::None))));
        for url in [
            "smtp://mail.example?tls=off",
            "smtp://u:secret@mail.example",
            "mail.example:25",
            "smtp://a?x",
        ] {
            assert!(parse_url(url).is_err_and(|error| !error.contains("secret")), "{url}");
        }
    }
}
