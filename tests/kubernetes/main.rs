//! The chart, the operator and real pods, on whatever cluster `KUBECONFIG` names. docs/kubernetes.md
//! says how to run these.

mod editing;
mod installing;
mod outage;
mod serving;
mod support;
