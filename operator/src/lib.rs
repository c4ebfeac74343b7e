//! The resources, reconciling them, and the planning loop.

mod layout;
pub mod planning;
mod validate;

pub use self::validate::validate;
