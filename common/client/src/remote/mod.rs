//! The services that an owner calls.

pub(crate) mod alerts;
pub(crate) mod auditor;
pub(crate) mod provider;

use std::time::Duration;

use holdproof_runtime::{Link, within};
use tonic::{Code, Response, Status};

use crate::error::Error;

/// Makes a call over `link`, which has until `deadline` to answer.
async fn ask<T>(
    link: &Link,
    deadline: Duration,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Error> {
    within(deadline, call).await.map(Response::into_inner).map_err(|status| failure(link, &status))
}

/// Tells a service that said no from one that did not answer.
fn failure(link: &Link, status: &Status) -> Error {
    match status.code() {
        Code::InvalidArgument
        | Code::NotFound
        | Code::PermissionDenied
        | Code::FailedPrecondition
        | Code::ResourceExhausted
        | Code::Unimplemented => Error::Refused(link.explain(status)),
        _ => Error::Unreachable(link.explain(status)),
    }
}
