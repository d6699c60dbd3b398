//! One storage server.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use holdproof_proto::v1::{self as pb, keys_client::KeysClient, storage_client::StorageClient};
use holdproof_records::{
    self as records, Deletion, FileId, PartyId, Receipt, Secret, Signed, Table, Version, oprf,
};
use holdproof_runtime::{ProviderName, Transport, text, within};
use holdproof_schemes::Plugin;
use holdproof_verifier::Verifier;
use tonic::{Code, Response, Status};

use super::{ask, failure};
use crate::error::Error;

/// One that has kept us waiting is passed over for this long, where another will do.
const PASSED_OVER: Duration = Duration::from_secs(60);

/// A storage server, and the means to audit it.
pub(crate) struct Provider {
    pub(crate) name: ProviderName,
    pub(crate) verifier: Verifier,
    /// When it last kept us waiting, and for how long.
    waited: Mutex<Option<(Instant, Duration)>>,
}

impl Provider {
    pub(crate) fn new(name: ProviderName, verifier: Verifier) -> Self {
        Self { name, verifier, waited: Mutex::default() }
    }

    /// Notes that it gave no answer in this time.
    pub(crate) fn note_wait(&self, time: Duration) {
        *self.waited.lock().unwrap_or_else(PoisonError::into_inner) = Some((Instant::now(), time));
    }

    /// Whether it has lately kept us waiting for this long or more.
    pub(crate) fn has_been_slow(&self, time: Duration) -> bool {
        let waited = *self.waited.lock().unwrap_or_else(PoisonError::into_inner);
        waited.is_some_and(|(when, waited)| waited >= time && when.elapsed() < PASSED_OVER)
    }

    pub(crate) fn client(&self) -> StorageClient<Transport> {
        self.verifier.storage()
    }

    /// The key in its certificate, once it has answered a call.
    pub(crate) fn key(&self) -> Option<PartyId> {
        self.verifier.link.peer()
    }

    pub(crate) async fn ask<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, Error> {
        ask(&self.verifier.link, self.verifier.patience, call).await
    }

    /// Makes a call for which it must read the whole of a volume.
    pub(crate) async fn ask_to_read<T>(
        &self,
        table: &Table,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, Error> {
        let deadline = self.verifier.time_to_read(table.rows().len() as u32, table.plaintext_len());
        ask(&self.verifier.link, deadline, call).await
    }

    /// Waits for one step of a transfer.
    pub(crate) async fn step<T>(
        &self,
        step: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Error> {
        within(self.stall_limit(), step).await.map_err(|status| self.failure(&status))
    }

    /// How long such a step may take.
    pub(crate) fn stall_limit(&self) -> Duration {
        self.verifier.stall_limit()
    }

    pub(crate) fn failure(&self, status: &Status) -> Error {
        failure(&self.verifier.link, status)
    }

    pub(crate) fn explain(&self, status: &Status) -> String {
        self.verifier.link.explain(status)
    }

    /// A receipt binds the server only if it is signed by the key in the server's certificate.
    pub(crate) fn receipt(&self, wire: Option<pb::Signed>) -> Result<Signed<Receipt>, Error> {
        let server = self.key().ok_or(records::Error::BadSignature("receipt"));
        server.and_then(|server| Signed::verify_from(wire, server)).map_err(Error::BadReceipt)
    }

    /// The server picks from our offer, and cannot pick anything else. Gives its choice, and then the
    /// others that it has enabled.
    pub(crate) async fn negotiate(
        &self,
        schemes: &[Arc<dyn Plugin>],
    ) -> Result<Vec<Arc<dyn Plugin>>, Error> {
        let offered: Vec<String> = schemes.iter().map(|scheme| scheme.profile().id()).collect();
        let request = pb::NegotiateRequest { offered: offered.clone() };
        let pb::NegotiateResponse { chosen, enabled } =
            self.ask(self.client().negotiate(request)).await?;
        let Some(first) = offered.iter().position(|id| *id == chosen) else {
            let enabled = text::from_peer(&enabled.join(", "));
            let enabled = if enabled.is_empty() { "none".into() } else { enabled };
            return Err(Error::NoCommonScheme { offered: offered.join(", "), enabled });
        };
        let others = (first + 1..offered.len()).filter(|at| enabled.contains(&offered[*at]));
        Ok([first].into_iter().chain(others).map(|at| schemes[at].clone()).collect())
    }

    /// What it says that it has of a volume. None of that has been checked.
    pub(crate) async fn version(&self, id: FileId) -> Result<pb::StoredVersion, Error> {
        self.ask(self.client().get_version(pb::GetVersionRequest { file: id.to_vec() })).await
    }

    /// Has it carry out a deletion.
    pub(crate) async fn delete(&self, deletion: &Signed<Deletion>) -> Result<(), Error> {
        let request = pb::DeleteRequest { deletion: Some(deletion.to_wire()) };
        let reply = self.ask(self.client().delete(request)).await?;
        if self.receipt(reply.receipt)?.statement != deletion.digest() {
            return Err(Error::BadReceipt(records::Error::Mismatch("it is for something else")));
        }
        Ok(())
    }

    /// The record table of one of our own versions.
    pub(crate) async fn table(&self, version: &Version) -> Result<Table, Status> {
        let access = pb::Access { receipt: Some(version.receipt().to_wire()), grant: None };
        self.verifier.fetch_table(access, version).await
    }

    /// The secret that all owners of this content get from the key server, which learns nothing of it.
    pub(crate) async fn shared_secret(
        &self,
        fingerprint: &Secret,
        pinned: &oprf::PublicKey,
    ) -> Result<Secret, Error> {
        let (link, (client, blinded)) = (&self.verifier.keys, oprf::Client::blind(fingerprint));
        let mut keys = KeysClient::new(link.transport());
        let reply =
            within(self.verifier.patience, keys.evaluate(pb::EvaluateRequest { blinded })).await;
        let reply = reply.map(Response::into_inner).map_err(|status| match status.code() {
            Code::ResourceExhausted | Code::PermissionDenied => failure(link, &status),
            _ => Error::Unreachable(format!(
                "a deduplicated file gets its key from {}",
                link.explain(&status)
            )),
        })?;
        client.finish(&reply.evaluated, &reply.proof, pinned).map_err(Error::BadKeyServer)
    }
}
