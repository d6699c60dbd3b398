//! `delegate` and `revoke`.

use std::ffi::OsString;

use futures::stream;
use holdproof_proto::v1::{self as pb, delegate_request::Part};
use holdproof_records::{Grant, PartyId, Revocation, Share, Signed, Timestamp};
use holdproof_runtime::{text, within};
use holdproof_schemes::plan::Strength;
use holdproof_verifier::{
    Watched,
    ledger::{
        batches,
        tokens::{self, Lot},
    },
};
use serde_json::json;

use super::{
    audit::no_full_audit,
    status::{Runway, on_our_clock},
};
use crate::{
    catalog::{self, Delegation, Entry},
    cli::Delegate,
    console::Report,
    error::Error,
    session::Session,
};

impl Session<'_> {
    pub(super) async fn delegate(&self, terms: Delegate) -> Result<(), Error> {
        let entries = self.select(&terms.files.names).await?;
        if entries.is_empty() {
            return Ok(());
        }
        let auditor = self.identify_auditor().await?;
        self.each_counted(&entries, |entry| self.delegate_one(entry, &terms, auditor)).await;
        Ok(())
    }

    async fn delegate_one(
        &self,
        entry: &Entry,
        terms: &Delegate,
        auditor: PartyId,
    ) -> Result<Report, Error> {
        let (file, strength) =
            (self.verifier.watched(entry.id).await?, Strength::from(terms.sample));
        let strongest = if terms.full_every.is_some() { Strength::FULL } else { strength };
        let lots = self.tokens_for_auditor(&file, strongest).await?;
        // Large streams that wait at the auditor would hold up the rest of the connection.
        let size = file.table.rows().iter().map(|row| u64::from(row.len)).sum();
        let _room = self.room_for(lots.is_empty().then_some(size)).await;
        let batches = batches::all(&mut self.db().read().await?, entry.id).await?;
        let mut tx = self.db().write().await?;
        let serial = catalog::next_serial(&mut tx, entry.id).await?;
        if !entry.delegation.is_open() {
            catalog::set_delegation(&mut tx, entry.id, serial, Delegation::Offered, None).await?;
        }
        tx.commit().await?;

        let grant = Signed::new(
            Grant { file: entry.id, auditor: Some(auditor), serial },
            &self.identity.key,
        );
        let header = pb::Delegation {
            version: Some(file.version.to_wire()),
            grant: Some(grant.to_wire()),
            audit_key: file.audit_key.to_vec(),
            every_ms: terms.every.as_millis() as u64,
            full_every_ms: terms.full_every.unwrap_or_default().as_millis() as u64,
            damage: strength.damage.map(Share::billionths),
            confidence: strength.confidence.map(Share::billionths),
            name: if terms.share_names { entry.name.bytes().to_vec() } else { Vec::new() },
            webhook: terms.webhook.clone().unwrap_or_default(),
        };
        let parts: Vec<pb::DelegateRequest> = [Part::Header(header)]
            .into_iter()
            .chain(file.table.to_wire(None).into_iter().map(Part::Page))
            .chain(lots.iter().map(|lot| Part::Tokens(lot.to_wire())))
            .chain(batches.iter().filter(|it| it.unleased > 0).map(|it| Part::Batch(it.to_wire())))
            .map(|part| pb::DelegateRequest { part: Some(part) })
            .collect();
        let reply = within(self.stall_limit(), self.auditor().delegate(stream::iter(parts))).await;
        let status =
            reply.map_err(Error::from_call(&self.auditor))?.into_inner().status.unwrap_or_default();

        let mut tx = self.db().write().await?;
        catalog::set_delegation(&mut tx, entry.id, serial, Delegation::Accepted, None).await?;
        catalog::set_told(&mut tx, entry.id, file.version.commit().version).await?;
        for lot in &lots {
            tokens::handed_over(&mut tx, entry.id, lot).await?;
        }
        tx.commit().await?;
        let mut text = format!("delegated  {}  every {}", entry.name, text::period(terms.every));
        if let Some(full_every) = terms.full_every {
            text += &format!(", in full every {}", text::period(full_every));
        }
        if terms.webhook.is_some() {
            text += &format!(", with alerts signed by {auditor}");
        }
        let fields = json!({ "delegated": true, "every_seconds": terms.every.as_secs(), "auditor": auditor.to_string() });
        let report = Report::new(text, fields);
        Ok(Runway::of(&status).into_iter().fold(report, |report, runway| runway.add_to(report)))
    }

    /// The lots to send with a delegation: a new share only if the auditor would have none that
    /// will do, so that changing the terms costs no tokens.
    async fn tokens_for_auditor(
        &self,
        file: &Watched,
        strength: Strength,
    ) -> Result<Vec<Lot>, Error> {
        let profile = file.scheme.profile();
        if profile.dedup.is_some() && strength.confidence == Some(Share::ALL) {
            return Err(no_full_audit(&profile));
        }
        // Where tokens are leased, the auditor leases its own.
        if !profile.counted() || profile.dedup.is_some() {
            return Ok(Vec::new());
        }
        let request = pb::GetStatusRequest { files: vec![file.id().to_vec()] };
        let theirs = self.ask_auditor(self.auditor().get_status(request)).await?.files.pop();
        let mut tx = self.db().write().await?;
        let mut lots = tokens::outgoing(&mut tx, file.id()).await?;
        let (ours, needed) = (
            tokens::stock(&mut tx, file.id()).await?,
            strength.token_blocks(&profile, file.layout.blocks()),
        );
        let they_have_none = lots.is_empty() && theirs.unwrap_or_default().tokens_left() == 0;
        if they_have_none || ours.left > 0 {
            ours.covers(needed)?;
        }
        if they_have_none {
            tokens::share(&mut tx, file.id()).await?;
            lots = tokens::outgoing(&mut tx, file.id()).await?;
        }
        tx.commit().await?;
        Ok(lots)
    }

    pub(super) async fn revoke(&self, names: &[OsString]) -> Result<(), Error> {
        let entries = self.select(names).await?;
        self.each_counted(&entries, |entry| self.revoke_one(entry)).await;
        Ok(())
    }

    /// Both are told even if one is down. The file counts as delegated until both have heard.
    async fn revoke_one(&self, entry: &Entry) -> Result<Report, Error> {
        let report =
            |what| Report::new(format!("{what}  {}", entry.name), json!({ "delegated": false }));
        if !entry.delegation.is_open() && !entry.published {
            return Ok(report("not delegated"));
        }
        let mut tx = self.db().write().await?;
        let serial = catalog::next_serial(&mut tx, entry.id).await?;
        tx.commit().await?;
        let revocation =
            Some(Signed::new(Revocation { file: entry.id, serial }, &self.identity.key).to_wire());

        let (request, asked) =
            (pb::RevokeRequest { revocation: revocation.clone() }, Timestamp::now());
        let mut last_word = Ok(None);
        if entry.delegation.is_open() {
            let reply = self.ask_auditor(self.auditor().revoke(request)).await;
            last_word = reply.map(|reply| reply.status.map(|status| on_our_clock(status, asked)));
        }
        self.ask_storage(
            self.verifier.storage().revoke_grants(pb::RevokeGrantsRequest { revocation }),
        )
        .await?;
        let (last_word, mut tx) = (last_word?, self.db().write().await?);
        catalog::set_published(&mut tx, entry.id, serial, false).await?;
        if entry.delegation.is_open() {
            catalog::set_delegation(
                &mut tx,
                entry.id,
                serial,
                Delegation::Revoked,
                last_word.as_ref(),
            )
            .await?;
        }
        tx.commit().await?;
        Ok(report("revoked"))
    }
}
