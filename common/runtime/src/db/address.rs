//! Reading the `database` setting.
//!
//! The driver passes over a parameter that it does not know, and such a one may be all that asks for
//! TLS. So whatever would have no effect is refused. No message quotes a value, which may be a password.

use std::{path::PathBuf, time::Duration};

use sqlx::postgres::PgSslMode;
use url::Url;

use super::postgres::{PATIENCE, Postgres};
use crate::{Error, text};

/// What the driver acts on: the usual name of each, and any others that it has.
const PARAMETERS: [&[&str]; 13] = [
    &["sslmode", "ssl-mode"],
    &["sslrootcert", "ssl-root-cert", "ssl-ca"],
    &["sslcert", "ssl-cert"],
    &["sslkey", "ssl-key"],
    &["host"],
    &["hostaddr"],
    &["port"],
    &["dbname"],
    &["user"],
    &["password"],
    &["application_name"],
    &["options"],
    &["statement-cache-capacity"],
];

pub(super) enum Address {
    Sqlite(PathBuf),
    Postgres(Postgres),
}

impl Address {
    /// `variable` looks up those of Postgres, such as `PGSSLMODE`.
    pub(super) fn parse(
        text: &str,
        password: Option<&str>,
        variable: impl Fn(&str) -> Option<String>,
    ) -> Result<Self, Error> {
        let address = match text.strip_prefix("sqlite:") {
            Some(rest) => sqlite(rest).map(Self::Sqlite),
            None => postgres(text, password, variable).map(Self::Postgres),
        };
        address.map_err(|problem| Error::setting("database", problem))
    }
}

fn sqlite(rest: &str) -> Result<PathBuf, String> {
    let rest = rest.strip_prefix("//").unwrap_or(rest);
    let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
    // The file is always read, written and created.
    match query.split('&').find(|pair| !matches!(*pair, "" | "mode=rwc")) {
        Some(pair) => Err(format!("{}; write sqlite://PATH alone", unsupported(pair))),
        None => Ok(path.into()),
    }
}

fn postgres(
    text: &str,
    password: Option<&str>,
    variable: impl Fn(&str) -> Option<String>,
) -> Result<Postgres, String> {
    let given = Url::parse(text)
        .ok()
        .filter(|url| matches!(url.scheme(), "postgres" | "postgresql"))
        .ok_or("write postgres://user@host/database or sqlite://PATH")?;
    if given.fragment().is_some() {
        return Err("all that follows a `#` would be ignored; write it as %23".into());
    }
    let (mut url, mut patience, mut has_password) = (given.clone(), PATIENCE, false);
    url.set_query(None);
    let (mut mode, mut has_root) = (variable("PGSSLMODE"), variable("PGSSLROOTCERT").is_some());
    for (key, value) in given.query_pairs() {
        let name = PARAMETERS.iter().find(|names| names.contains(&&*key)).map(|names| names[0]);
        match name.unwrap_or(&key) {
            "connect_timeout" => {
                let seconds = value.parse().ok().filter(|seconds| *seconds <= 3600);
                let seconds = seconds.ok_or("`connect_timeout` is in seconds, up to 3600")?;
                patience = if seconds == 0 { PATIENCE } else { Duration::from_secs(seconds) };
                continue;
            }
            // A standby is never used.
            "target_session_attrs" if matches!(&*value, "read-write" | "primary") => continue,
            "sslmode" => mode = Some(value.to_string()),
            "sslrootcert" => has_root = true,
            "password" => has_password = true,
            _ if name.is_some() || key.starts_with("options[") && key.ends_with(']') => {}
            _ if has_password
                && !["ssl", "channel_binding"].iter().any(|it| key.starts_with(it)) =>
            {
                return Err(
                    "a parameter after `password` is not supported; if it is a part of the \
                            password, write its `&` as %26"
                        .into(),
                );
            }
            _ => {
                let known = PARAMETERS.map(|names| names[0]).join(", ");
                return Err(format!(
                    "{}, so remove it. For TLS, write `sslmode=verify-full`. The parameters are: \
                     {known}, connect_timeout, target_session_attrs=read-write",
                    unsupported(&key)
                ));
            }
        }
        url.query_pairs_mut().append_pair(&key, &value);
    }
    if ["PGCHANNELBINDING", "PGGSSENCMODE"].map(&variable).contains(&Some("require".into())) {
        return Err("neither PGCHANNELBINDING nor PGGSSENCMODE can be `require`; unset it, and \
                    write `sslmode=verify-full`"
            .into());
    }
    let mode = mode.filter(|mode| !mode.is_empty()).map(|mode| mode.parse()).transpose();
    let modes = "`sslmode`, or PGSSLMODE, is one of disable, allow, prefer, require, verify-ca and \
                 verify-full";
    // As with `psql`. The driver would leave the certificate unused.
    if matches!(mode.or(Err(modes))?, Some(PgSslMode::Require)) && has_root {
        url.query_pairs_mut().append_pair("sslmode", "verify-ca");
    }
    if let Some(password) = password {
        url.query_pairs_mut().append_pair("password", password);
    }
    Ok(Postgres::new(url, patience))
}

