//! Letting anyone audit a volume whose scheme needs no secret, and auditing such a one.

use std::path::Path;

use holdproof_proto::v1 as pb;
use holdproof_records::{self as records, FileId, Grant, PartyId, Signed};
use holdproof_runtime::{blocking, files};
use holdproof_schemes::plan::Strength;
use holdproof_verifier::{Publication, ledger};

use super::{Site, Volume, audit::Audited};
use crate::{
    catalog::{self, Record},
    disk::{restore::Restore, target::Target},
    error::Error,
};

/// The result of auditing someone else's file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use = "its verdict may be anything"]
#[non_exhaustive]
pub struct PublicAudit {
    /// Which file.
    pub id: FileId,
    /// Whose.
    pub owner: PartyId,
    /// What came of it.
    pub audited: Audited,
}

impl Volume {
    pub(crate) async fn publish(&self, target: Target) -> Result<(), Error> {
        let watched = self.watched().await?;
        let profile = watched.scheme.profile();
        if !profile.public {
            let public = self.home.registry.profiles().filter(|profile| profile.public);
            let public = public.map(|profile| profile.name).collect();
            return Err(Error::NotPublic { scheme: profile.name, public });
        }
        let mut tx = self.db().write().await?;
        let serial = catalog::next_serial(&mut tx, self.id()).await?;
        catalog::set_published(&mut tx, self.id(), serial, true).await?;
        tx.commit().await?;
        let grant =
            Signed::new(Grant { file: self.id(), auditor: None, serial }, &self.home.identity.key);
        let publication = Publication { version: watched.version, grant, table: watched.table };
        let fence = self.home.fence.clone();
        blocking(move || Restore::write(fence, &target, &publication.encode())).await
    }
}

impl Site {
    /// The volume joins our ledger, so that a challenge which goes unanswered is asked again.
    pub(crate) async fn audit_published(
        &self,
        path: &Path,
        strength: Strength,
    ) -> Result<PublicAudit, Error> {
        let (Self { home, provider }, owned) = (self, path.to_owned());
        let fence = home.fence.clone();
        let bytes = blocking(move || {
            fence.check(&owned)?;
            files::read_start(&owned, Publication::MAX_LEN).map_err(Error::at(&owned))
        })
        .await?;
        let Publication { version, grant, table } =
            Publication::decode(&bytes).map_err(Error::InvalidPublication)?;
        let invalid = |why| Err(Error::InvalidPublication(records::Error::Mismatch(why)));
        let profile = home.registry.for_commit(version.commit())?.profile();
        if !profile.public {
            return invalid("its scheme needs a secret");
        }
        // Anyone can sign a receipt. This call shows whose would bind the server that we ask.
        provider.ask(provider.client().negotiate(pb::NegotiateRequest::default())).await?;
        if provider.key() != Some(version.receipt().signer()) {
            return invalid("its receipt is not this storage server's");
        }
        let mut tx = home.db.write().await?;
        if !ledger::watch(&mut tx, &version, &table, &[], Some(&grant)).await? {
            return invalid("its file id is another owner's");
        }
        tx.commit().await?;
        let audited = self.volume(Record::new(grant.file, &profile)).audit_now(strength).await?;
        Ok(PublicAudit { id: grant.file, owner: grant.signer(), audited })
    }
}
