//! Handing a volume's audits to the auditor, keeping it told of new versions, and taking them back.

use std::time::Duration;

use futures::stream;
use holdproof_proto::v1::{self as pb, advance_request, delegate_request::Part};
use holdproof_records::{Grant, PartyId, Revocation, Share, Signed, Table, Timestamp};
use holdproof_runtime::{WebhookFormat, text::PERIODS, within};
use holdproof_schemes::plan::Strength;
use holdproof_verifier::{
    Watched,
    health::Report,
    ledger::{
        self, batches,
        tokens::{self, Lot},
    },
};
use tonic::Code;

use super::{Volume, audit::check_confidence};
use crate::{
    catalog::{self, Delegation},
    error::Error,
    remote::auditor::Runway,
};

/// What the auditor is to do. Start from [`Terms::every`]. A period is from a second to 100 years.
#[derive(Clone)]
#[non_exhaustive]
pub struct Terms {
    /// How often to audit a sample.
    pub every: Duration,
    /// How often to audit every byte.
    pub full_every: Option<Duration>,
    /// The strength of a sample.
    pub strength: Strength,
    /// Whether it may know the file's name.
    pub share_name: bool,
    /// Where it posts alerts. The URL may hold a secret.
    pub webhook: Option<String>,
    /// The body that it posts there.
    pub webhook_format: WebhookFormat,
    /// Where it mails alerts.
    pub emails: Vec<String>,
    /// What it calls about once a period, while all that names this URL is intact. It may hold a secret.
    pub heartbeat: Option<String>,
    /// Whether it mends a damaged copy from another. It then gets their masks, and still cannot decrypt.
    pub heal: bool,
}

/// A delegation that the auditor has accepted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delegated {
    /// Its key, which signs its log and its alerts.
    pub auditor: PartyId,
    /// Its tokens, if the scheme counts them.
    pub runway: Option<Runway>,
}

impl Terms {
    /// A sample of the default strength this often, and nothing else.
    pub fn every(every: Duration) -> Self {
        Self {
            every,
            full_every: None,
            strength: Strength::default(),
            share_name: false,
            webhook: None,
            webhook_format: WebhookFormat::Json,
            emails: Vec::new(),
            heartbeat: None,
            heal: false,
        }
    }
}

impl Volume {
    /// `name` is what the auditor calls it, if the terms allow that.
    pub(crate) async fn delegate(&self, terms: &Terms, name: &[u8]) -> Result<Delegated, Error> {
        if !terms.full_every.iter().chain([&terms.every]).all(|period| PERIODS.contains(period)) {
            return Err(Error::OutOfRange("a period must be from a second to 100 years"));
        }
        self.offer(terms, name).await
    }

    /// Delegates a further volume of a collection, or a further copy, on the terms that the auditor has
    /// for its item. `grant` is one of ours for that.
    pub(super) async fn delegate_like(&self, grant: &Signed<Grant>) -> Result<(), Error> {
        self.offer(&Terms { heal: grant.heals(), ..Terms::every(Duration::ZERO) }, b"")
            .await
            .map(drop)
    }

