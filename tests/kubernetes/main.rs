//! The chart, the operator and real pods, on whatever cluster `KUBECONFIG` names. docs/kubernetes.md
//! says how to run these.

mod disk;
mod editing;
mod extended;
mod failover;
mod installing;
mod memory;
mod outage;
mod scaling;
mod serving;
mod support;
mod tasks;
