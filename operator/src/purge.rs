//! What purges need of Kubernetes. The journal itself is [`hitlane_control::purge`].

pub mod secrets;
