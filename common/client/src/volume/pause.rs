//! Holding off the auditor.

use std::time::Duration;

use holdproof_proto::v1 as pb;
use holdproof_records::{Pause, Signed, Timestamp};

use super::{copies::Copies, group::Group};
use crate::error::Error;

impl Copies {
    /// Pauses the audits of each delegated volume of each copy, or with no `length`, ends that. Gives the
    /// end of the pause; `None` if nothing is delegated.
    pub(crate) async fn pause(&self, length: Duration) -> Result<Option<Timestamp>, Error> {
        let (home, mut end) = (&self.all[0].volume.home, None);
        let time = home.db.now();
        for copy in &self.all {
            let group = Group::known(&copy.volume).await?;
            for volume in group.all().filter(|it| it.record.delegation.is_open()) {
                let pause = Pause { file: volume.id(), time, until: time + length };
                let request = pb::PauseRequest {
                    pause: Some(Signed::new(pause, &home.identity.key).to_wire()),
                };
                home.auditor.ask(home.auditor.client().pause(request)).await?;
                end = Some(pause.until);
            }
        }
        Ok(end)
    }
}
