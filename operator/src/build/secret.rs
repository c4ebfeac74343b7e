//! The cluster's bearer token.

use k8s_openapi::{
    ByteString,
    api::core::v1::{EnvVarSource, Secret, SecretKeySelector},
};
use rand::{RngExt, distr::Alphanumeric};

use super::Blueprint;
use crate::layout;

const TOKEN_KEY: &str = "token";
const ID_KEY: &str = "id";

/// Not `Debug`, so that it cannot end up in a log.
#[derive(Clone, PartialEq, Eq)]
pub struct Token {
    pub value: String,
    /// Public, and unrelated to the value. Pod templates carry it, so that a new token rolls the pods.
    pub id: String,
}

impl Token {
    pub fn generate() -> Self {
        // The thread's generator is a cryptographic one, and 43 of 62 characters make 256 bits.
        let text = |length| rand::rng().sample_iter(Alphanumeric).take(length).map(char::from).collect();
        Self { value: text(43), id: text(12) }
    }

    pub fn read(secret: &Secret) -> Option<Self> {
        let text = |key| String::from_utf8(secret.data.as_ref()?.get(key)?.0.clone()).ok();
        Some(Self { value: text(TOKEN_KEY)?, id: text(ID_KEY)? })
    }
}

pub fn build(blueprint: &Blueprint) -> Secret {
    let Token { value, id } = blueprint.token;
    let data = [(TOKEN_KEY, value), (ID_KEY, id)].map(|(key, text)| (key.into(), ByteString(text.clone().into())));
    // Not immutable: a kubelet would go on giving new pods the token of a Secret that was deleted.
    Secret {
        metadata: blueprint.metadata(layout::secret(&blueprint.cluster.name)),
        data: Some(data.into()),
        ..Secret::default()
    }
}

pub fn reference(cluster: &str) -> EnvVarSource {
    let selector = SecretKeySelector { name: layout::secret(cluster), key: TOKEN_KEY.into(), optional: None };
    EnvVarSource { secret_key_ref: Some(selector), ..EnvVarSource::default() }
}
