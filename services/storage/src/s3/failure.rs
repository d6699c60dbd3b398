//! What an error from S3 means.
//!
//! `object_store` gives a reply's status and body only as text. The body is never logged: for an
//! expired token or a bad signature, S3 quotes the session token in it.

use std::{error::Error as _, fmt};

use holdproof_runtime::text;
use tonic::Status;

const BEFORE_STATUS: &str = "status code: ";
const BARE_REDIRECT: &str = "redirect without LOCATION";
const NOT_PARTIAL: &str = "non-partial response";

#[derive(Debug)]
pub(crate) struct Failure {
    pub(crate) cause: Cause,
    /// The status, code and message, or what went wrong on the way.
    detail: String,
    /// Whether it is known to concern more than one object.
    is_wide: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The one answer that means a loss.
    NoSuchKey,
    /// The range starts past the end, or a reply makes no sense.
    BadRange,
    NoRanges,
    Busy,
    Unreachable,
    Slow,
    Archived,
    Full,
    WrongRegion,
    Expired,
    WrongKeys,
    WrongClock,
    Untrusted,
    NoSuchBucket,
    Denied,
    Refused,
}

impl Failure {
    pub(crate) fn slow() -> Self {
        Self::new(Cause::Slow, "timed out")
    }

    pub(crate) fn of_the_store(self) -> Self {
        Self { is_wide: true, ..self }
    }

    /// For a bucket that is only read, in which an object may fail by itself.
    pub(crate) fn of_a_place(self) -> Status {
        tracing::error!("a place cannot be read: {self}");
        match (self.cause, self.cause.words()) {
            (Cause::Archived | Cause::Denied | Cause::BadRange, words) => {
                Status::unavailable(words)
            }
            (_, words) => Status::internal(format!("the bucket of that place failed: {words}")),
        }
    }

    fn new(cause: Cause, detail: &str) -> Self {
        Self { cause, detail: text::from_peer(detail.trim()), is_wide: false }
    }

    /// The fix, for the operator.
    pub(crate) fn advice(&self) -> &'static str {
        match self.cause {
            Cause::Archived => "restore it, and keep lifecycle rules from archiving this prefix",
            Cause::NoRanges => "audits need that, so use another store",
            Cause::Full => "make room, or raise the bucket's quota",
            Cause::WrongRegion => "set `s3-region` to the bucket's, or correct `s3-endpoint`",
            Cause::Expired => {
                "renew AWS_SESSION_TOKEN and its keys and restart, or set `s3-use-role`"
            }
            Cause::WrongKeys => "check AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and `s3-region`",
            Cause::WrongClock => "set this machine's clock",
            Cause::Untrusted => "add its CA to this machine's, or name it in SSL_CERT_FILE",
            Cause::NoSuchBucket => "create the bucket, or correct `objects` and `s3-endpoint`",
            Cause::Denied => "allow get, put, delete and list on the bucket",
            _ => "if that goes on, check `s3-endpoint` and the store itself",
        }
    }

    pub(crate) fn log(&self, doing: &str) {
        tracing::error!("the object store failed to {doing}: {self}; {}", self.advice());
    }
}

impl Cause {
    /// Whether the same request may well work in a moment.
    pub(crate) fn passes(self) -> bool {
        matches!(self, Self::Busy | Self::Unreachable | Self::Slow)
    }

    fn of(status: u16, code: &str) -> Self {
        match (status, code) {
            (404, "NoSuchKey") => Self::NoSuchKey,
            // It may also be a proxy's.
            (404, _) => Self::NoSuchBucket,
            (416, _) | (_, "InvalidRange") => Self::BadRange,
            (_, "InvalidObjectState") => Self::Archived,
            (507, _) | (_, "QuotaExceeded" | "XMinioAdminBucketQuotaExceeded") => Self::Full,
            (300..=399, _)
            | (_, "AuthorizationHeaderMalformed" | "IllegalLocationConstraintException")
            | (_, "InvalidRegion" | "InvalidRegionName") => Self::WrongRegion,
            (_, "ExpiredToken" | "TokenRefreshRequired") => Self::Expired,
            (401, _) | (_, "InvalidAccessKeyId" | "SignatureDoesNotMatch" | "InvalidToken") => {
                Self::WrongKeys
            }
            (_, "RequestTimeTooSkewed") => Self::WrongClock,
            (403, _) => Self::Denied,
            (501, _) => Self::Refused,
            (408 | 409 | 429 | 500.., _) | (_, "RequestTimeout") => Self::Busy,
            _ => Self::Refused,
        }
    }

    /// For owners too, so it has nothing of the settings.
    fn words(self) -> &'static str {
        match self {
            Self::NoSuchKey => "an object is missing",
            Self::BadRange => "its reply is not what was asked for",
            Self::NoRanges => "it does not answer a ranged read with 206",
            Self::Busy => "it is throttling, or has errors of its own",
            Self::Unreachable => "it cannot be reached",
            Self::Slow => "it did not answer in time",
            Self::Archived => "an object is archived",
            Self::Full => "it is full",
            Self::WrongRegion => "the bucket is in another region",
            Self::Expired => "the session token has expired",
            Self::WrongKeys => "it does not accept the credentials",
            Self::WrongClock => "its clock and the server's differ",
            Self::Untrusted => "its TLS certificate is not trusted",
            Self::NoSuchBucket => "it has no such bucket",
            Self::Denied => "access is denied",
            Self::Refused => "it refuses the request",
        }
    }
}

impl From<object_store::Error> for Failure {
    fn from(error: object_store::Error) -> Self {
        let chain = || std::iter::successors(error.source(), |error| (*error).source());
        let innermost = chain().last().map_or_else(|| error.to_string(), ToString::to_string);
        let reply = innermost.split_once(BEFORE_STATUS).map(|(_, reply)| reply);
        let Some((status, body)) = reply.and_then(|it| Some((it.get(..3)?.parse().ok()?, it)))
        else {
            let cause = match chain().any(|it| it.is::<object_store::client::HttpError>()) {
                true if innermost.contains("certificate") => Cause::Untrusted,
                true => Cause::Unreachable,
                false if innermost.contains(BARE_REDIRECT) => Cause::WrongRegion,
                false if innermost.contains(NOT_PARTIAL) => Cause::NoRanges,
                false => Cause::BadRange,
            };
            return Self::new(cause, &innermost);
        };
        let [code, message] = ["Code", "Message"].map(|name| element(body, name));
        let cause = match Cause::of(status, code) {
            // Not from the store, but from whatever gives out its credentials.
            Cause::NoSuchKey | Cause::NoSuchBucket
                if !matches!(error, object_store::Error::NotFound { .. }) =>
            {
                Cause::WrongKeys
            }
            cause => cause,
        };
        Self::new(cause, &format!("{status} {code} {message}"))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.cause.words(), self.detail)
    }
}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        let words = format!("its object store failed: {}", failure.cause.words());
        match failure.cause {
            Cause::Full => Self::resource_exhausted(format!("{words}; tell its operator")),
            // As for a missing marker: `UNAVAILABLE` may be about one object alone.
            _ if failure.is_wide => Self::internal(format!("{words}; the server's log says more")),
            _ => Self::unavailable(format!("{words}; the server's log says more")),
        }
    }
}

/// The text of the first element with this name, or nothing.
fn element<'a>(xml: &'a str, name: &str) -> &'a str {
    let after = xml.split_once(&format!("<{name}>")).unwrap_or_default().1;
    after.split('<').next().unwrap_or_default().trim()
}
