//! Letting anyone audit a volume whose scheme needs no secret, and auditing such a one.

use std::path::Path;

use holdproof_proto::v1 as pb;
use holdproof_records::{self as records, FileId, Grant, PartyId, Signed};
use holdproof_runtime::blocking;
use holdproof_schemes::plan::Strength;
use holdproof_verifier::{Publication, ledger};

use super::{Site, Volume, audit::Audited, group::Group, sets};
use crate::{catalog, disk::target::Target, error::Error};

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

impl Group {
    pub(crate) async fn publish(&self, target: Target) -> Result<(), Error> {
        let mut file = sets::Writer::new(self, sets::PUBLICATION)?;
        for volume in self.all() {
            file.add(&volume.publication().await?.encode())?;
        }
        file.finish(target).await.map(drop)
    }
}

impl Volume {
    async fn publication(&self) -> Result<Publication, Error> {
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
        Ok(Publication { version: watched.version, grant, table: watched.table })
    }
}

impl Site {
    /// Its volumes join our ledger, so that a challenge which goes unanswered is asked again.
    pub(crate) async fn audit_published(
        &self,
        path: &Path,
        strength: Strength,
    ) -> Result<PublicAudit, Error> {
        let (fence, owned) = (self.home.fence.clone(), path.to_owned());
        let mut parts = blocking(move || {
            fence.check(&owned)?;
            sets::Reader::open(&owned, sets::PUBLICATION, Publication::MAX_LEN)
        })
        .await?;
        let mut volumes = Vec::new();
        loop {
            let part;
            (part, parts) = blocking(move || (parts.next(), parts)).await;
            let Some(part) = part? else { break };
            volumes.push(self.watch_published(&part).await?);
        }
        let owner = volumes.first().map(|(_, owner)| *owner);
        let owner = owner.filter(|first| volumes.iter().all(|(_, owner)| owner == first));
        let owner =
            owner.ok_or(Error::InvalidPublication(records::Error::Malformed("publication")))?;
        blocking(move || parts.finish(owner)).await?.map_err(Error::InvalidPublication)?;
        let (id, mut audited) = (volumes[0].0.id(), volumes[0].0.audit_now(strength).await?);
        for (volume, _) in &volumes[1..] {
            audited.add(volume.audit_now(strength).await?);
        }
        Ok(PublicAudit { id, owner, audited })
    }

    /// The provider that the key server lists with this key, or else this one.
    async fn with_key(&self, key: PartyId) -> Self {
        let home = &self.home;
        let find = || home.providers.all().into_iter().find(|(_, it)| it.key == Some(key));
        if find().is_none() {
            _ = home.providers.refresh().await;
        }
        find().map_or(self.clone(), |(name, _)| self.at(&name))
    }

    /// Gives the volume, and its owner.
    async fn watch_published(&self, bytes: &[u8]) -> Result<(Volume, PartyId), Error> {
        let home = &self.home;
        let Publication { version, grant, table } =
            Publication::decode(bytes).map_err(Error::InvalidPublication)?;
        let invalid = |why| Err(Error::InvalidPublication(records::Error::Mismatch(why)));
        let profile = home.registry.for_commit(version.commit())?.profile();
        if !profile.public {
            return invalid("its scheme needs a secret");
        }
        let site = self.with_key(version.receipt().signer()).await;
        let provider = &site.provider;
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
        Ok((site.volume(site.new_record(grant.file, &profile)), grant.signer()))
    }
}
