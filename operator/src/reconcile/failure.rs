//! Why a spec is not in force, in words for its status.

use kube::core::Status;
use tilefleet_core::spec::Faults;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    #[error("{}", .0.iter().map(ToString::to_string).collect::<Vec<_>>().join("; "))]
    Invalid(Faults),
    #[error("{0}")]
    NameTaken(String),
    /// The API server will not take an object as it is.
    #[error("{0}")]
    Refused(String),
    /// The API server failed, and the same call may work later.
    #[error("{0}")]
    Api(String),
}

impl Failure {
    pub fn reason(&self) -> &'static str {
        match self {
            Self::Invalid(_) => "InvalidSpec",
            Self::NameTaken(_) => "NameTaken",
            Self::Refused(_) => "Refused",
            Self::Api(_) => "ApiError",
        }
    }

    pub fn api(step: &str, error: &kube::Error) -> Self {
        match error {
            kube::Error::Api(status) if matches!(status.code, 400 | 403 | 413 | 422) => {
                Self::Refused(format!("{step}: {}", status.message))
            }
            kube::Error::Api(status) => Self::Api(format!("{step}: {}", status.message)),
            other => Self::Api(format!("{step}: {other}")),
        }
    }

    /// Like [`Self::api`], but names the fields of an invalid pod as they stand in the resource.
    pub fn of_pod(pool_index: usize, error: &kube::Error) -> Self {
        let template = format!("spec.pools[{pool_index}].podTemplate");
        match error {
            kube::Error::Api(status)
                if status.is_invalid()
                    && let Some(causes) = causes(status, &template) =>
            {
                Self::Refused(causes)
            }
            _ => Self::api(&format!("{template}: trying a pod"), error),
        }
    }
}

fn causes(status: &Status, parent: &str) -> Option<String> {
    let causes: Vec<_> = (status.details.as_ref()?.causes.iter())
        .filter(|cause| !cause.field.is_empty())
        .map(|cause| format!("{parent}.{}: {}", cause.field, cause.message))
        .collect();
    (!causes.is_empty()).then(|| causes.join("; "))
}
