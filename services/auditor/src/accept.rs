//! Taking on a delegation.

use holdproof_proto::v1::{self as pb, add_tokens_request::Supply, delegate_request::Part};
use holdproof_records::{
    Digest, FileId, Grant, Mask, PartyId, Share, Signed, TableBuilder, Version,
};
use holdproof_runtime::{ProviderName, RpcError, next_message, text};
use holdproof_schemes::{Layout, plan::Strength};
use holdproof_verifier::ledger::{
    self,
    tokens::{self, Lot},
};
use tonic::{Status, Streaming};

use crate::{
    Auditor,
    alerts::{Destinations, heartbeat},
    collections,
    copies::{self, Place},
    delegations, heal,
    health::{review, status},
    owners::{take_in, unknown},
    schedule::Terms,
};

const MAX_NAME: usize = 4096;
const MAX_LOTS: usize = 256;
/// The memory for the most lots that can come, as so many rows.
const TOKEN_ITEMS: u64 = 1 << 20;

impl Auditor {
    pub(crate) async fn delegate(
        &self,
        owner: PartyId,
        mut stream: Streaming<pb::DelegateRequest>,
    ) -> Result<pb::FileStatus, RpcError> {
        let Some(Part::Header(header)) = next_message(&mut stream).await?.and_then(|m| m.part)
        else {
            return Err(Status::invalid_argument("a delegation starts with its header").into());
        };
        let first = (!header.collection.is_empty()).then(|| FileId::parse(&header.collection));
        let first = first.transpose()?;
        let original = (!header.original.is_empty()).then(|| FileId::parse(&header.original));
        let original = original.transpose()?;
        let own_terms =
            (first.or(original).is_none() || header.every_ms > 0).then(|| terms(&header));
        let own_terms = own_terms.transpose()?;
        let destinations = self.alerts.admit(&header).map_err(Status::failed_precondition)?;
        let version = Version::from_wire(header.version)?;
        let grant = Signed::<Grant>::verify_from(header.grant, owner)?;
        let (commit, file) = (version.commit(), grant.file);
        if (commit.signer(), commit.file, grant.auditor) != (owner, file, Some(self.key.party())) {
            return Err(
                Status::permission_denied("the file is not yours, or the grant not ours").into()
            );
        }
        if Digest::of(&header.audit_key) != commit.audit_key_digest || header.name.len() > MAX_NAME
        {
            return Err(
                Status::invalid_argument("the audit key is wrong, or the name too long").into()
            );
        }
        let scheme = self.verifier.registry.for_commit(commit);
        let scheme = scheme.map_err(|e| Status::failed_precondition(e.to_string()))?;
        if grant.heals() && scheme.retagger(&commit.params, &header.audit_key).is_none() {
            return Err(
                Status::failed_precondition("a file under this scheme cannot be healed").into()
            );
        }
        let place = Place {
            provider: self.provider_named(&header.provider).await?,
            original: original.filter(|it| *it != file),
            mask: grant.heals().then(|| Mask::parse(&header.mask)).transpose()?,
        };
        let (profile, counted) = (scheme.profile(), scheme.profile().counted());
        let _memory =
            self.memory.take(owner, commit.rows + if counted { TOKEN_ITEMS } else { 0 }).await;
        let (mut table, mut supplies) = (TableBuilder::new(commit), Vec::new());
        while let Some(message) = next_message(&mut stream).await? {
            match message.part {
                Some(Part::Page(page)) => table.push(&page, None)?,
                Some(Part::Tokens(lot)) if supplies.len() < MAX_LOTS => {
                    supplies.push(Supply::Tokens(Lot::from_wire(lot)?.to_wire()))
                }
                Some(Part::Batch(batch)) if supplies.len() < MAX_LOTS => {
                    supplies.push(Supply::Batch(batch))
                }
                _ => return Err(Status::invalid_argument("a delegation has too many parts").into()),
            }
        }
        let table = table.finish()?;

        let mut tx = self.verifier.db.write().await?;
        let before = delegations::lock(&mut tx, file, owner).await?.ok_or_else(unknown)?;
        if grant.serial < before.serial || (grant.serial == before.serial && !before.active) {
            return Err(
                Status::failed_precondition("the grant has been revoked or replaced").into()
            );
        }
        let mut name = Some(header.name).filter(|name| !name.is_empty() && first.is_none());
        let mut destinations = if first.is_none() { destinations } else { Destinations::default() };
        let item = original.unwrap_or(file);
        let terms = match first {
            None if own_terms.is_some() => own_terms,
            None => {
                let (other, terms) =
                    copies::another(&mut tx, file, item, owner).await?.ok_or_else(unknown)?;
                (name, destinations) = delegations::described(&mut tx, other).await?;
                Some(terms)
            }
            Some(first) if first == file => None,
            Some(first) => {
                let of_first = collections::terms_of(&mut tx, first, owner).await?;
                of_first.map(|of_first| own_terms.unwrap_or(of_first))
            }
        };
        let terms = terms.ok_or_else(unknown)?;
        // New terms do not end a pause, excuse a file that is overdue, or put off a full audit.
        let paused_until = delegations::paused_until(&mut tx, file).await?;
        let mut schedule = terms.start(paused_until.unwrap_or(tx.now()));
        if before.active || (header.unpaid && !before.every.is_zero()) {
            schedule.overdue = schedule.overdue.min(before.schedule.overdue);
        }
        if before.active {
            schedule.full_due =
                schedule.full_due.map(|due| due.min(before.schedule.full_due.unwrap_or(due)));
        }
        collections::set_first(&mut tx, file, first).await?;
        copies::set_place(&mut tx, file, &place).await?;
        match place.mask {
            Some(_) => heal::queue::hasten(&mut tx, file).await?,
            None => heal::queue::remove(&mut tx, file).await?,
        }
        delegations::activate(&mut tx, file, grant.serial, counted, &terms, &schedule).await?;
        delegations::describe(&mut tx, [file, item], name.as_deref(), &destinations).await?;
        if !ledger::watch(&mut tx, &version, &table, &header.audit_key, Some(&grant)).await? {
            return Err(unknown().into());
        }
        for supply in supplies {
            take_in(&mut tx, file, supply).await?;
        }
        if counted {
            let blocks = Layout::new(profile.geometry, &table).blocks();
            let needed = terms.strongest().token_blocks(&profile, blocks);
            let covered = tokens::stock(&mut tx, file).await?.covers(needed);
            covered.map_err(|error| Status::failed_precondition(error.to_string()))?;
        }
        review(&mut tx, file, None).await?;
        let status = status(&mut tx, owner, file).await?.ok_or_else(unknown)?;
        if let Some(url) = &destinations.heartbeat {
            heartbeat::enter(&mut tx, owner, url).await?;
        }
        if before.is_new() && !self.bounds.has_room(&mut tx, owner).await? {
            return Err(self.bounds.refusal().into());
        }
        tx.commit().await?;
        self.work_added.notify_one();
        Ok(status)
    }

    /// An empty name is `storage`.
    async fn provider_named(&self, name: &str) -> Result<ProviderName, Status> {
        let name = if name.is_empty() { Ok(ProviderName::default()) } else { name.parse() };
        let name = name.map_err(Status::invalid_argument)?;
        match self.providers.listed(&name).await {
            Ok(Some(_)) => Ok(name),
            Ok(None) => Err(Status::failed_precondition(format!("there is no provider `{name}`"))),
            Err(error) => Err(Status::unavailable(error.to_string())),
        }
    }
}

fn terms(header: &pb::Delegation) -> Result<Terms, RpcError> {
    let period = |ms: u64| text::parse_period(&format!("{ms}ms")).map_err(Status::invalid_argument);
    let share = |share: Option<u32>| share.map(Share::from_billionths).transpose();
    Ok(Terms {
        every: period(header.every_ms)?,
        full_every: (header.full_every_ms > 0).then(|| period(header.full_every_ms)).transpose()?,
        strength: Strength { damage: share(header.damage)?, confidence: share(header.confidence)? },
    })
}