fn unsupported(pair: &str) -> String {
    let key = pair.split('=').next().unwrap_or_default();
    format!("the parameter `{}` is not supported", text::printable(key.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str, variables: &[(&str, &str)]) -> Result<String, String> {
        let variable =
            |name: &str| variables.iter().find(|it| it.0 == name).map(|it| it.1.to_owned());
        match Address::parse(text, None, variable).map_err(|error| error.to_string())? {
            Address::Sqlite(path) => Ok(path.display().to_string()),
            Address::Postgres(postgres) => Ok(postgres.url().query().unwrap_or_default().into()),
        }
    }

    #[test]
    fn what_would_have_no_effect_is_refused_by_name_and_never_quoted() {
        for (query, named) in [
            ("ssl=true", "`ssl`"),
            ("sslMode=verify-full", "`sslMode`"),
            ("sslmode=require&channel_binding=require", "`channel_binding`"),
            ("sslpassword=hunter2", "`sslpassword`"),
            ("target_session_attrs=standby", "`target_session_attrs`"),
            ("sslmode=verify_full", "`sslmode`"),
            ("sslmode=require;password=hunter2", "`sslmode`"),
            ("connect_timeout=soon", "`connect_timeout`"),
            ("password=a&hunter2", "%26"),
            ("password=hunter2&ssl=true", "`ssl`"),
            ("password=hunter2#&sslmode=require", "`#`"),
        ] {
            let refusal = parse(&format!("postgres://u@h/d?{query}"), &[]).unwrap_err();
            assert!(refusal.contains(named) && !refusal.contains("hunter2"), "{refusal}");
        }
        for (name, value) in [("PGSSLMODE", "required"), ("PGCHANNELBINDING", "require")] {
            assert!(parse("postgres://u@h/d", &[(name, value)]).unwrap_err().contains(name));
        }
        assert!(parse("sqlite://a.db?mode=ro", &[]).unwrap_err().contains("`mode`"));
    }

    #[test]
    fn what_has_an_effect_reaches_the_driver() {
        let kept = "ssl-mode=verify-full&host=%2Frun&options%5Bsearch_path%5D=s";
        let ours = "connect_timeout=5&target_session_attrs=read-write";
        assert_eq!(parse(&format!("postgres:///d?{kept}&{ours}"), &[]).unwrap(), kept);
        assert_eq!(parse("sqlite://a.db?mode=rwc", &[]).unwrap(), "a.db");
        let rooted = parse("postgres://h/d?sslrootcert=ca.pem", &[("PGSSLMODE", "require")]);
        assert_eq!(rooted.unwrap(), "sslrootcert=ca.pem&sslmode=verify-ca");
    }
}
