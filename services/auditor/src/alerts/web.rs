//! Calling a webhook or a heartbeat.

use std::time::{Duration, SystemTime};

use holdproof_runtime::{WebhookFormat as Format, blocking};
use reqwest::{Client, RequestBuilder, StatusCode, header::RETRY_AFTER, redirect::Policy};

use super::{Channels, Refusal, formats};

const PATIENCE: Duration = Duration::from_secs(10);
const LONGEST_WAIT: Duration = Duration::from_secs(86_400);
const USER_AGENT: &str = concat!("Holdproof/", env!("CARGO_PKG_VERSION"));

impl Channels {
    pub(super) async fn post(&self, format: Format, url: &str, alert: &str) -> Result<(), Refusal> {
        // The operator may have taken the host off the list since.
        let mut url = self.hosts.admit(url)?;
        // Otherwise Discord answers before it knows if the message was saved.
        if format == Format::Discord && !url.query_pairs().any(|(key, _)| key == "wait") {
            url.query_pairs_mut().append_pair("wait", "true");
        }
        let body = formats::body(format, alert);
        let signature = hex::encode(self.key.sign_alert(body.as_bytes()));
        let request = client().await?.post(url).header("holdproof-signature", signature).body(body);
        let headers = formats::headers(format, alert).into_iter();
        send(headers.fold(request, |request, (name, value)| request.header(name, value))).await
    }

    pub(super) async fn get(&self, url: &str) -> Result<(), Refusal> {
        let url = self.hosts.admit(url)?;
        send(client().await?.get(url)).await
    }
}

/// It takes a URL's user and password out, and sends them as basic authentication.
async fn client() -> Result<Client, String> {
    let client = || Client::builder().user_agent(USER_AGENT).redirect(Policy::none()).no_proxy();
    blocking(move || client().timeout(PATIENCE).build()).await.map_err(cause)
}

/// The body of an answer is never read: it may repeat the URL, or be something that the owner may not see.
async fn send(request: RequestBuilder) -> Result<(), Refusal> {
    let answer = request.send().await.map_err(cause)?;
    let advice = match answer.status() {
        status if status.is_success() => return Ok(()),
        status if status.is_redirection() => "; no redirect is followed, so give the final URL",
        StatusCode::BAD_REQUEST | StatusCode::UNSUPPORTED_MEDIA_TYPE => {
            "; check the URL and its format"
        }
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => "; check the URL's token or password",
        StatusCode::NOT_FOUND | StatusCode::GONE => "; check that the URL still exists",
        _ => "",
    };
    let wait = answer.headers().get(RETRY_AFTER).and_then(|it| it.to_str().ok());
    Err(Refusal {
        reason: format!("it answered {}{advice}", answer.status()),
        wait: wait.and_then(|it| retry_after(it, SystemTime::now())).unwrap_or_default(),
    })
}

/// Seconds or a date, as in RFC 9110. Discord's seconds may have a fraction.
fn retry_after(text: &str, now: SystemTime) -> Option<Duration> {
    let wait = match text.trim().parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds.clamp(0.0, 1e9)).ok()?,
        Err(_) => httpdate::parse_http_date(text).ok()?.duration_since(now).ok()?,
    };
    Some(wait.min(LONGEST_WAIT))
}

/// Without the URL, which may hold a secret.
fn cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |it| (*it).source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_is_seconds_or_a_date_and_at_most_a_day() {
        let wait = |text| retry_after(text, SystemTime::UNIX_EPOCH).map(|it| it.as_millis());
        assert_eq!(
            ["30", " 1.5", "Thu, 01 Jan 1970 00:02:00 GMT"].map(wait),
            [30_000, 1500, 120_000].map(Some)
        );
        assert_eq!(["1e300", "inf", "-4"].map(wait), [86_400_000, 86_400_000, 0].map(Some));
        assert_eq!(["", "soon", "NaN"].map(wait), [None; 3]);
    }
}
