//! Leader election, on a Lease in the operator's own namespace.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::Lease;
use kube::{Api, Client};
use kube_lease_manager::{LeaseManager, LeaseManagerBuilder, LeaseManagerError};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tracing::{info, warn};

const LEASE_SECONDS: u64 = 15;
/// The lease is renewed when this much of it is left.
const RENEWAL_SECONDS: u64 = 10;
/// A leader that has seen no renewal for this long stops, before another can start.
const RENEWAL_DEADLINE: Duration = Duration::from_secs(13);
/// A manager sleeps until the lease runs out. Asking anew finds one that was released early.
const ATTEMPT: Duration = Duration::from_secs(3);
const CHECK: Duration = Duration::from_secs(1);
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Election {
    client: Client,
    name: String,
    identity: String,
}

impl Election {
    /// Operators compete only with those that watch the same.
    pub fn new(client: Client, watched: Option<&str>) -> Self {
        let name = watched.map_or("tilefleet-operator".into(), |namespace| format!("tilefleet-operator-{namespace}"));
        let host = std::env::var("HOSTNAME").unwrap_or_else(|_| "tilefleet".into());
        Self { client, name, identity: format!("{host}_{:08x}", rand::random::<u32>()) }
    }

    /// `None` if no operator has made it yet.
    pub async fn lease(&self) -> kube::Result<Option<Lease>> {
        Api::<Lease>::default_namespaced(self.client.clone()).get_opt(&self.name).await
    }

    /// Waits until this process holds the lease.
    pub async fn win(&self) -> LeaseManager {
        loop {
            match self.attempt().await {
                Ok(Some(manager)) => {
                    info!(lease = self.name, identity = self.identity, "leading");
                    return manager;
                }
                Ok(None) => {}
                Err(error) => {
                    warn!(%error, lease = self.name, "cannot compete for the lease");
                    sleep(ATTEMPT).await;
                }
            }
        }
    }

    async fn attempt(&self) -> Result<Option<LeaseManager>, LeaseManagerError> {
        let manager = LeaseManagerBuilder::new(self.client.clone(), &self.name)
            .with_namespace(self.client.default_namespace())
            .with_identity(&self.identity)
            .with_duration(LEASE_SECONDS)
            .with_grace(RENEWAL_SECONDS)
            .build();
        let Ok(manager) = timeout(RENEWAL_DEADLINE, manager).await else { return Ok(None) };
        let manager = manager?;
        // If this is cut off just after it took the lease, the next attempt finds the lease ours.
        let is_won = timeout(ATTEMPT, manager.changed()).await.unwrap_or(Ok(false))?;
        Ok(is_won.then_some(manager))
    }

    /// Renews the lease until it is lost, and tells how.
    pub async fn hold(&self, manager: &LeaseManager) -> &'static str {
        let renewing = async {
            loop {
                match manager.changed().await {
                    Ok(true) => {}
                    Ok(false) => return "another operator holds the lease",
                    Err(error) => {
                        warn!(%error, "cannot renew the lease");
                        sleep(CHECK).await;
                    }
                }
            }
        };
        tokio::select! {
            cause = renewing => cause,
            cause = self.verify() => cause,
        }
    }

    /// The manager tells of a loss only once the API server does, so a leader that is cut off would never hear.
    async fn verify(&self) -> &'static str {
        let (mut renewal, mut last_read) = (None, Instant::now());
        let mut deadline = last_read + RENEWAL_DEADLINE;
        loop {
            let asked = Instant::now();
            if let Ok(Ok(lease)) = timeout_at(deadline, self.lease()).await {
                let spec = lease.and_then(|lease| lease.spec).unwrap_or_default();
                if spec.holder_identity.as_ref() != Some(&self.identity) {
                    return "the lease was taken away";
                }
                if spec.renew_time != renewal {
                    // It was renewed after the read before this one, whatever any clock says.
                    (renewal, deadline) = (spec.renew_time, last_read + RENEWAL_DEADLINE);
                }
                last_read = asked;
            }
            if timeout_at(deadline, sleep(CHECK)).await.is_err() || Instant::now() >= deadline {
                return "the lease could not be renewed in time";
            }
        }
    }
}

/// Lets a standby take over without waiting for the lease to run out.
pub async fn resign(manager: &LeaseManager) {
    match timeout(RELEASE_TIMEOUT, manager.release()).await {
        Ok(Ok(())) => info!("released the lease"),
        Ok(Err(error)) => warn!(%error, "cannot release the lease"),
        Err(error) => warn!(%error, "cannot release the lease"),
    }
}
