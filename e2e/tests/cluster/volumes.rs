//! Volumes for a StatefulSet's claims, on a node that has no provisioner.

use std::{fs, os::unix::fs::PermissionsExt};

use anyhow::Result;
use hitlane_e2e::Scenario;
use serde_json::json;
use tempfile::TempDir;

/// Folders of the node. PersistentVolumes are in no namespace, so they are deleted here.
pub struct Volumes<'a>(&'a Scenario, pub TempDir);

impl<'a> Volumes<'a> {
    /// Of 1Gi each, for the claims `CLAIM-0`, `CLAIM-1` and so on.
    pub fn make(s: &'a Scenario, claim: &str, count: usize) -> Result<Self> {
        let volumes = Self(s, TempDir::new()?);
        let namespace = s.namespace();
        for n in 0..count {
            let folder = volumes.1.path().join(n.to_string());
            fs::create_dir(&folder)?;
            fs::set_permissions(&folder, fs::Permissions::from_mode(0o777))?;
            s.apply(&[json!({
                "apiVersion": "v1",
                "kind": "PersistentVolume",
                "metadata": {"name": format!("{namespace}-{n}"), "labels": {"test": namespace}},
                "spec": {
                    "capacity": {"storage": "1Gi"},
                    "accessModes": ["ReadWriteOnce"],
                    "hostPath": {"path": folder},
                    "claimRef": {"namespace": namespace, "name": format!("{claim}-{n}")},
                },
            })])?;
        }
        Ok(volumes)
    }
}

impl Drop for Volumes<'_> {
    fn drop(&mut self) {
        let own = format!("test={}", self.0.namespace());
        self.0
            .kubectl(&["delete", "persistentvolumes", "--wait=false", "-l", &own])
            .ok();
    }
}
