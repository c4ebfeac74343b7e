//! What a pool's `disk` adds to its pods, and the claim that each of them gets.

use k8s_openapi::{
    api::core::v1::{
        Container, EmptyDirVolumeSource, PersistentVolumeClaim, PersistentVolumeClaimSpec, PodSpec, Volume,
        VolumeMount, VolumeResourceRequirements,
    },
    apimachinery::pkg::api::resource::Quantity,
};
use kube::{Resource, api::ObjectMeta};
use tilefleet_core::spec::{Cluster, DiskSpec};

use super::Blueprint;
use crate::layout::{DISK_FOLDER, DISK_VOLUME};

/// The image's own group. A new volume belongs to root, and the kubelet hands it to this one.
const GROUP: i64 = 65532;

pub struct Disk<'a> {
    spec: &'a DiskSpec,
    size: u64,
}

impl<'a> Disk<'a> {
    pub fn of(cluster: &'a Cluster, pool_index: usize) -> Option<Self> {
        let spec = cluster.spec.pools[pool_index].disk.as_ref()?;
        Some(Self { spec, size: cluster.settings.pools[pool_index].disk? })
    }

    /// Call it after the user's template is merged in: it fills in only what that left out.
    pub fn mount(&self, pod: &mut PodSpec, cache: &mut Container) {
        let arguments = [format!("--data-dir={DISK_FOLDER}"), format!("--disk-size={}", self.size)];
        cache.args.get_or_insert_default().extend(arguments);
        let mount = VolumeMount { name: DISK_VOLUME.into(), mount_path: DISK_FOLDER.into(), ..VolumeMount::default() };
        cache.volume_mounts.get_or_insert_default().push(mount);
        if self.is_claim() {
            let security = pod.security_context.get_or_insert_default();
            security.fs_group.get_or_insert(GROUP);
            security.fs_group_change_policy.get_or_insert_with(|| "OnRootMismatch".into());
        } else {
            let empty_dir = Some(EmptyDirVolumeSource { medium: None, size_limit: Some(self.quantity()) });
            pod.volumes.get_or_insert_default().push(Volume {
                name: DISK_VOLUME.into(),
                empty_dir,
                ..Volume::default()
            });
            // The scheduler does not count a size limit.
            let requests = cache.resources.get_or_insert_default().requests.get_or_insert_default();
            requests.entry("ephemeral-storage".into()).or_insert_with(|| self.quantity());
        }
    }

    /// The resource owns the claims, so they outlive any StatefulSet but not the cluster.
    pub fn claim(&self, blueprint: &Blueprint) -> Option<PersistentVolumeClaim> {
        let owners = blueprint.resource.owner_ref(&()).map(|owner| vec![owner]);
        let requests = [("storage".into(), self.quantity())].into();
        self.is_claim().then(|| PersistentVolumeClaim {
            metadata: ObjectMeta { name: Some(DISK_VOLUME.into()), owner_references: owners, ..ObjectMeta::default() },
            spec: Some(PersistentVolumeClaimSpec {
                access_modes: Some(vec!["ReadWriteOnce".into()]),
                storage_class_name: self.spec.storage_class_name.clone(),
                resources: Some(VolumeResourceRequirements { requests: Some(requests), limits: None }),
                ..PersistentVolumeClaimSpec::default()
            }),
            status: None,
        })
    }

    fn is_claim(&self) -> bool {
        self.spec.empty_dir != Some(true)
    }

    fn quantity(&self) -> Quantity {
        let unit = [(30, "Gi"), (20, "Mi")].into_iter().find(|(bits, _)| self.size.trailing_zeros() >= *bits);
        let (bits, suffix) = unit.unwrap_or_default();
        Quantity(format!("{}{suffix}", self.size >> bits))
    }
}
