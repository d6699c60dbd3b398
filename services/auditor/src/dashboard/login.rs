//! Logging in. An owner's certificate gets a link, and the link, once, gets a cookie.

use std::{sync::Arc, time::Duration};

use axum::{
    extract::{FromRequestParts, RawQuery, State},
    http::{HeaderMap, header, request::Parts},
    response::{IntoResponse, Redirect, Response},
};
use holdproof_proto::v1 as pb;
use holdproof_records::{Digest, FileId, PartyId, random};
use holdproof_runtime::{
    RpcError,
    db::{self, Conn},
    sql,
};
use tonic::Status;

use super::{Trouble, parameter};
use crate::{Auditor, health::owned, owners::unknown};

const LINK_LIFE: Duration = Duration::from_secs(300);
const COOKIE_LIFE: Duration = Duration::from_secs(12 * 3600);
const COOKIE: &str = "holdproof=";

/// An owner, and the enrolment under which it logged in.
type Holder = (PartyId, Digest);

/// The owner whose cookie came with the request.
pub(super) struct Visitor(pub(super) PartyId);

impl Auditor {
    pub(crate) async fn login_link(
        &self,
        (owner, enrolment): Holder,
        file: &[u8],
    ) -> Result<pb::OpenDashboardResponse, RpcError> {
        let none = || {
            Status::failed_precondition(
                "it has no dashboard; its operator can set `dashboard-listen`",
            )
        };
        let mut url = self.dashboard.clone().ok_or_else(none)?;
        let mut tx = self.verifier.db.write().await?;
        url.set_path("login");
        let code = issue(&mut tx, (owner, enrolment), true, LINK_LIFE).await?;
        url.query_pairs_mut().append_pair("code", &code);
        if !file.is_empty() {
            let file = FileId::parse(file)?;
            owned(&mut tx, owner, file).await?.ok_or_else(unknown)?;
            url.query_pairs_mut().append_pair("file", &file.to_string());
        }
        tx.commit().await?;
        Ok(pb::OpenDashboardResponse { url: url.into(), valid_ms: LINK_LIFE.as_millis() as u64 })
    }

    fn still_welcome(&self, holder: Option<Holder>) -> Result<Holder, Trouble> {
        holder
            .filter(|(_, enrolment)| !self.trust.is_revoked(*enrolment))
            .ok_or(Trouble::NotLoggedIn)
    }

    fn set_cookie(&self, secret: &str, life: Duration) -> [(header::HeaderName, String); 1] {
        let secure = if self.dashboard.as_ref().is_some_and(|url| url.scheme() == "https") {
            "; Secure"
        } else {
            ""
        };
        let cookie = format!(
            "{COOKIE}{secret}; Max-Age={}; Path=/; HttpOnly; SameSite=Lax{secure}",
            life.as_secs()
        );
        [(header::SET_COOKIE, cookie)]
    }
}

pub(super) async fn enter(
    State(auditor): State<Arc<Auditor>>,
    RawQuery(query): RawQuery,
) -> Result<Response, Trouble> {
    let code = parameter(query.as_deref(), "code").unwrap_or_default();
    let mut tx = auditor.verifier.db.write().await?;
    let spend = "DELETE FROM logins WHERE hash = $1 AND is_link = 1 AND expires > $2 RETURNING owner, enrolment";
    let holder = sql!(spend, Digest::of(code.as_bytes()), tx.now()).maybe(&mut tx).await?;
    let secret = issue(&mut tx, auditor.still_welcome(holder)?, false, COOKIE_LIFE).await?;
    tx.commit().await?;
    let file = parameter(query.as_deref(), "file").and_then(|id| super::file::parse_id(&id));
    let to = file.map_or("/".into(), |file| format!("/files/{file}"));
    Ok((auditor.set_cookie(&secret, COOKIE_LIFE), Redirect::to(&to)).into_response())
}

pub(super) async fn leave(
    State(auditor): State<Arc<Auditor>>,
    headers: HeaderMap,
) -> Result<Response, Trouble> {
    auditor
        .verifier
        .db
        .run(sql!("DELETE FROM logins WHERE hash = $1", cookie_hash(&headers)?))
        .await?;
    Ok((auditor.set_cookie("", Duration::ZERO), Redirect::to("/")).into_response())
}

impl FromRequestParts<Arc<Auditor>> for Visitor {
    type Rejection = Trouble;

    async fn from_request_parts(
        request: &mut Parts,
        auditor: &Arc<Auditor>,
    ) -> Result<Self, Trouble> {
        let find =
            "SELECT owner, enrolment FROM logins WHERE hash = $1 AND is_link = 0 AND expires > $2";
        let find = sql!(find, cookie_hash(&request.headers)?, auditor.verifier.db.now());
        let holder = find.maybe(&mut auditor.verifier.db.read().await?).await?;
        Ok(Self(auditor.still_welcome(holder)?.0))
    }
}

/// Makes a secret, and keeps only its hash.
async fn issue(
    tx: &mut Conn,
    (owner, enrolment): Holder,
    is_link: bool,
    life: Duration,
) -> Result<String, db::Error> {
    let (secret, now) = (hex::encode(random::<32>()), tx.now());
    sql!("DELETE FROM logins WHERE expires <= $1", now).run(tx).await?;
    let insert = "INSERT INTO logins VALUES ($1, $2, $3, $4, $5)";
    sql!(insert, Digest::of(secret.as_bytes()), owner, enrolment, is_link, now + life)
        .run(tx)
        .await?;
    Ok(secret)
}

fn cookie_hash(headers: &HeaderMap) -> Result<Digest, Trouble> {
    let lines = headers.get_all(header::COOKIE).into_iter().filter_map(|line| line.to_str().ok());
    let secret =
        lines.flat_map(|line| line.split(';')).find_map(|it| it.trim().strip_prefix(COOKIE));
    secret.map(|secret| Digest::of(secret.as_bytes())).ok_or(Trouble::NotLoggedIn)
}
