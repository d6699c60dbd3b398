//! How much each owner may store.

use clap::Args;
use holdproof_records::PartyId;
use holdproof_runtime::{RpcError, db::Conn, text};
use tonic::Status;

use crate::index::{files::File, usage};

#[derive(Args, Clone, Debug)]
#[group(id = "quotas")]
pub(crate) struct Quotas {
    /// How much each owner may store
    #[arg(long, value_name = "SIZE", default_value = "256TiB", value_parser = text::parse_size)]
    quota: u64,
    /// Other quotas for some owners, by their keys
    #[arg(long, value_name = "KEY=SIZE", value_delimiter = ',', value_parser = parse_exception)]
    quota_for: Vec<(PartyId, u64)>,
}

impl Quotas {
    /// Changes a locked file's account. It can always shrink or stay, so an owner that is over its
    /// quota can still remove and repair.
    pub(crate) async fn charge(
        &self,
        tx: &mut Conn,
        file: &File,
        bytes: i64,
    ) -> Result<(), RpcError> {
        let total = usage::add(tx, file, bytes).await?;
        Ok(if bytes > 0 { self.check(file.owner, total) } else { Ok(()) }?)
    }

    pub(crate) fn check(&self, owner: PartyId, total: i64) -> Result<(), Status> {
        let exception = self.quota_for.iter().find(|(party, _)| *party == owner);
        let quota = exception.map_or(self.quota, |(_, quota)| *quota);
        if u64::try_from(total).is_ok_and(|total| total > quota) {
            return Err(Status::resource_exhausted(format!(
                "that would pass your quota of {}; `holdproof rm` something, or ask its operator for more",
                text::size(quota)
            )));
        }
        Ok(())
    }
}

fn parse_exception(text: &str) -> Result<(PartyId, u64), String> {
    let (party, size) = text.split_once('=').ok_or("write an owner's key, `=`, and a size")?;
    Ok((party.parse()?, text::parse_size(size)?))
}
