//! What is done to the providers as a whole.

use std::time::Duration;

use futures::future::join_all;
use holdproof_proto::v1 as pb;
use holdproof_records::{FileId, PartyId, Version};
use holdproof_runtime::{ProviderName, ServiceUrl};

use crate::{
    catalog::{self, copies::Unchanged},
    error::Error,
    home::Home,
    progress::Notice,
};

/// Every command tries, so one that is still away must cost little.
const DELETION_PATIENCE: Duration = Duration::from_secs(2);

/// A storage server.
#[derive(Debug)]
#[non_exhaustive]
pub struct ProviderInfo {
    /// What it goes by.
    pub name: ProviderName,
    /// Where this home reaches it.
    pub url: ServiceUrl,
    /// The key that signs its receipts. Absent only if neither it nor the key server has ever answered.
    pub key: Option<PartyId>,
    /// Why it does not answer, if it does not.
    pub trouble: Option<Error>,
}

pub(crate) async fn list(home: &Home) -> Vec<ProviderInfo> {
    if let Err(error) = home.providers.refresh().await {
        home.progress.notice(Notice::ProvidersNotListed(error.into()));
    }
    let listed = home.providers.all().into_iter().filter(|(_, known)| known.is_listed);
    let asked = listed.map(|(name, known)| async move {
        let provider = home.provider(&name);
        let answer =
            provider.ask(provider.client().negotiate(pb::NegotiateRequest::default())).await;
        ProviderInfo {
            name,
            url: known.url,
            key: provider.key().or(known.key),
            trouble: answer.err(),
        }
    });
    join_all(asked).await
}

/// Tells each provider that is back of what was removed while it was away.
pub(crate) async fn finish_deletions(home: &Home) -> Result<(), Error> {
    let waiting = catalog::copies::undeleted(&mut home.db.read().await?).await?;
    for volumes in waiting.chunk_by(|a, b| a.0 == b.0) {
        for (name, id, only_if) in volumes.iter().filter(|it| home.providers.get(&it.0).is_listed) {
            match tokio::time::timeout(DELETION_PATIENCE, delete(home, name, *id, *only_if)).await {
                Ok(Ok(())) => catalog::copies::set_deleted(&home.db, *id).await?,
                _ => break,
            }
        }
    }
    Ok(())
}

async fn delete(
    home: &Home,
    at: &ProviderName,
    id: FileId,
    only_if: Option<Unchanged>,
) -> Result<(), Error> {
    let provider = home.provider(at);
    if let Some((head, known)) = only_if
        && let Ok(has) = Version::from_wire(provider.version(head).await?.version)
        && has.commit().version > known
    {
        if id == head {
            home.progress.notice(Notice::CopyKept(at.clone(), head));
        }
        return Ok(());
    }
    provider.delete(&home.deletion(id)).await
}
