//! Every routing decision of Hitlane, free of I/O.
