//! Hitlane's proxy.
