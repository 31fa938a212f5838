//! Hitlane's Kubernetes operator.
