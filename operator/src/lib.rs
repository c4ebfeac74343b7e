//! The resources, reconciling them, and the planning loop.
