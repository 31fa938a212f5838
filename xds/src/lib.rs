//! The wire between Hitlane's operator and its clients.