    async fn offer(&self, terms: &Terms, name: &[u8]) -> Result<Delegated, Error> {
        let (remote, id) = (&self.home.auditor, self.id());
        let first = self.record.collection.filter(|first| *first != id);
        let (auditor, watched) = (remote.key().await?, self.watched().await?);
        let params = &watched.version.commit().params;
        if terms.heal && watched.scheme.retagger(params, &watched.audit_key).is_none() {
            return Err(Error::CannotHeal(watched.scheme.profile().name));
        }
        let strongest = if terms.full_every.is_some() { Strength::FULL } else { terms.strength };
        let lots = self.tokens_for_auditor(&watched, strongest).await?;
        // Large streams that wait at the auditor would hold up the rest of the connection.
        let size = watched.table.rows().iter().map(|row| u64::from(row.len)).sum();
        let _room = self.home.room_for(lots.is_empty().then_some(size)).await;
        let batches = batches::all(&mut self.db().read().await?, id).await?;
        let unpaid =
            ledger::silence(&mut self.db().read().await?, id).await?.is_some_and(|it| it.inherited);
        let mut tx = self.db().write().await?;
        let serial = catalog::next_serial(&mut tx, id).await?;
        if !self.record.delegation.is_open() {
            catalog::set_delegation(&mut tx, id, serial, Delegation::Offered, None).await?;
        }
        tx.commit().await?;

        let grant = Grant { file: id, auditor: Some(auditor), serial };
        let header = pb::Delegation {
            version: Some(watched.version.to_wire()),
            grant: Some(Signed::with_healing(grant, terms.heal, &self.home.identity.key).to_wire()),
            audit_key: watched.audit_key.to_vec(),
            every_ms: terms.every.as_millis() as u64,
            full_every_ms: terms.full_every.unwrap_or_default().as_millis() as u64,
            damage: terms.strength.damage.map(Share::billionths),
            confidence: terms.strength.confidence.map(Share::billionths),
            name: if terms.share_name { name.to_vec() } else { Vec::new() },
            webhook: terms.webhook.clone().unwrap_or_default(),
            webhook_format: terms.webhook_format.name().into(),
            emails: terms.emails.clone(),
            heartbeat: terms.heartbeat.clone().unwrap_or_default(),
            unpaid,
            collection: first.map(|id| id.to_vec()).unwrap_or_default(),
            provider: self.record.provider.to_string(),
            original: self.original().to_vec(),
            mask: if terms.heal { self.mask().expose().into() } else { Vec::new() },
        };
        let parts: Vec<pb::DelegateRequest> = [Part::Header(header)]
            .into_iter()
            .chain(watched.table.to_wire(None).into_iter().map(Part::Page))
            .chain(lots.iter().map(|lot| Part::Tokens(lot.to_wire())))
            .chain(batches.iter().filter(|it| it.unleased > 0).map(|it| Part::Batch(it.to_wire())))
            .map(|part| pb::DelegateRequest { part: Some(part) })
            .collect();
        let deadline = self.provider.stall_limit();
        let reply = within(deadline, remote.client().delegate(stream::iter(parts))).await;
        let status = reply.map_err(|status| remote.failure(&status))?.into_inner().status;

        let mut tx = self.db().write().await?;
        catalog::set_delegation(&mut tx, id, serial, Delegation::Accepted, None).await?;
        catalog::set_told(&mut tx, id, watched.version.commit().version).await?;
        catalog::set_delegated_at(&mut tx, id, status.as_ref().map(|it| Timestamp(it.now))).await?;
        if unpaid && status.as_ref().is_some_and(|it| it.open_since.is_some()) {
            ledger::hand_back(&mut tx, id).await?;
        }
        for lot in &lots {
            tokens::handed_over(&mut tx, id, lot).await?;
        }
        tx.commit().await?;
        let needs_copies = terms.heal || !self.record.provider.is_default();
        if needs_copies && status.as_ref().is_none_or(|it| it.provider.is_empty()) {
            return Err(Error::AuditorTooOld);
        }
        let is_formatted = terms.webhook.is_some() && terms.webhook_format != WebhookFormat::Json;
        let needs_destinations =
            is_formatted || !terms.emails.is_empty() || terms.heartbeat.is_some();
        if needs_destinations
            && first.is_none()
            && status.as_ref().is_none_or(|it| it.destinations.is_empty())
        {
            return Err(Error::AlertsUnknown);
        }
        Ok(Delegated { auditor, runway: status.as_ref().and_then(Runway::of) })
    }

    /// The lots to send with a delegation: a new share only if the auditor would have none that
    /// will do, so that changing the terms costs no tokens.
    async fn tokens_for_auditor(
        &self,
        watched: &Watched,
        strength: Strength,
    ) -> Result<Vec<Lot>, Error> {
        let (profile, id) = (watched.scheme.profile(), self.id());
        check_confidence(&profile, strength.confidence)?;
        // Where tokens are leased, the auditor leases its own.
        if !profile.counted() || profile.dedup.is_some() {
            return Ok(Vec::new());
        }
        let theirs = self.home.auditor.statuses(&[id]).await?.pop();
        let mut tx = self.db().write().await?;
        let mut lots = tokens::outgoing(&mut tx, id).await?;
        let ours = tokens::stock(&mut tx, id).await?;
        let they_have_none = lots.is_empty() && theirs.unwrap_or_default().tokens_left() == 0;
        if they_have_none || ours.left > 0 {
            ours.covers(strength.token_blocks(&profile, watched.layout.blocks()))?;
        }
        if they_have_none {
            tokens::share(&mut tx, id).await?;
            lots = tokens::outgoing(&mut tx, id).await?;
        }
        tx.commit().await?;
        Ok(lots)
    }

    /// As [`Self::tell_auditor`]. If that fails it gives the reason, and the version stays in the outbox.
    pub(super) async fn tell_auditor_if_delegated(&self, parent: Option<&Table>) -> Option<Error> {
        if self.record.delegation.is_open() { self.tell_auditor(parent).await.err() } else { None }
    }

