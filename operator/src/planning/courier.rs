//! Keeps one node supplied with the newest plan. Each node has its own courier, so a slow one delays no other.

use std::time::Duration;

use bytes::Bytes;
use tilefleet_core::wire::NodeStatus;
use tokio::sync::{mpsc, watch};

use super::{
    Endpoint,
    client::{AdminClient, CallError},
};

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(2);

pub type Receipt = (Endpoint, Result<NodeStatus, CallError>);

/// Pushes each plan that is published from now on, skipping those that a newer one overtakes.
pub async fn deliver(
    client: AdminClient,
    node: Endpoint,
    mut plans: watch::Receiver<Bytes>,
    receipts: mpsc::Sender<Receipt>,
) {
    while plans.changed().await.is_ok() {
        let mut pause = FIRST_RETRY;
        loop {
            let plan = plans.borrow_and_update().clone();
            let outcome = client.push(&node, plan).await;
            let is_delivered = outcome.is_ok();
            if receipts.send((node.clone(), outcome)).await.is_err() {
                return;
            }
            if is_delivered {
                break;
            }
            tokio::time::sleep(pause).await;
            pause = LAST_RETRY.min(pause * 2);
        }
    }
}
