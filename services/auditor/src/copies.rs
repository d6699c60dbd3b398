//! The copies of an item at several providers. Each is audited by itself.

use std::{sync::Arc, time::Duration};

use holdproof_records::{FileId, Health, Mask, PartyId};
use holdproof_runtime::{
    ProviderName, Shutdown,
    db::{Conn, Error},
    sql,
};
use holdproof_schemes::plan::Strength;
use holdproof_verifier::{Verifier, ledger};

use crate::{Auditor, health::RANKED, schedule::Terms};

/// The longest that a provider's new address goes unnoticed.
const REFRESH: Duration = Duration::from_secs(30);

/// Where a volume is, and what it is a copy of.
pub(crate) struct Place {
    pub(crate) provider: ProviderName,
    /// Absent in a first copy.
    pub(crate) original: Option<FileId>,
    /// Absent unless it may be healed.
    pub(crate) mask: Option<Mask>,
}

/// One copy of an item.
pub(crate) struct Copy {
    /// Its first volume.
    pub(crate) id: FileId,
    pub(crate) provider: ProviderName,
    /// That of its worst volume.
    pub(crate) health: Health,
    /// Whether the copy with the highest version has another generation.
    pub(crate) is_behind: bool,
}

impl Copy {
    pub(crate) fn is_good(&self) -> bool {
        self.health == Health::Intact && !self.is_behind
    }
}

/// A collection's later volume must have been given its first.
pub(crate) async fn set_place(tx: &mut Conn, file: FileId, place: &Place) -> Result<(), Error> {
    let update = "UPDATE delegations SET provider = $2, original = $3, mask = $4, item = COALESCE(
                      (SELECT original FROM delegations AS head WHERE head.file = delegations.collection), $3
                  ) WHERE file = $1";
    let mask = place.mask.as_ref().map(|mask| mask.expose().to_vec());
    sql!(update, file, &place.provider, place.original, mask).run(tx).await.map(drop)
}

/// Some other delegated copy of the item `original`, and its terms.
pub(crate) async fn another(
    tx: &mut Conn,
    file: FileId,
    original: FileId,
    owner: PartyId,
) -> Result<Option<(FileId, Terms)>, Error> {
    let select = "SELECT file, every_ms, full_ms, damage, confidence FROM delegations
                  WHERE (file = $1 OR original = $1) AND file <> $2 AND owner = $3 AND active = 1
                    AND collection IS NULL LIMIT 1";
    let row = sql!(select, original, file, owner).maybe(tx).await?;
    Ok(row.map(|(other, every, full_every, damage, confidence)| {
        (other, Terms { every, full_every, strength: Strength { damage, confidence } })
    }))
}

/// The delegated volumes that are copies of the same one as `file`, itself among them.
pub(crate) async fn of_volume(
    conn: &mut Conn,
    owner: PartyId,
    file: FileId,
) -> Result<Vec<(FileId, Place)>, Error> {
    let original = sql!("SELECT COALESCE(original, file) FROM delegations WHERE file = $1", file);
    let Some(original) = original.maybe::<FileId>(conn).await? else { return Ok(Vec::new()) };
    let select = "SELECT file, provider, original, mask FROM delegations
                  WHERE (file = $1 OR original = $1) AND owner = $2 AND active = 1
                  ORDER BY original IS NOT NULL, provider LIMIT 64";
    let place = |(id, provider, original, mask): (_, _, _, Option<Vec<u8>>)| {
        Ok((id, Place { provider, original, mask: mask.as_deref().map(Mask::parse).transpose()? }))
    };
    sql!(select, original, owner).all(conn).await?.into_iter().map(place).collect()
}

/// The delegated copies of the item that `first` is the first volume of a copy of.
pub(crate) async fn of_item(
    conn: &mut Conn,
    owner: PartyId,
    first: FileId,
) -> Result<Vec<Copy>, Error> {
    let mut found = Vec::new();
    for (id, Place { provider, .. }) in of_volume(conn, owner, first).await? {
        let worst = "SELECT MIN(CASE WHEN health > 1 AND overdue_at < $2 THEN 1 ELSE health END)
                     FROM delegations WHERE file = $1 OR (collection = $1 AND active = 1)";
        let rank: u32 = sql!(worst, id, conn.now()).one(conn).await?;
        let health = RANKED.get(rank as usize).copied().unwrap_or(Health::Unchecked);
        let version = ledger::version(conn, id).await?;
        found.push((
            id,
            provider,
            health,
            version.map(|it| (it.commit().version, it.commit().generation())),
        ));
    }
    // An owner numbers each change above all that its copies have.
    let newest =
        found.iter().filter_map(|it| it.3).max_by_key(|(number, _)| *number).map(|it| it.1);
    let copy = |(id, provider, health, version): (_, _, _, Option<(_, _)>)| Copy {
        id,
        provider,
        health,
        is_behind: version.map(|it| it.1) != newest,
    };
    Ok(found.into_iter().map(copy).collect())
}

impl Auditor {
    /// The verifier that asks this provider.
    pub(crate) async fn verifier_at(&self, name: &ProviderName) -> Verifier {
        // Another replica may have taken the delegation.
        if !name.is_default() && self.providers.get(name).key.is_none() {
            _ = self.providers.refresh().await;
        }
        self.providers.get(name).verifier
    }

    /// Keeps the addresses of further providers up to date, once one of them has been used.
    pub(crate) async fn follow_providers(self: Arc<Self>, shutdown: Shutdown) {
        let follow = async {
            loop {
                if self.providers.all().len() > 1
                    && let Err(error) = self.providers.refresh().await
                {
                    tracing::warn!(%error, "cannot get the list of providers");
                }
                tokio::time::sleep(REFRESH).await;
            }
        };
        shutdown.run_until_cancelled(follow).await.unwrap_or(())
    }
}
