//! The way to Postgres, which a test can cut or silence.

use std::sync::{Arc, Mutex};

use holdproof_runtime::Shutdown;
use tokio::net::{TcpListener, TcpStream};

use super::{Port, Service, block_on, provided};

/// Dropping it closes every connection.
pub(crate) struct Wire {
    open: Shutdown,
    /// For the connections made since the last silence.
    live: Arc<Mutex<Shutdown>>,
}

impl Wire {
    /// Has `service` reach its database through `port`, from its next start on. It then acts as
    /// another role than it logs in with, as where passwords are short-lived.
    pub(crate) fn route(service: &mut Service, port: &Port) {
        let name = service.database.url.rsplit('/').next().unwrap().to_owned();
        service.database.run("GRANT ALL ON ALL TABLES IN SCHEMA public TO pg_database_owner");
        let role = "options[role]=pg_database_owner";
        service.set("database", format!("postgres://test@127.0.0.1:{port}/{name}?{role}"));
    }

    pub(crate) fn open(port: &Port) -> Self {
        let postgres = provided("TEST_POSTGRES").split('@').nth(1).unwrap().to_owned();
        let wire = Self { open: Shutdown::new(), live: Arc::default() };
        let (open, live) = (wire.open.clone(), wire.live.clone());
        block_on(async {
            let listener = TcpListener::bind(("127.0.0.1", port.number())).await.unwrap();
            tokio::spawn(async move {
                while let Some(Ok((mut client, _))) =
                    open.run_until_cancelled(listener.accept()).await
                {
                    let mut server = TcpStream::connect(&postgres).await.unwrap();
                    [&client, &server].iter().for_each(|it| it.set_nodelay(true).unwrap());
                    let live = live.lock().unwrap().clone();
                    tokio::spawn(open.clone().run_until_cancelled_owned(async move {
                        tokio::select! {
                            biased;
                            () = live.cancelled() => std::future::pending().await,
                            _ = tokio::io::copy_bidirectional(&mut client, &mut server) => {}
                        }
                    }));
                }
            });
        });
        wire
    }

    /// As in a failover: the open connections carry nothing more and never close, and new ones work.
    pub(crate) fn silence(&self) {
        std::mem::take(&mut *self.live.lock().unwrap()).cancel();
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.open.cancel();
    }
}