    /// Holds the auditor to the newest version. `parent` is the table of the one before.
    pub(crate) async fn tell_auditor(&self, parent: Option<&Table>) -> Result<(), Error> {
        use advance_request::Part;
        let (auditor, Watched { version, table, .. }) = (&self.home.auditor, self.watched().await?);
        let deadline = self.verifier().time_to_read(0, table.rows().len() as u64 * 1024);
        let send = |pages: Vec<_>| {
            let parts = [Part::Header(version.to_wire())].into_iter();
            let parts = parts.chain(pages.into_iter().map(Part::Page));
            let parts: Vec<_> = parts.map(|part| pb::AdvanceRequest { part: Some(part) }).collect();
            within(deadline, async move { auditor.client().advance(stream::iter(parts)).await })
        };
        let reply = match send(table.to_wire(parent)).await {
            Err(status) if status.code() == Code::FailedPrecondition && parent.is_some() => {
                send(table.to_wire(None)).await
            }
            reply => reply,
        };
        // If it has no such delegation, the status says so, and there is nothing to tell.
        if let Some(status) = reply.err().filter(|status| status.code() != Code::NotFound) {
            return Err(auditor.failure(&status));
        }
        let mut tx = self.db().write().await?;
        catalog::set_told(&mut tx, self.id(), version.commit().version).await?;
        Ok(tx.commit().await?)
    }

    /// Says if there was anything to revoke. The auditor and the server are both told even if one is
    /// down, and the volume counts as delegated until both have heard.
    pub(crate) async fn revoke(&self) -> Result<bool, Error> {
        let (id, delegated) = (self.id(), self.record.delegation.is_open());
        if !delegated && !self.record.published {
            return Ok(false);
        }
        let mut tx = self.db().write().await?;
        let serial = catalog::next_serial(&mut tx, id).await?;
        tx.commit().await?;
        let revocation =
            Some(Signed::new(Revocation { file: id, serial }, &self.home.identity.key).to_wire());

        let mut final_status = Ok(None);
        if delegated {
            final_status =
                self.take_over(pb::RevokeRequest { revocation: revocation.clone() }).await;
        }
        let request = pb::RevokeGrantsRequest { revocation };
        self.provider.ask(self.provider.client().revoke_grants(request)).await?;
        let (status, mut tx) = (final_status?, self.db().write().await?);
        catalog::set_published(&mut tx, id, serial, false).await?;
        if delegated {
            catalog::set_delegation(&mut tx, id, serial, Delegation::Revoked, status.as_ref())
                .await?;
        }
        let silence = ledger::silence(&mut tx, id).await?;
        tx.commit().await?;
        // An audit may just have been under way. A server that has let one go unanswered is not waited for.
        if silence.is_some_and(|it| it.inherited && it.unanswered == 0)
            && let Some(unpaid) = self.verifier().collect(id).await?
        {
            self.log(&unpaid).await?;
        }
        Ok(true)
    }

    /// Ends the auditor's part. What the server owes it is then owed to us. Gives its last status.
    async fn take_over(&self, request: pb::RevokeRequest) -> Result<Option<pb::FileStatus>, Error> {
        let (auditor, asked) = (&self.home.auditor, self.db().now());
        let pb::RevokeResponse { status, debts } =
            auditor.ask(auditor.client().revoke(request)).await?;
        let Some(status) = status else { return Ok(None) };
        let mut report = Report { status, call: asked..self.db().now() };
        // A log that does not check out is no reason to go on with its auditor.
        let _ = self.hold_to_log(&mut report).await;
        let mut tx = self.db().write().await?;
        ledger::inherit(&mut tx, self.id(), self.profile()?.counted(), &report.status, debts)
            .await?;
        tx.commit().await?;
        Ok(Some(report.on_our_clock()))
    }

    /// Deletes it for good. If the auditor could not be told, gives the reason; it then learns of
    /// that from the server.
    pub(crate) async fn remove(&self) -> Result<Option<Error>, Error> {
        self.delete().await?;
        self.drop_records().await
    }

    /// The same, where its provider is away. That is told when it is back.
    pub(crate) async fn remove_later(
        &self,
        only_if: Option<catalog::copies::Unchanged>,
    ) -> Result<Option<Error>, Error> {
        catalog::copies::delete_later(self.db(), &self.record, only_if).await?;
        self.drop_records().await
    }

    async fn drop_records(&self) -> Result<Option<Error>, Error> {
        let (auditor, deletion, mut untold) =
            (&self.home.auditor, self.home.deletion(self.id()), None);
        if self.record.delegation != Delegation::Never {
            let request = pb::ForgetRequest { deletion: Some(deletion.to_wire()) };
            untold = auditor.ask(auditor.client().forget(request)).await.err();
        }
        catalog::remove(self.db(), self.id()).await?;
        // Most volumes never had one.
        let _ = std::fs::remove_file(self.lock_path());
        if self.record.original.is_some() && self.siblings().await?.is_empty() {
            let _ = std::fs::remove_file(self.item_lock_path());
        }
        Ok(untold)
    }
}
